"""Non-negative least squares by block principal pivoting (Júdice and Pires; Kim and Park).

Each round solves the normal equations for the weights that are free, and then moves every weight
that breaks a condition of optimality into or out of that set. A few rounds settle most targets.
Targets lie along the last axis, so that every step is an elementwise operation on long rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.observed import apply
from qimch_jax.linalg.products import arange, dot, einsum, epsilon, inner, nonzero, squares
from qimch_jax.loops import count_to, iterate

MAX_ROWS = 32
"""The largest basis for which this pays. A round takes time in k³, an active-set step in k²."""

# The Gram matrix's least eigenvalue must be this many rounding units of its largest, so that
# each round gains two digits.
_RESOLVED = 100
# This ends the rare cycles. Exact rows with many zero weights take longest, since rounding turns
# half of those negative in each round.
_MAX_ROUNDS = 16


class _State(NamedTuple):
    weights: Array  # (k, targets)
    free: Array  # (k, targets)
    calm: Array  # (targets,), rounds for which `free` has stood
    rounds: Array


class Metrics(NamedTuple):
    """For each target, the quadratic form in which its residual is measured."""

    matrices: Array  # (d, d, targets), with no eigenvalue above 1
    conditions: Array  # (targets,), bounds on their condition numbers


def pivot(basis: Array, targets: Array, metrics: Metrics | None = None) -> tuple[Array, Array]:
    """Minimise ‖target − w @ basis‖ over w ≥ 0 for each target.

    Args:
        basis: (k, d), rows of length about 1, or zero.
        targets: (targets, d), rows of length at most about 1.
        metrics: by default, Euclid's.

    Returns:
        The weights, (targets, k), and whether each target's are optimal. None are, if the basis
        is ill-conditioned.
    """
    present = squares(basis) > 0
    absent = jnp.diag((~present).astype(basis.dtype))
    gram = inner(basis, basis) + absent
    values, vectors = eigh(gram)
    least = values[0] if metrics is None else values[0] / metrics.conditions
    resolved = least > _RESOLVED * epsilon(basis) * values[-1]
    duals = dot(inner(vectors / nonzero(values)[None, :], vectors), basis)
    used = jnp.max(jnp.where(present, arange(len(basis)) + 1, 0))
    columns, grams = targets.T, gram[:, :, None]
    if metrics is not None:
        grams = einsum("kd,dlb->klb", basis, einsum("le,deb->dlb", basis, metrics.matrices))
        grams += absent[:, :, None]

    def step(state: _State) -> _State:
        # From the residual, so that a round also undoes the rounding of the one before.
        weights = jnp.where(state.free, state.weights, 0)
        residuals = columns - einsum("kd,kb->db", basis, weights)
        slopes = dot(basis, residuals if metrics is None else apply(metrics.matrices, residuals))
        solved, heights = _eliminate(grams, slopes, state.free, used)
        weights = jnp.where(state.free, weights + solved, 0)
        enters = (solved > 0) & (solved**2 > (4 * epsilon(basis)) ** 2 * heights)
        moves = jnp.where(state.free, weights < 0, enters) & (state.calm < 2)[None, :]
        calm = jnp.where(jnp.any(moves, axis=0), 0, state.calm + 1)
        return _State(weights, state.free ^ moves, calm, state.rounds + 1)

    weights = dot(duals, columns)
    free = (weights >= 0) & present[:, None]
    calm = jnp.all(weights >= 0, axis=0).astype(jnp.int32)
    state = iterate(
        lambda state: jnp.any(resolved & (state.calm < 2)) & (state.rounds < _MAX_ROUNDS),
        step,
        _State(weights, free, calm, jnp.int32(0)),
    )
    return jnp.maximum(state.weights, 0).T, resolved & (state.calm >= 2)


def _eliminate(grams: Array, slopes: Array, free: Array, used: Array) -> tuple[Array, Array]:
    """Gauss–Jordan steps on each target's free rows, which are among the first `used`.

    For a free row this gives the change in its weight. For any other it gives its slope after
    that change, and its squared distance from the span of the free rows.
    """
    k, targets = slopes.shape

    # The pivot's row and column are carried apart, or XLA would copy the tableau in every step.
    def with_pivot(j: Array | int, tableau: Array) -> tuple[Array, Array, Array]:
        row = tableau[j] * jnp.where(free[j], 1 / tableau[j, j], 0)[None, :]
        return tableau, row, tableau[:, j] - (arange(k) == j).astype(grams.dtype)[:, None]

    def step(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tableau, row, column = state
        return with_pivot(jnp.minimum(j + 1, k - 1), tableau - column[:, None, :] * row[None, :, :])

    grams = jnp.broadcast_to(grams, (k, k, targets))
    tableau = jnp.concatenate([grams, slopes[:, None, :]], axis=1)
    tableau = count_to(used, k, step, with_pivot(0, tableau))[0]
    return tableau[:, k], tableau[arange(k), arange(k)]
