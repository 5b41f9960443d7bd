"""Steps 6 and 7 of a pass: cover and compare, which share one copy of their solver."""

from functools import partial
from typing import NamedTuple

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
from qimch_jax.runtime.loops import NO, ZERO, Job, blanks, choose, in_turn, shares_solvers, when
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
    comparison: Comparison


def check(
    this: Pass, found: Repaired, proposal: Proposal, exact: Array, spare: Array, answer: Answer
) -> Answer:
    """Certify the proposal if X may be `exact`. Failing that, find the set with the least residual.

    Sets are filled up from `spare`. `answer` is what the pass would report with a certificate.
    """
    X, plan, table, sketch = this.X, this.plan, this.table, this.sketch
    audited = min(plan.audited, X.shape[0])
    rows = min(tuning().cover_rows, len(table.values))
    if shares_solvers():
        rows = audited = max(rows, audited)
    beyond, probes = proposal.vertices.shape[1] - plan.lanes, plan.lanes - plan.size
    d = max(beyond + plan.size, min(plan.slots, X.shape[1]))
    solve = partial(fit, d=d, tolerance=plan.tolerance)
    revises = _may_revise(proposal.of_library, plan.max_rounds > 0)
    growth = Growth(sketch, found.cone, plan.k, revises)

    def covering(source: Table, rows: int) -> Job:
        def settle(state: _State, batch: Batch, misfit: Misfit) -> _State:
            cover = revise(table, growth, state.cover, batch, misfit, plan.tolerance)
            return state._replace(cover=cover)

        def pose(state: _State) -> Batch:
            return pose_block(source, state.cover, plan.size, rows, d)

        return Job(lambda state: state.cover.goes_on, pose, settle)

    def comparing() -> Job:
        return _comparing(this, found, proposal, spare, (audited, d, probes))

    def cover_all(state: _State) -> _State:
        """Where blocks are huge, the cone first grows on a few rows from all over the table.

        On the device that has such blocks, the finish alone is the quickest for so few.
        """
        if tuning().cover_rows > _FIRST_ROWS >= rows:
            return in_turn(partial(solve, steps=0), [covering(table, rows)], state)
        if rows > _FIRST_ROWS:
            doubts = jnp.full_like(state.cover.doubts, jnp.inf)
            first = state._replace(cover=state.cover._replace(doubts=doubts[:1]))
            job = covering(Table(_spread(table)), _FIRST_ROWS)
            grown = in_turn(partial(solve, steps=0), [job], first).cover
            state = state._replace(
                cover=grown._replace(doubts=doubts, holds=NO, goes_on=grown.holds)
            )
        return in_turn(solve, [covering(table, rows)], state)

    cover = start_cover(table, *proposal[:3], exact, rows, plan.tolerance)
    state = _State(cover, Comparison(answer, ZERO + compare.CONE))
    if shares_solvers():
        state = in_turn(solve, [covering(table, rows), comparing()], state)
    else:  # the audit is then drawn only if it is needed
        state = when(cover.goes_on, cover_all, state)
        state = when(~state.cover.holds, lambda s: in_turn(solve, [comparing()], s), state)
    return _conclude(state)


def _comparing(
    this: Pass, found: Repaired, proposal: Proposal, spare: Array, shape: tuple[int, int, int]
) -> Job:
    X, Y, plan, sketch = this.X, this.Y, this.plan, this.sketch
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


@stage("repairs")
def _may_revise(of_library: Array, repairs: bool) -> Array:
    return ~of_library & repairs


@stage()
def _competes(noisy: Array, settled: Array, of_library: Array) -> tuple[Array, Array]:
    """Which sets may compete, and whether those of the geometries count as settled."""
    turns = arange(compare.AGAIN)
    rivals = ~of_library & (noisy | (turns == compare.AFFINE))
    return (turns == compare.CONE) | rivals, settled | of_library


@stage()
def _conclude(state: _State) -> Answer:
    answer, holds = state.comparison.best, state.cover.holds
    anchors = choose(holds, state.cover.anchors[: len(answer.anchors)], answer.anchors)
    return answer._replace(anchors=anchors, certified=holds)
