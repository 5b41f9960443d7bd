"""The best non-negative weights for projected rows, and their derivative."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.backend import tuning
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    finite,
    nonzero,
    normalize,
    norms,
)
from qimch_jax.linalg.subspace import solve_gram
from qimch_jax.loops import map_chunks


@jax.jit(static_argnames="sum_to_one")
def fit_rows(rows: Array, basis: Array, sum_to_one: bool) -> tuple[Array, Array, Array]:
    """Weights, residual lengths and convergence for `rows`, a bounded number at a time.

    Rows and basis may each have any scale. A row that is not finite gets NaN.
    """
    rays, lengths = normalize(basis)

    def fit(chunk: Array) -> tuple[Array, Array, Array]:
        good = jnp.all(jnp.isfinite(chunk), axis=1)
        clean = finite(chunk)
        if sum_to_one:
            weights, converged = jax.vmap(partial(_fit_simplex, basis))(clean)
            missed = norms(clean - dot(weights, basis))
        else:
            directions, sizes = normalize(clean)
            weights, residuals, converged = nnls(rays, directions)
            weights = weights * sizes[:, None] / nonzero(lengths)[None, :]
            missed = norms(residuals) * sizes
        nan = jnp.where(good, 0, jnp.nan).astype(chunk.dtype)
        return weights + nan[:, None], missed + nan, converged & good

    size = tuning().nnls_entries // basis.size
    if sum_to_one or len(rows) <= size:
        return map_chunks(fit, size, rows)
    # A batch takes as many steps as its hardest row, so put rows of like difficulty together.
    inverse = pinv(rays)
    order = jnp.argsort(map_chunks(lambda chunk: count(dot(chunk, inverse) < 0), 16 * size, rows))
    results = map_chunks(lambda numbers: fit(rows[numbers]), size, order)
    return jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a, unique_indices=True), results)


def _fit_simplex(basis: Array, row: Array) -> tuple[Array, Array]:
    """Weights that sum to one, exactly and with no penalty term.

    The problem is to find the point nearest the origin in the hull of basis − row. Lifted to any
    height, the ray through that point is the nearest to the vertical axis.
    """
    offsets = basis - row[None, :]
    distances = norms(offsets)
    height = jnp.maximum(jnp.min(distances), jnp.finfo(row.dtype).tiny ** 0.95)
    rays, lengths = normalize(jnp.pad(offsets, ((0, 0), (0, 1)), constant_values=height))
    axis = (arange(len(row) + 1) == len(row)).astype(row.dtype)
    fit = nnls(rays, axis[None, :], warm=False)
    weights = fit.weights[0] * (height / lengths)
    return weights / nonzero(jnp.sum(weights)), fit.converged[0]


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def attach_derivative(
    weights: Array, products: Array, gram: Array, basis: Array, sum_to_one: bool
) -> Array:
    """`weights`, as the function of `products` = X Bᵀ and `gram` = B Bᵀ that they are.

    On the entries in use, weights @ gram = products, up to a multiplier if they sum to one. The
    derivative is that of this equation. `basis` is B in few coordinates, for solving it.
    """
    return weights


@attach_derivative.defjvp
def _differentiate(
    sum_to_one: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    weights = attach_derivative(*primals, sum_to_one)
    gram, basis = primals[2:]
    used = (weights > 0).astype(weights.dtype)

    def free(change: Array, used: Array) -> Array:
        """The part of `change` that keeps the constraints in force."""
        change = change * used
        if not sum_to_one:
            return change
        mean = jnp.sum(change, -1, keepdims=True) / nonzero(jnp.sum(used, -1, keepdims=True))
        return change - mean * used

    def multiply(change: Array) -> Array:
        return free(dot(free(change, used), gram), used) + (change - free(change, used))

    def solve_row(right: Array, used: Array) -> Array:
        identity = jnp.eye(len(used), dtype=used.dtype)
        keep = free(identity, used[None, :])
        return solve_gram(jnp.concatenate([dot(keep, basis), identity - keep], axis=1), right)

    def solve(_: object, right: Array) -> Array:
        return map_chunks(jax.vmap(solve_row), tuning().nnls_entries // gram.size, right, used)

    right = free(tangents[1] - dot(weights, tangents[2]), used)
    return weights, lax.custom_linear_solve(multiply, right, solve, symmetric=True)
