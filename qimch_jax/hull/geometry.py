"""Two ways to turn a cone into a polytope, whose vertices a search by volume can find.

Without noise only the first is right: divide each row by w·z, for a w that is positive on the
whole cone. With noise that division blows up faint rows, so the affine one is tried as well.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import (
    arange,
    dot,
    einsum,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.loops import when

# Rows count as no fainter than this many times the noise, which keeps pure noise off the vertices.
_SOFTNESS = 2.0
# Below this cosine with some row, the mean direction is too weak a w, and a better one is sought.
_MARGIN = 0.02


class Kind(enum.IntEnum):
    CONE = 0
    """Rows are rays."""
    AFFINE = 1
    """Weights sum to one: rows are points of a simplex, whatever their brightness."""


class Geometry(NamedTuple):
    """Maps whitened coordinates u to points (u @ linear + shift) / (u·w + softness)."""

    linear: Array
    shift: Array
    w: Array
    softness: Array

    def scale(self, products: Array) -> Array:
        """The reciprocal of the divisor, given u·w. It is huge where w fails to be positive."""
        floor = 4 * float(jnp.finfo(products.dtype).tiny)
        return 1 / (jnp.maximum(products, floor) + self.softness)

    def points(self, rows: Array) -> Array:
        """Zero rows stay zero."""
        scale = self.scale(dot(rows, self.w))
        points = (dot(rows, self.linear) + self.shift[None, :]) * scale[:, None]
        return jnp.where(jnp.any(rows != 0, axis=1, keepdims=True), points, 0)


def cone_geometry(rows: Array, sketch: Sketch) -> Geometry:
    """The cone's geometry, with a w that is positive on all `rows` that stand above the noise.

    If no w is, the cone holds a line, and rows are left as they are.
    """
    geometry, weak = _first_guess(rows, sketch)
    return when(weak, lambda guess: _widest(rows, sketch, guess), geometry)


def _directions(rows: Array, sketch: Sketch) -> tuple[Array, Array]:
    directions, lengths = normalize(rows)
    counts = lengths > 2 * sketch.noise * rows.shape[1] ** 0.5
    return jnp.where(counts[:, None], directions, 0), counts


@jax.jit
def _first_guess(rows: Array, sketch: Sketch) -> tuple[Geometry, Array]:
    """The geometry with the mean direction for w, and whether that is too weak."""
    w = sketch.center
    directions, counts = _directions(rows, sketch)
    reach = jnp.sqrt(squares(directions * sketch.spread[None, :])) * sketch.length_of(w)
    weak = jnp.any(counts & (dot(directions, w) <= _MARGIN * reach))
    identity = jnp.eye(len(w), dtype=w.dtype)
    return Geometry(identity, jnp.zeros_like(w), w, _SOFTNESS * sketch.noise), weak


@jax.jit
def _widest(rows: Array, sketch: Sketch, guess: Geometry) -> Geometry:
    """The point of the directions' convex hull nearest the origin is the w of largest margin."""
    rank = rows.shape[1]
    directions, counts = _directions(rows, sketch)
    lifted = jnp.concatenate([directions, counts[:, None].astype(rows.dtype)], axis=1)
    target = (arange(rank + 1) == rank).astype(rows.dtype)
    w = -nnls(lifted, target[None, :]).residuals[0, :rank]
    products = dot(directions, w)
    pointed = jnp.all(~counts | (products > 0))
    typical = jnp.sum(products) / nonzero(jnp.sum(lifted[:, -1])) * rank**0.5
    return guess._replace(
        w=jnp.where(pointed, w / nonzero(typical), 0),
        softness=jnp.where(pointed, guess.softness, 1),
    )


@jax.jit
def affine_geometry(sample: Array, sketch: Sketch) -> Geometry:
    """Move rows onto the plane that fits `sample` best, and that plane to distance 1."""
    identity = jnp.eye(sample.shape[1], dtype=sample.dtype)
    present = jnp.any(sample != 0, axis=1).astype(sample.dtype)
    mean = dot(present, sample) / nonzero(jnp.sum(present))
    centered = (sample - mean[None, :]) * present[:, None] * sketch.spread[None, :]
    scatter = einsum("sr,sq->rq", centered, centered)
    scatter += jnp.diag(jnp.where(sketch.spread > 0, 0, 1 + jnp.trace(scatter)))
    normal = eigh(scatter)[1][:, 0]

    along = normal * sketch.whitening
    linear = identity - (normal * sketch.spread)[:, None] * along[None, :]
    shift = normalize(along)[0] - dot(mean, linear)
    return Geometry(linear, shift, jnp.zeros_like(mean), jnp.ones((), mean.dtype))
