"""The divide step of the tuned methods: p one-dimensional problems, solved by sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import arange, argmax, dot, einsum, nonzero, normalize
from qimch_jax.sampling.draws import uniform
from qimch_jax.sampling.inner_product import median_of_means
from qimch_jax.sampling.rejection import cosines

_GROUPS = 5  # of the median of means
# A row makes the shortlist with this share of the top count. The counts are too few to rank rows,
# but enough to rule most out.
_SHORTLIST = 0.25


class Ballots(NamedTuple):
    """The outcome of each projection, at its upper and its lower end."""

    directions: Array  # (2p, rank), whitened
    winners: Array  # (2p,), rows; -1 if no draw was accepted


@jax.jit
def divide(rows: Array, pool: Array, center: Array, projections: Array, words: Array) -> Ballots:
    """Find the extreme row at both ends of each projection.

    Args:
        rows: (draws,), drawn in proportion to their squared length in Ṽ, and sorted.
        pool: (draws, rank), their rows of Ṽ. All projections share these proposals.
        center: the w by which rows are divided before exact values are compared.
        projections: (p, rank), Gaussian: the B_t, in the whitened row space.
        words: (draws,), random, for acceptance.
    """
    directions = normalize(pool)[0]
    # Each draw gives an estimate of q = ṼᵀṼ B_t, up to a factor that all share.
    size = max(len(pool) // _GROUPS, 1)
    groups = min(_GROUPS, len(pool))
    grouped = directions[: size * groups].reshape(size, groups, -1)
    moments = einsum("sgr,sgq->grq", grouped, grouped) / size
    # Each draw's first copy collects the count.
    is_first = rows != jnp.append(jnp.int32(-2), rows[:-1])
    first = lax.cummax(jnp.where(is_first, arange(len(rows)), 0))
    uniforms = uniform(words, pool.dtype)
    divisor = dot(directions, center)
    scale = jnp.where(divisor > 0, 1 / nonzero(divisor), 1)

    def estimate(projection: Array) -> tuple[Array, Array]:
        q = median_of_means(dot(moments, projection))
        return q, cosines(directions, q[None, :])[0]

    def select(cosine: Array, counts: Array) -> Array:
        # Squaring lost the sign, so query it: each end of the projection has its own winner.
        ends = jnp.stack([cosine, -cosine])
        counts = jnp.where(ends > 0, counts[None, :], 0)
        listed = counts > _SHORTLIST * jnp.max(counts, axis=1, keepdims=True)
        winners = rows[argmax(jnp.where(listed, ends * scale[None, :], -1))]
        return jnp.where(jnp.any(listed, axis=1), winners, -1)

    q, cosine = jax.vmap(estimate)(projections)
    accepted = (uniforms[:, None] < cosine.T**2).astype(pool.dtype)
    counts = jnp.zeros_like(accepted).at[first].add(accepted, indices_are_sorted=True)
    winners = jax.vmap(select, (0, 1))(cosine, counts)
    return Ballots(jnp.stack([q, -q], axis=1).reshape(-1, pool.shape[1]), winners.ravel())
