"""Around the search: which rows it reads, in which units, and what its answer may claim.

The "tuned" methods are those that verify and repair, as opposed to the published ones.
"""

from functools import partial
from typing import NamedTuple

from jax import Array

from qimch_jax.hull import units
from qimch_jax.hull.answer import Answer, Findings, no_answer, no_findings, renumber
from qimch_jax.hull.convex import lift
from qimch_jax.hull.library.search import Library
from qimch_jax.hull.methods import Sampled, Tuned, Verified
from qimch_jax.hull.plan import Plan, Randomness, draw_randomness, make_plan
from qimch_jax.hull.pool import Pool, draw_pool
from qimch_jax.hull.same import differ, differ_at
from qimch_jax.hull.search import search
from qimch_jax.hull.solution import Outcome, Solution, make_solution, make_status
from qimch_jax.hull.units import Trial, Trials
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.sample import take_sample
from qimch_jax.matrix.table import Table
from qimch_jax.matrix.transform import Transform
from qimch_jax.matrix.view import transformed
from qimch_jax.runtime.buckets import bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, YES, ZERO, constant, pick, repeat, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.index import Index, matrix_of
from qimch_jax.sampling.uniform import spread_rows


class _Call(NamedTuple):
    """The arguments of `solve`, and what follows from them."""

    key: Array
    whole: Matrix  # from which the anchors are: Y, or else X
    convex: bool
    pool: Pool  # the rows of X that are searched
    library: Pool | None  # and those of Y
    plan: Plan
    random: Randomness


class _Attempt(NamedTuple):
    trials: Trials
    separate: Array  # whether Y is known to be another matrix than X
    goes_on: Array


def solve_tuned(
    key: Array,
    X: Matrix | Index,
    Y: Matrix | Index | None,
    k: Array,
    slots: int,
    method: Tuned,
    convex: bool,
) -> tuple[Outcome, Findings]:
    """At most k anchors, in arrays of `slots`; and what the search learnt of the rows it read."""
    pool = _rows_to_search(key, X, slots, method, convex)
    library = None if Y is None else _rows_to_search(key, Y, slots, method, convex)
    plan = make_plan(pool.matrix.shape, X.dtype, k, slots, method, convex, Y is not None)
    whole, reads_all = matrix_of(X if Y is None else Y), isinstance(method, Verified)
    call = _Call(key, whole, convex, pool, library, plan, draw_randomness(key, plan))
    if not pool.matrix.in_memory:  # one read of a file's chunks can then serve all of these
        for words in (call.random.sample[: plan.samples], call.random.spot):
            pool.matrix.expect(spread_rows(pool.matrix, words))

    def attempt(last: _Attempt) -> _Attempt:
        """Unless all of both was compared, Y may turn out to differ from X in the anchors."""
        trials = _in_any_units(call, last.separate)
        again = ~last.separate & differ_at(matrix_of(X), whole, trials.best.answer.anchors)
        return _Attempt(trials, last.separate | again, again)

    separate = NO if Y is None else differ(key, matrix_of(X), whole, read_all=reads_all)
    if Y is None or reads_all or X.shape != Y.shape:
        trials = _in_any_units(call, separate)
    else:
        trials = repeat(lambda a: a.goes_on, attempt, _Attempt(_no_trials(call), separate, YES))[0]
    answer, findings, transform = trials.best
    if not reads_all:
        answer = when(answer.empty, partial(_confirm_empty, matrix_of(X)), answer)
    table = Table(findings.table, pool.matrix.split) if pool.rows is None else None
    return Outcome(_report(answer, reads_all), transform, answer.passes, table), findings


