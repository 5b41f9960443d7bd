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
from qimch_jax.factor.exchange import ROUNDS, Exchanged, exchange
from qimch_jax.factor.known import in_use, put_first
from qimch_jax.factor.members import find_candidates
from qimch_jax.factor.shift import Points, as_points
from qimch_jax.hull.answer import renumber
from qimch_jax.hull.observed import is_inexact
from qimch_jax.linalg.products import (
    arange,
    count,
    eye,
    inner,
    nonzero,
    normalize,
    norms,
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
from qimch_jax.matrix.table import Table
from qimch_jax.matrix.transform import Transform
from qimch_jax.matrix.view import transformed
from qimch_jax.runtime.buckets import bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import ZERO, constant, detached, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

_SAMPLE_ROWS = 2048
# Each anchor is repeated to make up one row in this many of the sample, as it did in the search.
_SAMPLE_SHARE = 1024
# A mean may move this share of the way to the nearest other anchor, or this many times the length
# of a row's noise.
_STRAY, _NOISE_REACH = 0.75, 2.0


class Components(NamedTuple):
    """Each has a row for each slot, which is zero or -1 for an empty one."""

    basis: Array
    anchors: Array  # from which they came
    vertices: Array  # the basis before any background is subtracted, which only widens its cone


class _Means(NamedTuple):
    rows: Array  # (slots, m), under the transform; zero where the anchor is to stay
    noise: Array  # (slots,), the squared length of a member's noise, as a share of its own


_Improved = tuple[_Means, Array]  # and the anchors


class _Request(NamedTuple):
    key: Array
    matrix: Matrix
    table: Table | None
    transform: Transform
    k: Array
    tolerance: float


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
    request = _Request(key, matrix, table, transform, k, tolerance)
    inexact, rounds = is_inexact(status), ROUNDS * exchanges
    if known is None:
        basis, anchors = _improve(request, inexact, anchors, None, rounds, average)
        return Components(basis, anchors, basis)
    if exchanges:
        anchors = _improve(request, inexact, anchors, None, rounds, False)[1]
    anchors, background, noise = complete_basis(key, matrix, None, anchors, known, total, transform)
    if not average:
        given = put_first(known, matrix.take(anchors))
        return Components(given, anchors, given)
    vertices = _improve(request, inexact, anchors, known, 0, True)[0]
    return Components(
        subtract_background(vertices, background, noise, transform), anchors, vertices
    )


def _improve(
    request: _Request,
    inexact: Array,
    anchors: Array,
    known: Array | None,
    rounds: int,
    average: bool,
) -> tuple[Array, Array]:
    """The basis and the anchors, after so many `rounds` of exchange."""
    key, matrix, table, transform, k, tolerance = request
    moved = transformed(matrix, transform)
    slots, dtype = len(anchors), matrix.dtype

    def if_noisy(unchanged: _Improved) -> _Improved:
        principal, word = agree(_describe(key, detached(moved), anchors, k, tolerance))
        return when(principal.noisy, partial(improve, principal, word), unchanged)

    def improve(principal: Principal, word: Array, _: _Improved) -> _Improved:
        def all_rows() -> Table:
            """Methods that read only a sample leave no table."""
            return table or Table(detached(moved).project(principal.basis), matrix.split)

        pool = find_candidates(key, moved, all_rows, anchors, k)
        points = _as_points(detached(pool.matrix), principal.basis, pool.stands_for, k)
        found = agree(exchange(points, pool.anchors, word, k, principal.columns, ZERO + rounds))
        means, rows = _means(pool.matrix, pool.rows, found, principal, k)
        return means if average else blank, rows

    columns = moved.shape[1]
    blank = _Means(constant((slots, columns), 0, dtype), constant(slots, 0, dtype))
    means, anchors = when(inexact, if_noisy, (blank, anchors))
    return _move(matrix, anchors, known, means, transform), anchors


@stage("tolerance", heavy=True, sweeps=0)
def _describe(
    key: Array, matrix: Matrix, anchors: Array, k: Array, tolerance: float
) -> tuple[Principal, Array]:
    """The principal directions of a uniform sample with the anchors among it, and a random word."""
    room = bucket_slots(len(anchors))  # so that the sample is the same, padded or not
    size = max(_SAMPLE_ROWS, bucket(4 * room + 16))
    size = min(sharp_sample_size(bucket_shape(matrix.shape), len(anchors)), size)
    copies = max(size // _SAMPLE_SHARE, 1)
    shapes = {"sample": (size,), "start": (size + room * copies,), "judges": ()}
    words = draw(key, Stream.AVERAGING, shapes, {}, matrix.dtype)
    rows = _with_anchors(spread_rows(matrix, words["sample"]), anchors, room, copies)
    directions = principal_directions(
        matrix.take(rows), words["start"], k, room + OVERSAMPLING, tolerance
    )
    return directions, words["judges"]


@stage("slots", "copies")
def _with_anchors(drawn: Array, anchors: Array, slots: int, copies: int) -> Array:
    """So many `copies` of the anchors in so many `slots`, and then the `drawn` rows that differ."""
    anchors = jnp.pad(anchors, (0, slots - len(anchors)), constant_values=-1)
    again = jnp.any(drawn[:, None] == anchors[None, :], axis=1)
    return jnp.concatenate([*[anchors] * copies, jnp.where(again, -1, drawn)])


@stage(heavy=True)
def _as_points(pool: Matrix, basis: Array, stands_for: Array | None, k: Array) -> Points:
    return as_points(*pool.decompose(basis), stands_for, k)


@stage()
def _means(
    pool: Matrix, rows: Array | None, found: Exchanged, principal: Principal, k: Array
) -> tuple[_Means, Array]:
    """Also the anchors, if the `pool` holds these `rows`.

    A mean's part off the span shrinks by the share that noise explains (James and Stein).
    """
    sizes = nonzero(count(found.members)).astype(pool.dtype)
    means = pool.combine(jnp.where(found.members & found.explains, 1 / sizes[:, None], 0).T)
    span = hide(arange(len(principal.basis)) < k, principal.basis)
    off = reject(means, span)
    lengths, beyond = norms(lax.stop_gradient(jnp.stack([means, off])))
    share = (beyond / nonzero(lengths)) ** 2
    noise = found.white * jnp.maximum(principal.columns - k, 0).astype(pool.dtype)
    shrinkage = jnp.minimum(noise * (1 - share) / nonzero(share * sizes), 1)
    anchors = found.anchors if rows is None else renumber(found.anchors, rows)
    return _Means(means - shrinkage[:, None] * off, noise), anchors


@stage(sweeps=0)
def _move(
    matrix: Matrix, anchors: Array, known: Array | None, means: _Means, transform: Transform
) -> Array:
    given = put_first(known, matrix.take(anchors))
    return _step_toward(means, given, in_use(anchors, known), matrix.column_mask, transform)


@stage()
def _step_toward(
    means: _Means, given: Array, used: Array, shown: Array | None, transform: Transform
) -> Array:
    """Add steps to the `given` rows, so that one that does not move comes back bit for bit."""
    start = hide(used, transform.apply(given))
    (rays, directions), lengths = normalize(lax.stop_gradient(jnp.stack([start, means.rows])))
    # A small target that the span misses would dissolve into its background: keep its anchor.
    others = ~eye(len(rays), bool) & used[None, :]
    apart = jnp.min(jnp.where(others, 2 - 2 * inner(rays, rays), 4), axis=1)
    moved = squares(directions - rays)
    near = moved <= _STRAY**2 * apart
    near |= moved * (lengths[0] / nonzero(lengths[1])) ** 2 <= _NOISE_REACH**2 * means.noise
    steps = hide((lengths[1] > 0) & near, means.rows - start)[:, : given.shape[1]]
    # Rounding reaches the masked columns.
    return given + hide_columns(shown, steps) / transform.scale[None, :]
