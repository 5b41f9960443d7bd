"""Inner products from samples, by the median of means."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.inputs.checks import check_key, check_real
from qimch_jax.matrix.execute import execute
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import each
from qimch_jax.sampling.index import Index, as_index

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
        H: an `Index`, or a matrix of shape (n, m), which is then indexed first.
        left: a vector of shape (n,).
        right: a vector of shape (m,).
        epsilon: the error ε allowed, as a fraction of `‖H‖_F ‖left‖ ‖right‖`.
        delta: the probability δ allowed for a larger error.

    Returns:
        The estimate, a scalar.
    """
    key, index = check_key(key), as_index("H", H)
    groups, size = sample_counts(
        check_real("epsilon", epsilon, 1e-4, 1), check_real("delta", delta, 1e-30, 1)
    )
    left, right = (jnp.asarray(v).astype(index.dtype) for v in (left, right))
    if left.shape + right.shape != index.shape:
        raise ValueError(
            f"left and right must be vectors that fit H's shape {index.shape}, got shapes "
            f"{left.shape} and {right.shape}."
        )
    return execute(_estimate, key, index, left, right, groups=groups, size=size)


def _estimate(key: Array, index: Index, left: Array, right: Array, groups: int, size: int) -> Array:
    batches = -(-size // _BATCH)

    def mean(key: Array) -> Array:
        rows, columns, ratios = sample_ratios(key, index, -(-size // batches))
        return jnp.mean(left[rows] * right[columns] * ratios)

    means = each(mean, jax.random.split(key, groups * batches))
    return index.frobenius_norm() * median_of_means(means.reshape(groups, batches).mean(axis=1))


def sample_ratios(key: Array, index: Index, count: int) -> tuple[Array, Array, Array]:
    """Entries (j, l) drawn in proportion to their squares, with ‖H‖_F / H[j, l] for each."""
    row_key, column_key = jax.random.split(key)
    rows = index.sample_rows(row_key, count)
    columns = index.sample_entries(column_key, rows)
    values = index.entry(rows, columns)
    return rows, columns, jnp.where(values != 0, index.frobenius_norm() / values, 0)
