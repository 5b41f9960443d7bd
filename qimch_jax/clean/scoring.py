"""One step of Fisher scoring for probabilistic PCA with unobserved entries.

Expectation-maximisation holds the rows' coefficients fixed while it fits the loadings. Where gaps
come in long runs, it then needs hundreds of steps. This step lets the coefficients follow the
loadings, as variable projection does. Conjugate gradients solve for it, with the step of
expectation-maximisation as the preconditioner, so scattered gaps need one or two iterations.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.observed import LEAST_RIDGE, apply, grams, invert, sum_by_column
from qimch_jax.linalg.products import count, dot, epsilon, finite, inner, median, nonzero, squares
from qimch_jax.linalg.subspace import reject
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import ZERO

_REDUCTION, _MAX_ITERATIONS = 0.1, 10  # of the gradient; the next step mends the rest
_DAMPING = 1e-3  # rounding could make the curvature negative where the likelihood is flat
_LEAST_INFORMED = 1e-3  # of the rows: a divisor for a direction that none of them observes
# A row is left out if the least ridge shrinks a coefficient by this share, which leaves a residual
# that is not noise; unless its posterior variance is within this factor of the median row's.
_RESOLVED, _USUAL = 1e-3, 30


class Score(NamedTuple):
    loadings: Array  # (r, m): the rows' second moment is loadings.T @ loadings, plus noise
    missed: Array  # (m,), each column's sum of squared residuals
    free: Array  # (m,), their degrees of freedom
    leverage: Array  # (m,), the mean share of an entry in its own fitted value; below 1
    change: Array  # the mean square by which the step moves a row's fit off the span
    iterations: Array


class _Posterior(NamedTuple):
    """Of each row's coefficients. All is zero for a row that is left out."""

    means: Array  # (r, s)
    covariances: Array  # (r, r, s)
    seen: Array  # (s, m)
    residual: Array  # (s, m)
    rows: Array  # how many are not left out


def score(values: Array, seen: Array, basis: Array, variances: Array) -> Score:
    """A better model of rows whose noise has variance 1.

    Args:
        values: (s, m), zero where not seen.
        seen: (s, m), of 0 and 1.
        basis: (r, m), orthonormal.
        variances: (r,), of the rows' coefficients in it.
    """
    c, covariances, seen, residual, rows = _posterior(values, seen, basis, variances)
    ridge, identity = LEAST_RIDGE * epsilon(c), jnp.eye(len(c), dtype=c.dtype)

    # From here on, each coefficient is in units in which its squares sum to 1 in expectation.
    unsure = jnp.sum(covariances, axis=2)
    units = jnp.sqrt(nonzero(squares(c) + jnp.diagonal(unsure)))
    c, loadings = c / units[:, None], basis * units[:, None]
    spread = sum_by_column(covariances, seen) / jnp.outer(units, units)[:, :, None]
    moments = grams(c, seen.T) + spread + ridge * identity[:, :, None]

    def follow(step: Array) -> tuple[Array, Array]:
        """How a `step` of the loadings moves the fit, and the coefficients that take that back."""
        moved = seen * dot(c.T, step)
        return moved, _coefficients(covariances, basis, moved)

    def curvature(step: Array) -> Array:
        taken_back = seen * dot(follow(step)[1].T, basis)
        return (1 + _DAMPING) * apply(moments, step) - dot(c, taken_back)

    pull = apply(spread, loadings)
    precondition = partial(apply, invert(moments, len(c)))
    step, iterations = _conjugate_gradients(curvature, precondition, dot(c, residual) - pull)
    moved, back = follow(step)
    residual -= moved - seen * dot(back.T, basis)
    c -= back / units[:, None]

    deviations = jnp.sqrt(variances)
    informed = rows * identity - unsure / jnp.outer(deviations, deviations)
    in_column = dot(jnp.ones_like(c[0]), seen)
    leverage = jnp.clip(jnp.sum(loadings * pull, axis=0) / nonzero(in_column), 0, 1 - ridge)
    return Score(
        loadings=dot(_second_moment(c, informed, units / deviations, rows), loadings + step),
        missed=dot(jnp.ones_like(c[0]), residual * residual),
        free=jnp.maximum(in_column - jnp.sum(c * c), in_column / 10) * (1 - leverage),
        leverage=leverage,
        change=jnp.sum(jnp.where(variances > 1, squares(reject(step, basis)), 0)) / rows,
        iterations=iterations,
    )


def _posterior(values: Array, seen: Array, basis: Array, variances: Array) -> _Posterior:
    ridge = LEAST_RIDGE * epsilon(values)
    prior = jnp.diag(jnp.maximum(1 / variances, ridge))
    covariances = invert(grams(basis, seen) + prior[:, :, None], len(basis))
    total = jnp.where(jnp.sum(seen, axis=1) > 0, jnp.trace(covariances), 0)
    kept = (total > 0) & (total <= jnp.maximum(_RESOLVED / ridge, _USUAL * median(total)))
    covariances = jnp.where(kept[None, None, :], covariances, 0)
    values, seen = (jnp.where(kept[:, None], a, 0) for a in (values, seen))

    # The second solve removes the rounding of the first.
    c = _coefficients(covariances, basis, values)
    slopes = inner(values - seen * dot(c.T, basis), basis).T - c / variances[:, None]
    c += apply(covariances, slopes)
    rows = nonzero(count(kept).astype(c.dtype))
    return _Posterior(c, covariances, seen, values - seen * dot(c.T, basis), rows)


def _coefficients(covariances: Array, basis: Array, rows: Array) -> Array:
    return apply(covariances, inner(rows, basis).T)


def _second_moment(c: Array, informed: Array, to_prior: Array, rows: Array) -> Array:
    """A square root of the coefficients' second moment, by MacKay's update.

    It divides their sum of squares by how many rows' worth of each is `informed` by the data, and
    so removes an idle direction at once. `informed` is in the prior's units, which are `to_prior`
    times those of `c`.
    """
    values, vectors = eigh(finite(inner(c, c)))
    root = vectors.T * jnp.sqrt(jnp.maximum(values, 0))[:, None]
    values, vectors = eigh(finite(informed))
    divisor = inner(
        vectors / jnp.sqrt(jnp.maximum(values, _LEAST_INFORMED * rows))[None, :], vectors
    )
    return dot(root * to_prior[None, :], divisor) / to_prior[None, :]


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array  # of the residual, squared, under the preconditioner
    number: Array


def _conjugate_gradients(
    operator: Callable[[Array], Array], precondition: Callable[[Array], Array], right: Array
) -> tuple[Array, Array]:
    """A rough solution, and its number of iterations, which JAX's own solver does not report."""

    def step(last: _Iterate) -> _Iterate:
        image = operator(last.direction)
        curvature = jnp.sum(last.direction * image)
        length = jnp.where(curvature > 0, last.size / curvature, 0)
        residual = last.residual - length * image
        better = precondition(residual)
        size = jnp.where(curvature > 0, jnp.sum(residual * better), 0)
        direction = better + size / last.size * last.direction
        solution = last.solution + length * last.direction
        return _Iterate(solution, residual, direction, size, last.number + 1)

    first = precondition(right)
    start = _Iterate(jnp.zeros_like(right), right, first, jnp.sum(right * first), ZERO)
    enough = _REDUCTION**2 * start.size
    found = while_loop(lambda s: (s.size > enough) & (s.number < _MAX_ITERATIONS), step, start)
    return found.solution, found.number
