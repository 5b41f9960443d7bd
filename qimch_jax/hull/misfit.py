"""How far some rows are from the anchors' cone or convex hull, apart from any search."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.audit import cone_misfit
from qimch_jax.hull.convex import lift_sample
from qimch_jax.linalg.products import nonzero, normalize, norms
from qimch_jax.matrix.sample import Sample
from qimch_jax.matrix.transformed import Transform


def sample_distances(
    sample: Sample, anchors: Sample, scale: Array, tolerance: float, convex: bool
) -> tuple[Array, Array]:
    """With columns times `scale`: each row's distance as a share of its length, and that length."""
    transform = lift_sample(sample, scale, tolerance) if convex else Transform(scale)
    directions, lengths = normalize(sample.under(transform))
    return jnp.sqrt(cone_misfit(directions, anchors.under(transform))[1]), lengths


@jax.jit(static_argnames="convex")
def sample_residual(
    sample: Sample, weights: Array, anchors: Sample, tolerance: float, convex: bool
) -> Array:
    """The relative residual in the given units, if each row stands for `weights` rows."""
    ones = jnp.ones_like(sample.rows[0])
    distances, lengths = sample_distances(sample, anchors, ones, tolerance, convex)
    roots = jnp.sqrt(weights)
    return norms(roots * distances * lengths) / nonzero(norms(roots * norms(sample.rows)))
