"""How far rows are from the span of some anchors, and from their cone."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import dot, epsilon, finite, inner, normalize, squares
from qimch_jax.linalg.subspace import frame_of_long
from qimch_jax.runtime.staging import stage


def distances(directions: Array, anchors: Array) -> tuple[Array, Array]:
    """The squared distances of unit rows from the span of the `anchors`, and from their cone."""
    rays, coordinates, off = _split_by_span(directions, anchors)
    return off, _total(off, nnls(rays, coordinates).residuals)


@stage()
def span_of(anchors: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the anchors' span, with zero rows, and their unit rays in it."""
    rays = normalize(finite(anchors))[0]
    frame = frame_of_long(rays)
    coordinates = inner(rays, frame)
    used = jnp.max(jnp.abs(coordinates), axis=0) > 16 * epsilon(rays)
    return jnp.where(used[:, None], frame, 0), jnp.where(used[None, :], coordinates, 0)


@stage()
def _split_by_span(directions: Array, anchors: Array) -> tuple[Array, Array, Array]:
    basis, rays = span_of(anchors)
    coordinates = inner(directions, basis)
    return rays, coordinates, squares(directions - dot(coordinates, basis))


@stage()
def _total(off: Array, residuals: Array) -> Array:
    return off + squares(residuals)
