"""Rows that span a large volume. Among the points of a simplex, the largest is its vertices'."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import arange, argmax, dot, epsilon, nonzero, squares
from qimch_jax.runtime.carries import scan
from qimch_jax.runtime.loops import YES, ZERO, count_to, iterate

# A swap must gain this many rounding units, or copies of one row would trade places for ever.
_GAIN = 16


def pick_greedily(points: Array, priority: Array, count: int) -> tuple[Array, Array]:
    """Successive projection: each pick is farthest, times its priority, from the span so far.

    Returns the picks, and the distance of each from the span of those before it.
    """

    def step(rest: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        pick = argmax(squares(rest) * priority**2)
        row = rest[pick]
        length = squares(row)
        rest = rest - dot(rest, row)[:, None] * (row / nonzero(length))[None, :]
        return rest, (pick, jnp.sqrt(length))

    return scan(step, points, arange(count))[1]


class _Projection(NamedTuple):
    picks: Array  # (slots,)
    basis: Array  # (slots, m), orthonormal
    rest: Array  # (count,), each unit row's squared distance from its span


def pick_long_rows(directions: Array, lengths: Array, k: Array, slots: int) -> Array:
    """`pick_greedily` for k of the unit rows times their `lengths`, with one product a step.

    The result is (slots,), with -1 past k and for picks that are lost in rounding.
    """

    def step(j: Array, state: _Projection) -> _Projection:
        here = arange(slots) == j
        heights = jnp.where(state.rest > 64 * epsilon(lengths), state.rest, 0) * lengths**2
        pick = argmax(heights)
        real = heights[pick] > 0
        row = directions[pick] - dot(dot(state.basis, directions[pick]), state.basis)
        row = jnp.where(real, row * lax.rsqrt(nonzero(squares(row))), 0)
        return _Projection(
            picks=jnp.where(here & real, pick, state.picks),
            basis=jnp.where(here[:, None], row[None, :], state.basis),
            rest=state.rest - dot(directions, row) ** 2,
        )

    basis = jnp.zeros((slots, directions.shape[1]), directions.dtype)
    start = _Projection(jnp.full(slots, -1, jnp.int32), basis, jnp.sign(lengths))
    return count_to(k, slots, step, start).picks


class _Tableau(NamedTuple):
    picks: Array  # (r,)
    coordinates: Array  # (r, count + r): of each point, then of each axis, in the picks
    volume: Array  # its logarithm
    swaps: Array
    grew: Array


def maximize_volume(
    points: Array, priority: Array, allowed: Array, rank: Array, resume: Array
) -> tuple[Array, Array, Array]:
    """Pick `rank` points by successive projection, then swap others in while the volume grows.

    Putting a point in place of pick j multiplies the volume by its j-th coordinate in the picks.
    This is the maxvol algorithm of Goreinov and others.

    Args:
        points: (count, r), zero past `rank` columns.
        priority: (count,), a factor on each point's distance in successive projection.
        allowed: (count,), the points that may be swapped in.
        rank: how many to pick.
        resume: whether to begin from the first `rank` points instead.

    Returns:
        The picks, (r,), with -1 past `rank`; the matrix, (r, r), whose rows give a point's
        coordinates in them; and the logarithm of their volume.
    """
    size, slots = points.shape
    columns = jnp.concatenate([points.T, jnp.eye(slots, dtype=points.dtype)], axis=1)
    priority, allowed = jnp.pad(priority, (0, slots)), jnp.pad(allowed, (0, slots))

    def pivot(rows: Array, pick: Array, slot: Array | int, entering: Array) -> Array:
        """Eliminate column `pick` from all `rows` but `slot`, which becomes `entering`."""
        column = rows[:, pick] - (arange(len(rows)) == slot).astype(rows.dtype)
        return rows - column[:, None] * entering[None, :]

    def fill(j: Array, state: tuple[_Tableau, Array]) -> tuple[_Tableau, Array]:
        last, rest = state  # `rest` is what the picks so far leave of each point
        heights = jnp.sum(rest**2, axis=0)
        pick = jnp.where(resume, j, argmax(heights * priority**2)).astype(jnp.int32)
        entering = dot(rest[:, pick], rest) / nonzero(heights[pick])
        return last._replace(
            picks=jnp.where(arange(slots) == j, pick, last.picks),
            coordinates=pivot(last.coordinates, pick, j, entering),
            volume=last.volume + jnp.log(heights[pick]) / 2,
        ), pivot(rest, pick, slots, entering)

    def swap(state: _Tableau) -> _Tableau:
        sizes = jnp.where(allowed[None, :], jnp.abs(state.coordinates), 0)
        pick = argmax(jnp.max(sizes, axis=0))
        slot = argmax(sizes[:, pick])
        row = state.coordinates[slot]
        grew = jnp.abs(row[pick]) > 1 + _GAIN * epsilon(row)
        return _Tableau(
            picks=jnp.where(grew & (arange(slots) == slot), pick, state.picks),
            coordinates=pivot(state.coordinates, pick, slot, jnp.where(grew, row / row[pick], 0)),
            volume=state.volume + jnp.where(grew, jnp.log(jnp.abs(row[pick])), 0),
            swaps=state.swaps + 1,
            grew=grew,
        )

    zero = jnp.zeros((), points.dtype)
    empty = _Tableau(jnp.full(slots, -1, jnp.int32), jnp.zeros_like(columns), zero, ZERO, YES)
    start, _ = count_to(rank, slots, fill, (empty, columns))
    end = iterate(lambda state: state.grew & (state.swaps < 4 * rank + 16), swap, start)
    return end.picks, end.coordinates[:, size:], end.volume
