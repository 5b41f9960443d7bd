"""Which columns the sketched method reads."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.products import arange, count, dot, finite, nonzero, normalize
from qimch_jax.matrix.base import Matrix, Runs
from qimch_jax.sampling.draws import uniform

_PILOT_ROWS = 16


def read_sample(
    matrix: Matrix, sample: Array, suspects: Array, word: Array, plan: Plan
) -> tuple[Array, Runs | None]:
    """The `sample` rows in the columns that a pass will read, and those columns if not all."""
    if not plan.runs:
        return matrix.take(sample), None
    runs = _choose_runs(matrix.take(_pilot(sample, suspects)), word, plan)
    return matrix.entries(*_grid(sample, runs)), runs


@jax.jit
def _pilot(sample: Array, suspects: Array) -> Array:
    """Rows by which to choose columns: across the sample, and those that the last choice failed."""
    rows = sample[:: -(-len(sample) // _PILOT_ROWS)]
    suspects = suspects[: len(rows) // 2]
    return rows.at[: len(suspects)].set(jnp.where(suspects >= 0, suspects, rows[: len(suspects)]))


@jax.jit
def _grid(rows: Array, runs: Runs) -> list[Array]:
    return list(jnp.meshgrid(rows, runs.columns, indexing="ij"))


@jax.jit(static_argnames="plan")
def _choose_runs(pilot: Array, word: Array, plan: Plan) -> Runs:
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

    width = plan.run_width
    mass = jnp.pad(mass, (0, -plan.columns % width)).reshape(-1, width).sum(axis=1)
    # No run needs more than one draw, and none is ruled out by so few rows.
    mass = jnp.minimum(mass, 1 / plan.runs) + 0.2 / len(mass)
    sums = jnp.cumsum(mass)
    points = (arange(plan.runs).astype(mass.dtype) + uniform(word, mass.dtype)) / plan.runs
    drawn = count(sums[None, :] < (points * sums[-1])[:, None])
    # A run that is drawn again gives way to its neighbour.
    steps = arange(plan.runs)
    drawn = jnp.minimum(jax.lax.cummax(drawn - steps), len(mass) - plan.runs) + steps
    return Runs(jnp.minimum(drawn * width, plan.columns - width), width)
