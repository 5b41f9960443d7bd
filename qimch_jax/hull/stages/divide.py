"""The divide step: p one-dimensional problems, each solved by sampling."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.linalg.products import dot, einsum, inner, nonzero, squares
from qimch_jax.linalg.reductions import best, largest, sums
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.loops import blanks
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import first_copies, golden_steps, uniform
from qimch_jax.sampling.inner_product import median_of_means
from qimch_jax.sampling.prefix import draw_by_mass

_GROUPS = 5  # of the paper's median of means
# The paper takes the row that was accepted most often. These counts are too few to rank rows, so
# all rows with this share of the top count are shortlisted, and compared by their exact values.
_SHORTLIST = 0.25


class Survey(NamedTuple):
    """What one look at every row of the table shows."""

    sizes: Array  # (n,), the sums of their magnitudes, which are safe in any unit
    off: Array  # (n,), the part of that which is in the probes
    leaders: Array  # (2r,), the rows of most leverage for their size; often the anchors themselves
    drawn: Array  # rows drawn in proportion to their squared length in Ṽ, sorted
    rows: Array  # their rows of the table
    nonfinite: Array


@stage("ranks_rows", heavy=True)
def survey(table: Table, sketch: Sketch, words: Array, ranks_rows: bool) -> Survey:
    """Length-square sampling of Ṽ, and its by-products. Without `ranks_rows`, no row leads."""
    values, size = table.values, sketch.size
    # A zero weight turns inf into NaN. Sums carry NaN; XLA's maximum on a CPU may not.
    whitened = values * sketch.on_table(1, values.shape[1])[None, :]
    leverage, along, sizes, off = sums(
        whitened**2,
        values * sketch.on_table(sketch.w, values.shape[1])[None, :],
        jnp.abs(values),
        jnp.abs(values) * (np.arange(values.shape[1]) >= size).astype(values.dtype)[None, :],
    )
    leaders = blanks(2 * size)
    if ranks_rows:
        scores = jnp.sqrt(leverage) / nonzero(jnp.abs(along) + sketch.softness)
        leaders = top_rows(scores, 2 * size, table.split)
    drawn = draw_by_mass(leverage, words, table.split)
    nonfinite = table.split.any(jnp.isnan(leverage))
    return Survey(sizes, off, leaders, drawn, table.take(drawn), nonfinite)


@stage()
def divide(
    drawn: Array, rows: Array, sketch: Sketch, projections: Array, word: Array
) -> tuple[Array, Array]:
    """Find the extreme row at both ends of each projection.

    Args:
        drawn: (draws,), rows drawn in proportion to their squared length in Ṽ, sorted.
        rows: (draws, width), their rows of the table. All projections share these proposals.
        sketch: whitens them. Rows are divided by u·w before their values are compared.
        projections: (p, at least r), Gaussian: the B_t, in the whitened row space.
        word: random, for acceptance.

    Returns:
        The direction of each end, (2p, r), and its winner, (2p,); -1 if no draw was accepted.
    """
    chex.assert_equal_shape_prefix([drawn, rows], 1)
    whitened, w = sketch.whiten(rows), sketch.w
    directions = whitened * jax.lax.rsqrt(nonzero(squares(whitened)))[:, None]
    groups = min(_GROUPS, len(whitened))
    grouped = directions[: len(whitened) // groups * groups].reshape(-1, groups, len(w))
    moments = einsum("sgr,sgq->grq", grouped, grouped)
    # Each row's first copy collects its count.
    first = first_copies(drawn)
    divisors = dot(directions, w)
    scales = jnp.where(divisors > 0, 1 / nonzero(divisors), 1)

    def estimate(projection: Array) -> Array:
        """q̂, the direction of ṼᵀṼ B_t, as a median of means over the draws."""
        q = median_of_means(dot(moments, projection))
        return q * jax.lax.rsqrt(nonzero(squares(q)))

    def post_select(values: Array, counts: Array) -> Array:
        """Of the rows on the positive side that were accepted often, the one of highest value."""
        counts = jnp.where(values > 0, counts, 0)
        value, place = best(jnp.where(counts > _SHORTLIST * largest(counts), values, 0))
        return jnp.where(value > 0, drawn[place], -1)

    q = jax.vmap(estimate)(projections[:, : len(w)])
    # Rejection sampling: accepting a draw with probability cos² leaves draws from (Ṽ q̂)².
    # A row's copies are neighbours, so evenly spread thresholds cannot all be high.
    cosines = inner(directions, q)
    thresholds = uniform(golden_steps(word, len(whitened)), whitened.dtype)
    accepted = (thresholds[:, None] < cosines**2).astype(whitened.dtype)
    counts = jnp.zeros_like(accepted).at[first].add(accepted, indices_are_sorted=True)
    # Squaring lost the sign, so query it: each end of a projection has its own winner.
    values, ends = cosines * scales[:, None], jnp.asarray([1, -1], q.dtype)
    winners = jax.vmap(lambda end: jax.vmap(post_select, 1)(end * values, counts))(ends)
    return jnp.concatenate([q, -q]), winners.ravel()
