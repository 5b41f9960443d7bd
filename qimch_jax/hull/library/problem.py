"""A small stand-in for X and Y, and the cost of a set of anchors in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.distance import span_of
from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import argmax, dot, finite, inner, nonzero, normalize, peak, squares
from qimch_jax.linalg.sketch import NEGLIGIBLE, Sketch, row_weights
from qimch_jax.linalg.subspace import reject
from qimch_jax.runtime.staging import stage

# Noise puts rows outside the true cone. Counting that would favour wider cones that are wrong, so
# this many standard deviations are forgiven.
_FORGIVEN = 3.0


class Goal(NamedTuple):
    """What the anchors are to hold."""

    factor: Array  # has the second moments of X; the anchors must span it
    directions: Array  # of the targets: rows of X, which they must cover; its extremes come first
    lengths: Array  # with which those count
    margin: Array  # the distance from the cone that costs a target nothing


class Reduced(NamedTuple):
    """Everything is in one frame of at most a few hundred coordinates."""

    candidates: Array  # rows of Y, of unit length or zero
    denoised: Goal  # with X's noise removed
    plain: Goal  # whose loss is the plain squared residual


class Selection(NamedTuple):
    """Some candidates, and how well they hold the problem's X."""

    picks: Array  # (k + 1,), positions among the candidates, or -1
    owners: Array  # (k,), for each of X's extremes, the pick that it is mostly made of
    loss: Array
    covered: Array  # whether every target is in their cone


@stage()
def pose(candidates: Array, rows: Array, basis: Array, sketch: Sketch) -> Reduced:
    """`rows` are the targets, and `basis` spans the sketch."""
    both, lengths = normalize(finite(jnp.vstack([candidates, rows])))
    directions, lengths = both[len(candidates) :], lengths[len(candidates) :]
    spread = sketch.spread
    strengths = jnp.sqrt(jnp.maximum(spread**2 / nonzero(squares(spread)) - sketch.deviation**2, 0))

    weights = row_weights(lengths * sketch.unit, sketch.typical, sketch.noisy)
    clean = jnp.where(sketch.noisy, dot(inner(directions, basis), basis), directions)
    # With noise, the targets together weigh as much as the factor. Without, each one does.
    share = jnp.where(sketch.noisy, nonzero(jnp.sum(jnp.sign(lengths), axis=-1)) ** -0.5, 1)
    margin = _FORGIVEN * sketch.deviation * share
    denoised = Goal(basis * strengths[:, None], clean, weights * share, margin)

    lengths *= 1 / peak(lengths)
    plain = Goal(directions * lengths[:, None], directions, lengths, jnp.zeros_like(margin))
    return Reduced(both[: len(candidates)], denoised, plain)


def rows_of(candidates: Array, picks: Array) -> Array:
    """The picked candidates, with zero for -1."""
    return jnp.where(picks[:, None] >= 0, candidates[picks], 0)


@stage("tolerance", heavy=True)
def score(
    candidates: Array, trial: tuple[Goal, Array], tolerance: float
) -> tuple[Selection, Array]:
    """Judge k + 1 picks by a goal. The second result is the residual of each target's direction."""
    goal, picks = trial
    rays = rows_of(candidates, picks)
    basis, coordinates = span_of(rays)
    inside = inner(goal.directions, basis)
    enough, effort = NEGLIGIBLE * tolerance, Effort(balance=False)
    weights, errors, _ = nnls(coordinates, inside, enough=enough, unit=True, effort=effort)
    within = jnp.sqrt(squares(errors))
    outside = jnp.maximum(goal.lengths * within - goal.margin, 0)
    residuals = goal.directions - dot(weights, rays)
    return Selection(
        picks=picks,
        owners=picks[argmax(weights[: len(picks) - 1])],
        loss=jnp.sum(reject(goal.factor, basis) ** 2) + squares(outside),
        covered=~jnp.any(squares(residuals) > (tolerance / 2) ** 2),
    ), residuals
