"""The conquer step: from the divide step's candidates to k distinct anchors, and their votes."""

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import arange, argmax, count, epsilon, inner, squares
from qimch_jax.linalg.volume import pick_greedily, swap

# A row without votes is picked only if it is this much farther out: when the candidates run short.
_UNVOTED = 0.03
# A fresh start must beat the current anchors by more than the rounding in a log volume.
_FRESH = 1e-3


def conquer(
    points: Array, candidates: Array, used: Array, *, current: Array, anyone: bool
) -> tuple[Array, Array]:
    """Pick the rows of `points` that span the most volume, one for each `used` slot.

    The top k by votes alone would hold duplicates, and near duplicates, of a popular anchor.

    Args:
        points: (rows, rank). If `current`, the first are the anchors so far.
        candidates: (rows,), which to prefer.
        used: (rank,).
        current: whether there are anchors so far.
        anyone: whether any row may be swapped in, or candidates only.

    Returns:
        The picks, and the log volume that they gain over the anchors so far.
    """
    priority = jnp.where(candidates, 1, _UNVOTED).astype(points.dtype)
    fresh = pick_greedily(points, priority, len(used))[0]
    starts = jnp.stack([jnp.where(current, arange(len(used)), fresh), fresh])
    picks, volumes, gains = lax.map(lambda s: swap(points, s, used, candidates | anyone), starts)
    lead = volumes[1] - volumes[0]
    gain = gains[0] + jnp.where(lead > _FRESH, lead, 0)
    return jnp.where(lead > _FRESH, picks[1], picks[0]), jnp.where(current, gain, jnp.inf)


def count_votes(directions: Array, anchors: Array, winners: Array) -> Array:
    """Each anchor's share of the projections (the paper's Eqn. 3).

    An anchor takes a projection if it is at least as extreme as the divide step's winner. So a copy
    of the winner counts, and so does a lone row that only repair could find.
    """
    values = jnp.where(squares(anchors)[None, :] > 0, inner(directions, anchors), -jnp.inf)
    rival = jnp.sum(directions * winners, axis=1)
    slack = epsilon(values) ** 0.5 * jnp.sqrt(squares(directions) * squares(winners))
    wins = (jnp.max(values, axis=1) >= rival - slack) | (squares(winners) == 0)
    taken = (arange(len(anchors))[:, None] == argmax(values)[None, :]) & wins[None, :]
    return count(taken).astype(anchors.dtype) / len(directions)
