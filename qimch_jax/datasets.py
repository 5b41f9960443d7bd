"""Synthetic separable matrices whose anchors are known, and two scores for a result.

Every generator shuffles its rows, and works under `jit` and `vmap`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from qimch_jax.inputs.checks import check_count, check_key, check_real
from qimch_jax.linalg.products import dot, squares
from qimch_jax.runtime.records import record

__all__ = [
    "Planted",
    "dirichlet",
    "ill_conditioned",
    "middle_points",
    "paper",
    "recovery_rate",
    "spectral_angle",
]


@record
class Planted:
    """A synthetic matrix `X = weights @ basis + noise`, with its ground truth.

    Attributes:
        X: (n, m), the data.
        anchors: int32[k], the numbers of the pure rows. Without noise, `X[anchors]` equals `basis`.
        basis: (k, m), the true components.
        weights: (n, k), the true weights. Each row is non-negative and sums to one.
    """

    X: Array
    anchors: Array
    basis: Array
    weights: Array


def paper(key: Array, n: int = 500, m: int = 500, k: int = 10, *, noise: float = 0.0) -> Planted:
    """Generate the synthetic data of the experiment of Du et al.

    The entries of the anchors and of the weights are uniform in [0, 1], and each row of both is
    then scaled to sum to one. The entries of X are therefore near 1 / m.

    Args:
        key: a JAX PRNG key.
        n: the number of rows, including the k anchors.
        m: the number of columns.
        k: the number of anchors.
        noise: the standard deviation of the Gaussian noise added to each entry; the paper's μ.
    """
    basis_key, weight_key, noise_key, order_key = _keys(key, n, m, k)
    basis = jax.random.uniform(basis_key, (k, m))
    mixed = jax.random.uniform(weight_key, (n - k, k), minval=1e-7)
    basis, mixed = (a / a.sum(axis=1, keepdims=True) for a in (basis, mixed))
    return _add_noise(noise_key, _plant(order_key, basis, mixed), noise)


def dirichlet(
    key: Array,
    n: int,
    m: int,
    k: int,
    *,
    concentration: float = 1.0,
    noise: float = 0.0,
    condition: float | None = None,
) -> Planted:
    """Generate mixtures with Dirichlet weights, of anchors whose entries are uniform in [0, 1].

    Args:
        key: a JAX PRNG key.
        n: the number of rows, including the k anchors.
        m: the number of columns.
        k: the number of anchors.
        concentration: the parameter of the symmetric Dirichlet distribution. Below 1, the mixtures
            gather near the faces of the simplex, and above 1 near its centre.
        noise: the Frobenius norm of the Gaussian noise, as a fraction of that of the noiseless
            matrix. A signal-to-noise ratio of 30 dB is 0.0316.
        condition: if given, the condition number of the basis. Its singular values are replaced by
            a geometric sequence, which may make a few entries negative.
    """
    basis_key, weight_key, noise_key, order_key = _keys(key, n, m, k)
    alpha = jnp.full(k, check_real("concentration", concentration, 1e-3, 1e6))
    mixed = jax.random.dirichlet(weight_key, alpha, (n - k,))
    clean = _plant(order_key, _basis(basis_key, k, m, condition), mixed)
    return _add_noise(noise_key, clean, noise * jnp.sqrt(jnp.mean(squares(clean.X)) / m))


def ill_conditioned(
    key: Array, n: int, m: int, k: int, *, condition: float = 1e3, noise: float = 0.0
) -> Planted:
    """Generate mixtures of anchors that are nearly linearly dependent.

    This is `dirichlet` with a concentration of 1 and, by default, a condition number of 1,000. The
    arguments have the same meanings.
    """
    return dirichlet(key, n, m, k, noise=noise, condition=condition)


def middle_points(
    key: Array, m: int = 40, k: int = 20, *, noise: float = 0.0, condition: float | None = None
) -> Planted:
    """Generate k anchors and the midpoint of each pair of them, k (k + 1) / 2 rows in all.

    Args:
        key: a JAX PRNG key.
        m: the number of columns.
        k: the number of anchors, whose entries are uniform in [0, 1].
        noise: each midpoint is moved away from the anchors' mean by this multiple of its offset
            from that mean, so that it leaves their convex hull. The anchors are not moved.
        condition: if given, the condition number of the basis, as in `dirichlet`.
    """
    basis_key, _, _, order_key = _keys(key, k, m, k)
    basis = _basis(basis_key, k, m, condition)
    first, second = np.triu_indices(k, 1)
    identity = jnp.eye(k, dtype=basis.dtype)
    clean = _plant(order_key, basis, (identity[first] + identity[second]) / 2)
    outward = (clean.X - basis.mean(axis=0, keepdims=True)).at[clean.anchors].set(0)
    return Planted(clean.X + noise * outward, clean.anchors, basis, clean.weights)


def recovery_rate(found: Any, planted: Any) -> Array:
    """Compute the fraction of the true anchors that were found, in any order.

    Args:
        found: the row numbers that were found, along the last axis. Leading axes are a batch.
        planted: the row numbers of the true anchors, likewise. Entries of -1 are ignored.
    """
    found, planted = jnp.asarray(found), jnp.asarray(planted)
    hits = jnp.any(planted[..., :, None] == found[..., None, :], axis=-1) & (planted >= 0)
    return jnp.sum(hits, axis=-1, dtype=float) / jnp.sum(planted >= 0, axis=-1, dtype=float)


def spectral_angle(found: Any, reference: Any) -> float:
    """Compute the mean spectral angle, in degrees, between reference and estimated components.

    Rows are matched one to one so that the mean is smallest. A reference row that is left without
    a partner, or is matched with a zero row, counts as 90°. This function uses NumPy and SciPy, and
    does not work under `jit`.

    Args:
        found: the estimated components, of shape (k, m).
        reference: the true components, of shape (j, m). The mean is taken over these.
    """
    found, reference = (np.asarray(a, dtype=np.float64) for a in (found, reference))
    if found.ndim != 2 or reference.ndim != 2 or found.shape[1] != reference.shape[1]:
        raise ValueError(
            "found and reference must be matrices with the same number of columns, got shapes "
            f"{found.shape} and {reference.shape}."
        )
    found = np.pad(found, ((0, max(len(reference) - len(found), 0)), (0, 0)))
    a, b = (
        rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        for rows in (reference, found)
    )
    apart, together = (np.linalg.norm(a[:, None] + sign * b[None], axis=2) for sign in (-1, 1))
    angles = 2 * np.arctan2(apart, together)  # exact near 0°, where arccos is not
    return math.degrees(angles[linear_sum_assignment(angles)].mean())


def _keys(key: Array, n: int, m: int, k: int) -> Array:
    check_count("m", m)
    check_count("n", n, least=check_count("k", k))
    return jax.random.split(check_key(key), 4)


def _basis(key: Array, k: int, m: int, condition: float | None) -> Array:
    basis = jax.random.uniform(key, (k, m))
    if condition is None:
        return basis
    left, values, right = jnp.linalg.svd(basis, full_matrices=False)
    decay = check_real("condition", condition, 1, 1e300) ** -jnp.linspace(0, 1, len(values))
    return dot(left * (values[0] * decay)[None, :], right)


def _plant(key: Array, basis: Array, mixed: Array) -> Planted:
    k = len(basis)
    order = jax.random.permutation(key, k + len(mixed))
    weights = jnp.concatenate([jnp.eye(k, dtype=basis.dtype), mixed])[order]
    anchors = jnp.argsort(order)[:k].astype(jnp.int32)
    return Planted(dot(weights, basis), anchors, basis, weights)


def _add_noise(key: Array, clean: Planted, deviation: Any) -> Planted:
    if isinstance(deviation, float | int) and deviation == 0:
        return clean
    X = clean.X + deviation * jax.random.normal(key, clean.X.shape, clean.X.dtype)
    return Planted(X, clean.anchors, clean.basis, clean.weights)
