"""A small stand-in for X and Y, and the cost of a set of anchors in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.distance import span_of
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import argmax, dot, finite, inner, normalize, peak, squares
from qimch_jax.linalg.sketch import Sketch, row_weights
from qimch_jax.linalg.subspace import reject
from qimch_jax.runtime.staging import stage

# Noise puts rows outside the true cone. Counting that would favour wider cones that are wrong, so
# this many standard deviations are forgiven.
_FORGIVEN = 3.0


class Problem(NamedTuple):
    """Everything is in one frame of at most a few hundred coordinates."""

    candidates: Array  # rows of Y, of unit length or zero
    factor: Array  # has the second moments of X; the anchors must span it
    targets: Array  # rows of X, which the anchors must cover; its extremes come first
    margin: Array  # the distance from the cone that costs a target nothing


class Selection(NamedTuple):
    """Some candidates, and how well they hold the problem's X."""

    picks: Array  # positions among the candidates, or -1
    owners: Array  # (k,), for each of X's extremes, the pick that it is mostly made of
    loss: Array
    covered: Array  # whether every target is in their cone


@stage()
def pose(candidates: Array, rows: Array, basis: Array, sketch: Sketch) -> tuple[Problem, Problem]:
    """The problem with X's noise removed, and the one whose loss is the plain squared residual.

    `rows` are rows of X, in the frame and in the sketch's unit, and `basis` spans the sketch.
    """
    candidates = normalize(finite(candidates))[0]
    directions, lengths = normalize(finite(rows))
    deviation = sketch.deviation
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


@stage("k", heavy=True)
def score(problem: Problem, picks: Array, k: int, tolerance: float) -> tuple[Selection, Array]:
    """Judge k or k + 1 `picks`. The second result is the residual of each target."""
    slots = jnp.pad(picks, (0, k + 1 - len(picks)), constant_values=-1)  # one shape for both
    rays = rows_of(problem, slots)
    basis, coordinates = span_of(rays)
    directions, lengths = normalize(problem.targets)
    weights, within, _ = nnls(coordinates, inner(directions, basis))
    outside = jnp.maximum(lengths * jnp.sqrt(squares(within)) - problem.margin, 0)
    residuals = directions - dot(weights, rays)
    return Selection(
        picks=picks,
        owners=slots[argmax(weights[:k])],
        loss=jnp.sum(squares(reject(problem.factor, basis))) + squares(outside),
        covered=jnp.max(squares(residuals)) <= (tolerance / 2) ** 2,
    ), residuals * lengths[:, None]
