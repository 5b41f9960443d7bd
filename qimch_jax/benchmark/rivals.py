"""The fastest simple algorithms for the same problem. Each returns row numbers."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.runtime.carries import scan


@jax.jit(static_argnames="k")
def spa_jax(X: Array, k: int) -> Array:
    """Successive projection, with norm downdating: one matrix-vector product a step."""

    def step(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        rest, basis = state
        pick = jnp.argmax(rest)
        direction = X[pick] - basis @ X[pick] @ basis
        direction /= jnp.linalg.norm(direction)
        return (rest - (X @ direction) ** 2, basis.at[i].set(direction)), pick

    with jax.default_matmul_precision("highest"):
        start = jnp.sum(X * X, axis=1), jnp.zeros((k, X.shape[1]), X.dtype)
        (rest, _), picks = scan(step, start, jnp.arange(k - 1))
    return jnp.append(picks, jnp.argmax(rest))


@jax.jit(static_argnames="k")
def compressed_spa(key: Array, X: Array, k: int) -> Array:
    """`spa_jax` after one product with the span of k sampled rows. It checks nothing."""
    stretch = len(X) // k
    rows = stretch * jnp.arange(k) + jax.random.randint(key, (k,), 0, stretch)
    return spa_jax(jnp.dot(X, jnp.linalg.qr(X[rows].T)[0], precision="highest"), k)
