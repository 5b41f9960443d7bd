"""Columns in different units.

The tolerance is a share of a row's length, so beside a large column the others can fall below it,
and the anchors that differ only in them are lost. Where that may have happened, and the columns
are uneven, the passes go on in up to two other sets of units:

1. With all columns at one size. A certificate ends it, unless its anchors may be covering noise.
2. With each column raised only as far as its noise allows, since rounding must stay small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, same_set
from qimch_jax.hull.convex import center
from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.balance import equilibrate, temper
from qimch_jax.linalg.products import count
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.sample import Sample, take_sample
from qimch_jax.runtime.buckets import bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.uniform import spread_rows

GIVEN, EQUAL, TEMPERED = range(3)

# Columns within this factor of each other cost less than a digit of the condition number.
_UNEVEN = 8
_HIDES = 16  # a residual below this many tolerances may conceal differences in small columns


class Units(NamedTuple):
    """Those of a pass."""

    scale: Array  # (m,), of the columns
    kind: Array  # GIVEN, EQUAL or TEMPERED
    hides: Array  # whether the residual in the given units was small enough to hide columns
    in_doubt: Array  # whether the next kind could do better


def judge(
    units: Units, new: Answer, best: Answer, sketch: Sketch, separate: Array, plan: Plan
) -> tuple[Array, Units]:
    """Whether the `new` answer, in these `units`, displaces the `best`; and what it shows of them.

    Its anchors may be from a `separate` Y.
    """
    found, given, equal = count(new.anchors >= 0), units.kind == GIVEN, units.kind == EQUAL
    hides = jnp.where(given, new.residual <= _HIDES * plan.tolerance, units.hides)
    # Equal units can blow up a column of noise, and a cone can then be certified around it. The
    # signs are more anchors than rank, or a rank of two. But if the rank is the number of columns,
    # nothing tells noise from signal, and it counts as signal.
    rank = jnp.where(separate, found, sketch.rank)  # X may span less than anchors from Y do
    may_be_noise = (rank < sketch.columns) & ((rank < found) | (rank <= 2))
    exact = new.certified & ~(equal & hides & may_be_noise)

    # The given units are final if noise shows in them, since it says how much each column counts,
    # or if they yield k well separated anchors.
    final = sketch.noisy | new.nonfinite | new.empty
    final |= new.certified & sketch.clear & (found == plan.k)
    confirms = best.certified & same_set(new.anchors, best.anchors)
    wins = given | ((exact | ~equal) & ~confirms & ~new.nonfinite)
    in_doubt = jnp.where(given, ~final, equal & ~exact & hides)
    return wins, units._replace(hides=hides, in_doubt=in_doubt)


@stage(heavy=True, sweeps=0)
def next_units(units: Units, X: Matrix, anchors: Sample, plan: Plan) -> tuple[Units, Array]:
    """Those of the next kind, and whether they are far enough from the given ones for a search."""
    pilot = take_sample(X, spread_rows(X, plan.random.pilot))
    both = Sample(*(jnp.concatenate(pair) for pair in zip(pilot, anchors, strict=True)))
    rows = both.rows
    if plan.convex:  # a convex hull does not depend on the columns' means
        rows = both.under(center(both, jnp.ones_like(rows[0]), plan.tolerance))
    scale, rows = equilibrate(rows, 1 / plan.tolerance)
    scale = scale if X.column_mask is None else jnp.where(X.column_mask, scale, 1)
    # So many columns are enough to predict another, at rank k.
    group = min(max(2 * bucket_slots(plan.slots) + 8, 32), rows.shape[1])
    scale = when(units.kind + 1 == TEMPERED, lambda scale: temper(rows, scale, group), scale)
    return agree((units._replace(scale=scale, kind=units.kind + 1), jnp.any(scale >= _UNEVEN)))
