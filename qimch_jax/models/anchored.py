"""Anchor recovery for topics and HMMs, where a word's contexts mix those of hidden classes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.factor.weights import weights
from qimch_jax.hull.solve import solve
from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import dot, nonzero, normalize
from qimch_jax.linalg.subspace import orthonormalize
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.lockstep import agree

_POWER_STEPS = 8
_OVERSAMPLING = 10
_CANDIDATES_PER_CLASS, _ENOUGH_TOKENS = 20, 500


def top_eigenvectors(
    key: Array, multiply: Callable[[Array], Array], size: int, count: int, dtype: jnp.dtype
) -> Array:
    """The top `count` eigenvectors, as rows, of a symmetric matrix known by `multiply`(rows)."""
    start = jax.random.normal(key, (min(count + _OVERSAMPLING, size), size), dtype)
    basis = fori_loop(0, _POWER_STEPS, lambda _, b: agree(orthonormalize(multiply(b), 2)), start)
    return agree(dot(eigh(dot(multiply(basis), basis.T))[1].T[::-1][:count], basis))


def inverse_root(totals: Array) -> Array:
    """The scale that gives counts with these totals equal variances; zero for none."""
    return jnp.where(totals > 0, lax.rsqrt(nonzero(totals)), 0)


def commonest(counts: Array, k: int, number: int | None) -> Array:
    """A mask of the words that may be anchors: rare words' contexts are mostly noise.

    They are the `number` commonest. By default they are 20 k, and all with a few hundred tokens.
    """
    least = lax.top_k(counts, min(number or _CANDIDATES_PER_CLASS * k, len(counts)))[0][-1]
    return (counts > 0) & (counts >= (least if number else jnp.minimum(least, _ENOUGH_TOKENS)))


def recover(
    key: Array, contexts: Array, totals: Array, candidates: Array, k: int
) -> tuple[Array, ...]:
    """The anchor words, the probability of each word in each class, and the classes' shares."""
    # A row's noise falls with the root of its count. At these lengths it is the same for all.
    rows = normalize(contexts)[0] * jnp.sqrt(totals)[:, None]
    # As `Dense`, so that these small matrices are not split over a mesh.
    anchors = solve(key, Matrix(Dense(rows)), None, k, where=candidates).anchors
    found = anchors[:, None] >= 0
    shares = weights(Matrix(Dense(contexts)), jnp.where(found, contexts[anchors], 0))
    joint = distributions(shares).T * totals[None, :]  # Bayes' rule
    return anchors, distributions(joint), distributions(jnp.sum(joint, axis=1))


def distributions(masses: Array) -> Array:
    """Scaled to sum to one along the last axis. Zero stays zero."""
    return masses / nonzero(jnp.sum(masses, axis=-1, keepdims=True))
