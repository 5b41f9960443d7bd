"""Which columns a pass reads: all, or for the sketched method a few runs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.products import arange, count, dot, finite, nonzero, normalize
from qimch_jax.linalg.sketch import Sketch, fit_sketch
from qimch_jax.loops import NO, ZERO, repeat
from qimch_jax.matrix.base import Matrix, Runs
from qimch_jax.sampling.draws import uniform

_PILOT_ROWS = 16
_CLEAR = 10  # tolerances; the weakest direction's least share of the strongest


def sketch_sample(
    matrix: Matrix, sample: Array, suspects: Array, random: dict[str, Array], plan: Plan
) -> tuple[Array, Sketch, Runs | None]:
    """`fit_sketch` of the `sample` rows, and the columns that it is of, if not all."""
    start, probes = random["start"], random["probes"]
    if not plan.runs:
        embedding, sketch = fit_sketch(
            matrix.take(sample), start, probes, plan.rank, plan.tolerance
        )
        return embedding, sketch, None
    runs = _choose_runs(matrix.take(_pilot(sample, suspects)), random["runs"], plan)
    rows = matrix.entries(*_grid(sample, runs))

    # Half of the runs are enough if they show every direction clearly, and no noise.
    def fit(state: tuple[Array, Array, Sketch, Array]) -> tuple[Array, Array, Sketch, Array]:
        used, seen, seen_probes = _use_more(state[0], rows, probes, suspects, runs)
        embedding, sketch = fit_sketch(seen, start, seen_probes, plan.rank, plan.tolerance)
        return used, embedding, sketch, _is_enough(used, sketch, plan)

    shapes = fit_sketch.eval_shape(rows, start, probes, plan.rank, plan.tolerance)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    used, embedding, sketch, _ = repeat(lambda state: ~state[3], fit, (ZERO, *blank, NO))
    return embedding, sketch, Runs(runs.starts, used, runs.width)


@jax.jit
def _use_more(
    used: Array, rows: Array, probes: Array, suspects: Array, runs: Runs
) -> tuple[Array, Array, Array]:
    """Half of the runs at the first try of the first pass, and otherwise all."""
    total = len(runs.starts)
    used = jnp.where((used > 0) | (suspects[0] >= 0), total, -(-total // 2)).astype(jnp.int32)
    keep = (arange(total * runs.width) < used * runs.width)[None, :]
    return used, jnp.where(keep, rows, 0), jnp.where(keep, probes, 0)


@jax.jit(static_argnames="plan")
def _is_enough(used: Array, sketch: Sketch, plan: Plan) -> Array:
    clear = sketch.spread[-1] > _CLEAR * plan.tolerance * sketch.spread[0]
    return (used == plan.runs) | (clear & ~sketch.noisy & (used * plan.run_width > plan.k))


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
    starts = jnp.minimum(drawn * width, plan.columns - width)
    # Every other run first, so that the first half is spread as widely as the whole.
    return Runs(jnp.concatenate([starts[::2], starts[1::2]]), jnp.int32(plan.runs), width)