def _in_any_units(call: _Call, separate: Array) -> Trials:
    """One search as a rule; `units` says when uneven columns call for more."""

    def step(trials: Trials) -> Trials:
        trial = _search_at_scale(call, separate, trials.scale)
        trials = units.record_trial(trials, trial, separate, call.plan)
        choose_units = partial(_choose_units, call, trials.best.answer.anchors, trials.units)
        scale, goes_on = when(trials.goes_on, choose_units, (trials.scale, trials.goes_on))
        return trials._replace(scale=scale, goes_on=goes_on)

    return repeat(lambda trials: trials.goes_on, step, _no_trials(call))


def _search_at_scale(call: _Call, separate: Array, scale: Array) -> Trial:
    """Search with the columns of X and Y times `scale`."""
    plan, pool, transform, library = call.plan, call.pool, Transform(scale), None
    if call.convex:
        transform, growth, faithful = lift(
            call.key, pool.matrix, scale, plan.tolerance, read_all=not plan.runs
        )
    if call.library is not None:
        library = Library(call.key, transformed(call.library.matrix, transform), separate)
    X = transformed(pool.matrix, transform)
    own, findings = search(X, library, scale, pool.importance, plan, call.random)
    answer = _in_whole(own, pool)
    if call.library is not None and call.library.rows is not None:
        lent = _in_whole(own._replace(nonfinite=answer.nonfinite), call.library)
        answer = pick(separate, lent, answer)
    if call.convex:
        answer = _of_hull(answer, growth, faithful)
    return Trial(answer, findings, transform)


@stage()
def _of_hull(answer: Answer, growth: Array, faithful: Array) -> Answer:
    return answer._replace(residual=answer.residual * growth, certified=answer.certified & faithful)


def _no_trials(call: _Call) -> Trials:
    """The state before the first search, with a transform of the form that it will have."""
    plan, X = call.plan, call.pool.matrix
    ones = constant(X.shape[1], 1, X.dtype)
    offset = 0 * ones if call.convex else None
    height = ones[0] if call.convex and not plan.runs else None
    none = Trial(no_answer(plan), no_findings(plan, X.local_rows), Transform(ones, offset, height))
    return Trials(none, hides=NO, goes_on=YES, units=ZERO, scale=ones)


def _choose_units(
    call: _Call, anchors: Array, wanted: Array, _: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The scales of the `wanted` units, and whether to try them."""
    X, plan = call.pool.matrix, call.plan
    samples = take_sample(X, spread_rows(X, call.random.pilot)), take_sample(call.whole, anchors)
    scale, rows = units.equal_units(*samples, X.column_mask, plan.tolerance, call.convex)
    temper = partial(units.tempered_units, rows, slots=bucket_slots(plan.slots))
    scale = agree(when(wanted == units.TEMPERED, temper, scale))
    return scale, units.is_uneven(scale)


def _rows_to_search(
    key: Array, source: Matrix | Index, slots: int, method: Tuned, convex: bool
) -> Pool:
    if not isinstance(method, Sampled):
        return Pool(matrix_of(source), None, None, NO)
    pool = draw_pool(key, source, slots, method)
    return pool.masked_as(matrix_of(source)) if convex else pool


def _in_whole(answer: Answer, pool: Pool) -> Answer:
    if pool.rows is None:
        return answer
    anchors = renumber(answer.anchors, pool.rows)
    return answer._replace(anchors=anchors, nonfinite=answer.nonfinite | pool.nonfinite)


def _confirm_empty(matrix: Matrix, answer: Answer) -> Answer:
    """All that was read is zero. Only a pass can tell whether all of X is."""
    empty = ~matrix.split.any(matrix.row_norms() != 0)
    return answer._replace(empty=empty, residual=(~empty).astype(answer.residual.dtype))


@stage("reads_all")
def _report(answer: Answer, reads_all: bool) -> Solution:
    status = make_status(
        nonfinite=answer.nonfinite,
        empty=answer.empty,
        certified=answer.certified & reads_all,
        settled=answer.settled & ~answer.unfinished,
    )
    return make_solution(answer.anchors, answer.votes, answer.residual, status)
