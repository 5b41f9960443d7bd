"""The search for a matrix's own anchors.

One pass takes the paper's steps, and then checks them:

1. Sketch. A sample of rows gives a basis of the row space, and Gaussian probes off it.
2. Project. One product with the matrix gives the table: a few numbers for each row.
3. Divide. Each of p random projections elects its extreme rows, by sampling.
4. Conquer. Among the winners, the rows that span the most volume become the anchors.
5. Verify and repair. The coordinates of all rows in the anchors bound their distance from the
   cone, and show better anchors. Steps 4 and 5 repeat until there are none.
6. Cover. Rows that the bound does not clear are fitted exactly. A cone that has more sides than
   dimensions gains anchors here.
7. Residual. Without a certificate, the anchors compete on whole rows with two sets that suit noise.

If step 7 finds rows far off the anchors' span, the next pass has them in its sample.

This file only steers. Its loops, `repeat` and `when`, are compiled under `jit` and run in Python
outside it, where a stage that the data does not need is never compiled.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.answer import Answer, keep_better, no_answer
from qimch_jax.hull.compare import draw_audit, least_residual
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.hull.sketching import fits_whole_rows, sketch_rows
from qimch_jax.hull.stages.conquer import conquer, count_votes, gather
from qimch_jax.hull.stages.cover import cover
from qimch_jax.hull.stages.divide import divide, survey
from qimch_jax.hull.stages.geometry import (
    Geometry,
    affine_geometry,
    cone_geometry,
    needs_other_w,
    with_positive_w,
)
from qimch_jax.hull.stages.residual import successive_projection
from qimch_jax.hull.stages.verify import verify
from qimch_jax.linalg.products import nonzero
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.lockstep import agree
from qimch_jax.loops import NO, ZERO, blanks, constant, repeat, when
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.sampling.uniform import put_rows, spread_rows
from qimch_jax.staging import stage

# The gain in volume that earns another round: without noise, any that is not rounding.
_EXACT_GAIN, _NOISY_GAIN = 1e-5, 0.02
_MEMORY = 4  # rounds for which extreme rows stay candidates


class _Pass(NamedTuple):
    """What steps 1 to 3 leave for the rest of a pass."""

    X: Matrix
    plan: Plan
    sample: Array  # row numbers, as are the last two
    sketch: Sketch
    table: Table
    winners: Array
    outliers: Array


class _Round(NamedTuple):
    """The state of steps 4 and 5."""

    number: Array
    resume: Array  # whether it begins from these anchors, and not afresh
    geometry: Geometry
    anchors: Array  # (r,)
    volume: Array  # its logarithm
    gain: Array  # the factor by which the best swap would grow it
    extremes: Array  # the rows that the last few rounds nominated
    distance_bounds: Array  # for each block of the table
    covered: Array  # whether all of those are within the tolerance
    settled: Array


def search(X: Matrix, plan: Plan, random: Randomness, importance: Array | None) -> Answer:
    """Find the anchors among the rows of X, each of which stands for `importance` rows."""
    one_pass = partial(_pass, X, plan, random, importance)
    if plan.sees_all:
        return one_pass(no_answer(plan))
    return repeat(lambda a: a.unfinished & (a.passes < plan.max_passes), one_pass, no_answer(plan))


def _pass(
    X: Matrix, plan: Plan, random: Randomness, importance: Array | None, best: Answer
) -> Answer:
    # 1. Sketch
    sample = spread_rows(X, random.sample)
    if len(sample) < X.shape[0]:
        sample = put_rows(sample, best.suspects, best.anchors)
    embedding, sketch, runs = sketch_rows(X, sample, best, plan, random)

    # 2. Project
    table = Table(X.project(embedding, runs), X.split)

    # 3. Divide
    outlying = plan.max_rounds > 0 and not plan.sees_all
    drawn, pool, outliers, nonfinite = survey(table, sketch, random.pool, outlying)
    directions, winners = divide(drawn, pool, sketch, random.projections, random.accept)
    this = _Pass(X, plan, sample, sketch, table, winners, outliers)

    # 4 and 5. Conquer, verify and repair
    no_extremes = blanks(_MEMORY * 2 * len(sketch.center))
    cone = _repair(this, cone_geometry(sketch), no_extremes, is_cone=True)
    answer, uncleared = _first_answer(no_answer(plan), cone, sketch, pool, nonfinite)

    # 6. Cover
    answer = when(uncleared, partial(_cover, this, cone), answer)
    holds = answer.certified
    if plan.runs:  # only some columns were read
        fits, misfit = fits_whole_rows(X, table, sketch, answer.anchors, plan, random)
        answer, holds = answer._replace(residual=misfit), holds & fits

    # 7. Residual
    answer = when(
        ~(holds | nonfinite),
        partial(_residual, this, cone.extremes, random.audit, importance),
        answer,
    )

    _, rows = gather(table, sketch, winners, answer.anchors)
    answer = answer._replace(votes=count_votes(directions, rows, cone.geometry))
    # While the rank is below k there is no noise, and a row off the span is a missing anchor.
    return answer if plan.sees_all else keep_better(best, answer, persist=sketch.rank < plan.k)


def _repair(this: _Pass, geometry: Geometry, extremes: Array, is_cone: bool) -> _Round:
    """Conquer and verify, until neither a swap nor a fresh start adds volume."""
    plan, rank = this.plan, len(this.sketch.center)
    start = _Round(
        number=ZERO,
        resume=NO,
        geometry=geometry,
        anchors=blanks(rank),
        volume=constant((), -np.inf, plan.dtype),
        gain=constant((), np.inf, plan.dtype),
        extremes=extremes,
        distance_bounds=constant(this.table.num_blocks, np.inf, plan.dtype),
        covered=NO,
        settled=NO,
    )
    one_round = partial(_round, this, geometry, is_cone)
    return repeat(lambda r: ~r.settled & (r.number <= plan.max_rounds), one_round, start)


def _round(this: _Pass, geometry: Geometry, is_cone: bool, last: _Round) -> _Round:
    plan, sketch, table = this.plan, this.sketch, this.table
    candidates = last.anchors, last.extremes, this.winners, this.outliers, this.sample
    numbers, rows = gather(table, sketch, *candidates)
    if is_cone:  # signed rows can point away from the mean
        mend = partial(with_positive_w, rows, sketch)
        geometry = agree(when(needs_other_w(rows, sketch), mend, geometry))
    repairs = plan.max_rounds > 0
    anchors, inverse, volume = agree(
        conquer(numbers, rows, geometry, sketch.rank, last.resume, len(this.sample), repairs)
    )

    def adopt(state: _Round) -> _Round:
        gain, extremes, bounds, covered = verify(
            table, sketch, geometry, anchors, inverse, state.extremes, plan.tolerance
        )
        found = anchors, volume, gain, extremes, bounds, covered
        return _Round(state.number, state.resume, geometry, *found, settled=NO)

    better = _is_better(anchors, volume, last)
    new = when(better, adopt, last._replace(geometry=geometry))
    number, resume, settled = _what_next(new, better, sketch.noisy if is_cone else ~NO)
    return new._replace(number=number, resume=resume, settled=settled)


@stage()
def _is_better(anchors: Array, volume: Array, last: _Round) -> Array:
    """Only a fresh start can lose volume. Otherwise any change is a gain, even if w has changed."""
    changed = jnp.any(jnp.sort(anchors) != jnp.sort(last.anchors))
    grew = volume > last.volume + _NOISY_GAIN
    return (last.number == 0) | (changed & (last.resume | grew))


@stage()
def _what_next(new: _Round, moved: Array, noisy: Array) -> tuple[Array, Array, Array]:
    """The next round's number, whether it resumes, and whether there is no need for it.

    Unless the rows fill a simplex, volume has local maxima. So from each, the search starts afresh
    among the rows nominated so far, and ends when that finds no higher one.
    """
    at_maximum = ~moved | (new.gain <= 1 + jnp.where(noisy, _NOISY_GAIN, _EXACT_GAIN))
    # Copies of an anchor that differ by rounding could keep a covered search going.
    done = new.covered & (at_maximum | (new.number >= 2))
    return new.number + 1, ~at_maximum, done | ~(new.resume | moved)


@stage()
def _first_answer(
    blank: Answer, cone: _Round, sketch: Sketch, pool: Array, nonfinite: Array
) -> tuple[Answer, Array]:
    """The cone's anchors, and whether an exact check could yet certify them."""
    exact = ~sketch.noisy & ~nonfinite
    off_span = jnp.sum(pool[:, len(sketch.center) :] ** 2) / nonzero(jnp.sum(pool**2))
    answer = blank._replace(
        anchors=jnp.concatenate([cone.anchors, blank.anchors[len(cone.anchors) :]]),
        residual=jnp.sqrt(off_span),  # if they are certified, nothing else is left
        loss=jnp.zeros_like(off_span),
        certified=exact & cone.covered,
        settled=cone.settled,
        nonfinite=nonfinite,
        empty=cone.covered & (sketch.rank == 0),
        rank=sketch.rank,
        columns=sketch.columns,
        noisy=sketch.noisy,
        clear=sketch.clear,
        unfinished=NO,
    )
    return answer, exact & ~cone.covered


