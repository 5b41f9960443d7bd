"""Near-anchor averaging: from the most extreme row of each material to a typical one.

Where rows of one material differ, the anchor is an outlier among them. Each anchor therefore moves
to the mean of the rows within some angle of it, a few times over. That angle comes from how those
rows scatter off X's k-dimensional span, where mixing cannot move them:

- Scatter that is white is noise. It is small within the span, and so is the angle.
- Scatter along one direction is the material's own variation. The span has absorbed the larger part
  of it, so the angle is a multiple of what is left.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.buckets import bucket, bucket_shape, bucket_slots
from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import (
    arange,
    count,
    default_tolerance,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.linalg.sketch import Sketch, fit_sketch, sharp_sample_size
from qimch_jax.linalg.subspace import reject
from qimch_jax.lockstep import agree
from qimch_jax.loops import ZERO, constant, is_traced, repeat, when
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.matrix.transformed import Transform
from qimch_jax.sampling.draws import draw
from qimch_jax.sampling.uniform import put_rows, spread_rows, take_spread
from qimch_jax.staging import stage

_STEPS = 10
_NEIGHBOURS = 30  # rows from which an anchor's scatter is measured
_SPREAD = 2.0  # standard deviations of variation that still count as the same material
# A lone outlier may reach this many times farther, to find this much company.
_REACH, _COMPANY = 5.0, 4
# The largest eigenvalue of a sample of white noise strays above its theoretical edge.
_EDGE_MARGIN = 1.5
_SKETCH_ROWS = 4096
_SKETCH_SHARE = 1024  # an anchor counts as one row in this many, as it did in the search
_STRAY = 0.75  # of the way to the nearest other anchor: the farthest that a mean may move


class _Centers(NamedTuple):
    """The state of the mean shift, which moves one anchor's point at a time."""

    points: Array  # (slots, r), unit rows in the span
    previous: Array  # (slots, r), the points around which the radii were drawn
    radii: Array  # (slots,), negative for an empty slot
    white: Array  # (slots,), the variance of each entry's noise, for a unit row
    moves: Array  # so far
    idle: Array  # moves since a point last changed


def average_near_anchors(
    key: Array, matrix: Matrix, anchors: Array, k: Array, transform: Transform
) -> Array:
    """A basis row for each anchor: the anchor itself if X has at most k directions, zero for -1.

    Angles are measured under `transform`, the one under which the anchors were found.
    """
    given, moved = matrix.take(anchors), transform.of(matrix)
    fixed = lax.stop_gradient(moved) if is_traced(moved) else moved
    embedding, sketch = _sketch(key, fixed, anchors, k)
    span, points = agree(_span(embedding, given, anchors, transform, sketch.size))

    shift = partial(_compiled_shift if fixed.traced else _mean_shift, fixed, span, points, sketch)
    nothing = (
        constant((matrix.local_rows, len(anchors)), 0, matrix.dtype),
        constant(len(anchors), 0, matrix.dtype),
    )
    shares, noise = when(sketch.noisy, lambda _: shift(), nothing)
    return _finish(moved.combine(shares), noise, span, sketch, given, anchors, transform)


