"""The loop over passes. Most data takes one, and these are the reasons for another:

- The sample may have missed a direction. The next one takes in the suspects.
- There may be more slots than X has materials. A volume counts all directions alike, however weak,
  so if the last few hold only noise, rows that are extreme in those displace true anchors. The next
  pass does without them.
- Columns in different `units` may have hidden an anchor.
- The anchors from a separate Y missed some rows, or a Y that was taken for X turned out to differ.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, Course, first_course, no_answer, same_set
from qimch_jax.hull.convex import lift
from qimch_jax.hull.plan import Plan, Problem
from qimch_jax.hull.same import differ_at
from qimch_jax.hull.search import Found, search
from qimch_jax.hull.units import Units, judge, next_units
from qimch_jax.linalg.products import count
from qimch_jax.matrix.sample import take_sample
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import (
    NO,
    YES,
    ZERO,
    choose,
    constant,
    fetched,
    repeat,
    when,
)
from qimch_jax.runtime.staging import stage

# Directions within this factor of the weakest go together. Those of white noise differ by less.
_ALIKE = 4.0
_WORTH_A_PASS = 2.0  # the factor by which fewer directions must be able to lower the residual


class _State(NamedTuple):
    best: Answer
    course: Course
    units: Units
    goes_on: Array


def run_passes(problem: Problem) -> tuple[Answer, Transform, Array, Array]:
    """Search until no pass is due.

    Returns:
        The best answer; the transform under which it was found; the table of the last pass under
        that transform that looked for k directions; and whether Y is another matrix than X.
    """
    X, Y, plan = problem.X, problem.Y, problem.plan
    ones = constant(X.shape[1], 1, X.dtype)
    offset = 0 * ones if plan.convex else None
    transform = Transform(ones, offset, ones[0] if plan.convex and not plan.runs else None)
    start = _State(no_answer(plan), first_course(plan), Units(ones, ZERO, NO, NO), YES)

    def one_pass(last: tuple[Any, ...]) -> tuple[Any, ...]:
        state, *kept, separate = last
        state, stands, new = _pass(problem._replace(separate=separate), state)
        if Y is not None:
            # Unless all of both was compared, Y may turn out to differ from X in the anchors.
            differs = when(~fetched(separate), lambda _: differ_at(X, Y, state.best.anchors), NO)
            state, separate = choose(differs, (start, YES), (state, separate))
        return state, *choose(stands, new, tuple(kept)), separate

    first = start, transform, constant((X.local_rows, plan.lanes), 0, X.dtype), problem.separate
    end, transform, table, separate = repeat(lambda last: last[0].goes_on, one_pass, first)
    return end.best, transform, table, separate


def _pass(problem: Problem, last: _State) -> tuple[_State, Array, tuple[Transform, Array]]:
    """The state after one more; whether its transform and its table stand; and those."""
    (X, Y), plan, scale = problem[:2], problem.plan, last.units.scale
    transform, hull = Transform(scale), None
    if plan.convex:
        transform, *hull = lift(problem.key, X, scale, plan.tolerance, read_all=not plan.runs)
    moved = problem._replace(X=X.transformed(transform), Y=Y and Y.transformed(transform))
    found, table = search(moved._replace(plan=replace(plan, k=last.course.k)), last.course, scale)
    state, stands = agree(_decide(last, found, problem.separate, hull, plan))

    def change_units(state: _State) -> _State:
        units, uneven = next_units(state.units, X, take_sample(Y or X, state.best.anchors), plan)
        return _State(state.best, first_course(plan), units, uneven)

    exhausted = ~fetched(state.goes_on) & fetched(state.units.in_doubt)
    return when(exhausted, change_units, state), stands, (transform, table)


@stage()
def _decide(
    state: _State, found: Found, separate: Array, hull: list[Array] | None, plan: Plan
) -> tuple[_State, Array]:
    """The state after a pass, within its units; and whether its table stands.

    For a convex `hull`, the growth and the faithfulness of the lift amend the pass's answer.
    """
    (new, sketch, tails, hints), (best, (last, k, spare, _), units, _) = found, state
    if hull is not None:
        new = new._replace(residual=new.residual * hull[0], certified=new.certified & hull[1])
    # Passes go on while they help; and without noise, while suspects add directions to the span.
    # In other columns, a direction may show that these did not.
    helped = new.loss <= last.loss
    persists = ((sketch.rank > last.rank) | (plan.runs > 0)) & (sketch.rank < k) & ~sketch.noisy
    persists = jnp.where(separate, hints.promising, persists)
    unfinished = new.unfinished & ((helped & ~same_set(new.anchors, last.anchors)) | persists)
    leader = choose(helped, new, last)

    # No j rows fit better than the first j directions do, which tells when fewer might win.
    fewer = count((sketch.whitening > 0) & (_ALIKE * sketch.whitening < jnp.max(sketch.whitening)))
    narrows = leader.misfit > jnp.maximum(_WORTH_A_PASS * tails[fewer], plan.tolerance)
    narrows &= (fewer > 0) & ~(unfinished | leader.certified | separate) & (plan.max_rounds > 0)
    leader = leader._replace(
        nonfinite=new.nonfinite,
        suspects=new.suspects,
        rank=sketch.rank,
        passes=last.passes + 1,
        unfinished=(unfinished | narrows) & ~new.nonfinite,
    )
    wins, judged = judge(units, leader, best, sketch, separate, plan)
    # A sketch of fewer directions says nothing of the units.
    units = choose(k == plan.k, judged, judged._replace(in_doubt=units.in_doubt))
    course = Course(leader, *choose(narrows, (fewer, leader.anchors), (k, spare)), hints)
    goes_on = leader.unfinished & (leader.passes < plan.max_passes)
    return _State(choose(wins, leader, best), course, units, goes_on), wins & (k == plan.k)
