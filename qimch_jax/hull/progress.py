"""What one pass hands to the next, and whether there is a next.

A pass is repeated for two reasons. Rows far off the anchors' span may have been missed by the
sample. Or there may be more slots than X has materials. A volume counts all directions alike,
however weak, so if the last of the k directions hold only noise, rows that are extreme in those
displace true anchors. No j rows fit better than the sketch's first j directions do, which tells
when fewer might win. The next pass then does without the weakest directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, Findings, no_answer, no_findings, same_set
from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.products import arange, count, nonzero
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, ZERO, blanks, choose, pick
from qimch_jax.runtime.staging import stage

# Directions within this factor of the weakest go together. Those of white noise differ by less.
_ALIKE = 4.0
_WORTH_A_PASS = 2.0  # the factor by which fewer directions must be able to lower the residual
_REMEMBERED = 3  # passes, of whose suspects a library's anchors must cover all


class Hints(NamedTuple):
    """What a search with a Y keeps besides."""

    extremes: Array  # (slots,), X's own anchors
    missed: Array  # the suspects of the last few passes
    separate: Array  # whether the anchors are from a Y that is not X
    promising: Array  # whether they covered all the rows of X that they were chosen for


class Progress(NamedTuple):
    best: Answer
    findings: Findings
    k: Array  # the directions to search in
    spare: Array  # (slots,); once those are fewer than the caller's k, the anchors found before
    hints: Hints | None


def no_progress(plan: Plan, rows: int, has_library: bool) -> Progress:
    """The state before the first pass over so many `rows`."""
    hints = Hints(blanks(plan.slots), blanks(_REMEMBERED * plan.suspects), NO, NO)
    start = no_answer(plan), no_findings(plan, rows), plan.k, blanks(plan.slots)
    return Progress(*start, hints if has_library else None)


def own_rows(state: Progress) -> Array:
    """The anchors so far among the rows of X."""
    return state.best.anchors if state.hints is None else _own_rows(state.best.anchors, state.hints)


@stage()
def _own_rows(anchors: Array, hints: Hints) -> Array:
    return jnp.where(hints.separate, hints.extremes, anchors)


def advance(
    last: Progress,
    new: Answer,
    findings: Findings,
    hints: Hints | None,
    energies: Array,
    plan: Plan,
) -> Progress:
    """Keep the better answer, and narrow the search if that could beat it.

    `energies` are those of some rows in each lane of the table.
    """
    before, settings = (last.best, last.k, last.spare), (plan.tolerance, plan.max_rounds > 0)
    # In other columns, a direction may show that these did not.
    earlier_rank = ZERO - 1 if plan.runs else last.findings.sketch.rank
    best, k, spare, narrowed = agree(
        _decide(before, earlier_rank, new, findings.sketch, hints, energies, *settings)
    )
    return Progress(best, pick(narrowed, last.findings, findings), k, spare, hints)


@stage("tolerance", "repairs")
def _decide(
    before: tuple[Answer, Array, Array],
    earlier_rank: Array,
    new: Answer,
    sketch: Sketch,
    hints: Hints | None,
    energies: Array,
    tolerance: float,
    repairs: bool,
) -> tuple[Answer, Array, Array, Array]:
    """The best answer, the next pass's k and spare anchors, and whether this one had fewer."""
    last, k, spare = before
    # Passes go on while they help; and without noise, while suspects add directions to the span.
    helped, grew = new.loss <= last.loss, (sketch.rank > earlier_rank) | (last.passes == 0)
    persists = grew & (sketch.rank < k) & ~sketch.noisy
    if hints is not None:
        persists = jnp.where(hints.separate, hints.promising, persists)
    unfinished = new.unfinished & ((helped & ~same_set(new.anchors, last.anchors)) | persists)
    best = choose(helped, new, last)

    strongest = jnp.max(sketch.whitening)  # that of the weakest direction
    fewer = count((sketch.whitening > 0) & (_ALIKE * sketch.whitening < strongest))
    left = jnp.sum(jnp.where(arange(len(energies)) >= fewer, energies, 0))
    bound = jnp.sqrt(left / nonzero(jnp.sum(energies)))
    narrows = (fewer > 0) & (best.misfit > jnp.maximum(_WORTH_A_PASS * bound, tolerance))
    narrows &= repairs & ~(unfinished | best.certified | (hints is not None and hints.separate))
    best = best._replace(
        nonfinite=new.nonfinite,
        suspects=new.suspects,
        passes=last.passes + 1,
        unfinished=(unfinished | narrows) & ~new.nonfinite,
    )
    return best, *choose(narrows, (fewer, best.anchors), (k, spare)), spare[0] >= 0
