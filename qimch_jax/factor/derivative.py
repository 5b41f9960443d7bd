"""The derivative of optimal weights, from the equations that they satisfy."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.backend import tuning
from qimch_jax.linalg.products import dot, einsum, nonzero
from qimch_jax.linalg.subspace import solve_gram
from qimch_jax.loops import map_chunks


@partial(jax.custom_jvp, nondiff_argnums=(5,))
def attach_derivative(
    weights: Array, products: Array, gram: Array, basis: Array, seen: Array | None, sum_to_one: bool
) -> Array:
    """`weights`, as the function of `products` = X Bᵀ and `gram` = B Bᵀ that they are.

    On the entries in use, weights @ gram = products, up to a multiplier if they sum to one. The
    derivative is that of this equation. `basis` is B in few coordinates, for solving it.

    If rows are fitted only where `seen`, then `basis` is B itself and `gram` is (k, k, rows).
    """
    return weights


@attach_derivative.defjvp
def _differentiate(
    sum_to_one: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    weights = attach_derivative(*primals, sum_to_one)
    gram, basis, seen = primals[2:]
    used = (weights > 0).astype(weights.dtype)

    def free(change: Array, used: Array) -> Array:
        """The part of `change` that keeps the constraints in force."""
        change = change * used
        if not sum_to_one:
            return change
        mean = jnp.sum(change, -1, keepdims=True) / nonzero(jnp.sum(used, -1, keepdims=True))
        return change - mean * used

    def times(rows: Array, gram: Array) -> Array:
        return dot(rows, gram) if seen is None else einsum("bk,klb->bl", rows, gram)

    def multiply(change: Array) -> Array:
        return free(times(free(change, used), gram), used) + (change - free(change, used))

    def solve_row(right: Array, used: Array, seen: Array | None = None) -> Array:
        own = basis if seen is None else basis * seen[None, :]
        identity = jnp.eye(len(used), dtype=used.dtype)
        keep = free(identity, used[None, :])
        return solve_gram(jnp.concatenate([dot(keep, own), identity - keep], axis=1), right)

    def solve(_: object, right: Array) -> Array:
        masks = (used,) if seen is None else (used, seen)
        return map_chunks(jax.vmap(solve_row), tuning().nnls_entries // basis.size, right, *masks)

    right = free(tangents[1] - times(weights, tangents[2]), used)
    return weights, lax.custom_linear_solve(multiply, right, solve, symmetric=True)
