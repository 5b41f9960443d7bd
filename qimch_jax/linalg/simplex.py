"""The point of a convex hull that is nearest to a row."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.products import arange, nonzero, normalize, norms


def fit_simplex(basis: Array, row: Array) -> tuple[Array, Array]:
    """Weights that sum to one, exactly and with no penalty term.

    The problem is to find the point nearest the origin in the hull of basis − row. Lifted to any
    height, the ray through that point is the nearest to the vertical axis.
    """
    offsets = basis - row[None, :]
    distances = norms(offsets)
    height = jnp.maximum(jnp.min(distances), jnp.finfo(row.dtype).tiny ** 0.95)
    rays, lengths = normalize(jnp.pad(offsets, ((0, 0), (0, 1)), constant_values=height))
    axis = (arange(len(row) + 1) == len(row)).astype(row.dtype)
    fit = nnls(rays, axis[None, :], warm=False)
    weights = fit.weights[0] * (height / lengths)
    return weights / nonzero(jnp.sum(weights)), fit.converged[0]
