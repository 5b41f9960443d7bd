"""Verify anchors on all projected rows: which are outside their cone, and which would do better."""

import chex
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.stages.geometry import Geometry
from qimch_jax.linalg.products import argmax, dot, einsum, inner, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.table import BLOCK, Table
from qimch_jax.runtime.staging import stage

PROBE_MARGIN = 4
"""Probes only estimate a distance, so theirs is multiplied by this before it is judged."""


@stage("tolerance", heavy=True)
def verify(
    table: Table,
    sketch: Sketch,
    geometry: Geometry,
    anchors: Array,
    inverse: Array,
    tolerance: float,
) -> tuple[Array, Array, Array, Array]:
    """Take the coordinates of every row's point in the `anchors`, which `inverse` gives.

    The anchors must span the sketch, as those of `conquer` do: its candidates include the sample.

    Returns:
        gain: the largest coordinate. Swapping its row in would multiply the volume by that.
        extremes: the rows with the highest and the lowest of each coordinate, (2r,).
        distance_bounds: for each block of rows, a bound on their distances from the cone, as
            shares of their lengths. It is finite only in a cone geometry without softness. There
            a row z has weights (u·w) · coordinates, and dropping the negative ones moves it by at
            most their sum times ‖w‖ ‖z‖ ‖anchor's point‖.
        covered: whether all those bounds are within the `tolerance`.
    """
    size, width = len(anchors), table.values.shape[1]
    chex.assert_shape(inverse, (size, size))
    # Rows of `forms` give a row's coordinates, then its probes, then u·w.
    probes = jnp.eye(width - size, width, size, inverse.dtype)
    whiten = jnp.eye(size, width, dtype=inverse.dtype) * sketch.whitening[:, None]
    w = dot(geometry.w[None, :], whiten)
    forms = jnp.concatenate([dot(inner(inverse, geometry.linear), whiten), probes, w])
    shifts = jnp.pad(dot(inverse, geometry.shift), (0, width - size))

    def divided(products: Array, shifts: Array) -> Array:
        numerators = jnp.where(products[:-1] == 0, 0, products[:-1] + shifts)
        return numerators * geometry.scale(products[-1:])

    def ranges(rows: Array) -> tuple[Array, Array]:
        blocks = divided(inner(forms, rows), shifts[:, None]).reshape(width, -1, BLOCK)
        return blocks.max(axis=2), blocks.min(axis=2)

    highs, lows = table.map_blocks(ranges)
    peaks = jnp.concatenate([highs[:size], -lows[:size]])

    if len(table.values) <= len(peaks) * BLOCK:
        values = divided(inner(forms, table.values), shifts[:, None])[:size]
        extremes = argmax(jnp.concatenate([values, -values])) + table.split.offset(
            len(table.values)
        )
    else:  # look again only inside the block that holds each extreme
        numbers, blocks = table.blocks(argmax(peaks))
        signed = jnp.concatenate([forms[:size], -forms[:size]])
        products = jnp.stack([einsum("jbd,jd->jb", blocks, signed), dot(blocks, w[0])])
        values = divided(products, jnp.concatenate([shifts[:size], -shifts[:size]])[None, :, None])
        extremes = jnp.take_along_axis(numbers, argmax(values[0])[:, None], 1, mode="clip")[:, 0]
    extremes = table.split.best(jnp.max(peaks, axis=1), extremes)
    extremes = jnp.where(jnp.tile(anchors >= 0, 2), extremes, -1)

    # Coordinates should rebuild the anchors exactly, and those should lie in the span. What they
    # miss that by, any mixture of them may.
    own = table.take(anchors)
    products = inner(forms, own)
    points = own * jnp.where(anchors >= 0, geometry.scale(products[-1]), 0)[:, None]
    rebuilt = dot(divided(products, shifts[:, None])[:size].T, points[:, :size])
    rounding = jnp.sqrt(jnp.max(squares(rebuilt - points[:, :size])))
    outside = dot(jnp.sqrt(squares(points)), jnp.maximum(-lows[:size], 0)) + rounding
    off = jnp.sqrt(squares(jnp.maximum(highs, -lows)[size:].T))
    off += jnp.sqrt(jnp.max(squares(points[:, size:])))
    bounds = jnp.maximum(jnp.sqrt(squares(w)), 1) * (outside + PROBE_MARGIN * off)
    bounds = jnp.where(jnp.isfinite(bounds) & (geometry.softness == 0), bounds, jnp.inf)
    return table.split.max(peaks), extremes, bounds, ~table.split.any(bounds > tolerance)
