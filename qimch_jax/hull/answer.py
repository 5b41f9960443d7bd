"""The one result that passes, searches and methods hand to each other."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.sketch import Sketch, blank_sketch
from qimch_jax.runtime.loops import NO, YES, ZERO, blanks, constant
from qimch_jax.runtime.staging import stage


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
    suspects: Array  # the rows that the anchors fit worst
    passes: Array  # so far
    unfinished: Array  # whether another pass could do better


class Findings(NamedTuple):
    """What a search learnt of the rows that it read, in the units in which it ran.

    It is from the last pass that looked for k directions.
    """

    table: Array  # (rows, lanes), of this shard: the rows' coordinates, then their probes
    sample: Array  # the numbers of the rows from which the sketch was made, or -1
    sketch: Sketch  # with the rank, the whitening and the noise


def no_answer(plan: Plan) -> Answer:
    """The state before the first pass, which any answer displaces."""
    worst, votes = constant((), np.inf, plan.dtype), constant(plan.slots, 0, plan.dtype)
    flags = dict.fromkeys(["certified", "settled", "nonfinite", "empty"], NO)
    rest = {"suspects": blanks(plan.suspects), "passes": ZERO, "unfinished": YES}
    return Answer(blanks(plan.slots), votes, worst, worst, worst, **flags, **rest)


def no_findings(plan: Plan, rows: int) -> Findings:
    """The same, for a table of so many `rows`."""
    table = constant((rows, plan.lanes), 0, plan.dtype)
    return Findings(table, blanks(plan.sampled), blank_sketch(plan.size, plan.dtype))


def same_set(first: Array, second: Array) -> Array:
    """Whether two arrays of distinct row numbers and -1 hold the same rows."""
    equal = first[:, None] == second[None, :]
    return jnp.all(jnp.any(equal, axis=0) & jnp.any(equal, axis=1))


@stage()
def renumber(positions: Array, rows: Array) -> Array:
    """`rows[positions]`, with -1 for -1."""
    return jnp.where(positions >= 0, rows[positions], -1)
