"""The residual of anchors on some rows, apart from any search."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.convex import lift_sample
from qimch_jax.linalg.distance import distances
from qimch_jax.linalg.products import dot, finite, nonzero, normalize, peak, squares
from qimch_jax.matrix.sample import Sample, growth


def cone_residual(rows: Array, stands_for: Array, anchors: Array) -> Array:
    """The relative residual of a matrix in which each of `rows` stands for so many."""
    directions, lengths = normalize(finite(rows))
    lengths *= jnp.sqrt(stands_for) / peak(lengths)
    return jnp.sqrt(dot(lengths**2, distances(directions, anchors)) / nonzero(squares(lengths)))


def hull_residual(sample: Sample, anchors: Sample, tolerance: float) -> Array:
    """The same, for the anchors' convex hull and rows that count alike."""
    transform = lift_sample(sample, jnp.ones_like(sample.rows[0]), tolerance)
    alike = jnp.ones_like(sample.rows[:, 0])
    lifted = cone_residual(sample.under(transform), alike, anchors.under(transform))
    return lifted * growth(sample, transform)
