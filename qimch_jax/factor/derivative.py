"""The derivative of optimal weights, from the equations that they satisfy.

On the weights in use, the loss has no slope, up to a multiplier if they sum to one. A change of the
data or the basis moves the weights so that this stays true.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import arange, dot, finite, inner, nonzero, normalize, peak
from qimch_jax.linalg.subspace import frame_of, solve_gram
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.loops import map_chunks

Entrywise = Callable[[Array, Array], tuple[Array, Array]]
"""From entries and their fit: how fast a loss falls with the fit, and its curvature's root."""

# Backward, each block adds a whole matrix to the gradient for X. So a dense X has few of them.
_MOST_BLOCKS = 32


def with_derivative(
    weights: Array,
    matrix: Matrix,
    basis: Array,
    units: Array,
    loss: Entrywise | None,
    sum_to_one: bool,
    most: int,
) -> Array:
    """Optimal `weights`, unchanged, as a function of `matrix` and `basis`.

    Args:
        weights: (rows, k), of which at most `most` in a row are not zero.
        matrix: this shard's rows.
        basis: (k, m).
        units: (m,), factors for the columns of both.
        loss: None for least squares.
        sum_to_one: whether the weights were constrained to.
        most: bounds the size of each row's linear system.
    """
    basis = basis * units[None, :]
    lengths = normalize(finite(lax.stop_gradient(basis)))[1]
    divisors = jnp.full_like(lengths, peak(lengths)) if sum_to_one else nonzero(lengths)
    rays, plain = basis / divisors[:, None], weights * divisors[None, :]
    fixed, used = finite(lax.stop_gradient(rays)), (weights > 0).astype(weights.dtype)
    solve_rows = partial(_solve_rows, sum_to_one, min(most, basis.shape[1] + sum_to_one))

    if loss is None and not matrix.has_gaps:
        products = matrix.cleared().project(rays * units[None, :])

        def slopes(weights: Array) -> Array:
            return products - dot(weights, inner(rays, rays))

        def solve(right: Array) -> Array:
            return solve_rows(inner(fixed, frame_of(normalize(fixed)[0])), right, used, None)
    else:
        entrywise = loss or _squared_error

        def terms(rays: Array, block: Array, seen: Array, weights: Array) -> list[Array]:
            pair = entrywise(block * units[None, :], dot(weights, rays))
            return [jnp.where(seen, term, 0) for term in pair]

        def slopes(weights: Array) -> Array:
            return _in_blocks(matrix, lambda *a: inner(terms(rays, *a)[0], rays), weights)

        def solve_block(block: Array, seen: Array, weights: Array, right: Array) -> Array:
            used = (weights > 0).astype(weights.dtype)
            return solve_rows(fixed, right, used, terms(fixed, block, seen, weights)[1])

        def solve(right: Array) -> Array:
            return _in_blocks(lax.stop_gradient(matrix), solve_block, plain, right)

    def equations(weights: Array) -> Array:
        """Zero at the optimum. Its derivative by the weights is symmetric and positive definite."""
        move = weights - plain
        allowed = _free(move, used, sum_to_one)
        return move - allowed - _free(slopes(plain + allowed), used, sum_to_one)

    def invert(multiply: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(multiply, right, lambda _, a: solve(a), symmetric=True)

    root = lax.custom_root(equations, plain, lambda _, start: start, invert)
    return _graft(weights, root / divisors[None, :])


@jax.custom_jvp
def _graft(value: Array, twin: Array) -> Array:
    """`value`, with the derivative of its `twin`, which is computed only for that."""
    return value


_graft.defjvp(lambda primals, tangents: (_graft(*primals), tangents[1]))


def _squared_error(entries: Array, fitted: Array) -> tuple[Array, Array]:
    return entries - fitted, jnp.ones_like(fitted)


def _free(change: Array, used: Array, sum_to_one: bool) -> Array:
    """The part of `change` that keeps the constraints in force."""
    change = change * used
    if not sum_to_one:
        return change
    mean = jnp.sum(change, -1, keepdims=True) / nonzero(jnp.sum(used, -1, keepdims=True))
    return change - mean * used


def _solve_rows(
    sum_to_one: bool, slots: int, rays: Array, right: Array, used: Array, scales: Array | None
) -> Array:
    """For each row, the system of the Gram matrix of its `used` rays, which fit in the `slots`."""
    slots = min(slots, len(rays))
    identity = jnp.eye(slots, dtype=rays.dtype)

    def solve(right: Array, used: Array, scales: Array | None) -> Array:
        used, chosen = lax.top_k(used, slots)
        own = rays[chosen] if scales is None else rays[chosen] * scales[None, :]
        keep = _free(identity, used[None, :], sum_to_one)
        unit = peak(own.ravel()) if scales is not None else 1
        system = jnp.concatenate([dot(keep, own) / unit, identity - keep], axis=1)
        inside = dot(keep, right[chosen])
        solved = dot(keep, solve_gram(system, inside / unit)) / unit
        return right.at[chosen].set(right[chosen] - inside + solved)

    size = tuning().chunk_entries // (8 * slots * rays.shape[1])
    return map_chunks(jax.vmap(solve), size, right, used, scales)


def _in_blocks(matrix: Matrix, function: Callable[..., Array], *per_row: Array) -> Array:
    """`function(block, seen, *its rows of per_row)`. A gradient reads each block again."""
    rows, size = matrix.local_rows, tuning().chunk_entries // matrix.shape[1]

    @jax.checkpoint
    def apply(numbers: Array, *parts: Array) -> Any:
        return function(*matrix.observe_block(numbers[0], len(numbers)), *parts)

    if not matrix.is_sparse:  # whose blocks are far larger than it is
        size = max(size, -(-rows // _MOST_BLOCKS))
    return map_chunks(apply, size, arange(rows), *per_row)
