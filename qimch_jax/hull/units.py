"""Columns in different units.

The tolerance is a share of a row's length, so beside a large column the others can fall below it,
and the anchors that differ only in them are lost. Where that may have happened, and the columns
are uneven, the search is repeated in up to two other sets of units:

1. With all columns at one size. A certificate ends it, unless its anchors may be covering noise.
2. With each column raised only as far as its noise allows, since rounding must stay small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, Findings, same_set
from qimch_jax.hull.convex import center
from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.balance import equilibrate, temper
from qimch_jax.linalg.products import count
from qimch_jax.linalg.reductions import largest
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.sample import Sample
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import pick
from qimch_jax.runtime.staging import stage

GIVEN, EQUAL, TEMPERED = range(3)

# Columns within this factor of each other cost less than a digit of the condition number.
_UNEVEN = 8
_HIDES = 16  # a residual below this many tolerances may conceal differences in small columns


class Trial(NamedTuple):
    """One search."""

    answer: Answer
    findings: Findings
    transform: Transform  # under which it ran


class Trials(NamedTuple):
    """The best of the searches so far, and the units of the next."""

    best: Trial
    hides: Array  # whether the residual in the given units was small enough to hide columns
    goes_on: Array
    units: Array  # GIVEN, EQUAL or TEMPERED
    scale: Array  # (m,)


def record_trial(trials: Trials, new: Trial, separate: Array, plan: Plan) -> Trials:
    """Keep the `new` search if it is better, and decide whether other units could still help.

    Its anchors may be from a `separate` Y.
    """
    answers, state = (new.answer, trials.best.answer), (trials.hides, trials.units)
    wins, hides, goes_on, units = agree(
        _judge(*answers, new.findings.sketch, separate, *state, plan.k, plan.tolerance)
    )
    return Trials(pick(wins, new, trials.best), hides, goes_on, units, trials.scale)


@stage("tolerance")
def _judge(
    new: Answer,
    best: Answer,
    sketch: Sketch,
    separate: Array,
    hides: Array,
    units: Array,
    k: Array,
    tolerance: float,
) -> tuple[Array, Array, Array, Array]:
    """Whether the `new` answer wins; then `hides`, `goes_on` and `units` of `Trials`."""
    found, given, equal = count(new.anchors >= 0), units == GIVEN, units == EQUAL
    hides = jnp.where(given, new.residual <= _HIDES * tolerance, hides)
    # Equal units can blow up a column of noise, and a cone can then be certified around it. The
    # signs are more anchors than rank, or a rank of two. But if the rank is the number of columns,
    # nothing tells noise from signal, and it counts as signal.
    rank = jnp.where(separate, found, sketch.rank)  # X may span less than anchors from Y do
    may_be_noise = (rank < sketch.columns) & ((rank < found) | (rank <= 2))
    exact = new.certified & ~(equal & hides & may_be_noise)

    # The given units are final if noise shows in them, since it says how much each column counts,
    # or if they yield k well separated anchors.
    final = sketch.noisy | new.nonfinite | new.empty | (new.certified & sketch.clear & (found == k))
    confirms = best.certified & same_set(new.anchors, best.anchors)
    wins = given | ((exact | ~equal) & ~confirms & ~new.nonfinite)
    return wins, hides, jnp.where(given, ~final, equal & ~exact & hides), units + 1


@stage("convex", heavy=True)
def equal_units(
    pilot: Sample, anchors: Sample, columns: Array | None, tolerance: float, convex: bool
) -> tuple[Array, Array]:
    """The scales that bring all columns to one size, and the rows that were balanced.

    `columns` is the matrix's mask of columns.
    """
    both = Sample(*(jnp.concatenate(pair) for pair in zip(pilot, anchors, strict=True)))
    rows = both.rows
    if convex:  # a convex hull does not depend on the columns' means
        rows = both.under(center(both, jnp.ones_like(rows[0]), tolerance))
    scale, rows = equilibrate(rows, 1 / tolerance)
    return scale if columns is None else jnp.where(columns, scale, 1), rows


@stage("slots")
def tempered_units(rows: Array, scale: Array, slots: int) -> Array:
    """From equal units, those that leave the noise in `rows` small."""
    group = min(max(2 * slots + 8, 32), rows.shape[1])  # enough to predict a column of rank k
    return temper(rows, scale, group)


@stage()
def is_uneven(scale: Array) -> Array:
    """Whether `scale` is far enough from the given units to be worth a search."""
    return largest(scale >= _UNEVEN)
