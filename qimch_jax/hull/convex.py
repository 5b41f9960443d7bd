"""A convex hull as a cone.

A point x is a convex combination of points a exactly when (x − c, h) is a non-negative combination
of the rows (a − c, h), for any centre c and height h > 0. Rounding is what makes the choice matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import count, dot, epsilon, finite, nonzero, norms
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.sample import Sample, growth, take_sample
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.lockstep import agree
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

_SAMPLE_ROWS = 64
# Rounding units of the mean that the tolerance must still cover once rows are centred.
_ROUNDING = 32
# The height in radii of X. Rows then lie within 27° of the axis, where distances from the cone
# are within 11% of those from the hull.
_HEIGHT = 2
# A height set by one distant row would flatten all the others below the tolerance. So a row counts
# as at most this many typical distances away, unless that lowers the height by more than the second
# factor, past which distant rows on one ray could not be told apart.
_OUTLYING, _MOST_REDUCTION = 32, 256


class Lift(NamedTuple):
    transform: Transform
    growth: Array  # the factor that makes a residual under it a share of X's own norm
    faithful: Array  # whether a row near the cone is sure to be near the hull


def lift(key: Array, X: Matrix, scale: Array, tolerance: float, *, read_all: bool) -> Lift:
    """The transform under which the convex hull of X times `scale` is a cone.

    It makes one pass for X's radius. Without `read_all` it goes by a sample, and suits a search
    that reads only some columns: the height is then spread over all, in a random direction.
    A separate Y gets the same transform but does not affect it, or its far rows would flatten X.
    """
    words = {"X": (_SAMPLE_ROWS,)}
    random = draw(key, Stream.CONVEX, words, {"up": (X.shape[1],)}, X.dtype)
    sample = take_sample(X, spread_rows(X, random["X"]))
    centered = agree(center(sample, scale, tolerance))
    radius = X.split.max(finite(X.transformed(centered).row_norms())) if read_all else None
    return agree(_raise(centered, sample, radius, None if read_all else random["up"]))


@jax.jit
def _raise(
    centered: Transform,
    sample: Sample,
    radius: Array | None,
    up: Array | None,
) -> Lift:
    distances = norms(sample.under(centered))
    radius = jnp.max(distances) if radius is None else radius
    typical = _median(distances, distances > 0)
    reach = jnp.clip(_OUTLYING * typical, radius / _MOST_REDUCTION, radius)
    reach = jnp.where(typical > 0, reach, radius)
    height = _HEIGHT * jnp.where(reach > 0, reach, float(jnp.finfo(reach.dtype).tiny) ** 0.5)
    if up is None:
        transform = centered._replace(height=height)
    else:
        offset = -centered.origin() - jnp.sign(up) * (height * len(up) ** -0.5)
        transform = centered._replace(offset=offset)
    # A row at distance r that is within ε of the cone is within ε (h + r² / h) of the hull.
    return Lift(transform, growth(sample, transform), radius <= _HEIGHT * height)


def is_faithful(X: Matrix, transform: Transform) -> Array:
    """`Lift.faithful`, from a pass over X."""
    assert transform.height is not None
    longest = X.split.max(X.transformed(transform).row_norms())
    return longest <= (1 + _HEIGHT**2) ** 0.5 * transform.height


def lift_sample(sample: Sample, scale: Array, tolerance: float) -> Transform:
    """`lift`, for these rows alone."""
    return _raise(center(sample, scale, tolerance), sample, None, None).transform


@jax.jit
def center(sample: Sample, scale: Array, tolerance: float) -> Transform:
    """Nearly to the mean of the inner half of the rows.

    All the way, a constant column would hold nothing but its rounding.
    """
    rows = sample.rows * scale[None, :]

    def mean(among: Array) -> Array:
        return dot(among.astype(rows.dtype) / nonzero(count(among).astype(rows.dtype)), rows)

    distances = norms(rows - mean(sample.present)[None, :])
    inner_half = sample.present & (distances <= _median(distances, sample.present))
    share = jnp.maximum(1 - _ROUNDING * epsilon(rows) / tolerance, 0)
    return Transform(scale, mean(inner_half) * share)


def _median(values: Array, among: Array) -> Array:
    """The upper median of non-negative `values`; 0 if they are `among` none."""
    return -jnp.sort(jnp.where(among, -values, 0))[jnp.maximum(count(among) - 1, 0) // 2]
