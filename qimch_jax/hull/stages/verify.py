"""Verify anchors on all projected rows: which are outside their cone, and which would do better."""

from collections.abc import Callable

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.stages.geometry import Geometry
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import dot, eye, inner, squares
from qimch_jax.linalg.reductions import sums
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.staging import stage

PROBE_MARGIN = 4
"""Probes only estimate a distance, so theirs is multiplied by this before it is judged."""


@stage(heavy=True)
def verify(
    table: Table, sketch: Sketch, geometry: Geometry, anchors: Array, inverse: Array
) -> tuple[Array, Array, Array]:
    """Take the coordinates of every row's point in the `anchors`, which `inverse` gives.

    Returns:
        gain: the largest coordinate. Swapping its row in would multiply the volume by that.
        leaders: (2r,); for each anchor, the rows with the highest and the lowest coordinate.
        bounds: for each row, a bound on its distance from the cone, as a share of its length. It
            means nothing in the affine geometry.
    """
    size, lanes = len(anchors), table.values.shape[1]
    chex.assert_shape(inverse, (size, size))
    w, rows = sketch.on_table(geometry.w, lanes), table.take(anchors)
    vertices = rows * jnp.where(anchors >= 0, geometry.scale(dot(rows, w)), 0)[:, None]
    duals = inner(inverse, geometry.linear) * sketch.whitening[None, :]
    weigh, shifts = _weigher(vertices, duals, w), dot(inverse, geometry.shift)[None, :]

    def measure(rows: Array) -> tuple[Array, Array]:
        weights, along, bounds = weigh(rows)
        shifted = jnp.where(weights == 0, 0, weights + shifts)  # zero rows stay zero
        return bounds, shifted * geometry.scale(along)[:, None]

    bounds, tops, leaders = table.extremes(measure)
    return table.split.max(tops), leaders, bounds


@stage("size", heavy=True)
def bound_distances(table: Table, vertices: Array, w: Array, size: int) -> Array:
    """The bounds of `verify` for any `vertices`, from least squares in `size` coordinates.

    As in `Cover`, the vertices may begin with further coordinates, in which all rows are zero.
    """
    beyond = vertices.shape[1] - len(w)
    duals = pinv(vertices[:, : beyond + size])[beyond:].T
    weigh = _weigher(vertices[:, beyond:], duals, w)
    return table.map_rows(lambda rows: weigh(rows)[2])


def _weigher(vertices: Array, duals: Array, w: Array) -> Callable[[Array], tuple[Array, ...]]:
    """Give each row z the weights `duals @ z`, and bound what their positive part leaves of it.

    The bound holds for any `duals`, so it includes their rounding. It is the sum of what the
    negative weights add, of what all weights miss in the coordinates, and of the probes that are
    left, over |z·w| / ‖w‖, which is no more than the length of z.

    Args:
        vertices: (a, lanes), projected as the table is: r coordinates, then probes.
        duals: (a, r).
        w: (lanes,).

    Returns:
        A function from rows to their weights, their products with w, and their bounds.
    """
    (slots, size), lanes = duals.shape, len(w)
    duals = jnp.pad(duals, ((0, 0), (0, lanes - size)))
    left = eye(lanes, w.dtype) - dot(duals.T, vertices)  # z @ left is what they miss
    forms = jnp.concatenate([duals.T, left[:, size:]], axis=1)
    is_probe, width = np.arange(lanes) >= size, max(forms.shape)

    def wide(a: Array) -> Array:
        return jnp.pad(a, ((0, 0), (0, width - a.shape[1])))

    costs = jnp.sqrt(squares(jnp.where(is_probe[None, :], PROBE_MARGIN * vertices, vertices)))
    if_negative = jnp.pad(costs, (0, lanes - size), constant_values=PROBE_MARGIN)[None, :]
    if_positive = (PROBE_MARGIN * (np.arange(forms.shape[1]) >= slots)).astype(w.dtype)[None, :]
    missed, length = jnp.sqrt(squares(left[:, :size]))[None, :], jnp.sqrt(squares(w))

    def weigh(rows: Array) -> tuple[Array, ...]:
        products = dot(rows, forms)
        errors = products * jnp.where(products < 0, -if_negative, if_positive)
        outside, along = sums(wide(errors) + wide(jnp.abs(rows) * missed), wide(rows * w[None, :]))
        bounds = outside * length / jnp.abs(along)
        bounds = jnp.where(outside == 0, 0, jnp.where(bounds > 0, bounds, jnp.inf))
        return products[:, :slots], along, bounds

    return weigh
