"""From the anchors to a basis: the most extreme row of each material gives way to a typical one.

Where rows of one material differ, the anchor is an outlier among them. So anchors that explain
little are exchanged, and each is then replaced by the mean of the rows near it. Both happen in a
few more principal coordinates than k, and neither if X has only k directions.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.factor.exchange import ROUNDS, Exchanged, exchange
from qimch_jax.factor.members import find_candidates
from qimch_jax.factor.purity import Overview
from qimch_jax.factor.shift import Points, as_points
from qimch_jax.hull.answer import renumber
from qimch_jax.hull.observed import is_inexact
from qimch_jax.linalg.products import (
    arange,
    count,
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
from qimch_jax.matrix.base import hide, hide_columns
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.buckets import bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, ZERO, blanks, choose, constant, detached, fetched, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

_SAMPLE_ROWS = 2048
# Each anchor is repeated to make up one row in this many of the sample, as it did in the search.
_SAMPLE_SHARE = 1024
# A mean may move as far as the nearest other anchor is, or this many times a row's noise.
_NOISE_REACH = 2.0


class _Means(NamedTuple):
    rows: Array  # (slots, m), under the transform; zero where the anchor is to stay
    noise: Array  # (slots,), the squared length of a member's noise, as a share of its own


_Improved = tuple[_Means, Array]  # and the anchors


def find_basis(
    key: Array,
    matrix: Matrix,
    table: Table | None,
    anchors: Array,
    k: Array,
    transform: Transform,
    status: Array,
    exchanges: Any,
    average: bool,
    tolerance: float,
    insists: bool,
) -> tuple[Array, Array, Overview]:
    """The basis and its anchors, which are left alone if their `status` says that they fit exactly.

    Angles are measured under `transform`, the one under which the search made its `table`. Noise
    within the `tolerance` counts as none. An exact fit gets an overview only if it `insists`.
    """
    moved, rounds = matrix.transformed(transform), choose(exchanges, ZERO + ROUNDS, ZERO)
    inexact = is_inexact(status)

    def if_noisy(unchanged: tuple[_Improved, Overview]) -> tuple[_Improved, Overview]:
        overview, word = _overview(key, moved, anchors, k, tolerance)
        principal, word = agree((overview.principal, word))
        noisy = fetched(principal.noisy) & inexact
        improved = when(noisy, partial(improve, principal, word), unchanged[0])
        return improved, overview._replace(principal=principal)

    def improve(principal: Principal, word: Array, _: _Improved) -> _Improved:
        def all_rows() -> Table:
            """Methods that read only a sample leave no table."""
            return table or Table(detached(moved).project(principal.basis), matrix.split)

        pool = find_candidates(key, moved, all_rows, anchors, k)
        points = _as_points(detached(pool.matrix), principal.basis, pool.stands_for, k)
        found = agree(exchange(points, pool.anchors, word, k, principal.columns, rounds))
        means, rows = _means(pool.matrix, pool.rows, found, principal, k)
        return means if average else blank, rows

    shapes = (len(anchors), moved.shape[1]), len(anchors)
    blank = _Means(*(constant(shape, 0, matrix.dtype) for shape in shapes))
    unchanged = (blank, anchors), _blank_overview(moved, len(anchors))
    (means, final), overview = when(inexact | insists, if_noisy, unchanged)
    return _move(matrix, final, means, transform), final, overview


def _sizes(matrix: Matrix, slots: int) -> tuple[int, int, int]:
    """Of an overview: the rows drawn, and the copies of how many anchors. Padding changes none."""
    room = bucket_slots(slots)
    size = max(_SAMPLE_ROWS, bucket(4 * room + 16))
    size = min(sharp_sample_size(bucket_shape(matrix.shape), slots), size)
    return size, max(size // _SAMPLE_SHARE, 1), room


def _blank_overview(matrix: Matrix, slots: int) -> Overview:
    size, copies, room = _sizes(matrix, slots)
    shape = min(size, matrix.shape[0]) + copies * room, matrix.shape[1]
    axes = constant((min(room + OVERSAMPLING, *shape), shape[1]), 0, matrix.dtype)
    return Overview(blanks(shape[0]), constant(shape, 0, matrix.dtype), Principal(axes, NO, ZERO))


@stage("tolerance", heavy=True, sweeps=0)
def _overview(
    key: Array, matrix: Matrix, anchors: Array, k: Array, tolerance: float
) -> tuple[Overview, Array]:
    """Also a random word."""
    size, copies, room = _sizes(matrix, len(anchors))
    shapes = {"sample": (size,), "start": (size + room * copies,), "judges": ()}
    words = draw(key, Stream.AVERAGING, shapes, {}, matrix.dtype)
    numbers = _with_anchors(spread_rows(matrix, words["sample"]), anchors, room, copies)
    rows = matrix.take(numbers)
    directions = principal_directions(
        detached(rows), words["start"], k, room + OVERSAMPLING, tolerance
    )
    return Overview(matrix.visible(numbers), rows, directions), words["judges"]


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
def _move(matrix: Matrix, anchors: Array, means: _Means, transform: Transform) -> Array:
    return _step_toward(means, matrix.take(anchors), anchors, matrix.column_mask, transform)


@stage()
def _step_toward(
    means: _Means, given: Array, anchors: Array, shown: Array | None, transform: Transform
) -> Array:
    """Add steps to the `given` rows, so that one that does not move comes back bit for bit."""
    used = anchors >= 0
    start = hide(used, transform.apply(given))
    (rays, directions), lengths = normalize(lax.stop_gradient(jnp.stack([start, means.rows])))
    # A small target that the span misses would dissolve into its background: keep its anchor.
    others = ~jnp.eye(len(rays), dtype=bool) & used[None, :]
    apart = jnp.min(jnp.where(others, 2 - 2 * inner(rays, rays), 4), axis=1)
    moved = squares(directions - rays)
    near = moved <= apart
    near |= moved * (lengths[0] / nonzero(lengths[1])) ** 2 <= _NOISE_REACH**2 * means.noise
    steps = hide((lengths[1] > 0) & near, means.rows - start)[:, : given.shape[1]]
    # Rounding reaches the masked columns.
    return given + hide_columns(shown, steps) / transform.scale[None, :]
