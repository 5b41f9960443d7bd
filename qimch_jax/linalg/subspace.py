"""Orthonormal bases of a few long rows."""

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import dot, epsilon, inner, nonzero


def orthonormalize(rows: Array, rounds: int = 1) -> Array:
    """The orthonormal rows nearest to `rows` (Löwdin's method). Zero rows stay zero.

    It needs only matrix products along the long axis, which is several times faster than a QR
    factorisation. Each round divides the condition number by up to 1 / sqrt(8 eps).
    """

    def step(_: Array, rows: Array) -> Array:
        gram = inner(rows, rows)
        length = jnp.diagonal(gram)
        scale = lax.rsqrt(nonzero(length))
        gram = gram * scale[:, None] * scale[None, :] + jnp.diag((length == 0).astype(rows.dtype))
        values, vectors = jnp.linalg.eigh(gram, symmetrize_input=False)
        gain = lax.rsqrt(jnp.maximum(values, 8 * epsilon(rows) * values[-1]))
        mixing = inner(vectors * gain[None, :], vectors) * scale[None, :]
        return dot(jnp.where(length[:, None] > 0, mixing, 0), rows)

    return lax.fori_loop(0, rounds, step, rows)


def reject(rows: Array, basis: Array) -> Array:
    """What is left of `rows` off the span of the orthonormal rows of `basis`."""
    return rows - dot(inner(rows, basis), basis)
