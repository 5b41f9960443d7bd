"""The one result that passes, searches and methods hand to each other."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.plan import Plan
from qimch_jax.runtime.loops import NO, YES, ZERO, blanks, choose, constant
from qimch_jax.runtime.staging import stage


class Answer(NamedTuple):
    """Anchors, and what is known of them. It speaks only of the rows and columns that were read."""

    anchors: Array  # (slots,), row numbers or -1
    votes: Array  # (slots,)
    residual: Array  # as in `Solution`
    loss: Array  # by which answers are compared; 0 if certified
    certified: Array  # whether their cone holds every row
    settled: Array  # whether repair ended before its limit
    nonfinite: Array
    empty: Array
    rank: Array  # of the sketch, or with a separate Y of the anchors
    columns: Array  # the number in which the sample is not all zero
    noisy: Array  # whether X has more than k directions
    clear: Array  # whether it has k, each well above the tolerance
    suspects: Array  # the rows that the anchors fit worst
    passes: Array  # so far
    unfinished: Array  # whether another pass could do better


def no_answer(plan: Plan) -> Answer:
    """The state before the first pass, which any answer displaces."""
    worst = constant((), np.inf, plan.dtype)
    votes = constant(plan.slots, 0, plan.dtype)
    return Answer(
        anchors=blanks(plan.slots),
        votes=votes,
        residual=worst,
        loss=worst,
        certified=NO,
        settled=NO,
        nonfinite=NO,
        empty=NO,
        rank=ZERO,
        columns=ZERO,
        noisy=NO,
        clear=NO,
        suspects=blanks(plan.suspects),
        passes=ZERO,
        unfinished=YES,
    )


@stage()
def keep_better(best: Answer, new: Answer, persist: Array) -> Answer:
    """The better of two passes. Passes go on while they help, or regardless if `persist`."""
    same = jnp.all(jnp.sort(new.anchors) == jnp.sort(best.anchors))
    helped = new.loss <= best.loss
    return choose(helped, new, best)._replace(
        nonfinite=new.nonfinite,
        suspects=new.suspects,
        passes=best.passes + 1,
        unfinished=new.unfinished & ~new.nonfinite & ((helped & ~same) | persist),
    )


@stage()
def renumber(positions: Array, rows: Array) -> Array:
    """`rows[positions]`, with -1 for -1."""
    return jnp.where(positions >= 0, rows[positions], -1)
