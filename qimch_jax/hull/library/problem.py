"""A small stand-in for X and Y, and the cost of a set of anchors in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.products import dot, finite, inner, nonzero, normalize, peak, squares
from qimch_jax.linalg.sketch import Sketch, row_weights
from qimch_jax.linalg.subspace import orthonormalize, reject

# Noise puts rows outside the true cone. Counting that would favour wider cones that are wrong, so
# this many standard deviations are forgiven.
_FORGIVEN = 3.0


class Problem(NamedTuple):
    """Everything is in one frame of at most a few hundred coordinates."""

    candidates: Array  # rows of Y, of unit length or zero
    factor: Array  # has the second moments of X; the anchors must span it
    targets: Array  # rows of X, which the anchors must cover
    margin: Array  # the distance from the cone that costs a target nothing


class Score(NamedTuple):
    loss: Array
    covered: Array  # whether every target is in the cone
    weights: Array  # (targets, slots)
    residuals: Array  # (targets, frame)


@jax.jit
def pose(candidates: Array, rows: Array, basis: Array, sketch: Sketch) -> tuple[Problem, Problem]:
    """The problem with X's noise removed, and the one whose loss is the plain squared residual.

    `rows` are rows of X, and `basis` is the sketch's, in the frame and in the sketch's unit.
    """
    candidates = normalize(finite(candidates))[0]
    basis = normalize(basis)[0]
    directions, lengths = normalize(finite(rows))
    deviation = sketch.noise * sketch.spread[-1] / nonzero(sketch.typical)
    strengths = jnp.sqrt(jnp.maximum(normalize(sketch.spread)[0] ** 2 - deviation**2, 0))

    weights = row_weights(lengths, sketch.typical, sketch.noisy)
    clean = jnp.where(sketch.noisy, dot(inner(directions, basis), basis), directions)
    # With noise, the targets together weigh as much as the factor. Without, each one does.
    share = jnp.where(sketch.noisy, len(rows) ** -0.5, 1).astype(rows.dtype)
    targets = clean * (weights * share)[:, None]
    denoised = Problem(
        candidates, basis * strengths[:, None], targets, _FORGIVEN * deviation * share
    )

    plain = directions * (lengths / peak(lengths))[:, None]
    return denoised, Problem(candidates, plain, plain, jnp.zeros_like(deviation))


def rows_of(problem: Problem, picks: Array) -> Array:
    """The picked candidates, with zero for -1."""
    return jnp.where(picks[:, None] >= 0, problem.candidates[picks], 0)


@jax.jit
def score(problem: Problem, picks: Array, tolerance: float) -> Score:
    """How well the picked candidates hold the problem's X."""
    rays = rows_of(problem, picks)
    basis = orthonormalize(rays, rounds=3)
    directions, lengths = normalize(problem.targets)
    fit = nnls(inner(rays, basis), inner(directions, basis))
    outside = jnp.maximum(lengths * jnp.sqrt(squares(fit.residuals)) - problem.margin, 0)
    residuals = directions - dot(fit.weights, rays)
    return Score(
        loss=jnp.sum(squares(reject(problem.factor, basis))) + squares(outside),
        covered=jnp.max(squares(residuals)) <= (tolerance / 2) ** 2,
        weights=fit.weights,
        residuals=residuals * lengths[:, None],
    )
