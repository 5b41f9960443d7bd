"""The paper's two subroutines on products: estimate one, and draw from one without forming it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.inputs.checks import check_count, check_key, check_real
from qimch_jax.linalg.products import dot, inner, nonzero, squares
from qimch_jax.matrix.execute import execute
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import each
from qimch_jax.sampling.implicit import ImplicitFactor
from qimch_jax.sampling.index import Index, as_index
from qimch_jax.sampling.rejection import cosines, rejection_sample

_BATCH = 2**14  # samples held at once


def median_of_means(means: Array) -> Array:
    """The median over the first axis, which holds an odd number of group means."""
    if len(means) == 5:  # the search's case, in which XLA's sort would be most of the divide step
        a, b, c, d, last = means
        low = jnp.maximum(jnp.minimum(a, b), jnp.minimum(c, d))
        high = jnp.minimum(jnp.maximum(a, b), jnp.maximum(c, d))
        return jnp.clip(last, jnp.minimum(low, high), jnp.maximum(low, high))
    return jnp.sort(means, axis=0)[len(means) // 2]


def sample_counts(epsilon: float, delta: float) -> tuple[int, int]:
    """The groups, and samples in each, that give error `epsilon` with probability 1 − `delta`.

    By Chebyshev's inequality a mean of 8 / ε² samples is off by more than ε standard deviations
    at most one time in eight. By Hoeffding's, half of g means are with probability exp(−9g / 32).
    """
    return math.ceil(32 / 9 * math.log(1 / delta)) | 1, math.ceil(8 / epsilon**2)


@entry_point
def estimate_inner_product(
    key: Array, H: Any, left: Any, right: Any, *, epsilon: float = 0.05, delta: float = 0.01
) -> Array:
    """Estimate `left @ H @ right` from sampled entries of H, by the median of means.

    An entry (i, j) is drawn with probability `H[i, j]² / ‖H‖_F²`, and gives the unbiased estimate
    `‖H‖_F² · left[i] · right[j] / H[i, j]`, whose variance is at most `‖H‖_F² ‖left‖² ‖right‖²`.
    This is the estimator in appendix B of Du et al., corrected. About 28 ln(1 / δ) / ε² entries
    are drawn, however large H is.

    Args:
        key: a JAX PRNG key.
        H: an `Index` or an `ImplicitFactor`; or a matrix of shape (n, m), which is then indexed
            first. Of an `ImplicitFactor`, rows are drawn by the squares of the vector `left`.
        left: a vector of shape (n,). A matrix or an `ImplicitFactor` of shape (n, k) stands for
            its k columns, of which only the drawn rows are read.
        right: a vector of shape (m,), or p of them as a matrix of shape (m, p).
        epsilon: the error ε allowed, as a fraction of `‖H‖_F ‖left‖ ‖right‖`.
        delta: the probability δ allowed for a larger error, in each product.

    Returns:
        The estimate of `left.T @ H @ right`: a scalar for two vectors, and at most (k, p).
    """
    key, H = check_key(key), H if isinstance(H, ImplicitFactor) else as_index("H", H)
    groups, size = sample_counts(
        check_real("epsilon", epsilon, 1e-4, 1), check_real("delta", delta, 1e-30, 1)
    )
    left = left if isinstance(left, ImplicitFactor) else jnp.asarray(left).astype(H.dtype)
    right = jnp.asarray(right).astype(H.dtype)
    most = 1 if isinstance(H, ImplicitFactor) else 2
    if left.shape[:1] + right.shape[:1] != H.shape or len(left.shape) > most or right.ndim > 2:
        raise ValueError(
            f"left and right must fit H's shape {H.shape}, got shapes {left.shape} and "
            f"{right.shape}. If H is an ImplicitFactor, left must be a vector."
        )
    shape, right = left.shape[1:] + right.shape[1:], right.reshape(len(right), -1)
    counts = {"groups": groups, "size": size}
    if isinstance(H, ImplicitFactor):  # which cannot be drawn from, but its partner can
        drawn = as_index("left", left[:, None])
        return execute(_estimate, key, drawn, *_apart(H), right, **counts, swapped=True).reshape(
            shape
        )
    return execute(_estimate, key, H, *_apart(left), right, **counts, swapped=False).reshape(shape)


def _estimate(
    key: Array, H: Index, index: Any, rest: Any, right: Array, groups: int, size: int, swapped: bool
) -> Array:
    """`index` and `rest` make up the caller's `left`; or if `swapped`, the caller's H."""
    batches, read = -(-size // _BATCH), _together(index, rest)

    def mean(key: Array) -> Array:
        rows, columns, ratios = sample_ratios(key, H, -(-size // batches))
        values = read[rows].reshape(len(rows), -1).T * (ratios / len(rows))[None, :]
        return dot(jnp.sum(values, axis=1), right) if swapped else dot(values, right[columns])

    means = each(mean, jax.random.split(key, groups * batches))
    means = means.reshape(groups, batches, -1).mean(axis=1)
    return H.frobenius_norm() * median_of_means(means)


def sample_ratios(key: Array, index: Index, count: int) -> tuple[Array, Array, Array]:
    """Entries (j, l) drawn in proportion to their squares, with ‖H‖_F / H[j, l] for each."""
    row_key, column_key = jax.random.split(key)
    rows = index.sample_rows(row_key, count)
    columns = index.sample_entries(column_key, rows)
    values = index.entry(rows, columns)
    return rows, columns, jnp.where(values != 0, index.frobenius_norm() / values, 0)


@entry_point
def sample_product(key: Array, V: Any, q: Any, count: int, *, max_rounds: int = 4096) -> Array:
    """Draw row i with probability `(V @ q)[i]² / ‖V @ q‖²`, without forming `V @ q`.

    This is the rejection sampler in appendix B of Du et al. A draw takes `‖V‖_F² ‖q‖² / ‖V @ q‖²`
    proposals on average, which is k when V has k orthonormal columns. For an `ImplicitFactor` of H
    it takes up to about `‖H‖_F² / σ²`, where σ is the k-th singular value.

    Args:
        key: a JAX PRNG key.
        V: an `Index` or an `ImplicitFactor`; or a matrix of shape (n, k), which is then indexed
            first.
        q: a vector of shape (k,), or p of them as a matrix of shape (k, p).
        count: the number of rows to draw, with replacement.
        max_rounds: the largest number of rounds, each of at least `count` proposals.

    Returns:
        The row numbers, int32[count] or int32[p, count]. Draws that were not made within the limit
        are -1, and come last.
    """
    key, V = check_key(key), V if isinstance(V, ImplicitFactor) else as_index("V", V)
    q = jnp.asarray(q).astype(V.dtype)
    if q.shape[:1] != V.shape[1:] or q.ndim > 2:
        raise ValueError(f"q must have shape {V.shape[1:]} to fit V, got shape {q.shape}.")
    wanted, max_rounds = check_count("count", count), check_count("max_rounds", max_rounds)
    vectors = q.reshape(len(q), -1).T
    draws = execute(_sample, key, *_apart(V), vectors, wanted=wanted, max_rounds=max_rounds)
    return draws.reshape(*q.shape[1:], wanted)


def _sample(key: Array, index: Index, rest: Any, q: Array, wanted: int, max_rounds: int) -> Array:
    """A row is proposed by its squared length, and accepted with its squared cosine with q.

    Ṽ q is H times a vector, so the same serves with the rows of H. The vectors share proposals, but
    not acceptances.
    """
    V = _together(index, rest)

    def propose(key: Array, size: int) -> tuple[Array, Array]:
        rows = index.sample_rows(key, size)
        if V is index:
            return rows, cosines(V.rows(rows), q) ** 2
        chances = inner(q, V.rows(rows)) ** 2 / nonzero(index.sampler.probability(rows))[None, :]
        return rows, chances / nonzero(squares(inner(q, V.coefficients)))[:, None]

    least = () if V is index else (_BATCH,)
    return rejection_sample(key, propose, (len(q), wanted), max_rounds, *least)


def _apart(V: Any) -> tuple[Any, Any]:
    """Its index, which `execute` must see by itself to stream or shard it, and the rest."""
    if isinstance(V, ImplicitFactor):
        return V.index, dataclasses.replace(V, index=None)  # type: ignore[arg-type]
    return (V, None) if isinstance(V, Index) else (None, V)


def _together(index: Any, rest: Any) -> Any:
    if isinstance(rest, ImplicitFactor):
        return dataclasses.replace(rest, index=index)
    return index if rest is None else rest