def _cover(this: _Pass, cone: _Round, answer: Answer) -> Answer:
    plan = this.plan
    anchors, holds = cover(
        this.table,
        this.sketch,
        cone.geometry,
        cone.anchors,
        cone.distance_bounds,
        plan.k,
        plan.slots,
        plan.tolerance,
        grows=plan.max_rounds > 0,
    )
    return answer._replace(anchors=anchors, certified=holds)


def _residual(
    this: _Pass, extremes: Array, words: Array, importance: Array | None, cone: Answer
) -> Answer:
    """Compare the cone's anchors with the affine geometry's and SPA's, on the same whole rows."""
    X, plan, sketch, table = this.X, this.plan, this.sketch, this.table
    # Rows of rank below k have no noise, so no geometry but the cone's can be right.
    affine = cone
    if len(sketch.center) == plan.slots:
        affine = when(sketch.rank == plan.k, partial(_in_affine_geometry, this, extremes), cone)

    wanted = cone.anchors, affine.anchors, this.outliers
    audit = draw_audit(X, table, table.take(cone.anchors), wanted, sketch, importance, words, plan)
    spa = cone.anchors
    if plan.max_rounds > 0:
        spa = when(sketch.noisy, lambda _: successive_projection(audit, plan.k, plan.slots), spa)
    return least_residual(X, audit, cone, affine, spa, sketch, plan)


def _in_affine_geometry(this: _Pass, extremes: Array, cone: Answer) -> Answer:
    _, sample = gather(this.table, this.sketch, this.sample)
    found = _repair(this, agree(affine_geometry(sample, this.sketch)), extremes, is_cone=False)
    return cone._replace(anchors=found.anchors, settled=found.settled)
