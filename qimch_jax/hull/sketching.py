"""The sketch of a sample of a matrix's rows, in all columns or in the few that a pass will read."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, Course
from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.distance import rough_distances
from qimch_jax.linalg.products import dot, finite, nonzero, normalize, peak
from qimch_jax.linalg.sketch import Sketch, fit_sketch
from qimch_jax.matrix.base import SHARES, Runs
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import ZERO, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.columns import choose_runs, pilot_rows, positions
from qimch_jax.sampling.uniform import put_rows, spread_rows, take_spread


class Embedded(NamedTuple):
    """A sample, and what `fit_sketch` makes of it."""

    sample: Array  # row numbers
    embedding: Array
    sketch: Sketch
    runs: Runs | None  # the columns that the embedding is of, if not all

    @property
    def basis(self) -> Array:
        """(r, columns), the sketch's orthonormal directions."""
        return self.embedding[: self.sketch.size] * (1 / self.sketch.unit)


@stage(heavy=True, sweeps=0)
def sketch_rows(X: Matrix, course: Course, separate: Array | None, plan: Plan) -> Embedded:
    """Of a sample that holds the suspects and X's anchors from the passes so far.

    If there is a Y and it is `separate`, the sample is larger. The sketched method tries a quarter
    of its runs first. Noise and later passes need them all.
    """
    random, last = plan.random, course.leader
    sample, own = spread_rows(X, random.sample[: plan.samples]), last.anchors
    if separate is not None:
        own = jnp.where(separate, course.hints.extremes, own)
    if separate is not None and not plan.runs:
        padded = jnp.pad(sample, (0, max(plan.sharp - len(sample), 0)), constant_values=-1)
        sample = jnp.where(separate, spread_rows(X, random.sample[: plan.sharp]), padded)
    if plan.samples < X.shape[0]:
        sample = put_rows(sample, last.suspects, own)

    def fit(rows: Array) -> tuple[Array, Sketch]:
        settings = plan.k, plan.slots, plan.tolerance
        return agree(fit_sketch(rows, random.sample, random.probes, *settings))

    if not plan.runs:
        rows = X.take(sample) if len(sample) > plan.samples else take_spread(X, sample)
        return Embedded(sample, *fit(rows), None)

    pilot = X.take(pilot_rows(sample, last.suspects))
    runs = choose_runs(pilot, random.runs, last.passes, plan.runs)

    def in_runs(used: int) -> Embedded:
        some = Runs(runs.starts[:used], ZERO + used, runs.width)
        embedding, sketch = fit(X.entries(*positions(sample, some)))
        embedding = jnp.pad(embedding, ((0, 0), (0, (plan.runs - used) * runs.width)))
        return Embedded(sample, embedding, sketch, replace(runs, used=some.used))

    used = -(-plan.runs // SHARES[0])
    if used * runs.width <= plan.slots:
        return in_runs(plan.runs)
    few = in_runs(used)
    return when(~few.sketch.clear | (last.passes > 0), lambda _: in_runs(plan.runs), few)


@stage(heavy=True, sweeps=0)
def spot_check(X: Matrix, plan: Plan, answer: Answer) -> Answer:
    """Try anchors that are certified in a few columns on a few whole rows, for their residual."""
    directions, lengths = normalize(finite(X.take(spread_rows(X, plan.random.spot))))
    energies = (lengths * (1 / peak(lengths))) ** 2
    distances = rough_distances(directions, X.take(answer.anchors), energies)[0]
    residual = jnp.sqrt(dot(energies, distances) / nonzero(jnp.sum(energies)))
    certified = jnp.all(distances <= plan.tolerance**2)
    return agree(answer._replace(residual=residual, misfit=residual, certified=certified))
