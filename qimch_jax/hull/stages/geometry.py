"""Two ways to turn a cone into a polytope, whose vertices a search by volume can find.

Without noise only the first is right: divide each row by u·w, for a w that is positive on the
whole cone. With noise that division blows up faint rows, so the affine one is tried as well: it
takes the weights to sum to one, and moves each row straight onto the plane where they do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import argmax, dot, einsum, epsilon, nonzero, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.staging import stage

# Below this cosine with some row, the mean direction is too weak a w, and a better one is sought.
_MARGIN = 0.02
_NEWTON_STEPS, _HALVINGS = 32, 8  # limits on the search for it, and on each line search


class Geometry(NamedTuple):
    """Maps whitened coordinates u to points (u @ linear + shift) / (u·w + softness)."""

    linear: Array  # (r, r)
    shift: Array  # (r,)
    w: Array  # (r,)
    softness: Array

    def scale(self, products: Array) -> Array:
        """The reciprocal of the divisor, given u·w. It is huge where w fails to be positive."""
        floor = 4 * float(jnp.finfo(products.dtype).tiny)
        return 1 / (jnp.maximum(products, floor) + self.softness)

    def points(self, rows: Array) -> Array:
        """Zero rows stay zero."""
        scale = jnp.where(squares(rows) > 0, self.scale(dot(rows, self.w)), 0)
        return (dot(rows, self.linear) + self.shift[None, :]) * scale[:, None]


@stage()
def cone_geometry(sketch: Sketch) -> Geometry:
    """With the sample's mean direction for w, which suits all non-negative data."""
    w = sketch.w
    identity = jnp.eye(len(w), dtype=w.dtype)
    return Geometry(identity, jnp.zeros_like(w), w, sketch.softness)


@stage()
def needs_other_w(rows: Array, sketch: Sketch) -> Array:
    """Whether one of the whitened `rows` is at about a right angle to the mean, or beyond."""
    lengths = jnp.sqrt(squares(rows * sketch.spread[None, :]))
    reach = jnp.sqrt(squares(sketch.w * sketch.whitening))
    return jnp.any(_above_noise(rows, sketch) & (dot(rows, sketch.w) <= _MARGIN * reach * lengths))


class _Newton(NamedTuple):
    w: Array
    products: Array
    steps: Array


@stage()
def with_positive_w(rows: Array, sketch: Sketch, geometry: Geometry) -> Geometry:
    """A w that is positive on all `rows` above the noise; or none, if the cone holds a line.

    It minimises Σ max(0, 1 − w·d)² over their directions d by Newton's method, as a linear SVM
    does. Without a w, rows are left as they are.
    """
    counted = _above_noise(rows, sketch)
    directions = rows * jnp.where(counted, lax.rsqrt(nonzero(squares(rows))), 0)[:, None]
    goal = counted.astype(rows.dtype)
    sizes = jnp.asarray([0.5**i for i in range(_HALVINGS)], rows.dtype)

    def falls_short(state: _Newton) -> Array:
        return jnp.any(state.products < goal / 2)

    def step(state: _Newton) -> _Newton:
        lack = jnp.maximum(goal - state.products, 0)
        values, axes = eigh(einsum("sr,sq->rq", directions * jnp.sign(lack)[:, None], directions))
        damped = nonzero(values + 16 * epsilon(values) * values[-1])
        move = dot(axes, dot(dot(lack, directions), axes) / damped)
        trials = state.products[None, :] + sizes[:, None] * dot(directions, move)[None, :]
        best = argmax(-squares(jnp.maximum(goal[None, :] - trials, 0)))
        return _Newton(state.w + sizes[best] * move, trials[best], state.steps + 1)

    start = _Newton(jnp.zeros_like(geometry.w), jnp.zeros_like(goal), jnp.int32(0))
    end = while_loop(lambda s: falls_short(s) & (s.steps < _NEWTON_STEPS), step, start)
    # A typical row has length √rank, and should have a product of about 1.
    typical = (
        jnp.sum(end.products) / nonzero(jnp.sum(goal)) * jnp.sqrt(sketch.rank.astype(goal.dtype))
    )
    return geometry._replace(
        w=jnp.where(falls_short(end), 0, end.w / nonzero(typical)),
        softness=jnp.where(falls_short(end), 1, geometry.softness),
    )


def _above_noise(rows: Array, sketch: Sketch) -> Array:
    return squares(rows) > sketch.softness**2 * sketch.rank.astype(rows.dtype)


@stage()
def affine_geometry(sample: Array, sketch: Sketch) -> Geometry:
    """Move rows onto the plane that fits the whitened `sample` best, and that to distance 1."""
    identity = jnp.eye(sample.shape[1], dtype=sample.dtype)
    present = jnp.sign(squares(sample))
    mean = dot(present, sample) / nonzero(jnp.sum(present))
    centered = (sample - mean[None, :]) * present[:, None] * sketch.spread[None, :]
    scatter = einsum("sr,sq->rq", centered, centered)
    # A coordinate past the rank has no scatter, but must not be taken for the normal.
    scatter += identity * jnp.where(sketch.spread > 0, 0, 2 * jnp.trace(scatter) + 1e-30)[None, :]
    normal = eigh(scatter)[1][:, 0]

    along = normal * sketch.whitening
    linear = identity - (normal * sketch.spread)[:, None] * along[None, :]
    shift = along * lax.rsqrt(nonzero(squares(along))) - dot(mean, linear)
    return Geometry(linear, shift, jnp.zeros_like(mean), jnp.ones((), mean.dtype))
