"""Scales that bring the columns of a sample to one size, and how far noise lets them go."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import svd
from qimch_jax.linalg.products import count, einsum, epsilon, nonzero, peak, squares
from qimch_jax.runtime.carries import while_loop

_MAX_STEPS, _SETTLED = 64, 1.1  # of Sinkhorn's iteration; a step's factor at which it stops
_MAX_OCTAVES = 100  # between two scales; float32 has 127 above one
# A column is all noise if the others explain less than half of its variance.
_UNEXPLAINED = 0.5


class _Sinkhorn(NamedTuple):
    gains: Array  # of the columns' energies
    of_rows: Array
    change: Array
    steps: Array


@jax.jit
def equilibrate(rows: Array, empty_scale: float) -> tuple[Array, Array]:
    """Powers of two from 1 up that balance the columns, whatever the scales of rows and columns.

    Sinkhorn's iteration brings the mean square of every row and column to one. The means are over
    entries that are not zero, so a solution exists for any pattern. A column of zeros gets the
    largest scale, and at least `empty_scale`, so that whatever other rows hold there will show.
    The second result is the balanced rows.
    """
    # By reciprocals: XLA joins two divisions into one, whose divisor can underflow.
    rows = rows * (1 / peak(rows))[:, None]
    ones = jnp.ones(len(rows), rows.dtype)  # on a CPU, products are the fastest way to add up
    across, down = partial(einsum, "m,nm->n"), partial(einsum, "n,nm->m")
    totals = nonzero(down(ones, jnp.abs(rows)))
    rows *= (1 / totals)[None, :]
    energy = rows**2
    in_row, in_column = (
        across(jnp.ones_like(totals), jnp.sign(energy)),
        down(ones, jnp.sign(energy)),
    )

    def step(state: _Sinkhorn) -> _Sinkhorn:
        of_rows = in_row / nonzero(across(state.gains, energy))
        new = jnp.where(in_column > 0, in_column / nonzero(down(of_rows, energy)), 1)
        change = jnp.max(jnp.maximum(new / state.gains, state.gains / new), axis=-1)
        return _Sinkhorn(new, of_rows, change, state.steps + 1)

    start = _Sinkhorn(jnp.ones_like(totals), ones, jnp.array(jnp.inf, rows.dtype), jnp.int32(0))
    end = while_loop(lambda s: (s.change > _SETTLED**2) & (s.steps < _MAX_STEPS), step, start)
    octaves = jnp.log2(end.gains) / 2 - jnp.log2(totals)
    extremes = jnp.where(in_column[None, :] > 0, jnp.stack([octaves, -octaves]), -jnp.inf).max(
        axis=1
    )
    highest = jnp.maximum(extremes[0] + extremes[1], jnp.log2(empty_scale).astype(rows.dtype))
    scale = _power_of_two(jnp.where(in_column > 0, octaves + extremes[1], highest))
    return scale, rows * jnp.sqrt(end.gains)[None, :] * jnp.sqrt(end.of_rows)[:, None]


@jax.jit(static_argnames="group")
def temper(rows: Array, scale: Array, group: int) -> Array:
    """`scale`, lowered toward 1 for each column whose noise it would blow up.

    Both it and the `rows` are from `equilibrate`. A column's noise is what regression on the
    others, `group` columns at a time, leaves of it. It may be raised to the share that the cleanest
    quarter of the columns have. A column that holds only noise is not raised at all.
    """
    samples = nonzero(jnp.sum(jnp.sign(squares(rows)), axis=-1))
    energies, means = jnp.sum(rows**2, axis=0), jnp.sum(rows, axis=0)
    noise = _unexplained(rows.T * lax.rsqrt(nonzero(energies))[:, None], samples, group)
    has_signal = noise**2 * energies < _UNEXPLAINED * (energies - means**2 / samples)

    level = jnp.sort(jnp.where(has_signal, noise, 1))[count(has_signal) >> 2]
    share = jnp.minimum(level / nonzero(noise), 1)
    return _power_of_two(jnp.where(has_signal, jnp.log2(scale * share), 0))


def _unexplained(columns: Array, samples: Array, group: int) -> Array:
    """Each unit column's distance from the span of the others in its group, without bias."""
    number, length = columns.shape
    groups = -(-number // group)
    size = -(-number // groups)
    padded = jnp.pad(columns, ((0, groups * size - number), (0, max(size - length, 0))))

    def distances(part: Array) -> Array:
        # The diagonal of the inverse Gram matrix holds their inverse squares.
        left, values, _ = svd(part)
        return lax.rsqrt(squares(left / jnp.maximum(values, epsilon(values))[None, :]))

    bias = jnp.sqrt(samples / jnp.maximum(samples - size + 1, 1))
    return lax.map(distances, padded.reshape(groups, size, -1)).ravel()[:number] * bias


def _power_of_two(octaves: Array) -> Array:
    """These scale a number without rounding it."""
    exponents = jnp.round(jnp.clip(octaves, 0, _MAX_OCTAVES)).astype(jnp.int32)
    return lax.bitcast_convert_type((exponents + 127) << 23, jnp.float32).astype(octaves.dtype)
