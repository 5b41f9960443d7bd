"""What an answer for a completed matrix may claim of the entries that were observed."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.clean.complete import Evidence
from qimch_jax.clean.observed import ObservedFit, fit_block, fit_observed
from qimch_jax.hull.solution import Solution, Status
from qimch_jax.linalg.products import epsilon, finite, nonzero, norms
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import detached, fetched, when
from qimch_jax.runtime.staging import stage

_ROUNDING = 32  # units of a row's length that the tolerance of a convex hull must still cover


class _Claim(NamedTuple):
    X: Matrix
    anchors: Array  # (slots, m), completed
    scale: Array  # of the columns, in which the anchors were certified
    tolerance: float
    convex: bool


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
    numbers, aside, unchecked = _plan(solution, X.mask, completed.mask, convex, X.split)
    claim = _Claim(X, (completed if Y is None else Y).take(numbers), scale, tolerance, convex)
    solution = when(unchecked, partial(_check, claim, aside), solution)
    return when(is_inexact(solution.status), partial(_measure, claim, evidence), solution)


def fit_to_anchors(X: Matrix, Y: Matrix, anchors: Array, convex: bool) -> tuple[Array, Array]:
    """The weights that fit X's observed entries by these rows of Y, and those rows."""
    X, Y = detached((X, Y))
    rows = Y.take(_without_blanks(anchors) if convex else anchors)
    return finite(fit_observed(X, rows, jnp.ones_like(rows[0]), convex).weights), rows


def _without_blanks(anchors: Array) -> Array:
    """In a convex hull, a zero row would be the origin."""
    return jnp.where(anchors >= 0, anchors, anchors[0])


@stage("convex", "split")
def _plan(
    solution: Solution, observed: Array, determined: Array, convex: bool, split: Split
) -> tuple[Array, Array, Array]:
    """The anchors, the rows that were set aside, and whether the status speaks of any of those."""
    anchors, aside = solution.anchors, observed & ~determined
    anchors = _without_blanks(anchors) if convex else anchors
    of_all = (solution.status == Status.CERTIFIED.value) | (solution.status == Status.EMPTY.value)
    return anchors, aside, of_all & split.any(aside)


def _check(claim: _Claim, aside: Array, solution: Solution) -> Solution:
    X, anchors, scale, tolerance, convex = claim
    fit = fit_observed(X.masked(aside), anchors, scale, convex)
    return _judge(solution, fit, anchors, scale, tolerance, convex, X.split)


@stage("tolerance", "convex", "split")
def _judge(
    solution: Solution,
    fit: ObservedFit,
    anchors: Array,
    scale: Array,
    tolerance: float,
    convex: bool,
    split: Split,
) -> Solution:
    allowed = tolerance * fit.lengths
    if convex:
        radius = jnp.max(norms((anchors - anchors[:1]) * scale[None, :])) / 2
        allowed = tolerance * radius + _ROUNDING * epsilon(anchors) * fit.lengths
    outside = split.any(fit.distances > allowed)
    status = jnp.where(outside, Status.APPROXIMATE.value, solution.status)
    return dataclasses.replace(solution, status=status)


def is_inexact(status: Array) -> Array:
    """Whether there are anchors, but no certificate."""
    status = fetched(status)
    return (status == Status.APPROXIMATE.value) | (status == Status.NOT_CONVERGED.value)


def _measure(claim: _Claim, evidence: Evidence, solution: Solution) -> Solution:
    rows, seen = claim.X.observe(evidence.sample)
    return agree(_with_residual(solution, rows, seen, claim.anchors, evidence, claim.convex))


@stage("convex", heavy=True)
def _with_residual(
    solution: Solution, rows: Array, seen: Array, anchors: Array, evidence: Evidence, convex: bool
) -> Solution:
    fit = fit_block(rows, seen, anchors, jnp.ones_like(anchors[0]), convex)
    missed, total = (norms(a * jnp.sqrt(evidence.stands_for)) for a in (fit.distances, fit.lengths))
    status = jnp.where(evidence.converged, solution.status, Status.NOT_CONVERGED.value)
    return dataclasses.replace(solution, residual=missed / nonzero(total), status=status)
