"""Two ways to turn a cone into a polytope, whose vertices a search by volume can find.

Without noise only the first is right: divide each row by u·w, for a w that is positive on the
whole cone. With noise that division blows up faint rows, so the affine one is tried as well: it
takes the weights to sum to one, and moves each row straight onto the plane where they do.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import argmax, dot, einsum, epsilon, eye, nonzero, squares
from qimch_jax.linalg.reductions import largest, sums
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import ZERO
from qimch_jax.runtime.staging import stage

# Below this cosine with some row, the mean direction is too weak a w, and a better one is sought.
_MARGIN = 0.02
_NEWTON_STEPS, _HALVINGS = 32, 8  # limits on the search for it, and on each line search


class Geometry(NamedTuple):
    """Maps whitened coordinates u to points (u @ linear + shift) / (u·w + softness)."""

    matrix: Array  # (r + 1, r + 1): [u, 1] times this is the numerator, and then the divisor

    @property
    def linear(self) -> Array:
        return self.matrix[:-1, :-1]

    @property
    def shift(self) -> Array:
        return self.matrix[-1, :-1]

    @property
    def w(self) -> Array:
        return self.matrix[:-1, -1]

    @property
    def softness(self) -> Array:
        return self.matrix[-1, -1]

    def scale(self, products: Array) -> Array:
        """The reciprocal of the divisor, given u·w. It is huge where w fails to be positive."""
        floor = 4 * float(jnp.finfo(products.dtype).tiny)
        return 1 / (jnp.maximum(products, floor) + self.softness)

    def points(self, rows: Array) -> Array:
        """Zero rows stay zero."""
        lengths, along = sums(rows**2, rows * self.w[None, :])
        scale = jnp.where(lengths > 0, self.scale(along), 0)
        return (dot(rows, self.linear) + self.shift[None, :]) * scale[:, None]


@stage()
def cone_geometry(w: Array, softness: Array) -> Geometry:
    """The sketch's own w, the sample's mean direction, suits all non-negative data."""
    last = np.arange(len(w) + 1) == len(w)
    divisor = jnp.where(last, softness, jnp.pad(w, (0, 1)))
    return Geometry(jnp.where(last[None, :], divisor[:, None], eye(len(last), w.dtype)))


@stage()
def needs_other_w(rows: Array, sketch: Sketch) -> Array:
    """Whether one of the whitened `rows` is at about a right angle to the mean, or beyond."""
    forms = rows**2, (rows * sketch.spread[None, :]) ** 2, rows * sketch.w[None, :]
    whitened, lengths, along = sums(*forms)
    reach = _MARGIN * jnp.sqrt(squares(sketch.w * sketch.whitening) * lengths)
    return largest(_above_noise(whitened, sketch) & (along <= reach))


class _Newton(NamedTuple):
    w: Array
    products: Array
    short: Array  # the number of rows whose products are too low
    steps: Array


@stage()
def with_positive_w(rows: Array, sketch: Sketch) -> Geometry:
    """A w that is positive on all `rows` above the noise; or none, if the cone holds a line.

    It minimises Σ max(0, 1 − w·d)² over their directions d by Newton's method, as a linear SVM
    does. Without a w, rows are left as they are.
    """
    lengths = squares(rows)
    goal = _above_noise(lengths, sketch).astype(rows.dtype)
    directions = rows * (goal * lax.rsqrt(nonzero(lengths)))[:, None]

    def step(state: _Newton) -> _Newton:
        lack = jnp.maximum(goal - state.products, 0)
        values, axes = eigh(einsum("sr,sq->rq", directions * jnp.sign(lack)[:, None], directions))
        damped = nonzero(values + 16 * epsilon(values) * values[-1])
        move = dot(axes, dot(dot(lack, directions), axes) / damped)
        change = dot(directions, move)
        sizes = np.exp2(-np.arange(_HALVINGS)).astype(rows.dtype)
        lacks = goal[None, :] - state.products[None, :] - sizes[:, None] * change[None, :]
        costs, short = sums(jnp.maximum(lacks, 0) ** 2, (lacks > 0.5).astype(jnp.int32))
        chosen = argmax(-costs)
        size = jnp.exp2(-chosen.astype(rows.dtype))
        new = state.w + size * move, state.products + size * change
        return _Newton(*new, short[chosen], state.steps + 1)

    start = _Newton(jnp.zeros_like(sketch.w), jnp.zeros_like(goal), ZERO + 1, ZERO)
    end = while_loop(lambda s: (s.short > 0) & (s.steps < _NEWTON_STEPS), step, start)
    # A typical row has length √rank, and should have a product of about 1.
    products, counted = sums(end.products, goal)
    typical = products / nonzero(counted) * jnp.sqrt(sketch.rank.astype(goal.dtype))
    w = jnp.where(end.short > 0, 0, end.w / nonzero(typical))
    return cone_geometry(w, jnp.where(end.short > 0, 1, sketch.softness))


def _above_noise(squared_lengths: Array, sketch: Sketch) -> Array:
    return squared_lengths > sketch.softness**2 * sketch.rank.astype(squared_lengths.dtype)


@stage("sampled")
def affine_geometry(rows: Array, sketch: Sketch, sampled: int) -> Geometry:
    """Move rows onto the plane that fits the sample best, and that to distance 1.

    The sample is the last `sampled` of the whitened `rows`.
    """
    sample = rows[-sampled:]
    identity, spread = eye(sketch.size, sample.dtype), sketch.spread
    lifted = jnp.hstack([sample, jnp.sign(squares(sample))[:, None]])
    moments = einsum("sr,sq->rq", lifted, lifted)
    mean = moments[-1, :-1] / nonzero(moments[-1, -1])
    scatter = moments[:-1, :-1] - moments[-1:, :-1] * mean[:, None]
    # A coordinate past the rank has no scatter, but must not be taken for the normal.
    absent = jnp.where(spread > 0, 0, 2 * moments[0, 0] * spread[0] ** 2 + 1e-30)
    normal = eigh(scatter * spread[:, None] * spread[None, :] + identity * absent[None, :])[1][:, 0]

    along, across = normal * sketch.whitening, normal * spread
    height, length = sums(mean * across, along**2)
    shift = along * (lax.rsqrt(nonzero(length)) + height) - mean
    upper = jnp.vstack([identity - across[:, None] * along[None, :], shift])
    corner = (np.arange(len(upper)) == sketch.size).astype(upper.dtype)
    return Geometry(jnp.hstack([upper, corner[:, None]]))
