"""The residual of anchors that have no certificate, measured on whole rows.

A few rows often hold most of a residual, and a plain sample would miss them. So the projected rows
say where to look, and each row is weighted by the inverse of its chance to be drawn.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import Sketch, row_weights
from qimch_jax.linalg.volume import pick_long_rows
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.prefix import draw_by_mass

_ROOT_OF_PROBES = 3  # about the root of their number


class Audit(NamedTuple):
    """Whole rows that stand for all of X."""

    numbers: Array  # (count,)
    directions: Array  # (count, m), of unit length or zero
    lengths: Array  # as shares of the longest
    shares: Array  # of ‖X‖², that each stands for
    weights: Array  # `row_weights`
    nonfinite: Array


@stage("size", "suspects", heavy=True)
def choose_rows(
    table: Table,
    vertices: Array,
    wanted: tuple[Array, ...],
    sketch: Sketch | None,
    importance: Array | None,
    words: Array,
    size: int,
    suspects: int,
) -> tuple[Array, Array]:
    """Rows on which to measure a residual, and how many rows of X each stands for.

    Args:
        table: `size` coordinates, then probes.
        vertices: rough anchors, projected as the table is.
        wanted: rows to take for certain, so that an answer pays for an anchor that it lacks.
        sketch: of the table, if noise may make a faint row's direction count less.
        importance: how many rows of X each row of the table stands for, if not one.
        words: (draws,), random.
        size: the number of coordinates.
        suspects: how many of the rows farthest off the span to take for certain.
    """
    chex.assert_equal_shape_suffix([table.values, vertices], 1)
    split, draws = table.split, len(words)
    # Each form gives the distance from one facet. Sums of magnitudes are safe in any unit.
    facets = normalize(pinv(normalize(vertices[:, :size])[0]).T)[0]

    width = table.values.shape[1]
    facets = jnp.pad(facets, ((0, 0), (0, width - size)))
    # A sum along so short an axis is several times faster as a product.
    is_coordinate = (arange(width) < size).astype(facets.dtype)
    sums = jnp.stack([is_coordinate, (1 - is_coordinate) / _ROOT_OF_PROBES])

    def measure(rows: Array) -> tuple[Array, Array, Array]:
        # Two rows of ones, since XLA leaves a product with one row out of its fast kernels.
        outside = dot(jnp.ones((2, len(facets)), rows.dtype), jnp.maximum(-inner(facets, rows), 0))
        inside, off = inner(sums, jnp.abs(rows))
        return inside + off, outside[0] + off, off

    size, missed, off = table.map_rows(measure)
    off /= nonzero(size)
    if sketch is not None:
        off *= row_weights(size, sketch.typical, sketch.noisy)
    scale = 1 if importance is None else jnp.sqrt(importance)
    # A third of the draws each: by length, by misfit, and by the angle with the span.
    parts = [finite(part) for part in (size * scale, missed * scale, off)]
    totals = norms(split.gather(jnp.stack([norms(part) for part in parts])).T)
    by_length, by_misfit, by_angle = map(jnp.multiply, parts, 1 / nonzero(totals))
    chances = by_length**2 + by_misfit**2 + by_angle**2
    chances /= nonzero(jnp.sum(jnp.sign(totals)))

    sure = jnp.concatenate([top_rows(off, suspects, split), *wanted])
    numbers = jnp.concatenate([sure, draw_by_mass(chances, words, split)])
    # A row that comes again is taken once, and counted as often as it came.
    copies = numbers[:, None] == numbers[None, :]
    numbers = jnp.where(argmax(copies) == arange(len(numbers)), numbers, -1)
    came, certain = (count(c).astype(chances.dtype) for c in (copies, copies[:, : len(sure)]))
    expected = draws * split.take(chances, numbers) + certain
    stands_for = came if importance is None else came * split.take(importance, numbers)
    return numbers, jnp.where(numbers >= 0, stands_for / nonzero(expected), 0)


@stage()
def make_audit(rows: Array, numbers: Array | None, stands_for: Array | None, noisy: Array) -> Audit:
    """From whole `rows`, their `numbers` and how many each stands for; by default all of X."""
    numbers = arange(len(rows)) if numbers is None else numbers
    stands_for = jnp.ones(len(rows), rows.dtype) if stands_for is None else stands_for
    chex.assert_equal_shape_prefix([rows, numbers, stands_for], 1)
    directions, lengths = normalize(rows)
    nonfinite = ~jnp.all(jnp.isfinite(lengths))
    directions, lengths = finite(directions), finite(lengths)
    lengths = lengths * (1 / peak(lengths))
    energy = stands_for * lengths**2
    total = nonzero(jnp.sum(energy))
    typical = jnp.sqrt(total / nonzero(jnp.sum(stands_for * jnp.sign(lengths))))
    weights = row_weights(lengths, typical, noisy)
    return Audit(numbers, directions, lengths, energy / total, weights, nonfinite)


@stage("slots")
def successive_projection(audit: Audit, k: Array, slots: int) -> Array:
    """The anchors that SPA finds among the whole rows at hand, (slots,).

    Noise can hide the weaker directions from a sketch while the anchors still stand out.
    """
    picks = pick_long_rows(audit.directions, audit.lengths, k, slots)
    return jnp.where(picks >= 0, audit.numbers[picks], -1)


@stage()
def relative_residual(audit: Audit, off_cone: Array) -> Array:
    """‖X − F @ anchors‖ / ‖X‖, from the second result of `distances`."""
    return jnp.sqrt(dot(audit.shares, off_cone))


@stage("wanted")
def farthest(audit: Audit, squared: Array, wanted: int) -> tuple[Array, Array]:
    """The rows with the largest weighted distances, and the first of those distances."""
    scores = jnp.pad(squared * audit.weights**2, (0, max(wanted - len(squared), 0)))
    scores, places = lax.top_k(scores, wanted)
    return jnp.where(scores > 0, audit.numbers[places], -1), jnp.sqrt(scores[0])


@stage("anchors")
def spot_check(seen: Array, whole: Array, anchors: int, tolerance: float) -> tuple[Array, Array]:
    """Apply weights from the columns that were `seen` to `whole` rows; the anchors come first.

    Returns whether those weights fit the other rows, and their relative residual.
    """
    seen, lengths = normalize(seen)
    whole = whole * (1 / peak(whole.ravel())) / nonzero(lengths)[:, None]
    weights = dot(seen[anchors:], pinv(seen[:anchors]))
    missed, sizes = (
        squares(whole[anchors:] - dot(weights, whole[:anchors])),
        squares(whole[anchors:]),
    )
    residual = jnp.sqrt(jnp.sum(missed) / nonzero(jnp.sum(sizes)))
    return jnp.all(missed <= tolerance**2 * sizes), residual
