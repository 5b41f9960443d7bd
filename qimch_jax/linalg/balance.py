"""Scales that bring the columns of a sample to one size, and how far noise lets them go."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import svd
from qimch_jax.linalg.products import count, einsum, epsilon, nonzero, normalize, peak, squares
from qimch_jax.runtime.carries import while_loop

_MAX_STEPS, _SETTLED = 64, 1.1  # of Sinkhorn's iteration; a step's factor at which it stops
_MAX_OCTAVES = 100  # between two scales; float32 has 127 above one
# A column is all noise if the others explain less than half of its variance.
_UNEXPLAINED = 0.5


class _Sinkhorn(NamedTuple):
    gains: Array  # of the columns' energies
    moving: Array
    steps: Array


@jax.jit
def equilibrate(rows: Array, empty_scale: float) -> Array:
    """Powers of two from 1 up that balance the columns, whatever the scales of rows and columns.

    Sinkhorn's iteration brings the mean square of every row and column to one. The means are over
    entries that are not zero, so a solution exists for any pattern. A column of zeros gets the
    largest scale, and at least `empty_scale`, so that whatever other rows hold there will show.
    """
    # By reciprocals: XLA joins two divisions into one, whose divisor can underflow.
    sizes = jnp.abs(rows) * (1 / peak(rows))[:, None]
    ones = jnp.ones(len(rows), rows.dtype)  # on a CPU, products are the fastest way to add up
    across, down = partial(einsum, "m,nm->n"), partial(einsum, "n,nm->m")
    totals = nonzero(down(ones, sizes))
    energy = (sizes * (1 / totals)[None, :]) ** 2
    in_row, in_column = (
        across(jnp.ones_like(totals), jnp.sign(energy)),
        down(ones, jnp.sign(energy)),
    )
    seen = in_column > 0

    def step(state: _Sinkhorn) -> _Sinkhorn:
        gains, _, steps = state
        row_gains = in_row / nonzero(across(gains, energy))
        new = jnp.where(seen, in_column / nonzero(down(row_gains, energy)), 1)
        return _Sinkhorn(
            new, jnp.max(jnp.maximum(new / gains, gains / new)) > _SETTLED**2, steps + 1
        )

    start = _Sinkhorn(jnp.ones_like(totals), jnp.asarray(True), jnp.int32(0))
    gains = while_loop(lambda s: s.moving & (s.steps < _MAX_STEPS), step, start).gains
    octaves = jnp.log2(gains) / 2 - jnp.log2(totals)
    octaves = jnp.where(seen, octaves - jnp.min(jnp.where(seen, octaves, jnp.inf)), 0)
    highest = jnp.maximum(jnp.max(octaves), jnp.log2(empty_scale).astype(rows.dtype))
    return _power_of_two(jnp.where(seen, octaves, highest))


@jax.jit(static_argnames="group")
def temper(rows: Array, scale: Array, group: int) -> Array:
    """`scale`, lowered toward 1 for each column whose noise it would blow up.

    A column's noise is what regression on the others, `group` columns at a time, leaves of it.
    It may be raised to the share that the cleanest quarter of the columns have. A column that
    holds only noise is not raised at all.
    """
    rows = normalize(rows * scale[None, :])[0]
    present = squares(rows) > 0
    columns = normalize(rows.T)[0]
    noise = _unexplained(columns, count(present), group)
    variance = 1 - jnp.sum(columns, axis=1) ** 2 / nonzero(count(present).astype(rows.dtype))
    has_signal = noise**2 < _UNEXPLAINED * variance * jnp.sign(squares(columns))

    level = jnp.sort(jnp.where(has_signal, noise, 1))[count(has_signal) // 4]
    share = jnp.minimum(level / nonzero(noise), 1)
    return _power_of_two(jnp.where(has_signal, jnp.log2(scale * share), 0))


def _unexplained(columns: Array, samples: Array, group: int) -> Array:
    """Each unit column's distance from the span of the others in its group, without bias."""
    total, length = columns.shape
    groups = -(-total // group)
    size = -(-total // groups)
    padded = jnp.pad(columns, ((0, groups * size - total), (0, max(size - length, 0))))

    def distances(part: Array) -> Array:
        # The diagonal of the inverse Gram matrix holds their inverse squares.
        left, values, _ = svd(part)
        return lax.rsqrt(squares(left / jnp.maximum(values, epsilon(values))[None, :]))

    bias = jnp.sqrt((samples / jnp.maximum(samples - size + 1, 1)).astype(columns.dtype))
    return lax.map(distances, padded.reshape(groups, size, -1)).ravel()[:total] * bias


def _power_of_two(octaves: Array) -> Array:
    """These scale a number without rounding it."""
    exponents = jnp.round(jnp.clip(octaves, 0, _MAX_OCTAVES)).astype(jnp.int32)
    return lax.bitcast_convert_type((exponents + 127) << 23, jnp.float32).astype(octaves.dtype)
