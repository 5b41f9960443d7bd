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

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.convex import center
from qimch_jax.linalg.balance import equilibrate, temper
from qimch_jax.linalg.products import count
from qimch_jax.matrix.sample import Sample
from qimch_jax.matrix.transformed import Transform
from qimch_jax.runtime.loops import when
from qimch_jax.runtime.staging import stage

GIVEN, EQUAL, TEMPERED = range(3)

# Columns within this factor of each other cost less than a digit of the condition number.
_UNEVEN = 8
_HIDES = 16  # a residual below this many tolerances may conceal differences in small columns


class Trials(NamedTuple):
    """The best of the searches so far, and the units of the next."""

    answer: Answer
    transform: Transform  # under which it was found
    rescaled: Array  # whether that changes the units
    hides: Array  # whether the residual in the given units was small enough to hide columns
    goes_on: Array
    units: Array  # GIVEN, EQUAL or TEMPERED
    scale: Array  # (m,)


@stage()
def record_trial(
    trials: Trials, new: Answer, transform: Transform, k: Array, tolerance: float
) -> Trials:
    """Keep the `new` answer if it is better, and decide whether other units could still help."""
    best, found = trials.answer, count(new.anchors >= 0)
    given, equal = trials.units == GIVEN, trials.units == EQUAL
    hides = jnp.where(given, new.residual <= _HIDES * tolerance, trials.hides)
    # Equal units can blow up a column of noise, and a cone can then be certified around it. The
    # signs are more anchors than rank, or a rank of two. But if the rank is the number of columns,
    # nothing tells noise from signal, and it counts as signal.
    may_be_noise = (new.rank < new.columns) & ((new.rank < found) | (new.rank <= 2))
    holds = new.certified & (new.residual <= tolerance)
    exact = holds & ~(equal & hides & may_be_noise)

    # The given units are final if noise shows in them, since it says how much each column counts,
    # or if they yield k well separated anchors.
    final = new.noisy | new.nonfinite | new.empty | (holds & new.clear & (found == k))
    confirms = best.certified & jnp.all(jnp.sort(new.anchors) == jnp.sort(best.anchors))
    wins = given | ((exact | ~equal) & ~confirms & ~new.nonfinite)
    answer, transform = when(wins, lambda _: (new, transform), (best, trials.transform))
    return Trials(
        answer=answer,
        transform=transform,
        rescaled=trials.rescaled | (wins & ~given),
        hides=hides,
        goes_on=jnp.where(given, ~final, equal & ~exact & hides),
        units=trials.units + 1,
        scale=trials.scale,
    )


@stage("convex", heavy=True)
def equal_units(
    pilot: Sample, anchors: Sample, columns: Array | None, tolerance: float, convex: bool
) -> tuple[Array, Array]:
    """The scales that bring all columns to one size, and the rows by which they were judged.

    `columns` is the matrix's mask of columns.
    """
    both = Sample(*(jnp.concatenate(pair) for pair in zip(pilot, anchors, strict=True)))
    rows = both.rows
    if convex:  # a convex hull does not depend on the columns' means
        rows = both.under(center(both, jnp.ones_like(rows[0]), tolerance))
    scale = equilibrate(rows, 1 / tolerance)
    return scale if columns is None else jnp.where(columns, scale, 1), rows


@stage("slots")
def tempered_units(rows: Array, scale: Array, slots: int) -> Array:
    """From equal units, those that leave the noise in `rows` small."""
    group = min(max(2 * slots + 8, 32), rows.shape[1])  # enough to predict a column of rank k
    return temper(rows, scale, group)


@stage()
def try_units(trials: Trials, scale: Array) -> Trials:
    """Go on with this `scale`, unless it is near the given units."""
    return trials._replace(scale=scale, goes_on=jnp.max(scale) >= _UNEVEN)
