"""Length-square sampling of runs of adjacent columns."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    finite,
    nonzero,
    normalize,
)
from qimch_jax.matrix.base import Runs
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import uniform

RUN_WIDTH = 8
"""Adjacent columns that are read together: half a cache line of float32."""

_PILOT_ROWS = 16


def runs_for(slots: int) -> int:
    """A run for each anchor and a few more, in case each anchor has columns of its own."""
    return slots + 4


@stage()
def pilot_rows(sample: Array, suspects: Array) -> Array:
    """Rows by which to choose columns: across the sample, and those that the last choice failed."""
    rows = sample[:: -(-len(sample) // _PILOT_ROWS)]
    suspects = suspects[: len(rows) // 2]
    return rows.at[: len(suspects)].set(jnp.where(suspects >= 0, suspects, rows[: len(suspects)]))


@stage("runs")
def choose_runs(pilot: Array, word: Array, attempt: Array, runs: int) -> Runs:
    """Length-square sample runs of columns, judged by the rows of `pilot`.

    The draws are evenly spaced along the prefix sums, so no stretch of columns with its share of
    the mass is left out. Half of the mass is taken after removing the mean direction, since
    columns in which all rows agree cannot tell anchors apart.
    """
    rows = normalize(finite(pilot))[0]
    ones = jnp.ones(len(rows), rows.dtype)
    mean = normalize(dot(ones, rows))[0]
    whole = dot(ones, rows * rows)
    varying = dot(ones, (rows - dot(rows, mean)[:, None] * mean[None, :]) ** 2)
    mass = whole / nonzero(jnp.sum(whole)) + varying / nonzero(jnp.sum(varying))

    columns, width = pilot.shape[1], RUN_WIDTH
    mass = jnp.pad(mass, (0, -columns % width)).reshape(-1, width).sum(axis=1)
    # No run needs more than one draw, and none is ruled out by so few rows.
    mass = jnp.minimum(mass, 1 / runs) + 0.2 / len(mass)
    sums = jnp.cumsum(mass)
    # Steps of the golden ratio keep each attempt's draws apart from those of the earlier ones.
    phase = (uniform(word, mass.dtype) + 0.618 * attempt.astype(mass.dtype)) % 1
    points = (arange(runs).astype(mass.dtype) + phase) / runs
    drawn = count(sums[None, :] < (points * sums[-1])[:, None])
    # A run that is drawn again gives way to its neighbour.
    steps = arange(runs)
    drawn = jnp.minimum(jax.lax.cummax(drawn - steps), len(mass) - runs) + steps
    starts = jnp.minimum(drawn * width, columns - width)
    # In this order, the first quarter and the first half are spread as widely as the whole.
    starts = jnp.concatenate([starts[first::4] for first in (0, 2, 1, 3)])
    return Runs(starts, jnp.int32(runs), width)


@stage()
def positions(rows: Array, runs: Runs) -> list[Array]:
    """The row and column numbers of the entries of `rows` in `runs`."""
    return list(jnp.meshgrid(rows, runs.columns, indexing="ij"))
