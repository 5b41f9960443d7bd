"""Batched non-negative least squares, for any basis.

The method is the active-set method of Lawson and Hanson. Each target keeps the dual basis
(pseudo-inverse) of the rows that it uses, and a row enters or leaves by a rank-one update of it.
So a step is a few batched products with no factorisation, and errors grow with the condition
number of the basis, not with its square as they would through the Gram matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.decompositions import svd
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    einsum,
    epsilon,
    inner,
    nonzero,
    squares,
)
from qimch_jax.loops import iterate

# A row nearer than this many rounding units to the span of those in use may not join them.
_DEPENDENT = 32
# The residual may lean this many rounding units toward a row in use before the duals are rebuilt.
_DRIFT = 256


class Fit(NamedTuple):
    """The solutions for a batch of targets."""

    weights: Array  # (targets, k)
    residuals: Array  # (targets, d): target - weights @ basis
    converged: Array  # (targets,)


class _State(NamedTuple):
    weights: Array
    duals: Array  # (targets, k, d), zero for rows not in use
    used: Array
    tried: Array  # rows that have entered since the residual last fell; bars cycles
    lowest: Array
    worn: Array  # whether a row has left since the duals were built
    done: Array
    steps: Array


def nnls(
    basis: Array,
    targets: Array,
    *,
    allowed: Array | None = None,
    enough: float = 0.0,
    max_steps: int | None = None,
    warm: bool = True,
) -> Fit:
    """Minimise ‖target − w @ basis‖ over w ≥ 0 for each target.

    Args:
        basis: (k, d), rows of length about 1, or zero. They may be dependent.
        targets: (targets, d), rows of length at most about 1.
        allowed: (targets, k), the rows that each target may use.
        enough: a residual at which a target stops short of its optimum.
        max_steps: a limit on the number of rows that enter or leave.
        warm: whether to begin with an SVD of the basis, which pays if there are many targets.
    """
    k, d = basis.shape
    eps = epsilon(basis)
    limit = 2 * (min(k, d) + 8) ** 2 if max_steps is None else max_steps
    permitted = jnp.ones((len(targets), k), bool) if allowed is None else allowed
    slots = arange(k)[None, :]

    def split(duals: Array, vectors: Array) -> tuple[Array, Array]:
        """Coordinates in the rows in use, and the rest.

        The second round undoes rounding. It goes through the normal equations, so that the rest
        ends up orthogonal to the rows themselves and not just to their computed duals.
        """
        first = einsum("bkd,bd->bk", duals, vectors)
        rest = vectors - dot(first, basis)
        inside = einsum("bkd,bk->bd", duals, inner(rest, basis))
        second = einsum("bkd,bd->bk", duals, inside)
        return first + second, rest - dot(second, basis)

    def step(state: _State) -> _State:
        weights, duals, used = state.weights, state.duals, state.used
        move, residual = split(duals, targets - dot(weights, basis))

        size = jnp.sqrt(squares(residual))
        slope = inner(residual, basis)

        # Taking out a long dual leaves its rounding errors in the short ones. Once they show, the
        # duals are dropped, and the rows that have weight come back one by one before any move.
        error = jnp.max(jnp.where(used, jnp.abs(slope), 0), axis=1)
        drifted = state.worn & (error > _DRIFT * eps * size + eps)
        waiting = (weights > 0) & ~used
        rebuilds = jnp.any(waiting, axis=1) | drifted
        move = jnp.where(rebuilds[:, None], 0, move)

        # Go toward the least-squares solution until a weight reaches zero.
        negative = used & (weights + move < 0)
        room = jnp.where(negative, (weights + eps**2) / nonzero(eps**2 - move), jnp.inf)
        leaves = jnp.any(negative, axis=1)
        reach = jnp.minimum(jnp.min(room, axis=1, keepdims=True), 1)

        # If none does, offer a place to the row along which the residual falls fastest.
        settled = ~leaves & ~rebuilds
        fell = settled & (size < state.lowest * (1 - 4 * eps))
        tried = state.tried & ~fell[:, None]
        slope = jnp.where(permitted & ~used & ~tried, slope, 0)
        offers = settled & (jnp.max(slope, axis=1) > 4 * eps * size) & (size > enough + eps)

        claim = jnp.where(rebuilds[:, None], waiting.astype(slope.dtype), slope)
        pivot = argmax(jnp.where(leaves[:, None], -room, claim))
        chosen = slots == pivot[:, None]
        dual = jnp.take_along_axis(duals, pivot[:, None, None], axis=1, mode="clip")[:, 0]
        coordinates, rest = split(duals, jnp.where(leaves[:, None], dual, basis[pivot]))
        new = jnp.where(leaves[:, None], dual, rest)
        length = squares(new)
        rounding = (_DEPENDENT * eps) ** 2 * (1 + squares(coordinates))
        enters = (rebuilds | offers) & (length > rounding)
        gain = jnp.where(leaves | enters, 1 / nonzero(length), 0)

        # Worn duals can admit a dependent row. When they are rebuilt, it does not come back.
        gone = chosen & (leaves[:, None] | (waiting & ~(enters | drifted)[:, None]))
        cleared = gone | drifted[:, None]
        came = chosen & enters[:, None]
        factor = jnp.where(came, -1, coordinates) * gain[:, None]
        return _State(
            weights=jnp.where(gone, 0, jnp.maximum(weights + reach * move, 0)),
            duals=jnp.where(cleared[:, :, None], 0, duals - factor[:, :, None] * new[:, None, :]),
            used=(used | came) & ~cleared,
            tried=tried | (chosen & offers[:, None]),
            lowest=jnp.where(fell, size, state.lowest),
            worn=(state.worn | leaves) & ~drifted,
            done=settled & ~offers,
            steps=state.steps + 1,
        )

    state = iterate(
        lambda state: ~jnp.all(state.done) & (state.steps < limit),
        step,
        _start(basis, targets, permitted, warm),
    )
    return Fit(state.weights, targets - dot(state.weights, basis), state.done)


def _start(basis: Array, targets: Array, permitted: Array, warm: bool) -> _State:
    """Start from all rows if they are safely independent, and otherwise from none.

    A target inside a simplicial cone then needs one step.
    """
    k, d = basis.shape
    used = jnp.zeros(permitted.shape, bool)
    duals = jnp.zeros((k, d), basis.dtype)
    if warm and k <= 2 * d:  # beyond that, even with empty slots, rows are hardly independent
        left, values, right = svd(basis)
        safe = values > epsilon(basis) ** 0.5
        present = squares(basis) > 0
        duals = dot(left * jnp.where(safe, 1 / nonzero(values), 0)[None, :], right)
        whole = (count(safe) == count(present)) & jnp.all(permitted | ~present[None, :], axis=1)
        used = whole[:, None] & present[None, :]
    return _State(
        weights=jnp.where(used, jnp.maximum(inner(targets, duals), 0), 0),
        duals=jnp.where(used[:, :, None], duals[None], 0),
        used=used,
        tried=jnp.zeros_like(used),
        lowest=jnp.full(len(targets), jnp.inf, basis.dtype),
        worn=jnp.zeros(len(targets), bool),
        done=jnp.zeros(len(targets), bool),
        steps=jnp.int32(0),
    )
