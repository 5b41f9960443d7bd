"""Steps 6 and 7 of a pass: cover and compare, which share one copy of their solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.plan import Plan
from qimch_jax.hull.repair import Repaired
from qimch_jax.hull.stages import compare
from qimch_jax.hull.stages.audit import Audit, choose_rows, make_audit
from qimch_jax.hull.stages.compare import Comparison
from qimch_jax.hull.stages.cover import Cover, Growth, pose_block, revise, start_cover
from qimch_jax.hull.stages.divide import Survey
from qimch_jax.hull.stages.fit import SPARE, Batch, Misfit, fit
from qimch_jax.linalg.products import arange
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import (
    NO,
    YES,
    ZERO,
    Job,
    blanks,
    choose,
    fetched,
    in_turn,
    shares_solvers,
    when,
)
from qimch_jax.runtime.staging import stage

_FIRST_ROWS = 4096  # on which a cone grows first, since a step on a huge block is dear


class Pass(NamedTuple):
    """What steps 1 to 3 leave for the rest of a pass."""

    X: Matrix
    Y: Matrix | None
    plan: Plan
    sketch: Sketch
    table: Table
    survey: Survey
    scale: Array  # of the columns
    importance: Array | None  # how many rows each row of X stands for, if X is a sample
    word: Array  # random, for the audit


class Proposal(NamedTuple):
    """Anchors that await their check."""

    anchors: Array  # (slots + SPARE,)
    vertices: Array  # as in `Cover`
    bounds: Array  # (n,), on each row's distance from their cone, as a share of its length
    covered: Array  # whether all of those are within the tolerance
    of_library: Array  # whether they are rows of a Y that is not X


class _State(NamedTuple):
    cover: Cover
    comparison: Any  # a `Comparison`, if there is to be one


def check(
    this: Pass, found: Repaired, proposal: Proposal, exact: Array, spare: Array, answer: Answer
) -> Answer:
    """Certify the proposal if X may be `exact`. Failing that, find the set with the least residual.

    Sets are filled up from `spare`. `answer` is what the pass would report with a certificate.
    """
    plan = this.plan
    audited = min(plan.audited, this.X.shape[0])
    rows = min(tuning().cover_rows, len(this.table.values))
    if shares_solvers():
        start = Comparison(answer, ZERO + compare.CONE)
        rows = max(rows, audited)
        cover = start_cover(this.table, *proposal[:3], exact, rows, plan.tolerance)
        jobs = [_covering(this, found, proposal, this.table, rows)]
        jobs += [_comparing(this, found, proposal, spare, rows)]
        cover, (answer, _) = in_turn(_solver(this, proposal), jobs, _State(cover, start))
        anchors = choose(cover.holds, cover.anchors[: plan.slots], answer.anchors)
        return answer._replace(anchors=anchors, certified=cover.holds)
    # The audit is then drawn only if it is needed.
    answer = when(exact, partial(_cover, this, found, proposal, rows), answer)
    compared = partial(_compare, this, found, proposal, spare, audited)
    return when(~fetched(answer.certified), compared, answer)


def _fitted_columns(this: Pass, proposal: Proposal) -> int:
    plan = this.plan
    beyond = proposal.vertices.shape[1] - plan.lanes
    return max(beyond + plan.size, min(plan.slots, this.X.shape[1]))


def _solver(this: Pass, proposal: Proposal, steps: int | None = None) -> Callable[[Batch], Misfit]:
    d = _fitted_columns(this, proposal)
    return partial(fit, d=d, tolerance=this.plan.tolerance, steps=steps)


def _covering(this: Pass, found: Repaired, proposal: Proposal, source: Table, rows: int) -> Job:
    plan = this.plan
    revises = ~fetched(proposal.of_library) & (plan.max_rounds > 0)
    growth = Growth(this.sketch, found.cone, plan.k, revises)

    def pose(state: _State) -> Batch:
        return pose_block(source, state.cover, plan.size, rows, _fitted_columns(this, proposal))

    def settle(state: _State, batch: Batch, misfit: Misfit) -> _State:
        cover = revise(this.table, growth, state.cover, batch, misfit, plan.tolerance)
        return state._replace(cover=cover)

    return Job(lambda state: state.cover.goes_on, pose, settle)


def _cover(this: Pass, found: Repaired, proposal: Proposal, rows: int, answer: Answer) -> Answer:
    """Where blocks are huge, the cone first grows on a few rows from all over the table.

    On the device that has such blocks, the finish alone is the quickest for so few.
    """

    def run(cover: Cover, source: Table, rows: int) -> Cover:
        few = tuning().cover_rows > _FIRST_ROWS >= rows
        jobs = [_covering(this, found, proposal, source, rows)]
        return in_turn(_solver(this, proposal, 0 if few else None), jobs, _State(cover, None)).cover

    cover = start_cover(this.table, *proposal[:3], YES, rows, this.plan.tolerance)
    if rows > _FIRST_ROWS:
        doubts = jnp.full_like(cover.doubts, jnp.inf)
        first = cover._replace(doubts=doubts[:1], holds=NO, goes_on=YES)
        grown = run(first, Table(_spread(this.table)), _FIRST_ROWS)
        cover = grown._replace(doubts=doubts, holds=NO, goes_on=grown.holds)
    cover = run(cover, this.table, rows)
    return _as_covered(answer, cover)


@stage()
def _as_covered(answer: Answer, cover: Cover) -> Answer:
    return answer._replace(anchors=cover.anchors[: len(answer.anchors)], certified=cover.holds)


@stage("rows", heavy=True, sweeps=0)
def _compare(
    this: Pass,
    found: Repaired,
    proposal: Proposal,
    spare: Array,
    rows: int,
    answer: Answer,
) -> Answer:
    cover = Cover(answer.anchors, proposal.vertices, proposal.bounds[:0], ZERO, NO, NO)
    start = _State(cover, Comparison(answer, ZERO + compare.CONE))
    jobs = [_comparing(this, found, proposal, spare, rows)]
    return in_turn(_solver(this, proposal), jobs, start).comparison.best


def _comparing(this: Pass, found: Repaired, proposal: Proposal, spare: Array, rows: int) -> Job:
    X, Y, plan, sketch = this.X, this.Y, this.plan, this.sketch
    shape = rows, _fitted_columns(this, proposal), plan.lanes - plan.size
    audit = _draw_audit(this, found, proposal.bounds)
    spa = compare.picks_of_spa(audit, plan.k, plan.slots) if plan.max_rounds else blanks(plan.slots)
    competes, settled = _competes(sketch.noisy, found.settled, proposal.of_library)
    line = agree(compare.line_up(found.sets, settled, spa, competes, this.scale))
    # If the sample is all of X, only a library's anchors can gain from another pass.
    may_return = plan.max_rounds > 0 and (not plan.sees_all or proposal.of_library)
    settings = may_return, plan.samples, plan.tolerance

    def pose(state: _State) -> Batch:
        sets = state.cover.anchors, line.rivals, spare
        anchors = compare.contender(state.comparison, *sets, plan.k)
        rows = X.take(anchors if Y is None else _unless(proposal.of_library, anchors))
        if Y is not None:
            rows = when(proposal.of_library, lambda _: Y.take(anchors), rows)
        return compare.pose_audit(audit, anchors, rows, state.comparison.turn, this.scale, *shape)

    def settle(state: _State, batch: Batch, misfit: Misfit) -> _State:
        seen = audit, line, batch, misfit, sketch, proposal.of_library
        return state._replace(comparison=agree(compare.judge(state.comparison, *seen, *settings)))

    return Job(lambda s: ~s.cover.holds & (s.comparison.turn < compare.DONE), pose, settle)


def _draw_audit(this: Pass, found: Repaired, bounds: Array) -> Audit:
    """All rows of X if they are few. Otherwise it must hold the anchors of both geometries."""
    X, plan, sketch = this.X, this.plan, this.sketch
    if X.shape[0] <= plan.audited:
        return make_audit(X.take_all(), None, this.importance, sketch)
    wanted = _flat(found.sets), this.survey.leaders
    sizes = plan.audited, plan.suspects, X.split
    numbers, stands_for = choose_rows(
        this.survey, bounds, wanted, sketch, this.importance, this.word, *sizes
    )
    return make_audit(X.take(numbers), numbers, stands_for, sketch)


@stage("slots", "beyond")
def own_proposal(table: Table, found: Repaired, slots: int, beyond: int) -> Proposal:
    """The anchors of the cone geometry, with `beyond` coordinates off the span, which are zero."""
    anchors = jnp.pad(found.sets[0], (0, slots + SPARE - found.sets.shape[1]), constant_values=-1)
    vertices = jnp.pad(table.take(anchors), ((0, 0), (beyond, 0)))
    return Proposal(anchors, vertices, found.bounds, found.covered, jnp.asarray(False))


def _spread(table: Table) -> Array:
    return table.take(arange(_FIRST_ROWS) * (len(table.values) * table.split.shards // _FIRST_ROWS))


@stage()
def _flat(sets: Array) -> Array:
    return sets.ravel()


@stage()
def _unless(hidden: Array, rows: Array) -> Array:
    return jnp.where(hidden, -1, rows)


@stage()
def _competes(noisy: Array, settled: Array, of_library: Array) -> tuple[Array, Array]:
    """Which sets may compete, and whether those of the geometries count as settled."""
    turns = arange(compare.AGAIN)
    rivals = ~of_library & (noisy | (turns == compare.AFFINE))
    return (turns == compare.CONE) | rivals, settled | of_library
