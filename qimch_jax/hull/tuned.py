"""Around the search: which rows it reads, in which units, and what its answer may claim.

The "tuned" methods are those that verify and repair, as opposed to the published ones.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull import units
from qimch_jax.hull.answer import Answer, no_answer, renumber
from qimch_jax.hull.convex import lift
from qimch_jax.hull.library.search import search_library
from qimch_jax.hull.methods import Sampled, Tuned, Verified
from qimch_jax.hull.misfit import cone_residual, hull_residual
from qimch_jax.hull.plan import Plan, Randomness, draw_randomness, make_plan
from qimch_jax.hull.pool import Pool, draw_pool
from qimch_jax.hull.same import differ
from qimch_jax.hull.search import search
from qimch_jax.hull.solution import Outcome, Solution, make_solution, make_status
from qimch_jax.hull.units import Trials
from qimch_jax.linalg.products import count
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.sample import Sample, take_sample
from qimch_jax.matrix.transformed import Transform
from qimch_jax.runtime.buckets import bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, YES, ZERO, constant, repeat, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.index import Index, matrix_of
from qimch_jax.sampling.uniform import spread_rows


class _Call(NamedTuple):
    """The arguments of `solve`, and what follows from them."""

    key: Array
    X: Matrix | Index
    Y: Matrix | Index | None
    method: Tuned
    convex: bool
    pool: Pool  # the rows of X that are searched
    plan: Plan
    random: Randomness

    @property
    def reads_all(self) -> bool:
        return isinstance(self.method, Verified)


def solve_tuned(
    key: Array,
    X: Matrix | Index,
    Y: Matrix | Index | None,
    k: Array,
    slots: int,
    method: Tuned,
    convex: bool,
) -> Outcome:
    """At most k anchors, in arrays of `slots`."""
    pool = _rows_to_search(key, X, slots, method, convex)
    plan = make_plan(pool.matrix.shape, X.dtype, k, slots, method, lifted=convex)
    call = _Call(key, X, Y, method, convex, pool, plan, draw_randomness(key, plan))
    if not pool.matrix.in_memory:  # one read of a file's chunks can then serve all of these
        for words in (call.random.sample, call.random.spot):
            pool.matrix.expect(spread_rows(pool.matrix, words))

    # One search as a rule; `units` says when uneven columns call for more.
    trials = repeat(lambda trials: trials.goes_on, partial(_trial, call), _no_trials(call))
    answer = when(trials.rescaled, partial(_in_given_units, call), trials.answer)
    if not call.reads_all:
        answer = when(answer.empty, partial(_confirm_empty, matrix_of(X)), answer)
    return Outcome(_report(answer, call.reads_all), trials.transform, answer.passes)


def _trial(call: _Call, trials: Trials) -> Trials:
    plan = call.plan
    answer, transform = _search_at_scale(call, trials.scale)
    trials = agree(units.record_trial(trials, answer, transform, plan.k, plan.tolerance))
    return when(trials.goes_on, partial(_choose_units, call), trials)


def _search_at_scale(call: _Call, scale: Array) -> tuple[Answer, Transform]:
    """Search X, and then Y if it is another matrix, with their columns times `scale`."""
    plan, pool = call.plan, call.pool
    transform = Transform(scale)
    if call.convex:
        transform, growth, faithful = lift(
            call.key, pool.matrix, scale, plan.tolerance, read_all=not plan.runs
        )
    own = search(transform.of(pool.matrix), plan, call.random, pool.importance)
    answer = _in_whole(own, pool)
    if call.Y is not None:
        X, Y = matrix_of(call.X), matrix_of(call.Y)
        separate = differ(call.key, X, Y, answer.anchors, read_all=call.reads_all)
        in_library = partial(_search_in_library, call, transform, own)
        answer = when(separate & ~answer.nonfinite & ~own.empty, in_library, answer)
    if call.convex:
        answer = answer._replace(
            residual=answer.residual * growth, certified=answer.certified & faithful
        )
    return answer, transform


def _search_in_library(call: _Call, transform: Transform, own: Answer, _: Answer) -> Answer:
    assert call.Y is not None
    library = _rows_to_search(call.key, call.Y, call.plan.slots, call.method, call.convex)
    X, Y = transform.of(call.pool.matrix), transform.of(library.matrix)
    found = search_library(call.key, X, Y, own, call.plan, call.random, call.pool.importance)
    return _in_whole(found, library)


def _no_trials(call: _Call) -> Trials:
    """The state before the first search, with a transform of the form that it will have."""
    ones = constant(call.X.shape[1], 1, call.X.dtype)
    offset = 0 * ones if call.convex else None
    height = ones[0] if call.convex and not call.plan.runs else None
    answer, transform = no_answer(call.plan), Transform(ones, offset, height)
    return Trials(answer, transform, rescaled=NO, hides=NO, goes_on=YES, units=ZERO, scale=ones)


def _choose_units(call: _Call, trials: Trials) -> Trials:
    X, plan = call.pool.matrix, call.plan
    pilot = take_sample(X, spread_rows(X, call.random.pilot))
    anchors = _anchor_rows(call, trials.answer)
    scale, rows = units.equal_units(pilot, anchors, X.column_mask, plan.tolerance, call.convex)
    temper = partial(units.tempered_units, rows, slots=bucket_slots(plan.slots))
    return units.try_units(trials, agree(when(trials.units == units.TEMPERED, temper, scale)))


def _anchor_rows(call: _Call, answer: Answer) -> Sample:
    return take_sample(matrix_of(call.X if call.Y is None else call.Y), answer.anchors)


def _in_given_units(call: _Call, answer: Answer) -> Answer:
    """Measure the residual again: on the pilot, and on the rows that were fitted worst."""
    X, plan = call.pool.matrix, call.plan
    rows = spread_rows(X, call.random.pilot)
    stands_for = jnp.ones(len(rows), plan.dtype)
    if not plan.sees_all:
        visible = X.shape[0] if X.mask is None else X.split.total(count(X.mask))
        each = jnp.maximum(jnp.asarray(visible, plan.dtype) / len(rows), 1)
        stands_for = jnp.pad(stands_for * each, (0, plan.suspects), constant_values=1)
        rows = jnp.concatenate([rows, answer.suspects])
    sample, anchors = take_sample(X, rows), _anchor_rows(call, answer)
    if call.convex:
        return answer._replace(residual=hull_residual(sample, stands_for, anchors, plan.tolerance))
    return answer._replace(residual=cone_residual(sample.rows, stands_for, anchors.rows))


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
