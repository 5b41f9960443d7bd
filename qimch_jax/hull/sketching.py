"""The sketch of a sample of a matrix's rows, in all columns or in the few that a pass will read."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.check import Proposal
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.hull.stages.conquer import gather
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import dot, nonzero, normalize, peak, squares
from qimch_jax.linalg.sketch import Sketch, fit_sketch
from qimch_jax.matrix.base import SHARES, Matrix, Runs
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import repeat, unless, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.columns import choose_runs, first_runs, pilot_rows, positions
from qimch_jax.sampling.uniform import spread_rows, take_spread

# Rounding in the sketch can keep the bound from clearing rows, which must then be fitted exactly.
# Only for few rows and anchors is that cheaper than a second step of subspace iteration.
_FEW_ANCHORS = 16


class _Attempt(NamedTuple):
    embedding: Array
    sketch: Sketch
    runs: Runs
    wanted: Array  # the number of runs to try next, or 0


def sketch_rows(
    X: Matrix, sample: Array, last: Answer, plan: Plan, random: Randomness
) -> tuple[Array, Sketch, Runs | None]:
    """`fit_sketch` of the `sample` rows, and the columns that it is of, if not all."""
    if plan.runs:
        return _in_runs(X, sample, last, plan, random)

    rows = X.take if plan.sampled > plan.samples else partial(take_spread, X)

    def of_all() -> tuple[Array, Sketch]:
        return agree(_fit(rows(sample), random.probes, plan, random))

    if plan.glance == plan.samples or len(sample) > plan.samples:
        return *of_all(), None
    first = agree(_fit(X.take(_thinned(sample, plan.glance)), random.probes, plan, random))
    return *unless(_suffices(first[1], last.suspects), of_all, lambda: first), None


def _fit(rows: Array, probes: Array, plan: Plan, random: Randomness) -> tuple[Array, Sketch]:
    polish = not plan.sees_all or plan.slots > _FEW_ANCHORS
    return fit_sketch(rows, random.sample, probes, plan.k, plan.slots, plan.tolerance, polish)


@stage("size")
def _thinned(sample: Array, size: int) -> Array:
    return sample[np.arange(size) * len(sample) // size]


@stage()
def _suffices(sketch: Sketch, suspects: Array) -> Array:
    """Whether more of the sample could add nothing to a sketch of some of it."""
    return sketch.clear & (suspects[0] < 0)


def _in_runs(
    X: Matrix, sample: Array, last: Answer, plan: Plan, random: Randomness
) -> tuple[Array, Sketch, Runs]:
    """A glance at a quarter of the runs; then the whole sample in half of them, or in all."""
    pilot = X.take(pilot_rows(sample, last.suspects))
    runs = choose_runs(pilot, random.runs, last.passes, plan.runs)

    def fit(rows: Array, used: Any, is_glance: bool) -> _Attempt:
        some, seen, probes = first_runs(runs, used, rows, random.probes)
        embedding, sketch = _fit(seen, probes, plan, random)
        wanted = _more_runs(some, sketch, last.suspects, plan.k, is_glance)
        return agree(_Attempt(embedding, sketch, some, wanted))

    def go_on(first: _Attempt) -> _Attempt:
        rows = X.entries(*positions(sample, runs))
        return repeat(lambda a: a.wanted > 0, lambda a: fit(rows, a.wanted, False), first)

    few = X.entries(*positions(_thinned(sample, plan.glance), runs))
    first = fit(few, np.int32(-(-plan.runs // SHARES[0])), True)
    return when(first.wanted > 0, go_on, first)[:3]


@stage("is_glance")
def _more_runs(runs: Runs, sketch: Sketch, suspects: Array, k: Array, is_glance: bool) -> Array:
    """How many runs to try next. Noise needs all, and so do rows that an earlier pass missed."""
    total = len(runs.starts)
    enough = _suffices(sketch, suspects) & (runs.used * runs.width > k)
    enough |= (runs.used == total) & (not is_glance)
    needs_all = sketch.noisy | (suspects[0] >= 0)
    return jnp.where(enough, 0, jnp.where(needs_all, total, jnp.minimum(2 * runs.used, total)))


def fits_whole_rows(
    X: Matrix,
    table: Table,
    sketch: Sketch,
    proposal: Proposal,
    plan: Plan,
    random: Randomness,
    state: tuple[Array, Answer],
) -> tuple[Array, Answer]:
    """Whether weights from a few columns hold in all, on a few rows; and with their residual."""
    anchors = _own(proposal)
    numbers, seen = gather(table, sketch, anchors, spread_rows(X, random.spot))
    return _spot_check(seen, X.take(numbers), state[1], proposal, plan.tolerance)


@stage()
def _own(proposal: Proposal) -> Array:
    return jnp.where(proposal.of_library, -1, proposal.anchors)


@stage("tolerance")
def _spot_check(
    seen: Array, whole: Array, answer: Answer, proposal: Proposal, tolerance: float
) -> tuple[Array, Answer]:
    """The anchors come first among the rows."""
    (seen, lengths), anchors = normalize(seen), len(proposal.anchors)
    whole = whole * (1 / peak(whole.ravel())) / nonzero(lengths)[:, None]
    weights = dot(seen[anchors:], pinv(seen[:anchors]))
    missed = squares(whole[anchors:] - dot(weights, whole[:anchors]))
    sizes = squares(whole[anchors:])
    residual = jnp.sqrt(jnp.sum(missed) / nonzero(jnp.sum(sizes)))
    holds = jnp.all(missed <= tolerance**2 * sizes) & ~proposal.of_library
    return holds, answer._replace(residual=residual, misfit=residual)
