"""Plain NMF of a sample, which improves each factor in turn."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.factor.likelihood import Span
from qimch_jax.linalg.products import dot, einsum, inner, nonzero
from qimch_jax.matrix.base import hide
from qimch_jax.runtime.carries import fori_loop

_ROUNDS, _SWEEPS = 300, 3  # a sweep over a factor's rows costs less than the products before it
_FLOOR = 1e-2  # of the mean, added before multiplicative updates, which cannot leave zero


def least_squares(span: Span, start: Array) -> Array:
    """The coordinates of a basis, by hierarchical alternating least squares from `start`."""
    lowest = jnp.where(span.signed, -jnp.inf, 0).astype(start.dtype)

    def improve(factor: Array, other: Array, own: Array, others: Array, *limits: Array) -> Array:
        gram, (moves, lowest) = inner(other, other), limits
        rates = jnp.where(moves, 1 / nonzero(jnp.diagonal(gram)), 0)[:, None]
        gram, target = gram * rates, dot(inner(other, others) * rates, own)

        def step(turn: Array, factor: Array) -> Array:
            j = turn % len(factor)
            row = factor[j] + target[j] - einsum("k,kn->n", gram[j], factor)
            return factor.at[j].set(jnp.maximum(row, lowest))

        return fori_loop(0, _SWEEPS * len(factor), step, factor)

    def round_(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, basis = factors
        weights = improve(
            weights, basis, span.rows, span.columns, span.used, jnp.zeros_like(lowest[0])
        )
        return weights, improve(basis, weights, span.columns, span.rows, span.moves, lowest)

    weights = jnp.maximum(einsum("dk,dn->kn", span.normals(start), span.rows), 0)
    basis = fori_loop(0, _ROUNDS, round_, (weights, dot(start, span.columns)))[1]
    return jnp.where(span.moves[:, None], inner(basis, span.columns), start)


def counts(rows: Array, basis: Array, moves: Array) -> tuple[Array, Array]:
    """Weights and a basis of less Kullback–Leibler divergence, by multiplicative updates.

    The first tenth of the rounds fit the weights alone, so that a good basis is not thrown away.
    """
    rows, basis = jnp.maximum(rows, 0), jnp.maximum(basis, 0)
    basis += hide(moves, _FLOOR * jnp.mean(basis, axis=1, keepdims=True))

    def round_(number: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, basis = factors
        ratios = rows / nonzero(dot(weights, basis))
        weights *= inner(ratios, basis) / nonzero(jnp.sum(basis, axis=1))[None, :]
        ratios = rows / nonzero(dot(weights, basis))
        growth = einsum("nk,nm->km", weights, ratios) / nonzero(jnp.sum(weights, axis=0))[:, None]
        return weights, jnp.where(
            (moves & (10 * number >= _ROUNDS))[:, None], basis * growth, basis
        )

    even = jnp.broadcast_to(1 / nonzero(jnp.sum(basis, axis=1)), (len(rows), len(basis)))
    return fori_loop(0, _ROUNDS, round_, (even, basis))
