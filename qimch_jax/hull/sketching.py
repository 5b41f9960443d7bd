"""The sketch of a sample of a matrix's rows, in all columns or in the few that a pass will read."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.hull.stages.conquer import gather
from qimch_jax.hull.stages.residual import spot_check
from qimch_jax.linalg.sketch import Sketch, fit_sketch
from qimch_jax.lockstep import agree
from qimch_jax.loops import repeat
from qimch_jax.matrix.base import SHARES, Matrix, Runs
from qimch_jax.matrix.table import Table
from qimch_jax.sampling.columns import choose_runs, first_runs, pilot_rows, positions
from qimch_jax.sampling.uniform import spread_rows, take_spread
from qimch_jax.staging import stage

# Rounding in the sketch can keep the bound from clearing rows, which must then be fitted exactly.
# Only for few rows and anchors is that cheaper than a second step of subspace iteration.
_FEW_ANCHORS = 16


class _Fit(NamedTuple):
    embedding: Array
    sketch: Sketch
    runs: Runs
    wanted: Array  # the number of runs to try next, or 0


def sketch_rows(
    X: Matrix, sample: Array, last: Answer, plan: Plan, random: Randomness
) -> tuple[Array, Sketch, Runs | None]:
    """`fit_sketch` of the `sample` rows, and the columns that it is of, if not all."""
    polish = not plan.sees_all or plan.slots > _FEW_ANCHORS
    settings = plan.k, plan.slots, plan.tolerance, polish
    if not plan.runs:
        rows = take_spread(X, sample)
        return *agree(fit_sketch(rows, random.sample, random.probes, *settings)), None

    runs = choose_runs(
        X.take(pilot_rows(sample, last.suspects)), random.runs, last.passes, plan.runs
    )
    rows = X.entries(*positions(sample, runs))

    def fit(used: Array) -> _Fit:
        some, seen, probes = first_runs(runs, used, rows, random.probes)
        embedding, sketch = fit_sketch(seen, random.sample, probes, *settings)
        return agree(_Fit(embedding, sketch, some, _more_runs(some, sketch, plan.k)))

    first = jnp.where(last.suspects[0] < 0, -(-runs.used // SHARES[0]), runs.used)
    return repeat(lambda last: last.wanted > 0, lambda last: fit(last.wanted), fit(first))[:3]


@stage()
def _more_runs(runs: Runs, sketch: Sketch, k: Array) -> Array:
    """How many runs to try next; 0 if these show k directions clearly and no noise, or are all."""
    total = len(runs.starts)
    enough = (sketch.clear & (runs.used * runs.width > k)) | (runs.used >= total)
    return jnp.where(enough, 0, jnp.where(sketch.noisy, total, jnp.minimum(2 * runs.used, total)))


def fits_whole_rows(
    X: Matrix, table: Table, sketch: Sketch, anchors: Array, plan: Plan, random: Randomness
) -> tuple[Array, Array]:
    """Whether a cover in a few columns holds in all, on a few rows; and their residual."""
    numbers, seen = gather(table, sketch, anchors, spread_rows(X, random.spot))
    return spot_check(seen, X.take(numbers), len(anchors), plan.tolerance)
