"""The divide step: p one-dimensional problems, each solved by sampling."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    einsum,
    epsilon,
    inner,
    nonzero,
    row_sums,
    squares,
)
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.table import Table
from qimch_jax.sampling.draws import first_copies, golden_steps, uniform
from qimch_jax.sampling.products import median_of_means

_GROUPS = 5  # of the paper's median of means
# The paper takes the row that was accepted most often. These counts are too few to rank rows, so
# all rows with this share of the top count are shortlisted, and compared by their exact values.
_SHORTLIST = 0.25


class Lengths(NamedTuple):
    """Of each row of the table. Sums of magnitudes are safe in any unit, as squares are not."""

    sizes: Array  # the sum of its magnitudes; NaN or inf if it holds one
    off: Array  # the part of that which is in the probes
    whitened: Array  # the sum of its magnitudes in Ṽ
    leverage: Array  # its squared length in Ṽ
    along: Array  # its product with the sketch's w


def measure_rows(table: Table, sketch: Sketch) -> Lengths:
    """One sweep of the table."""
    values, lanes = table.values, table.values.shape[1]
    magnitudes = jnp.abs(values)
    whitened = magnitudes * sketch.on_table(1, lanes)[None, :]
    probes = magnitudes * (arange(lanes) >= sketch.size).astype(values.dtype)[None, :]
    along = values * sketch.on_table(sketch.w, lanes)[None, :]
    return Lengths(*row_sums(magnitudes, probes, whitened, whitened**2, along))


def divide(drawn: Array, points: Array, projections: Array, word: Array) -> tuple[Array, Array]:
    """Find the extreme row at both ends of each projection.

    Args:
        drawn: (draws,), rows drawn in proportion to their squared length in Ṽ, sorted. All
            projections share these proposals.
        points: (draws, r), their rows of Ṽ, each divided by its length along w.
        projections: (p, r), Gaussian: the B_t, in the whitened row space.
        word: random, for acceptance.

    Returns:
        The direction of each end, (2p, r), and its winner, (2p,); -1 if no draw was accepted.
    """
    chex.assert_equal_shape_prefix([drawn, points], 1)
    lengths = jnp.sqrt(squares(points))
    directions = points / nonzero(lengths)[:, None]
    groups = min(_GROUPS, len(points))
    grouped = directions[: len(points) // groups * groups].reshape(-1, groups, points.shape[1])
    moments = einsum("sgr,sgq->grq", grouped, grouped)
    # A row's copies are neighbours, and the first stands for all.
    copies = jnp.zeros_like(lengths).at[first_copies(drawn)].add(1, indices_are_sorted=True)
    phases = uniform(golden_steps(word, len(points)), points.dtype)

    def one_projection(projection: Array) -> tuple[Array, Array]:
        # q̂ is the direction of ṼᵀṼ B_t, as a median of means over the draws.
        q = median_of_means(dot(moments, projection))
        q *= jax.lax.rsqrt(nonzero(squares(q)))
        # Rejection sampling: accepting a draw with probability cos² leaves draws from (Ṽ q̂)².
        # The thresholds of a row's copies are evenly spaced, so that they cannot all be high.
        cosines = dot(directions, q)
        counts = jnp.floor(copies * cosines**2 + phases)
        # Post-selection. Squaring lost the sign, so query it: each end has its own winner.
        counts *= jnp.sign(cosines)
        listed = (counts > _SHORTLIST * jnp.max(counts)) | (counts < _SHORTLIST * jnp.min(counts))
        values = jnp.where(listed, cosines * lengths, 0)
        ends = jnp.stack([jnp.max(values, initial=0), jnp.min(values, initial=0)])
        wins = (values[None, :] == ends[:, None]) & (ends[:, None] != 0)
        return jnp.stack([q, -q]), jnp.max(jnp.where(wins, drawn[None, :], -1), axis=1)

    ends, winners = jax.vmap(one_projection)(projections)
    return ends.reshape(-1, points.shape[1]), winners.ravel()


def count_votes(directions: Array, winners: Array, anchors: Array) -> Array:
    """Each anchor's share of the projections (the paper's Eqn. 3), from the points of both.

    An anchor takes a projection if it is at least as extreme as the winner. So a copy of the winner
    counts, and so does a lone row that only repair could find.
    """
    chex.assert_equal_shape([directions, winners])
    values = jnp.where(squares(anchors)[None, :] > 0, inner(directions, anchors), -jnp.inf)
    sizes = jnp.sqrt(squares(winners))
    to_beat = jnp.sum(directions * winners, axis=1) - epsilon(values) ** 0.5 * sizes
    wins = (jnp.max(values, axis=1) >= to_beat) | (sizes == 0)  # an end may have no winner
    taken = (arange(len(anchors))[:, None] == argmax(values)[None, :]) & wins[None, :]
    return count(taken).astype(anchors.dtype) / len(directions)
