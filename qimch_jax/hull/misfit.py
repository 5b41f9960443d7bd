"""The residual of anchors on some rows, apart from any search."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.convex import lift_sample
from qimch_jax.hull.stages.residual import make_audit, relative_residual
from qimch_jax.linalg.distance import distances
from qimch_jax.matrix.sample import Sample, growth
from qimch_jax.runtime.loops import NO


def cone_residual(rows: Array, stands_for: Array, anchors: Array) -> Array:
    """The relative residual of a matrix in which each of `rows` stands for so many."""
    audit = make_audit(rows, None, stands_for, NO)
    _, off_cone = distances(audit.directions, anchors)
    return relative_residual(audit, off_cone)


def hull_residual(sample: Sample, stands_for: Array, anchors: Sample, tolerance: float) -> Array:
    """The same, for the anchors' convex hull."""
    transform = lift_sample(sample, jnp.ones_like(sample.rows[0]), tolerance)
    lifted = cone_residual(sample.under(transform), stands_for, anchors.under(transform))
    return lifted * growth(sample, transform)
