"""Near-anchor averaging: from the most extreme row of each material to a typical one.

Where rows of one material differ, the anchor is an outlier among them. Each anchor therefore moves
to the mean of the rows within some angle of it, a few times over. That angle comes from how those
rows scatter off X's k-dimensional span, where mixing cannot move them:

- Scatter that is white is noise. It is small within the span, and so is the angle.
- Scatter along one direction is the material's own variation. The span has absorbed the larger part
  of it, so the angle is a multiple of what is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import (
    arange,
    count,
    default_tolerance,
    dot,
    einsum,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.linalg.sketch import fit_sketch, sharp_sample_size, start_columns
from qimch_jax.linalg.subspace import reject
from qimch_jax.lockstep import agree
from qimch_jax.loops import ZERO, each, repeat, when
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.matrix.transformed import Transform
from qimch_jax.sampling.draws import draw
from qimch_jax.sampling.prefix import WORDS
from qimch_jax.sampling.uniform import spread_rows

_STEPS = 10
_NEIGHBOURS = 30  # rows from which an anchor's scatter is measured
_SPREAD = 2.0  # standard deviations of variation that still count as the same material
# A lone outlier may reach this many times farther, to find this much company.
_REACH, _COMPANY = 5.0, 4
# The largest eigenvalue of a sample of white noise strays above its theoretical edge.
_EDGE_MARGIN = 1.5
_SKETCH_SHARE = 1024  # an anchor counts as one row in this many, as it did in the search


class _Centers(NamedTuple):
    points: Array  # unit rows in the span
    radii: Array
    white: Array  # the variance of each entry's noise, for a unit row
    previous: Array  # the points around which the radii were drawn


def average_near_anchors(key: Array, matrix: Matrix, anchors: Array, transform: Transform) -> Array:
    """A basis row for each anchor: the anchor itself if X has no noise, zero for -1.

    Angles are measured under `transform`, the one under which the anchors were found.
    """
    given = matrix.take(anchors)
    exact = _transformed(given, anchors, transform)
    return _moved_back(given, _average(key, transform.of(matrix), anchors, exact), exact, transform)


@jax.jit
def _transformed(given: Array, anchors: Array, transform: Transform) -> Array:
    return hide(anchors >= 0, transform.apply(given))


@jax.jit
def _moved_back(given: Array, means: Array, exact: Array, transform: Transform) -> Array:
    """By the difference, so that an anchor that has not moved comes back bit for bit."""
    return given + (means - exact)[:, : given.shape[1]] / transform.scale[None, :]


def _average(key: Array, matrix: Matrix, anchors: Array, exact: Array) -> Array:
    k, columns = len(anchors), matrix.shape[1]
    if columns <= k:  # nothing lies off the span, so there is no scatter to go by
        return exact
    fixed = lax.stop_gradient(matrix) if matrix.traced else matrix
    size = sharp_sample_size(matrix.shape, k)
    copies = size // _SKETCH_SHARE
    rows = size + copies * k
    normals = {"start": (rows, start_columns(k, rows, columns)), "probes": (1, columns)}
    random = draw(key, ZERO - 2, {"sample": (WORDS, size)}, normals, matrix.dtype)
    sample = jnp.concatenate([spread_rows(fixed, random["sample"]), jnp.tile(anchors, copies)])
    tolerance = default_tolerance(matrix.dtype)
    embedding, sketch = fit_sketch(
        fixed.take(sample), random["start"], random["probes"], k, tolerance
    )
    span = agree(normalize(embedding[:k])[0])

    def shift(_: tuple[Array, Array]) -> tuple[Array, Array]:
        directions, lengths = _describe(*fixed.decompose(span), matrix.split)

        def step(state: tuple[Array, _Centers]) -> tuple[Array, _Centers]:
            number, centers = state
            nearest = _nearest(directions, lengths, centers.points, matrix.split)
            radii, white = each(
                lambda near: _radius(fixed.take(near[0]), span, centers.points, near[1]),
                (nearest, np.arange(k, dtype=np.int32)),
            )
            centers = _Centers(centers.points, radii, white, centers.points)
            return number + 1, _move(directions, lengths, centers, matrix.split)

        points = _as_points(lax.stop_gradient(exact), span)
        start = _Centers(points, points[:, 0], points[:, 0], points)
        centers = repeat(lambda state: state[0] < _STEPS, step, (ZERO, start))[1]
        return _shares(directions, lengths, centers, matrix.split)

    empty = jnp.zeros((matrix.local_rows, k), matrix.dtype), jnp.zeros(k, matrix.dtype)
    shares, noise = when(sketch.noisy, shift, empty)
    return _finish(matrix.combine(shares), noise, span, exact)


@jax.jit
def _as_points(rows: Array, span: Array) -> Array:
    return inner(normalize(finite(rows))[0], span)


@jax.jit(static_argnames="split")
def _describe(coordinates: Array, off: Array, split: Split) -> tuple[Array, Array]:
    """Unit rows in the span, and lengths relative to the longest."""
    lengths = finite(jnp.hypot(norms(coordinates), off))
    return finite(coordinates) / nonzero(lengths)[:, None], lengths / nonzero(split.max(lengths))


def _distances(directions: Array, lengths: Array, point: Array) -> Array:
    return jnp.where(lengths > 0, jnp.sqrt(squares(directions - point[None, :])), jnp.inf)


@jax.jit(static_argnames="split")
def _nearest(directions: Array, lengths: Array, points: Array, split: Split) -> Array:
    def around(point: Array) -> Array:
        return top_rows(1 / (1e-6 + _distances(directions, lengths, point)), _NEIGHBOURS, split)

    return lax.map(around, points)


@jax.jit
def _radius(neighbours: Array, span: Array, points: Array, which: Array) -> tuple[Array, Array]:
    """How far from point `which` rows are of its material, and their white noise's variance."""
    k, columns = span.shape
    free, point = columns - k, points[which]
    halfway = jnp.min(jnp.where(arange(k) == which, 2, jnp.sqrt(squares(points - point[None])))) / 2
    rows, lengths = normalize(finite(neighbours))
    distances = _distances(inner(rows, span), lengths, point)
    own = (lengths > 0) & ((distances <= halfway) | (arange(len(rows)) < _COMPANY))
    off = jnp.where(own[:, None], reject(rows, span), 0)

    values = eigh(inner(off, off))[0][::-1]
    size = nonzero(count(own).astype(rows.dtype))
    white = jnp.maximum(values[jnp.minimum(count(own), free) // 2], 0) / jnp.maximum(size, free)
    edge = _EDGE_MARGIN * white * (jnp.sqrt(size) + free**0.5) ** 2
    variation = _SPREAD * jnp.sqrt(jnp.maximum(values[0] - edge, 0) / size)
    radius = jnp.clip(distances[_COMPANY - 1], variation, _REACH * variation)
    radius = jnp.minimum(radius + jnp.sqrt(white * k), halfway)
    # The nearest row is always in, whatever the rounding.
    radius = jnp.maximum(radius, distances[0]) * 1.001 + 1e-6
    return jnp.where(squares(point) > 0, radius, -1), white


def _members(directions: Array, lengths: Array, centers: _Centers) -> Array:
    distances = jax.vmap(lambda p: _distances(directions, lengths, p), out_axes=1)(centers.previous)
    return (distances <= finite(centers.radii)[None, :]).astype(directions.dtype)


@jax.jit(static_argnames="split")
def _move(directions: Array, lengths: Array, centers: _Centers, split: Split) -> _Centers:
    members = _members(directions, lengths, centers) * lengths[:, None]
    return centers._replace(
        points=normalize(split.total(einsum("ik,ir->kr", members, directions)))[0]
    )


@jax.jit(static_argnames="split")
def _shares(
    directions: Array, lengths: Array, centers: _Centers, split: Split
) -> tuple[Array, Array]:
    """Each row's share in each mean, and the variance of each entry of a mean of unit length."""
    members = _members(directions, lengths, centers)
    sizes = nonzero(split.total(dot(jnp.ones_like(lengths), members)))
    return members / sizes[None, :], centers.white / sizes


@jax.jit
def _finish(means: Array, noise: Array, span: Array, exact: Array) -> Array:
    """Shrink what is left off the span by the share that noise explains (James and Stein)."""
    k, columns = span.shape
    directions, lengths = normalize(lax.stop_gradient(means))
    off = squares(reject(directions, span))
    shrink = jnp.minimum(noise * (columns - k) / nonzero(off), 1)
    means = means - shrink[:, None] * reject(means, span)

    # A small target that the span misses would dissolve into its background: keep its anchor.
    rays = normalize(lax.stop_gradient(exact))[0]
    apart = jnp.where(jnp.eye(k, dtype=bool), 4, squares(rays[:, None, :] - rays[None, :, :]))
    stayed = squares(directions - rays) <= 0.75**2 * jnp.min(apart, axis=1)
    return jnp.where(((lengths > 0) & stayed)[:, None], means, exact)
