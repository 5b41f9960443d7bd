"""Rows that span a large volume. Among the points of a simplex, the largest is its vertices'."""

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.carries import fori_loop, scan, while_loop
from qimch_jax.linalg.decompositions import svd
from qimch_jax.linalg.products import arange, argmax, dot, epsilon, inner, nonzero, peak, squares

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


def pick_from_gram(rows: Array, count: int) -> Array:
    """`pick_greedily` for long rows, which it reads once. Picks lost in rounding are -1."""
    rows = rows * (1 / peak(rows.ravel()))
    gram = inner(rows, rows)
    floor = 64 * epsilon(rows) * jnp.diagonal(gram)

    def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, rest, picks = state  # a pivoted Cholesky factorisation
        pick = argmax(jnp.where(rest > floor, rest, 0))
        real = rest[pick] > floor[pick]
        column = (gram[pick] - dot(factor[:, pick], factor)) * lax.rsqrt(nonzero(rest[pick]))
        column = jnp.where(real, column, 0)
        return (
            factor.at[i].set(column),
            rest - column**2,
            picks.at[i].set(jnp.where(real, pick, -1)),
        )

    start = jnp.zeros((count, len(rows)), rows.dtype), jnp.diagonal(gram), arange(count)
    return fori_loop(0, count, step, start)[2]


def invert(vertices: Array, used: Array) -> tuple[Array, Array]:
    """The inverse and log volume of a square matrix whose unused rows and columns are zero."""
    padded = jnp.where(used[:, None], vertices, jnp.eye(len(used), dtype=vertices.dtype))
    left, values, right = svd(jnp.where(jnp.isfinite(padded), padded, 0))
    values = jnp.maximum(values, epsilon(values) * nonzero(values[0]))
    return dot(right.T / values[None, :], left.T), jnp.sum(jnp.log(values))


def swap(points: Array, picks: Array, used: Array, allowed: Array) -> tuple[Array, Array, Array]:
    """Swap `allowed` points for picks while that grows the volume.

    Putting a point in place of pick j multiplies the volume by its j-th coordinate.
    Returns the picks, their log volume, and the part of it that the swaps gained.
    """
    k = len(picks)
    inverse, volume = invert(points[picks], used)
    eligible = allowed[:, None] & used[None, :]

    def offer(coordinates: Array, picks: Array) -> tuple[Array, Array, Array]:
        # Against the pick's own computed coordinate, which shares the errors of the inverse.
        own = jnp.abs(coordinates[picks, arange(k)])
        sizes = jnp.where(eligible, jnp.abs(coordinates), 0) / nonzero(own)[None, :]
        row = argmax(jnp.max(sizes, axis=1))
        return row, argmax(sizes[row]), jnp.max(sizes[row])

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        coordinates, picks, gained, steps, _ = state
        row, slot, factor = offer(coordinates, picks)
        gains = factor > 1 + _GAIN * epsilon(points)
        here = arange(k) == slot
        change = (coordinates[row] - here.astype(points.dtype)) / coordinates[row, slot]
        coordinates -= coordinates[:, slot, None] * jnp.where(gains, change, 0)[None, :]
        gained += jnp.where(gains, jnp.log(factor), 0)
        return coordinates, jnp.where(here & gains, row, picks), gained, steps + 1, gains

    start: tuple[Array, ...] = (
        dot(points, inverse),
        picks,
        jnp.zeros_like(volume),
        jnp.int32(0),
        jnp.asarray(True),
    )
    _, picks, gained, _, _ = while_loop(lambda s: s[4] & (s[3] < 4 * k + 16), step, start)
    return picks, volume + gained, gained
