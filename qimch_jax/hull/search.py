"""The search for a matrix's own anchors.

One pass takes the paper's steps, and then checks them:

1. Sketch. A sample of rows gives a basis of the row space, and a few probes: random directions
   off that space, which measure how far a row is from it.
2. Project. One product with the matrix gives the table: each row's coordinates and probes.
3. Divide. Each of p random projections elects its extreme rows, the winners, by sampling.
4. Conquer. Rows are divided by their length along a direction w, as in ℓ1 normalisation; this is
   the cone geometry. Among the winners, those that then span the most volume become the anchors.
5. Verify and repair. Each row is written as a combination of the anchors. The coefficients bound
   its distance from the cone, and show better candidates. Steps 4 and 5 repeat until the bound
   clears every row, a fresh start gains nothing, or `max_rounds` is reached.

If the sample has at most k directions, X may lie in a cone exactly, and the aim is a certificate: a
check that every row is within the tolerance of the cone. Step 5 usually gives it. If not:

6. Cover. Rows that the bound does not clear are fitted by non-negative least squares. A cone with
   more extreme rays than its rank gains its other anchors here.

If the sample has more than k directions, through noise or too small a k, its sketch is called
noisy. Then, or if step 6 fails, the aim is the least residual:

7. Compare. The anchors compete, on whole rows, with two sets that suit noise: the largest simplex
   in an affine plane (as in N-FINDR), and the picks of the successive projection algorithm (SPA).
   Rows far off the best set's span are suspects, which the next pass takes into its sample.
   If there are none, and fewer directions might fit far better, the next pass has fewer.

This file only steers. `repeat` and `when` are compiled under `jit` and run in Python outside it,
where a stage that the data does not need is never compiled. `agree` does nothing on one device; on
several, it gives all of them the same value. Arrays of row numbers hold -1 for no row.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.answer import Answer, no_answer
from qimch_jax.hull.compare import draw_audit, least_residual
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.hull.projection import project
from qimch_jax.hull.sketching import fits_whole_rows, sketch_rows
from qimch_jax.hull.spare import Progress, advance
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
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, ZERO, blanks, constant, repeat, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.uniform import put_rows, spread_rows

# A swap earns another round if it adds a larger share of volume than noise could, but that share is
# kept between these two. The first is above rounding. A fresh start has to gain the second.
_EXACT_GAIN, _CLEAR_GAIN = 1e-5, 0.02


class _Pass(NamedTuple):
    """What steps 1 to 3 leave for the rest of a pass."""

    X: Matrix
    plan: Plan
    sketch: Sketch
    table: Table
    sample: Array  # the rows from which the sketch was made
    winners: Array  # the rows that the projections elected
    high_leverage: Array  # rows that are often anchors, whether or not they were drawn
    spare: Array  # rows for the slots that this pass leaves empty


class _Round(NamedTuple):
    """The state of steps 4 and 5."""

    number: Array
    geometry: Geometry  # in which volume is measured
    anchors: Array  # (r,)
    volume: Array  # its logarithm
    gain: Array  # the factor by which the best swap would grow it
    extremes: Array  # the rows with the highest and the lowest coefficient of each anchor
    distance_bounds: Array  # for each block of the table
    covered: Array  # whether all of those are within the tolerance
    resume: Array  # whether the next round swaps from these anchors, or else starts afresh
    settled: Array  # whether no further round is needed


def search(X: Matrix, plan: Plan, random: Randomness, importance: Array | None) -> Answer:
    """Find the anchors among the rows of X. If X is a sample, row i stands for `importance[i]`."""
    return repeat(
        lambda state: state.best.unfinished & (state.best.passes < plan.max_passes),
        partial(_pass, X, plan, random, importance),
        Progress(no_answer(plan), plan.k, blanks(plan.slots)),
    ).best


def _pass(
    X: Matrix, plan: Plan, random: Randomness, importance: Array | None, last: Progress
) -> Progress:
    best, plan = last.best, replace(plan, k=last.k)

    # 1. Sketch. The sketched method also picks the runs of columns that it will read.
    sample = spread_rows(X, random.sample)
    if len(sample) < X.shape[0]:
        sample = put_rows(sample, best.suspects, best.anchors)
    embedding, sketch, runs = sketch_rows(X, sample, best, plan, random)

    # 2. Project
    if runs is None:
        table = Table(project(X, embedding, sketch, sample, best, plan, random), X.split)
    else:
        table = Table(X.project(embedding, runs), X.split)

    # 3. Divide
    ranks_rows = plan.max_rounds > 0 and not plan.sees_all
    drawn, drawn_rows, high_leverage, nonfinite = survey(table, sketch, random.draws, ranks_rows)
    directions, winners = divide(drawn, drawn_rows, sketch, random.projections, random.accept)
    this = _Pass(X, plan, sketch, table, sample, winners, high_leverage, last.spare)

    # 4 and 5. Conquer, verify and repair
    found = _conquer_and_repair(this, cone_geometry(sketch), blanks(2 * sketch.size), is_cone=True)
    answer, uncleared = _first_answer(no_answer(plan), found, sketch, drawn_rows, nonfinite)

    # 6. Cover
    answer = when(uncleared, partial(_cover, this, found), answer)
    holds = answer.certified
    if plan.runs:  # the certificate is of some columns only, so try it on a few whole rows
        holds, misfit = when(
            holds,
            lambda _: fits_whole_rows(X, table, sketch, answer.anchors, plan, random),
            (NO, answer.residual),
        )
        answer = answer._replace(residual=misfit)

    # 7. Compare
    compare = partial(_compare, this, found.extremes, random.audit, importance)
    answer = when(~(holds | nonfinite), compare, answer)

    _, rows = gather(table, sketch, winners, answer.anchors)
    answer = answer._replace(votes=count_votes(directions, rows, found.geometry))
    return agree(advance(last, answer, sketch, drawn_rows, plan.tolerance, plan.max_rounds > 0))


def _conquer_and_repair(this: _Pass, geometry: Geometry, extremes: Array, is_cone: bool) -> _Round:
    """Round 0 conquers and verifies. Each later round does so again, with better candidates."""
    plan = this.plan
    start = _Round(
        number=ZERO,
        geometry=geometry,
        anchors=blanks(this.sketch.size),
        volume=constant((), -np.inf, plan.dtype),
        gain=constant((), np.inf, plan.dtype),
        extremes=extremes,
        distance_bounds=constant(this.table.num_blocks, np.inf, plan.dtype),
        covered=NO,
        resume=NO,
        settled=NO,
    )
    one_round = partial(_round, this, geometry, is_cone)
    return repeat(lambda r: ~r.settled & (r.number <= plan.max_rounds), one_round, start)


def _round(this: _Pass, geometry: Geometry, is_cone: bool, last: _Round) -> _Round:
    plan, sketch, table = this.plan, this.sketch, this.table
    candidates = last.anchors, last.extremes, this.winners, this.high_leverage, this.sample
    numbers, rows = gather(table, sketch, *candidates)
    if is_cone:  # signed rows can point away from the mean
        mend = partial(with_positive_w, rows, sketch)
        geometry = agree(when(needs_other_w(rows, sketch), mend, geometry))
    repairs = plan.max_rounds > 0
    anchors, inverse, volume = agree(
        conquer(numbers, rows, geometry, sketch.rank, last.resume, len(this.sample), repairs)
    )

    def adopt(state: _Round) -> _Round:
        verdict = verify(table, sketch, geometry, anchors, inverse, plan.tolerance)
        return _Round(state.number, geometry, anchors, volume, *verdict, resume=NO, settled=NO)

    moved = _is_better(anchors, volume, last)
    new = when(moved, adopt, last._replace(geometry=geometry))
    number, resume, settled = _what_next(new, last.resume, moved, sketch, is_cone)
    return new._replace(number=number, resume=resume, settled=settled)


@stage()
def _is_better(anchors: Array, volume: Array, last: _Round) -> Array:
    """Swaps only add volume, so any change is better. A fresh start has to beat the last volume."""
    changed = jnp.any(jnp.sort(anchors) != jnp.sort(last.anchors))
    grew = volume > last.volume + _CLEAR_GAIN
    return (last.number == 0) | (changed & (last.resume | grew))


@stage("is_cone")
def _what_next(
    new: _Round, resumed: Array, moved: Array, sketch: Sketch, is_cone: bool
) -> tuple[Array, Array, Array]:
    """The next round's number, whether it resumes, and whether there is no need for it.

    - While a swap would add volume, the next round resumes from these anchors.
    - At a maximum it starts afresh, since there may be a higher one unless rows fill a simplex.
    - The search stops when it has covered every row, or when a fresh start found nothing better.
    """
    least = jnp.clip(sketch.softness, _EXACT_GAIN, _CLEAR_GAIN) if is_cone else _CLEAR_GAIN
    at_maximum = ~moved | (new.gain <= 1 + least)
    # Copies of an anchor that differ by rounding could keep a covered search going.
    covered = new.covered & (at_maximum | (new.number >= 2))
    restart_failed = ~resumed & ~moved
    return new.number + 1, ~at_maximum, covered | restart_failed


@stage()
def _first_answer(
    blank: Answer, found: _Round, sketch: Sketch, drawn_rows: Array, nonfinite: Array
) -> tuple[Answer, Array]:
    """The anchors so far, and whether step 6 could give a certificate that the bound did not."""
    exact = ~sketch.noisy & ~nonfinite
    off_span = jnp.sum(drawn_rows[:, sketch.size :] ** 2) / nonzero(jnp.sum(drawn_rows**2))
    answer = blank._replace(
        anchors=jnp.concatenate([found.anchors, blank.anchors[sketch.size :]]),
        residual=jnp.sqrt(off_span),  # if the anchors are certified, nothing else is left
        loss=jnp.zeros_like(off_span),
        certified=exact & found.covered,
        settled=found.settled,
        nonfinite=nonfinite,
        empty=found.covered & (sketch.rank == 0),
        rank=sketch.rank,
        columns=sketch.columns,
        noisy=sketch.noisy,
        clear=sketch.clear,
        unfinished=NO,
    )
    return answer, exact & ~found.covered


def _cover(this: _Pass, found: _Round, answer: Answer) -> Answer:
    plan, start = this.plan, (this.sketch, found.geometry, found.anchors, found.distance_bounds)
    grows = plan.max_rounds > 0
    anchors, holds = cover(this.table, *start, plan.k, plan.slots, plan.tolerance, grows)
    return answer._replace(anchors=anchors, certified=holds)


def _compare(
    this: _Pass, extremes: Array, words: Array, importance: Array | None, cone: Answer
) -> Answer:
    """Of the cone's anchors, the affine geometry's and SPA's, keep those that fit X best."""
    X, plan, sketch, table = this.X, this.plan, this.sketch, this.table
    # Rows of rank below k have no noise, so no geometry but the cone's can be right.
    affine = cone
    if sketch.size == plan.slots:  # or else X has too few rows or columns to be noisy
        affine = when(sketch.rank == plan.k, partial(_in_affine_geometry, this, extremes), cone)

    # The audit is the whole rows on which all three are measured. It must hold their anchors.
    wanted = cone.anchors, affine.anchors, this.high_leverage
    audit = draw_audit(X, table, table.take(cone.anchors), wanted, sketch, importance, words, plan)
    spa = cone.anchors
    if plan.max_rounds > 0:
        spa = when(sketch.noisy, lambda _: successive_projection(audit, plan.k, plan.slots), spa)
    return least_residual(X, audit, cone, affine, spa, this.spare, sketch, plan)


def _in_affine_geometry(this: _Pass, extremes: Array, cone: Answer) -> Answer:
    _, sample = gather(this.table, this.sketch, this.sample)
    geometry = agree(affine_geometry(sample, this.sketch))
    found = _conquer_and_repair(this, geometry, extremes, is_cone=False)
    return cone._replace(anchors=found.anchors, settled=found.settled)
