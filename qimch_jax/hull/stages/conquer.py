"""The conquer step: from the divide step's winners to distinct anchors, and their votes."""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.stages.geometry import Geometry
from qimch_jax.linalg.products import arange, count, epsilon, inner, squares
from qimch_jax.linalg.reductions import best
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.linalg.volume import maximize_volume, successive_projection
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.staging import stage

# In a fresh start, the distance of a row that no step has nominated is multiplied by this. So the
# sample's rows, of which some are extreme by noise alone, fill only the slots that others cannot.
_UNVOTED = 0.03


@stage()
def gather(table: Table, sketch: Sketch, *parts: Array) -> tuple[Array, Array]:
    """The row numbers of all `parts`, joined, and their whitened coordinates."""
    numbers = jnp.concatenate(parts)
    return numbers, sketch.whiten(table.take(numbers))


@stage("sampled", "repairs", heavy=True)
def conquer(
    numbers: Array,
    rows: Array,
    geometry: Geometry,
    rank: Array,
    resume: Array,
    sampled: int,
    repairs: bool,
) -> tuple[Array, Array, Array]:
    """Pick the `rank` rows that span the most volume: by SPA, and then by maxvol's swaps.

    The paper takes the k rows with the most votes, but those can be copies of one anchor.

    Args:
        numbers: (count,), of the candidate rows. The first r are the anchors so far.
        rows: (count, r), whitened.
        geometry: in which volume is measured.
        rank: of the sketch.
        resume: whether to swap from the anchors so far, and not from those of SPA.
        sampled: how many rows, at the end, are the sketch's sample. They can fill any slot.
        repairs: whether those may also displace a winner.

    Returns:
        The anchors, (r,); the matrix whose rows give a point's coordinates in them, (r, r); and
        the logarithm of their volume.
    """
    chex.assert_shape(rows, (len(numbers), len(geometry.w)))
    nominated = np.arange(len(rows)) < len(rows) - sampled
    priority = np.where(nominated, 1, _UNVOTED).astype(rows.dtype)
    points = geometry.points(rows)
    picks = successive_projection(points, priority, rank, rows.shape[1], in_order=resume)
    picks, inverse, volume = maximize_volume(points, picks, len(rows) - sampled * (not repairs))
    return jnp.where(picks >= 0, numbers[picks], -1), inverse, volume


@stage()
def count_votes(directions: Array, rows: Array, geometry: Geometry) -> Array:
    """Each anchor's share of the projections (the paper's Eqn. 3).

    `rows` are whitened: the winner of each of the `directions`, then the anchors. An anchor takes a
    projection if it is at least as extreme as the winner. So a copy of the winner counts, and so
    does a lone row that only repair could find.
    """
    chex.assert_equal_shape_suffix([directions, rows, geometry.w], 1)
    points = geometry.points(rows)
    winners, anchors = points[: len(directions)], points[len(directions) :]
    values = jnp.where(squares(anchors)[None, :] > 0, inner(directions, anchors), -jnp.inf)
    sizes = jnp.sqrt(squares(winners))
    to_beat = jnp.sum(directions * winners, axis=1) - epsilon(values) ** 0.5 * sizes
    value, slot = best(values)
    wins = (value >= to_beat) | (sizes == 0)  # an end may have no winner
    taken = (arange(len(anchors))[:, None] == slot[None, :]) & wins[None, :]
    return count(taken).astype(anchors.dtype) / len(directions)
