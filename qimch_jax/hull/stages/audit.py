"""The whole rows on which anchors without a certificate are measured.

A few rows often hold most of a residual, and a plain sample would miss them. So the projected rows
say where to look, and each row is weighted by the inverse of its chance to be drawn.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.stages.divide import Survey
from qimch_jax.linalg.products import arange, finite, nonzero, normalize, peak
from qimch_jax.linalg.reductions import sums
from qimch_jax.linalg.sketch import Sketch, row_weights
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import top_rows, top_scores
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import hashed, uniform

_ROOT_OF_PROBES = 3  # about the root of their number


class Audit(NamedTuple):
    """Whole rows that stand for all of X."""

    numbers: Array  # (count,)
    directions: Array  # (count, m), of unit length or zero
    lengths: Array  # as shares of the longest
    energies: Array  # of the rows of X that each stands for, in that unit
    weights: Array  # `row_weights`
    nonfinite: Array
    empty: Array


@stage("count", "suspects", "split", heavy=True)
def choose_rows(
    survey: Survey,
    bounds: Array,
    wanted: tuple[Array, ...],
    sketch: Sketch,
    importance: Array | None,
    word: Array,
    count: int,
    suspects: int,
    split: Split,
) -> tuple[Array, Array]:
    """`count` distinct rows or -1, and how many rows of X each stands for.

    This is priority sampling (Duffield, Lund and Thorup): it takes the rows whose chance, divided
    by a uniform number, is highest. The last of them only tells how likely the others were.

    Args:
        survey: of the table.
        bounds: on each row's distance from the cone of rough anchors, as a share of its length.
        wanted: rows to take for certain, so that an answer pays for an anchor that it lacks.
        sketch: of the table, since noise makes a faint row's direction count less.
        importance: how many rows of X each row of the table stands for, if not one.
        word: random.
        count: the number of rows.
        suspects: how many of the rows farthest off the span to take for certain.
        split: of the table.
    """
    sizes, rows = finite(survey.sizes), len(bounds)
    angles = finite(survey.off / (_ROOT_OF_PROBES * sizes))
    angles *= row_weights(sizes, sketch.typical, sketch.noisy)
    sizes = sizes * (1 / split.max(peak(sizes)))
    energies = sizes**2 if importance is None else sizes**2 * importance
    # A third of the chances each: by length, by misfit, and by the angle with the span.
    parts = energies, energies * jnp.minimum(bounds, 1) ** 2, angles**2
    totals = map(split.total, sums(*parts))
    chances = sum(part * (1 / nonzero(whole)) for part, whole in zip(parts, totals, strict=True))

    sure = split.local(jnp.concatenate([top_rows(angles, suspects, split), *wanted]), rows)
    priorities = chances / uniform(hashed(word, arange(rows) + split.offset(rows)), sizes.dtype)
    priorities = priorities.at[sure].set(jnp.inf, mode="drop")
    # A slice of these results would turn XLA's selection into a sort.
    priorities, numbers = top_scores(priorities, count, split)
    threshold, numbers = jnp.min(priorities), jnp.where(arange(count) < count - 1, numbers, -1)
    chances = priorities * uniform(hashed(word, numbers), sizes.dtype)
    stands_for = jnp.maximum(threshold / nonzero(chances), 1)
    return numbers, stands_for * (1 if importance is None else split.take(importance, numbers))


@stage()
def make_audit(
    rows: Array, numbers: Array | None, stands_for: Array | None, sketch: Sketch
) -> Audit:
    """From whole `rows`, their `numbers` and how many each stands for; by default all of X."""
    numbers = arange(len(rows)) if numbers is None else numbers
    stands_for = jnp.ones(len(rows), rows.dtype) if stands_for is None else stands_for
    chex.assert_equal_shape_prefix([rows, numbers, stands_for], 1)
    directions, given = normalize(rows)
    lengths = finite(given) * (1 / peak(finite(given)))
    energies = stands_for * lengths**2
    energy, present, bad = sums(energies, stands_for * jnp.sign(lengths), 0 * given)
    weights = row_weights(lengths, jnp.sqrt(energy / nonzero(present)), sketch.noisy)
    return Audit(numbers, finite(directions), lengths, energies, weights, bad != 0, energy == 0)
