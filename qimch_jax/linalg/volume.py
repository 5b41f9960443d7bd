"""Rows that span a large volume. Among the points of a simplex, the largest is its vertices'."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import qr, solve_triangle
from qimch_jax.linalg.products import arange, dot, epsilon, eye, inner, nonzero, squares
from qimch_jax.linalg.reductions import best, largest
from qimch_jax.runtime.loops import ZERO, count_to, iterate

_LOST = 64  # rounding units of a row's squared length, below which its distance is unknown
# A swap must gain this many rounding units, or copies of one row would trade places for ever.
_GAIN = 16


class _Projection(NamedTuple):
    picks: Array  # (slots,)
    basis: Array  # (slots, m), orthonormal
    rest: Array  # (count,), each row's squared distance from its span; -inf if it is not free


def successive_projection(
    rows: Array, priority: Any, k: Any, slots: int, in_order: Array | bool = False
) -> Array:
    """Pick k rows, each the farthest, times its `priority`, from the span of those before it.

    A step takes one product with the `rows`, whose lengths must be near 1 or zero. When all
    distances are lost in rounding, it takes any row with a priority. If `in_order`, it takes the
    first k. The result is (slots,), and -1 past k or where the rows have run out.
    """
    lengths = squares(rows)

    def step(j: Array, state: _Projection) -> _Projection:
        resolved = state.rest > _LOST * epsilon(rows) * lengths
        heights = jnp.where(resolved, state.rest * priority**2, 0)
        height, pick = best(jnp.where(state.rest > -jnp.inf, heights, -1))
        pick = jnp.where(in_order, j, jnp.where(height >= 0, pick, -1)).astype(jnp.int32)
        row = lax.dynamic_index_in_dim(rows, pick, keepdims=False)
        row -= dot(dot(state.basis, row), state.basis)
        length = nonzero(squares(row))
        rest = state.rest - dot(rows, row) ** 2 / length
        here = arange(slots) == j
        return _Projection(
            picks=jnp.where(here, pick, state.picks),
            basis=jnp.where(here[:, None], row[None, :] * lax.rsqrt(length), state.basis),
            rest=jnp.where(arange(len(rows)) == pick, -jnp.inf, rest),
        )

    basis = jnp.zeros((slots, rows.shape[1]), rows.dtype)
    rest = jnp.where(lengths * priority > 0, lengths, -jnp.inf)
    return count_to(k, slots, step, _Projection(jnp.full(slots, -1, jnp.int32), basis, rest)).picks


class _Tableau(NamedTuple):
    picks: Array  # (r,)
    coordinates: Array  # (r, count + r): of each point, then of each axis, in the picks
    volume: Array  # its logarithm
    swaps: Array  # -1 once none adds volume


def maximize_volume(points: Array, picks: Array, allowed: int) -> tuple[Array, Array, Array]:
    """Swap other points in for the `picks` while their volume grows.

    Putting a point in place of pick j multiplies the volume by its j-th coordinate in the picks.
    This is the maxvol algorithm of Goreinov and others.

    Args:
        points: (count, r), zero past as many columns as there are picks.
        picks: (r,), linearly independent points, and then -1.
        allowed: how many of the points, from the first on, may be swapped in.

    Returns:
        The picks; the matrix, (r, r), whose rows give a point's coordinates in them; and the
        logarithm of their volume.
    """
    slots, points_allowed = len(picks), points[:allowed]
    identity = eye(slots, points.dtype)
    frame, triangle = qr(jnp.where(picks[:, None] >= 0, points[picks], identity).T)
    inverse = solve_triangle(triangle, frame.T)
    volume = jnp.sum(jnp.where(identity > 0, jnp.log(jnp.abs(triangle)), 0))

    def swap(state: _Tableau) -> _Tableau:
        gain, slot = best(largest(jnp.abs(state.coordinates[:, :allowed])))
        row = lax.dynamic_index_in_dim(state.coordinates, slot, keepdims=False)
        pick = best(jnp.abs(row[:allowed]))[1]
        column = lax.dynamic_index_in_dim(state.coordinates, pick, 1, keepdims=False)
        grows, here = gain > 1 + _GAIN * epsilon(points), arange(slots) == slot
        factors = jnp.where(grows, (column - here.astype(points.dtype)) / row[pick], 0)
        return _Tableau(
            picks=jnp.where(grows & here, pick, state.picks),
            coordinates=state.coordinates - factors[:, None] * row[None, :],
            volume=state.volume + jnp.where(grows, jnp.log(gain), 0),
            swaps=jnp.where(grows, state.swaps + 1, -1),
        )

    start = _Tableau(picks, inner(inverse, jnp.vstack([points_allowed, identity])), volume, ZERO)
    end = iterate(lambda state: (state.swaps >= 0) & (state.swaps < 4 * slots + 16), swap, start)
    return end.picks, end.coordinates[:, allowed:], end.volume
