"""What passes, searches and methods hand to each other, and arrays of row numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.plan import Plan
from qimch_jax.runtime.loops import NO, YES, ZERO, blanks, constant
from qimch_jax.runtime.staging import stage

_REMEMBERED = 3  # passes, of whose suspects the anchors from a separate Y must cover all


class Answer(NamedTuple):
    """Anchors, and what is known of them. It speaks only of the rows and columns that were read."""

    anchors: Array  # (slots,), row numbers or -1
    votes: Array  # (slots,)
    residual: Array  # as in `Solution`
    misfit: Array  # the same, in the units in which the search ran
    loss: Array  # by which answers are compared; 0 if certified
    certified: Array  # whether their cone holds every row
    settled: Array  # whether repair ended before its limit
    nonfinite: Array
    empty: Array
    suspects: Array  # the rows that the next pass should take into its sample
    rank: Array  # of the last sketch
    passes: Array  # so far, in these units
    unfinished: Array  # whether another pass could do better


class Hints(NamedTuple):
    """What the search of a separate Y knows besides its anchors."""

    extremes: Array  # (slots,), X's own anchors
    owners: Array  # (slots,), for each of them, the row of Y that it is mostly made of
    missed: Array  # the suspects of the last few passes
    promising: Array = NO  # whether the anchors cover all rows of X that they were chosen for
    nonfinite: Array = NO  # whether Y holds NaN or inf
    empty: Array = NO  # whether it is all zero


class Course(NamedTuple):
    """What the passes in one set of units hand on."""

    leader: Answer  # the best of theirs
    k: Array  # the directions to search in
    spare: Array  # (slots,); once those are fewer than the caller's k, the anchors found before
    hints: Hints


def no_answer(plan: Plan) -> Answer:
    """The state before the first pass, which any answer displaces."""
    dtype = plan.random.probes.dtype
    worst, votes = constant((), np.inf, dtype), constant(plan.slots, 0, dtype)
    rest = NO, NO, NO, NO, blanks(plan.suspects), ZERO - 1, ZERO, YES
    return Answer(blanks(plan.slots), votes, worst, worst, worst, *rest)


def first_course(plan: Plan) -> Course:
    """That of the first pass in any units."""
    none, missed = blanks(plan.slots), blanks(_REMEMBERED * plan.suspects)
    return Course(no_answer(plan), plan.k, none, Hints(none, none, missed))


def same_set(first: Array, second: Array) -> Array:
    """Whether two arrays of distinct row numbers and -1 hold the same rows."""
    equal = first[:, None] == second[None, :]
    return jnp.all(jnp.any(equal, axis=0) & jnp.any(equal, axis=1))


def without_repeats(rows: Array) -> Array:
    """`rows`, with -1 for each that came before."""
    return jnp.where(jnp.tril(rows[:, None] == rows[None, :], -1).any(axis=1), -1, rows)


@stage()
def renumber(positions: Array, rows: Array) -> Array:
    """`rows[positions]`, with -1 for -1."""
    return jnp.where(positions >= 0, rows[positions], -1)
