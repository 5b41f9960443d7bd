"""Algorithm 2 of Du, Hsieh, Liu and Tao, with the corrections listed in docs/paper.md."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.methods import Paper
from qimch_jax.hull.published.common import conclude, draw_projections, tally
from qimch_jax.hull.same import differ, differ_at
from qimch_jax.hull.solution import Solution
from qimch_jax.linalg.products import argmax, count, dot, einsum, nonzero
from qimch_jax.runtime.loops import each, when
from qimch_jax.sampling.implicit import ImplicitFactor, subsample
from qimch_jax.sampling.index import Index
from qimch_jax.sampling.products import median_of_means, sample_product, sample_ratios

_GROUPS = 9  # of the median of means
_BATCH = 2**14  # entries held at once


class Projected(NamedTuple):
    """Ĥ_t = Ṽ q̂_t for each projection t, in units of ‖H‖_F."""

    factor: ImplicitFactor
    q: Array  # (p, rank)
    squared_norms: Array  # (p,), estimates of ‖Ĥ_t‖²

    def values(self, rows: Array) -> Array:
        """Ĥ_t[rows[t, j]]."""
        return einsum("tjr,tr->tj", self.factor.rows(rows), self.q)


def solve_paper(key: Array, X: Index, Y: Index | None, k: int, method: Paper) -> Solution:
    """`solve`, for checked arguments."""
    keys = jax.random.split(key, 7)
    vectors = draw_projections(keys[0], X, method.ensemble, method.projections(k))
    rank = method.max_rank or k
    x = project(keys[1], X, vectors, rank, method)
    draws = sample_product(keys[2], x.factor, x.q.T, method.num_draws, max_rounds=method.max_rounds)

    # Post-selection, steps 1 and 2: the row drawn most often. With Y = X, that is the answer.
    rows, counts = jax.vmap(tally)(draws)
    top = jnp.take_along_axis(rows, argmax(counts)[:, None], axis=1)
    result = top[:, 0], _mostly_filled(draws)

    if Y is not None:

        def in_library(result: tuple[Array, Array]) -> tuple[Array, Array]:
            y = project(keys[3], Y, vectors, rank, method)
            wanted = method.num_library_draws or method.num_draws
            draws = sample_product(keys[4], y.factor, y.q.T, wanted, max_rounds=method.max_rounds)
            units = (X.frobenius_norm() / nonzero(Y.frobenius_norm())) ** 2
            return _just_beyond(x, y, top, draws, units), result[1] & _mostly_filled(draws)

        separate = differ(keys[5], X.matrix, Y.matrix, read_all=False)
        if X.shape == Y.shape:
            separate |= differ_at(X.matrix, Y.matrix, top[:, 0])
        result = when(separate, in_library, result)
    return conclude(keys[6], X, X if Y is None else Y, result[0], k, settled=result[1])


def project(key: Array, H: Index, vectors: Array, rank: int, method: Paper) -> Projected:
    """Algorithm 1, then q̂_t ≈ Ṽᵀ H B_t and ‖Ṽ q̂_t‖², each by the median of means.

    One set of N_Z sampled entries serves every component and every projection.
    """
    factor_key, entry_key = jax.random.split(key)
    factor = subsample(factor_key, H, rank, method.num_samples)
    batches = -(-method.num_entries // (_GROUPS * _BATCH))
    size = -(-method.num_entries // (_GROUPS * batches))

    def means(key: Array) -> tuple[Array, Array]:
        rows, columns, ratios = sample_ratios(key, H, size)
        left = factor.rows(rows)
        weighted = left / nonzero(H.sampler.probability(rows))[:, None]
        q = dot(vectors[:, columns] * ratios[None, :], left)
        return q / size, einsum("sr,sq->rq", weighted, left) / size

    q, grams = (
        a.reshape(_GROUPS, batches, *a.shape[1:]).mean(axis=1)
        for a in each(means, jax.random.split(entry_key, _GROUPS * batches))
    )
    q = median_of_means(q)
    return Projected(
        factor, q, median_of_means(jnp.sum(einsum("tr,grq->gtq", q, grams) * q[None], 2))
    )


def _just_beyond(x: Projected, y: Projected, top: Array, draws: Array, units: Array) -> Array:
    """Post-selection, steps 3 and 4 (Eqn. 5): the row of Y whose frequency least exceeds ξ̂ C*."""
    peak = x.values(top)
    chance = peak**2 / nonzero(x.squared_norms)[:, None]
    xi = units * x.squared_norms / nonzero(y.squared_norms)
    rows, counts = jax.vmap(tally)(draws)
    frequencies = counts.astype(xi.dtype) / nonzero(count(draws >= 0).astype(xi.dtype))[:, None]
    excess = frequencies - xi[:, None] * chance
    # Squares have no sign: a row of Y counts only if it is on the same side as X's.
    same_side = each(
        lambda item: dot(y.factor.rows(item[0]), item[1]) * item[2] > 0, (rows, y.q, peak[:, 0])
    )
    eligible = (counts > 0) & same_side & (excess >= 0)
    best = jnp.take_along_axis(
        rows, argmax(jnp.where(eligible, -excess, -jnp.inf))[:, None], axis=1
    )
    return jnp.where(jnp.any(eligible, axis=1), best[:, 0], -1)


def _mostly_filled(draws: Array) -> Array:
    """A few projections always accept too rarely; the vote outweighs them."""
    return 2 * count(draws[:, -1] >= 0) >= len(draws)
