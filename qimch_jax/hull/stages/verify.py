"""Verify anchors on all projected rows: which are outside their cone, and which would do better."""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.hull.stages.geometry import Geometry
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import dot, eye, inner, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.table import Table, top_of_each
from qimch_jax.runtime.staging import stage

PROBE_MARGIN = 4
"""Probes only estimate a distance, so theirs is multiplied by this before it is judged."""


class Sweep(NamedTuple):
    """Of each row of a table, beside some vertices."""

    outside: Array  # a bound on its distance from their cone
    along: Array  # its product with w
    extremes: Array  # (2, n): its highest weight and minus its lowest, if those are positive
    slots: Array  # (2, n), whose they are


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
    swept = sweep(table, vertices, duals, w, dot(inverse, geometry.shift))
    scores = swept.extremes * geometry.scale(swept.along)[None, :]
    tops, leaders = jax.vmap(partial(top_of_each, count=size, split=table.split))(
        scores, swept.slots
    )
    return table.split.max(tops), leaders.ravel(), _bounds(swept, w)


@stage("size", heavy=True)
def bound_distances(table: Table, vertices: Array, w: Array, size: int) -> Array:
    """The bounds of `sweep` for any `vertices`, from least squares in `size` coordinates.

    As in `Cover`, the vertices may begin with further coordinates, in which all rows are zero.
    """
    beyond = vertices.shape[1] - len(w)
    duals = pinv(vertices[:, : beyond + size])[beyond:].T
    return _bounds(sweep(table, vertices[:, beyond:], duals, w, None), w)


def sweep(table: Table, vertices: Array, duals: Array, w: Array, shifts: Array | None) -> Sweep:
    """Give each row z the weights `duals @ z`, and bound what their positive part leaves of it.

    The bound holds for any `duals`, so it includes their rounding. It is the sum of what the
    negative weights add, of what all weights miss in the coordinates, and of the probes that are
    left.

    Args:
        table: r coordinates, then probes.
        vertices: (a, lanes), projected as the table is.
        duals: (a, r).
        w: (lanes,).
        shifts: (a,), added to the weights of each row that is not zero. They void the bound.
    """
    (slots, size), lanes = duals.shape, len(w)
    duals = jnp.pad(duals, ((0, 0), (0, lanes - size)))
    left = eye(lanes, w.dtype) - dot(duals.T, vertices)  # z @ left is what they miss
    forms = jnp.concatenate([duals, left[:, size:].T])
    is_probe = np.arange(lanes) >= size

    def wide(a: Array) -> Array:
        return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, max(len(forms), lanes) - a.shape[-1])])

    costs = jnp.sqrt(squares(jnp.where(is_probe[None, :], PROBE_MARGIN * vertices, vertices)))
    costs = jnp.pad(costs, (0, lanes - size), constant_values=PROBE_MARGIN)[None, :]
    missed = jnp.sqrt(squares(left[:, :size]))[None, :]
    shifts = 0 * costs if shifts is None else jnp.pad(shifts, (0, lanes - size))[None, :]

    # A maximum with its place is not vectorised, so the place goes into the lowest bits.
    bits, places = np.dtype(f"i{w.dtype.itemsize}"), (1 << (len(forms) - 1).bit_length()) - 1
    is_weight = (np.arange(len(forms)) < slots).astype(w.dtype)[None, :]

    def with_place(weights: Array) -> Array:
        integers = lax.bitcast_convert_type(jnp.maximum(weights * is_weight, 0), bits)
        return wide((integers & ~places) | lax.iota(bits, len(forms))[None, :])

    def measure(rows: Array) -> tuple[Array, ...]:
        products = inner(rows, forms)
        products += shifts * jnp.sign(jnp.abs(products))
        errors = (jnp.abs(products) - is_weight * products) * (costs * (1 - is_weight / 2))
        sums = wide(errors) + wide(jnp.abs(rows) * missed), wide(rows * w[None, :])
        terms = *sums, with_place(products), with_place(-products)
        return lax.reduce(terms, tuple(np.zeros((), a.dtype) for a in terms), _combine, (1,))

    outside, along, *both = table.map_rows(measure)
    packed = jnp.stack(both)
    extremes = lax.bitcast_convert_type(packed & ~places, w.dtype)
    return Sweep(
        outside, along, extremes, jnp.minimum(packed & places, slots - 1).astype(jnp.int32)
    )


def _bounds(swept: Sweep, w: Array) -> Array:
    """Over |z·w| / ‖w‖, which is no more than the length of z."""
    bounds = swept.outside * jnp.sqrt(squares(w)) / jnp.abs(swept.along)
    return jnp.where(swept.outside == 0, 0, jnp.where(bounds > 0, bounds, jnp.inf))


def _combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return a[0] + b[0], a[1] + b[1], lax.max(a[2], b[2]), lax.max(a[3], b[3])
