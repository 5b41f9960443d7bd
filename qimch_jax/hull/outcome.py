"""The best answer so far, and how one answer displaces another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.plan import Plan
from qimch_jax.loops import NO, blanks, choose


class Outcome(NamedTuple):
    """An answer. `certified` speaks only of the rows and columns that were read."""

    anchors: Array
    votes: Array
    residual: Array
    loss: Array  # by which answers are compared
    certified: Array
    settled: Array
    nonfinite: Array
    empty: Array
    noisy: Array  # whether X has more than k directions
    suspects: Array  # rows that the anchors fit worst
    again: Array  # whether another pass is called for


def blank_outcome(plan: Plan) -> Outcome:
    """The state before the first pass, which any answer displaces."""
    worst: Any = plan.dtype.type(np.inf)
    votes: Any = np.zeros(plan.k, plan.dtype)
    flags = NO, NO, NO, NO, NO
    return Outcome(blanks(plan.k), votes, worst, worst, *flags, blanks(plan.suspects), ~NO)


@jax.jit
def keep_better(best: Outcome, new: Outcome, persist: Array) -> Outcome:
    """The better of two passes. Passes go on while they help, or regardless if `persist`."""
    helped = new.loss <= best.loss
    again = new.again & ~new.nonfinite & (helped | persist)
    kept = choose(helped, new, best)
    return kept._replace(suspects=new.suspects, again=again, nonfinite=new.nonfinite)


@jax.jit
def renumber(outcome: Outcome, rows: Array) -> Outcome:
    """From positions in `rows` to the row numbers there."""
    return outcome._replace(anchors=jnp.where(outcome.anchors >= 0, rows[outcome.anchors], -1))
