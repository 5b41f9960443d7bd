"""From the anchors to a basis: the most extreme row of each material gives way to a typical one.

Where rows of one material differ, the anchor is an outlier among them. So anchors that explain
little are exchanged, and each is then replaced by the mean of the rows near it. Both happen in a
few more principal coordinates than k, and neither if X has only k directions.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.factor.background import subtract_background
from qimch_jax.factor.completion import complete_basis
from qimch_jax.factor.exchange import DRAWS, LEAST_GAIN, ROUNDS, exchange, make_pool
from qimch_jax.factor.known import in_use, put_first
from qimch_jax.factor.members import DRAWN, find_candidates
from qimch_jax.factor.shift import as_points, mean_shift, pick
from qimch_jax.hull.observed import is_inexact
from qimch_jax.linalg.nnls import ROUGH, nnls
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import (
    OVERSAMPLING,
    Principal,
    principal_directions,
    sharp_sample_size,
)
from qimch_jax.linalg.subspace import reject
from qimch_jax.matrix.base import Matrix, hide, hide_columns
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import Table
from qimch_jax.matrix.transform import Transform
from qimch_jax.matrix.view import transformed
from qimch_jax.runtime.buckets import bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import is_traced, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

_STEPS = 12  # of the mean shift
_SAMPLE_ROWS = 2048
# Each anchor is repeated to make up one row in this many of the sample, as it did in the search.
_SAMPLE_SHARE = 1024
# A mean may move this share of the way to the nearest other anchor, or this many times the length
# of a row's noise.
_STRAY, _NOISE_REACH = 0.75, 2.0
_MOST_LOSS = 2.0  # averaging is undone if it multiplies the squared residual by more than this
_JUDGES = 512  # rows on which that is measured


class Components(NamedTuple):
    """Each has a row for each slot, which is zero or -1 for an empty one."""

    basis: Array
    anchors: Array  # from which they came
    vertices: Array  # the basis before any background is subtracted, which only widens its cone


class _Sample(NamedTuple):
    """A uniform sample with the anchors among it, in its own principal coordinates."""

    rows: Array
    coordinates: Array
    off: Array
    principal: Principal


class _Shares(NamedTuple):
    shares: Array  # (rows, slots), of each row in each mean
    white: Array  # (slots,), the variance of each entry's noise, for a member of unit length
    sizes: Array  # (slots,), the members


class _Moves(NamedTuple):
    """From each anchor to its mean; both are (slots, m), under the transform."""

    start: Array
    steps: Array


def find_basis(
    key: Array,
    matrix: Matrix,
    table: Table | None,
    anchors: Array,
    k: Array,
    transform: Transform,
    status: Array,
    supplied: tuple[Array, Array] | None,
    exchanges: bool,
    average: bool,
    tolerance: float,
) -> Components:
    """Exchange and average the anchors, unless their `status` says that they fit X exactly.

    Angles are measured under `transform`, the one under which the search made its `table`. Noise
    within the `tolerance` counts as none. `k` is the number of components that X holds.
    `supplied` is None, or the known rows and the total number of components, including any that X
    lacks. Known rows come first in the basis, and do not move.
    """
    known, total = (None, k) if supplied is None else supplied
    moved = transformed(matrix, transform)
    fixed = lax.stop_gradient(moved) if is_traced(moved) else moved
    slots, shape = len(anchors), bucket_shape(matrix.shape)
    room = bucket_slots(slots)  # so that the sample is the same, padded or not
    size = max(_SAMPLE_ROWS, bucket(4 * room + 16))
    size = min(sharp_sample_size(shape, slots), size)
    counted = size + room * max(size // _SAMPLE_SHARE, 1)
    shapes = {"sample": (size,), "start": (counted,), "swaps": (ROUNDS, DRAWS)}
    shapes["members"] = (DRAWN,)
    words = draw(key, Stream.AVERAGING, shapes, {}, matrix.dtype)
    rows = _with_anchors(spread_rows(fixed, words["sample"]), anchors, room, size)
    sample = agree(_describe(rows, fixed.take(rows), words["start"], k, room, tolerance))
    principal, noisy = sample.principal, _may_move(sample.principal, status)

    if exchanges:
        swap = partial(_exchange, sample, words["swaps"], k, room)
        anchors = agree(when(noisy, swap, anchors))
    if known is not None:
        completion = complete_basis(key, matrix, None, anchors, known, total, transform)
        anchors = completion.anchors
    given = put_first(known, matrix.take(anchors))
    if not average:
        return Components(given, anchors, given)

    def all_rows() -> Table:
        """Methods that read only a sample leave no table."""
        return table or Table(fixed.project(principal.basis), matrix.split)

    def average_rows(given: Array) -> Array:
        rows, places, stands_for = find_candidates(moved, all_rows, anchors, k, words["members"])
        held = lax.stop_gradient(rows) if is_traced(rows) else rows
        inside, off = held.decompose(principal.basis)
        found = _shares(inside, off, places, stands_for, k, principal.columns, rows.split)
        shares, white, sizes = found
        means = rows.combine(shares)
        moves = _moves(means, white, sizes, principal, k, given, anchors, known, transform)
        kept = agree(_still_explains(sample, moves))
        return _move(given, moves, kept, transform.scale, matrix.column_mask)

    basis = vertices = when(noisy, average_rows, given)
    if known is not None:
        basis = subtract_background(basis, completion.background, completion.noise, transform)
    return Components(basis, anchors, vertices)


@stage()
def _may_move(principal: Principal, status: Array) -> Array:
    return principal.noisy & is_inexact(status)


@stage("slots", "size")
def _with_anchors(drawn: Array, anchors: Array, slots: int, size: int) -> Array:
    """The anchors in so many `slots`, and then `size` drawn rows, with -1 for any anchor."""
    anchors = jnp.pad(anchors, (0, slots - len(anchors)), constant_values=-1)
    drawn = jnp.pad(drawn, (0, size - len(drawn)), constant_values=-1)
    again = jnp.any(drawn[:, None] == anchors[None, :], axis=1)
    return jnp.concatenate([anchors, jnp.where(again, -1, drawn)])


@stage("slots", "tolerance", heavy=True)
def _describe(
    rows: Array, values: Array, words: Array, k: Array, slots: int, tolerance: float
) -> _Sample:
    size, values = slots + OVERSAMPLING, finite(values)
    copies = [values[:slots]] * ((len(words) - len(values)) // slots)
    principal = principal_directions(jnp.concatenate([values, *copies]), words, k, size, tolerance)
    coordinates = inner(values, principal.basis)
    return _Sample(rows, coordinates, norms(values - dot(coordinates, principal.basis)), principal)


def _exchange(sample: _Sample, words: Array, k: Array, slots: int, anchors: Array) -> Array:
    pool = make_pool(sample.coordinates, sample.off, k, sample.principal.columns, slots)
    return _renumber(sample.rows, exchange(*pool, words), anchors)


@stage()
def _renumber(rows: Array, places: Array, anchors: Array) -> Array:
    places = places[: len(anchors)]
    return jnp.where(places >= 0, rows[places], anchors)


@stage("split", heavy=True)
def _shares(
    coordinates: Array,
    off: Array,
    anchors: Array,
    stands_for: Array | None,
    k: Array,
    columns: Array,
    split: Split,
) -> _Shares:
    points = as_points(coordinates, off, k, split)
    found = mean_shift(points, pick(points, anchors, split), k, columns, _STEPS, split, stands_for)
    sizes = nonzero(split.total(count(found.members))).astype(off.dtype)
    return _Shares(jnp.where(found.members, 1 / sizes[:, None], 0).T, found.white, sizes)


@stage()
def _moves(
    means: Array,
    white: Array,
    sizes: Array,
    principal: Principal,
    k: Array,
    given: Array,
    anchors: Array,
    known: Array | None,
    transform: Transform,
) -> _Moves:
    """A mean's part off the span shrinks by the share that noise explains (James and Stein)."""
    span = hide(arange(len(principal.basis)) < k, principal.basis)
    directions, lengths = normalize(lax.stop_gradient(means))
    inside, off = squares(inner(directions, span)), squares(reject(directions, span))
    free = jnp.maximum(principal.columns - k, 0).astype(off.dtype)
    shrinkage = jnp.minimum(white * inside * free / nonzero(off * sizes), 1)
    means = means - shrinkage[:, None] * reject(means, span)

    # A small target that the span misses would dissolve into its background: keep its anchor.
    used = in_use(anchors, known)
    exact = hide(used, transform.apply(given))
    rays, own_lengths = normalize(lax.stop_gradient(exact))
    others = ~jnp.eye(len(rays), dtype=bool) & used[None, :]
    apart = jnp.where(others, 2 - 2 * inner(rays, rays), 4)
    moved = squares(directions - rays)
    stayed = moved <= _STRAY**2 * jnp.min(apart, axis=1)
    stayed |= moved * (own_lengths / nonzero(lengths)) ** 2 <= _NOISE_REACH**2 * white * free
    return _Moves(exact, hide((lengths > 0) & stayed, means - exact))


@stage()
def _still_explains(sample: _Sample, moves: _Moves) -> Array:
    """Whether the averaged basis fits the sample nearly as well as the anchors do.

    It may not: where rows thin out toward a vertex, the mean shift climbs away into the bulk.
    """
    stride, (start, steps) = -(-len(sample.off) // _JUDGES), lax.stop_gradient(moves)
    unit = 1 / peak(sample.coordinates.ravel())
    rows, off = sample.coordinates[::stride] * unit, sample.off[::stride] * unit

    def loss(basis: Array) -> Array:
        rays = inner(normalize(basis)[0], sample.principal.basis)
        return jnp.sum(squares(nnls(rays, rows, effort=ROUGH).residuals)) + squares(off)

    before, after = lax.map(loss, jnp.stack([start, start + steps]))
    return after <= _MOST_LOSS * before + LEAST_GAIN * jnp.sum(rows * rows)


@stage()
def _move(given: Array, moves: _Moves, kept: Array, scale: Array, shown: Array | None) -> Array:
    """Add the steps to the `given` rows, so that one that has not moved comes back bit for bit."""
    steps = hide_columns(shown, moves.steps[:, : given.shape[1]])  # rounding reaches the others
    return given + jnp.where(kept, steps, 0) / scale[None, :]
