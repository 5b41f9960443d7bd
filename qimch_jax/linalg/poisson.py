"""Non-negative weights for counts, by Newton's method. Each step is a call of `nnls`.

The loss of a row x with the fit μ = w @ basis is the generalised Kullback–Leibler divergence,
Σ x log(x / μ) − x + μ. Up to a constant, that is the negative log-likelihood of Poisson counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import argmax, dot, epsilon, finite, inner, nonzero
from qimch_jax.runtime.carries import while_loop

# A count of zero has no curvature. It is given this share of what an expected count would have,
# which keeps each step's problem well posed and does not move the optimum.
_LEAST_CURVATURE = 1 / 32
# Shares of Newton's step. The curvature at most quadruples over half, so the last always gains.
_STRIDES = 1, 0.9, 0.5
_SETTLED = 32  # rounding units of a row's misfit that a whole step may still promise
_MAX_STEPS = 64


class _State(NamedTuple):
    weights: Array
    converged: Array
    steps: Array


def fit_counts(
    basis: Array,
    rows: Array,
    seen: Array,
    *,
    allowed: Array | None = None,
    sum_to_one: bool = False,
    steps: int | None = None,
) -> tuple[Array, Array]:
    """For each row, the w ≥ 0 of least divergence, and whether it was reached.

    A column that is zero in all the basis rows allowed is left out, since no weights can change its
    term. A row that is negative or not finite gets NaN, and so do all rows if the basis is.

    Args:
        basis: (k, m).
        rows: (b, m), zero where not seen.
        seen: (b or 1, m), the entries that count.
        allowed: (b or 1, k), the basis rows that each row may use.
        sum_to_one: whether each row's weights must sum to one.
        steps: as in `nnls`.
    """
    sound = _is_count(rows) & jnp.all(_is_count(basis))
    basis, rows = jnp.abs(finite(basis)), jnp.where(sound[:, None], rows, 0)
    start = even_weights(basis, rows, seen, allowed, sum_to_one)
    even = dot(start, basis)
    seen = seen & (even > 0)
    rows = jnp.where(seen, rows, 0)
    total = jnp.sum(rows + jnp.where(seen, even, 0), axis=1) / 2
    tolerance = _SETTLED * epsilon(rows)
    # `nnls` sees the columns at one size, so that a rare one does not need an extreme scale.
    units = nonzero(dot(1 / nonzero(jnp.sum(basis, axis=1)), basis))[None, :]

    def step(state: _State) -> _State:
        fitted = jnp.where(seen, dot(state.weights, basis), 0)
        slopes, scales = slope_and_scale(rows, fitted)
        scales = jnp.maximum(scales, jnp.sqrt(_LEAST_CURVATURE / nonzero(fitted + even)))
        slopes = jnp.where(seen, slopes, 0)
        best, _, reached = nnls(
            basis / units,
            (fitted + slopes / scales * (1 / scales)) / units,
            scales=jnp.where(seen, scales * units, 0),
            allowed=allowed,
            start=state.weights,
            sum_to_one=sum_to_one,
            effort=Effort(steps),
        )
        move = jnp.where(seen, dot(best, basis), 0) - fitted
        strides = jnp.asarray(_STRIDES, rows.dtype)
        moves = strides[:, None, None] * move[None]
        growth = jnp.where(rows[None] > 0, moves / fitted[None], 0)
        gains = jnp.sum(rows[None] * jnp.log1p(growth) - moves, axis=2)
        misfit = jnp.sum(jnp.abs(rows - fitted), axis=1)
        settled = jnp.sum(slopes * move, axis=1) <= tolerance * (misfit + tolerance * total)
        # Only a whole step leaves exact zeros. At the end, its gain is lost in rounding.
        whole = settled & jnp.isfinite(gains[0])
        stride = jnp.where(whole, 1, strides[argmax(gains, axis=0)])[:, None]
        weights = (1 - stride) * state.weights + stride * best
        if not sum_to_one:  # a multiplicative update: rare components are lost in Newton's rounding
            ratios = slope_and_scale(rows, dot(weights, basis))[0] + 1
            weights *= inner(ratios, basis) / nonzero(inner(seen.astype(rows.dtype), basis))
        moves_on = ~state.converged & jnp.isfinite(jnp.sum(weights, axis=1))
        return _State(
            jnp.where(moves_on[:, None], weights, state.weights),
            state.converged | (moves_on & settled & reached),
            state.steps + 1,
        )

    end = while_loop(
        lambda state: ~jnp.all(state.converged) & (state.steps < _MAX_STEPS),
        step,
        _State(start, ~sound | (total == 0), jnp.int32(0)),
    )
    return jnp.where(sound[:, None], end.weights, jnp.nan), end.converged & sound


def even_weights(
    basis: Array, rows: Array, seen: Array, allowed: Array | None, sum_to_one: bool
) -> Array:
    """Weights that give each basis row an equal share: of one, or else of the row's total."""
    masses = inner(seen.astype(basis.dtype), basis)
    used = (masses > 0) | sum_to_one
    shares = (used if allowed is None else used & allowed).astype(basis.dtype)
    shares /= nonzero(jnp.sum(shares, axis=1, keepdims=True))
    if sum_to_one:
        return jnp.broadcast_to(shares, (len(rows), len(basis)))
    totals = jnp.sum(jnp.where(dot(shares, basis) > 0, rows, 0), axis=1, keepdims=True)
    return shares / nonzero(masses) * totals


def slope_and_scale(counts: Array, fitted: Array) -> tuple[Array, Array]:
    """How fast each entry's divergence falls with its fit, and the root of its curvature."""
    ratios = jnp.where(fitted > 0, counts / nonzero(fitted), 0)
    return ratios - 1, jnp.where(fitted > 0, jnp.sqrt(counts) / nonzero(fitted), 0)


def _is_count(rows: Array) -> Array:
    return jnp.all(jnp.isfinite(rows) & (rows >= 0), axis=1)
