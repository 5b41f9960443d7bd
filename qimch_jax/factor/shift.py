"""Mean shift from each anchor to the middle of its material, in a few principal coordinates.

Each centre moves to the mean of the rows within some angle of it, a few times over. Angles are
measured in the first k coordinates. The radius comes from how the nearest rows scatter in the
others, where mixing cannot move them:

- Scatter that is white is noise. It is small within the span, and so is the radius.
- Scatter along one direction is the material's own variation. The span has absorbed the larger part
  of it, so the radius is a multiple of what is left.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import arange, count, dot, einsum, finite, nonzero, norms, squares
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import YES, ZERO

_NEIGHBOURS = 30  # rows from which a centre's scatter is measured
_SPREAD = 2.5  # standard deviations of variation that still count as the same material
_REACH = 5.0  # a lone outlier may reach this many times farther, to find its nearest row
# The largest eigenvalue of a sample of white noise strays above its theoretical edge.
_EDGE_MARGIN = 1.5
_LEAST_FREE = 4  # directions from which white noise can be told


class Points(NamedTuple):
    """Rows in r principal coordinates, each divided by its length in the first k."""

    directions: Array  # (rows, r)
    off: Array  # (rows,), the squared length of what lies off all r
    lengths: Array  # (rows,), the divisors, relative to the longest; zero for an absent row


class Clusters(NamedTuple):
    centers: Points  # with the mean length of their members; zero for an empty slot
    members: Array  # (slots, rows), boolean
    white: Array  # (slots,), the variance of each entry's noise, for a member of unit length


class _Shift(NamedTuple):
    clusters: Clusters
    steps: Array
    moved: Array


def as_points(coordinates: Array, off: Array, k: Array, split: Split) -> Points:
    """From the results of `Matrix.decompose`."""
    lengths = finite(norms(leading(coordinates, k)))
    # A row that is all but orthogonal to the span has no direction in it.
    lengths = jnp.where(lengths > 1e-6 * jnp.hypot(norms(coordinates), off), lengths, 0)
    scale = jnp.where(lengths > 0, 1 / nonzero(lengths), 0)
    directions, off = finite(coordinates * scale[:, None]), finite(off * scale) ** 2
    return Points(directions, off, lengths / nonzero(split.max(lengths)))


def leading(coordinates: Array, k: Array) -> Array:
    """`coordinates`, (rows, r), with zero past the first k."""
    return jnp.where(arange(coordinates.shape[1])[None, :] < k, coordinates, 0)


def pick(points: Points, rows: Array, split: Split) -> Points:
    """These rows, from whichever shard holds them; zero for -1."""
    return jax.tree.map(lambda a: split.take(a, rows), points)


def mean_shift(
    points: Points,
    centers: Points,
    k: Array,
    columns: Array,
    steps: int,
    split: Split,
    stands_for: Array | None = None,
) -> Clusters:
    """Move all `centers` until they rest, or for so many `steps`.

    X has so many `columns`, and each of the `points` `stands_for` so many of its rows.
    """
    counts = jnp.ones_like(points.lengths) if stands_for is None else stands_for

    def step(last: _Shift) -> _Shift:
        before = last.clusters.centers
        new = _step(points, counts, before, k, columns, split)
        return _Shift(new, last.steps + 1, split.any(new.centers.directions != before.directions))

    members = jnp.zeros((len(centers.lengths), len(points.lengths)), bool)
    start = _Shift(Clusters(centers, members, jnp.zeros_like(centers.lengths)), ZERO, YES)
    return while_loop(lambda state: state.moved & (state.steps < steps), step, start).clusters


def _step(
    points: Points, counts: Array, centers: Points, k: Array, columns: Array, split: Split
) -> Clusters:
    squared = squared_distances(centers, points, k)
    nearest = jax.vmap(partial(top_rows, count=_NEIGHBOURS, split=split))(1 / (1e-12 + squared))
    radius, white = jax.vmap(partial(_radius, k, columns))(
        centers.directions, halfway(centers, k), pick(points, nearest, split)
    )

    members = squared <= (radius**2)[:, None]
    weights = jnp.where(members, counts[None, :], 0)
    sums = split.total(dot(weights * points.lengths[None, :], points.directions))
    lengths = jnp.sqrt(squares(leading(sums, k)))
    mean_lengths = lengths / nonzero(split.total(jnp.sum(weights, axis=1)))
    moved = Points(sums / nonzero(lengths)[:, None], jnp.zeros_like(white), mean_lengths)
    return Clusters(moved, members, white)


def squared_distances(centers: Points, points: Points, k: Array) -> Array:
    """(centres, rows), by differences, since a cosine cannot resolve small angles."""
    width = len(centers.lengths)  # at least k
    here, there = (leading(a.directions[:, :width], k) for a in (centers, points))
    present = (centers.lengths > 0)[:, None] & (points.lengths > 0)[None, :]
    return jnp.where(present, squares(here[:, None, :] - there[None, :, :]), jnp.inf)


def halfway(centers: Points, k: Array) -> Array:
    """Half of each centre's distance from the nearest other."""
    itself = jnp.eye(len(centers.lengths), dtype=bool)
    apart = jnp.min(jnp.where(itself, jnp.inf, squared_distances(centers, centers, k)), axis=1)
    return jnp.sqrt(jnp.minimum(apart, 4)) / 2


def _radius(
    k: Array, columns: Array, center: Array, limit: Array, neighbours: Points
) -> tuple[Array, Array]:
    """How far from `center` rows are of its material, and the variance of their white noise."""
    present, dtype = neighbours.lengths > 0, center.dtype
    distances = jnp.sqrt(squares(leading(neighbours.directions - center[None, :], k)))
    own = present & ((distances <= limit) | (arange(_NEIGHBOURS) == 0))
    size = nonzero(count(own)).astype(dtype)
    spare = jnp.where(own[:, None], neighbours.directions - leading(neighbours.directions, k), 0)
    scatter = einsum("ir,is->rs", spare, spare) / size
    largest, off = _top_eigenvalue(scatter), jnp.sum(jnp.where(own, neighbours.off, 0)) / size

    kept = jnp.minimum(len(center), columns)
    extra, beyond = (jnp.maximum(a, 0).astype(dtype) for a in (kept - k, columns - kept))
    rest = jnp.maximum(jnp.trace(scatter) + off - largest, 0) / jnp.maximum(extra + beyond - 1, 1)
    white = jnp.where(beyond >= _LEAST_FREE, off / nonzero(beyond), rest)
    edge = _EDGE_MARGIN * white * (1 + jnp.sqrt(extra / size)) ** 2
    # Few neighbours are a small target or a few pure samples, which must not take in mixtures.
    variation = _SPREAD * size / _NEIGHBOURS * jnp.sqrt(jnp.maximum(largest - edge, 0))
    radius = jnp.clip(distances[0], variation, _REACH * variation)
    radius = jnp.minimum(radius + jnp.sqrt(white * k.astype(dtype)), limit)
    # The nearest row is always in, whatever the rounding.
    return jnp.maximum(radius, distances[0]) * 1.001 + 1e-6, white


def _top_eigenvalue(matrix: Array) -> Array:
    """Of a positive semi-definite matrix, from its eighth power, which needs no LAPACK."""
    power = matrix / nonzero(jnp.trace(matrix))
    for _ in range(3):
        power = dot(power, power)
        power /= nonzero(jnp.trace(power))
    return jnp.sum(power * matrix)
