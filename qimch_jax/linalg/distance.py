"""The span of some anchors, and how far rows are from their cone."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import dot, epsilon, finite, inner, normalize, squares
from qimch_jax.linalg.subspace import frame_of_long
from qimch_jax.runtime.staging import stage


def distances(directions: Array, anchors: Array) -> Array:
    """The squared distances of unit rows from the cone of the `anchors`."""
    basis, rays = span_of(anchors)
    weights = nnls(rays, inner(directions, basis), unit=True).weights
    return squares(directions - dot(dot(weights, rays), basis))


@stage()
def span_of(anchors: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the anchors' span, with zero rows, and their unit rays in it."""
    rays = normalize(finite(anchors))[0]
    frame = frame_of_long(rays)
    coordinates = inner(rays, frame)
    used = jnp.max(jnp.abs(coordinates), axis=0) > 16 * epsilon(rays)
    return jnp.where(used[:, None], frame, 0), jnp.where(used[None, :], coordinates, 0)
