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
from jax import Array, lax

from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    einsum,
    finite,
    nonzero,
    norms,
    squares,
)
from qimch_jax.matrix.base import hide
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import YES, ZERO

# After a few steps a centre is still too extreme to stand for its material, and after many it may
# have drifted into mixtures. More are taken only while one enters a crowd: while its members grow
# by this factor.
_STEPS, _GROWTH = 14, 1.5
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
    counts: Array  # (rows,), how many rows of X each stands for


class Clusters(NamedTuple):
    centers: Points  # with the mean length of their members; zero for an empty slot
    members: Array  # (slots, rows), boolean
    white: Array  # (slots,), the variance of each entry's noise, for a member of unit length
    central: Array  # (slots,), the member nearest to the centre, if no other is as near it; or -1


class _Shift(NamedTuple):
    clusters: Clusters
    steps: Array
    goes_on: Array


def as_points(coordinates: Array, off: Array, counts: Array | None, k: Array) -> Points:
    """From the results of `Matrix.decompose`."""
    lengths = finite(norms(leading(coordinates, k)))
    scale = 1 / nonzero(lengths)
    directions, off = coordinates * scale[:, None], (off * scale) ** 2
    # A row that is all but orthogonal to the span has no direction in it.
    present = (lengths > 0) & (squares(directions) + off < 1e12)
    counts = jnp.ones_like(lengths) if counts is None else counts
    return hide(present, Points(directions, off, lengths / nonzero(jnp.max(lengths)), counts))


def leading(coordinates: Array, k: Array) -> Array:
    """`coordinates`, (rows, r), with zero past the first k."""
    return jnp.where(arange(coordinates.shape[1])[None, :] < k, coordinates, 0)


def points_at(points: Points, places: Array) -> Points:
    """Zero for -1."""
    options = {"mode": "fill", "fill_value": 0, "wrap_negative_indices": False}
    return jax.tree.map(lambda a: a.at[places].get(**options), points)


def mean_shift(points: Points, centers: Points, k: Array, columns: Array, share: Array) -> Clusters:
    """Move all `centers` until they rest, with a `share` of the radii. X has so many `columns`."""

    def step(last: _Shift) -> _Shift:
        before = last.clusters.centers
        new = _step(points, before, k, columns, share)
        moved = jnp.any(new.centers.directions != before.directions)
        climbs = jnp.any(new.centers.counts > _GROWTH * before.counts)
        return _Shift(new, last.steps + 1, moved & (climbs | (last.steps + 1 < _STEPS)))

    start = _Shift(unmoved(points, centers), ZERO, YES)
    return while_loop(
        lambda state: state.goes_on & (state.steps < 2 * _STEPS), step, start
    ).clusters


def unmoved(points: Points, centers: Points) -> Clusters:
    """Before the first step."""
    slots = len(centers.lengths)
    nobody = jnp.zeros((slots, len(points.lengths)), bool)
    return Clusters(
        centers, nobody, jnp.zeros_like(centers.lengths), jnp.full(slots, -1, jnp.int32)
    )


def _step(points: Points, centers: Points, k: Array, columns: Array, share: Array) -> Clusters:
    squared = _squared_distances(centers, points, k)
    itself = jnp.eye(len(squared), dtype=bool)
    apart = jnp.min(jnp.where(itself, jnp.inf, _squared_distances(centers, centers, k)), axis=1)
    closeness, nearest = lax.top_k(-squared, min(_NEIGHBOURS, len(points.lengths)))
    neighbours = points_at(points, jnp.where(closeness > -jnp.inf, nearest, -1))
    halfway = jnp.sqrt(jnp.minimum(apart, 4)) / 2
    radius, white = jax.vmap(partial(_radius, k, columns, share))(
        jnp.sqrt(-closeness), halfway, centers.off, neighbours
    )

    members = (squared <= (radius**2)[:, None]) & (squared < jnp.inf)
    terms = jnp.hstack(
        [points.directions * points.lengths[:, None], jnp.ones_like(squared.T[:, :1])]
    )
    totals = dot(jnp.where(members, points.counts[None, :], 0), terms)
    sums, counts = totals[:, :-1], totals[:, -1]
    lengths = jnp.sqrt(squares(leading(sums, k)))
    directions = sums / nonzero(lengths)[:, None]
    moved = Points(directions, jnp.zeros_like(white), lengths / nonzero(counts), counts)
    # A slice of the nearest would turn XLA's selection into a sort.
    first = (arange(nearest.shape[1]) == 0)[None, :] & (-closeness < (halfway**2)[:, None])
    central = jnp.max(jnp.where(first, nearest, -1), axis=1)
    return Clusters(moved, members, white, central)


def _squared_distances(centers: Points, points: Points, k: Array) -> Array:
    """(centres, rows), by differences, since a cosine cannot resolve small angles."""
    width = len(centers.lengths) - 1  # at least k
    here, there = (leading(a.directions[:, :width], k) for a in (centers, points))
    present = (centers.lengths > 0)[:, None] & (points.lengths > 0)[None, :]
    return jnp.where(present, squares(here[:, None, :] - there[None, :, :]), jnp.inf)


def _radius(
    k: Array,
    columns: Array,
    share: Array,
    distances: Array,
    limit: Array,
    own_off: Array,
    neighbours: Points,
) -> tuple[Array, Array]:
    """How far from a centre rows are of its material, and the variance of their white noise."""
    present, dtype = neighbours.lengths > 0, distances.dtype
    closest = jnp.min(distances)
    own = present & ((distances <= limit) | (arange(len(distances)) == 0))
    size = nonzero(count(own)).astype(dtype)
    spare = jnp.where(own[:, None], neighbours.directions - leading(neighbours.directions, k), 0)
    scatter = einsum("ir,is->rs", spare, spare) / size
    largest, off = _top_eigenvalue(scatter), jnp.sum(jnp.where(own, neighbours.off, 0)) / size

    kept = jnp.minimum(len(scatter), columns)
    extra, beyond = (jnp.maximum(a, 0).astype(dtype) for a in (kept - k, columns - kept))
    rest = jnp.maximum(jnp.trace(scatter) + off - largest, 0) / jnp.maximum(extra + beyond - 1, 1)
    white = jnp.where(beyond >= _LEAST_FREE, off / nonzero(beyond), rest)
    edge = _EDGE_MARGIN * white * (1 + jnp.sqrt(extra / size)) ** 2
    # Few neighbours are a small target or a few pure samples, which must not take in mixtures.
    variation = _SPREAD * size / _NEIGHBOURS * jnp.sqrt(jnp.maximum(largest - edge, 0))
    radius = jnp.clip(closest, variation, _REACH * variation)
    # A centre that is still a single row has noise of its own, and often more than the others.
    doubt = jnp.where(beyond >= _LEAST_FREE, own_off / nonzero(beyond), 0)
    radius = jnp.minimum(radius + jnp.sqrt((white + doubt) * k.astype(dtype)), limit)
    # The nearest row is always in, whatever the rounding.
    return jnp.maximum(share * radius, closest) * 1.001 + 1e-6, white


def _top_eigenvalue(matrix: Array) -> Array:
    """Of a positive semi-definite matrix, from its eighth power, which needs no LAPACK."""
    power = matrix / nonzero(jnp.trace(matrix))
    for _ in range(3):
        power = dot(power, power)
    return jnp.sum(power * matrix) / nonzero(jnp.trace(power))
