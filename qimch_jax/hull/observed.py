"""What an answer for a completed matrix may claim of the entries that were observed."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from qimch_jax.clean.complete import Evidence
from qimch_jax.clean.observed import fit_block, fit_observed
from qimch_jax.hull.solution import Solution, Status
from qimch_jax.linalg.products import epsilon, finite, nonzero, norms
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import detached, fetched, when
from qimch_jax.runtime.staging import stage

_ROUNDING = 32  # units of a row's length that the tolerance of a convex hull must still cover


def recheck(
    X: Matrix,
    completed: Matrix,
    Y: Matrix | None,
    solution: Solution,
    evidence: Evidence,
    scale: Array,
    tolerance: float,
    convex: bool,
) -> Solution:
    """`solution`, with the status and the residual of X's observed entries.

    A certificate for the `completed` rows holds for their observed entries too, so only the rows
    that had too few entries to complete remain to be checked. Without a certificate the residual is
    measured again, since filled entries have no noise and make it too small.
    """
    X, completed, Y = detached((X, completed, Y))
    assert X.mask is not None and completed.mask is not None
    aside, status = X.mask & ~completed.mask, fetched(solution.status)
    anchors = _take_anchors(Y or completed, solution.anchors, convex)

    def check(solution: Solution) -> Solution:
        fit = fit_observed(X.masked(aside), anchors, scale, convex)
        allowed = tolerance * fit.lengths
        if convex:
            radius = jnp.max(norms((anchors - anchors[:1]) * scale[None, :])) / 2
            allowed = tolerance * radius + _ROUNDING * epsilon(anchors) * fit.lengths
        outside = X.split.any(fit.distances > allowed)
        return replace(solution, status=jnp.where(outside, Status.APPROXIMATE.value, status))

    def measure(solution: Solution) -> Solution:
        rows, seen = X.observe(evidence.sample)
        return agree(_with_residual(solution, rows, seen, anchors, evidence, convex))

    of_all = (status == Status.CERTIFIED.value) | (status == Status.EMPTY.value)
    solution = when(of_all & fetched(X.split.any(aside)), check, solution)
    return when(is_inexact(solution.status), measure, solution)


def fit_to_anchors(X: Matrix, Y: Matrix, anchors: Array, convex: bool) -> tuple[Array, Array]:
    """The weights that fit X's observed entries by these rows of Y, and those rows."""
    X, Y = detached((X, Y))
    rows = _take_anchors(Y, anchors, convex)
    return finite(fit_observed(X, rows, jnp.ones_like(rows[0]), convex).weights), rows


def _take_anchors(Y: Matrix, anchors: Array, convex: bool) -> Array:
    """In a convex hull a zero row would be the origin, so an empty slot repeats the first."""
    return Y.take(jnp.where(anchors >= 0, anchors, anchors[0]) if convex else anchors)


def is_inexact(status: Array) -> Array:
    """Whether there are anchors, but no certificate."""
    status = fetched(status)
    return (status == Status.APPROXIMATE.value) | (status == Status.NOT_CONVERGED.value)


@stage("convex", heavy=True)
def _with_residual(
    solution: Solution, rows: Array, seen: Array, anchors: Array, evidence: Evidence, convex: bool
) -> Solution:
    fit = fit_block(rows, seen, anchors, jnp.ones_like(anchors[0]), convex)
    missed, total = (norms(a * jnp.sqrt(evidence.stands_for)) for a in (fit.distances, fit.lengths))
    status = jnp.where(evidence.converged, solution.status, Status.NOT_CONVERGED.value)
    return replace(solution, residual=missed / nonzero(total), status=status)