def _sketch(key: Array, matrix: Matrix, anchors: Array, k: Array) -> tuple[Array, Sketch]:
    """The subspace of a sample of rows, with the anchors among them."""
    slots, shape = len(anchors), bucket_shape(matrix.shape)
    size = min(
        sharp_sample_size(shape, slots), max(_SKETCH_ROWS, bucket(4 * bucket_slots(slots) + 16))
    )
    words = draw(key, ZERO - 2, {"sample": (size,)}, {}, matrix.dtype)["sample"]
    sample = spread_rows(matrix, words)
    if len(sample) < matrix.shape[0]:
        sample = _with_copies(sample, anchors, max(size // _SKETCH_SHARE, 1))
    no_probes = constant((0, matrix.shape[1]), 0, matrix.dtype)
    tolerance = default_tolerance(matrix.dtype)
    return fit_sketch(take_spread(matrix, sample), words, no_probes, k, slots, tolerance)


@stage("copies")
def _with_copies(sample: Array, anchors: Array, copies: int) -> Array:
    return put_rows(sample, jnp.repeat(anchors, copies))


@stage("rank")
def _span(
    embedding: Array, given: Array, anchors: Array, transform: Transform, rank: int
) -> tuple[Array, Array]:
    """An orthonormal basis, and the anchors' directions in it."""
    span = normalize(embedding[:rank])[0]
    rows = lax.stop_gradient(hide(anchors >= 0, transform.apply(given)))
    return span, inner(normalize(finite(rows))[0], span)


def _mean_shift(matrix: Matrix, span: Array, points: Array, sketch: Sketch) -> tuple[Array, Array]:
    """Each row's share in each mean, and the variance of each entry of a mean of unit length."""
    split, k = matrix.split, sketch.rank
    directions, lengths = _describe(*matrix.decompose(span), split)

    def move(centers: _Centers) -> _Centers:
        squared, nearest = _nearest(directions, lengths, centers, k, split)
        radius, white = _radius(matrix.take(nearest), span, centers, sketch)
        return _move(centers, directions, lengths, squared, radius, white, k, split)

    zeros = constant(len(points), 0, points.dtype)
    start = _Centers(points, points, zeros - 1, zeros, ZERO, ZERO)
    centers = repeat(lambda c: (c.moves < _STEPS * k) & (c.idle < k), move, start)
    return _shares(directions, lengths, centers, split)


_compiled_shift = stage(heavy=True)(_mean_shift)


@stage("split")
def _describe(coordinates: Array, off: Array, split: Split) -> tuple[Array, Array]:
    """Unit rows in the span, and lengths relative to the longest."""
    lengths = finite(jnp.hypot(norms(coordinates), off))
    return finite(coordinates) / nonzero(lengths)[:, None], lengths / nonzero(split.max(lengths))


def _squared_distances(directions: Array, lengths: Array, point: Array) -> Array:
    return jnp.where(lengths > 0, squares(directions - point[None, :]), jnp.inf)


def _members(squared: Array, radius: Array) -> Array:
    return (squared <= jnp.abs(radius) * radius).astype(squared.dtype)


@stage("split")
def _nearest(
    directions: Array, lengths: Array, centers: _Centers, k: Array, split: Split
) -> tuple[Array, Array]:
    """Each row's squared distance from the point whose turn it is, and the nearest rows."""
    squared = _squared_distances(directions, lengths, centers.points[centers.moves % k])
    return squared, top_rows(1 / (1e-12 + squared), _NEIGHBOURS, split)


@stage()
def _radius(
    neighbours: Array, span: Array, centers: _Centers, sketch: Sketch
) -> tuple[Array, Array]:
    """How far from that point rows are of its material, and the variance of their white noise."""
    points, which = centers.points, centers.moves % sketch.rank
    k, free = (a.astype(span.dtype) for a in (sketch.rank, sketch.columns - sketch.rank))
    point, others = points[which], (arange(len(points)) != which) & (squares(points) > 0)
    halfway = jnp.min(jnp.where(others, jnp.sqrt(squares(points - point[None])), 2)) / 2
    rows, lengths = normalize(finite(neighbours))
    distances = jnp.where(lengths > 0, jnp.sqrt(squares(inner(rows, span) - point[None])), jnp.inf)
    own = (lengths > 0) & ((distances <= halfway) | (arange(len(rows)) < _COMPANY))
    off = jnp.where(own[:, None], reject(rows, span), 0)

    values = eigh(inner(off, off))[0][::-1]
    size = nonzero(count(own).astype(rows.dtype))
    median = values[(jnp.minimum(size, free) // 2).astype(jnp.int32)]
    white = jnp.maximum(median, 0) / jnp.maximum(size, free)
    edge = _EDGE_MARGIN * white * (jnp.sqrt(size) + jnp.sqrt(free)) ** 2
    variation = _SPREAD * jnp.sqrt(jnp.maximum(values[0] - edge, 0) / size)
    radius = jnp.clip(distances[_COMPANY - 1], variation, _REACH * variation)
    radius = jnp.minimum(radius + jnp.sqrt(white * k), halfway)
    # The nearest row is always in, whatever the rounding.
    radius = jnp.maximum(radius, distances[0]) * 1.001 + 1e-6
    return jnp.where(squares(point) > 0, finite(radius), -1), white


@stage("split")
def _move(
    centers: _Centers,
    directions: Array,
    lengths: Array,
    squared: Array,
    radius: Array,
    white: Array,
    k: Array,
    split: Split,
) -> _Centers:
    """Move the point whose turn it is to the mean of the rows within `radius`."""
    which = centers.moves % k
    old = centers.points[which]
    new = normalize(split.total(dot(_members(squared, radius) * lengths, directions)))[0]
    return _Centers(
        points=centers.points.at[which].set(new),
        previous=centers.previous.at[which].set(old),
        radii=centers.radii.at[which].set(radius),
        white=centers.white.at[which].set(white),
        moves=centers.moves + 1,
        idle=jnp.where(jnp.all(new == old), centers.idle + 1, 0),
    )


@stage("split")
def _shares(
    directions: Array, lengths: Array, centers: _Centers, split: Split
) -> tuple[Array, Array]:
    def members_of(center: tuple[Array, Array]) -> Array:
        point, radius = center
        return _members(_squared_distances(directions, lengths, point), radius)

    members = lax.map(members_of, (centers.previous, centers.radii))
    sizes = nonzero(split.total(jnp.sum(members, axis=1)))
    return (members / sizes[:, None]).T, centers.white / sizes


@stage()
def _finish(
    means: Array,
    noise: Array,
    span: Array,
    sketch: Sketch,
    given: Array,
    anchors: Array,
    transform: Transform,
) -> Array:
    """Shrink what is left off the span by the share that noise explains (James and Stein)."""
    directions, lengths = normalize(lax.stop_gradient(means))
    off = squares(reject(directions, span))
    free = jnp.maximum(sketch.columns - sketch.rank, 0).astype(off.dtype)
    means = means - jnp.minimum(noise * free / nonzero(off), 1)[:, None] * reject(means, span)

    # A small target that the span misses would dissolve into its background: keep its anchor.
    exact = hide(anchors >= 0, transform.apply(given))
    rays = normalize(lax.stop_gradient(exact))[0]
    others = ~jnp.eye(len(rays), dtype=bool) & (anchors >= 0)[None, :]
    apart = jnp.where(others, 2 - 2 * inner(rays, rays), 4)
    stayed = squares(directions - rays) <= _STRAY**2 * jnp.min(apart, axis=1)
    # By the difference, so that an anchor that has not moved comes back bit for bit.
    moves = hide((lengths > 0) & stayed, means - exact)
    return given + moves[:, : given.shape[1]] / transform.scale[None, :]
