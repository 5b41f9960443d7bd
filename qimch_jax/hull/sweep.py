"""One sweep of all projected rows: which are outside the cone, and which may be better anchors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.geometry import Geometry
from qimch_jax.linalg.products import argmax, dot, einsum, inner, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.linalg.volume import invert
from qimch_jax.matrix.table import BLOCK, Table

PROBE_MARGIN = 4
"""Probes only estimate a distance, so theirs is multiplied by this before it is judged."""


class Sweep(NamedTuple):
    extremes: Array  # (2 · rank,), the rows with the highest and the lowest of each coordinate
    doubt: Array  # for each block, a bound on its rows' distance from the cone, by their length


def sweep(table: Table, sketch: Sketch, geometry: Geometry, anchors: Array, ids: Array) -> Sweep:
    """Take every row's coordinates in `anchors`, which are rows `ids` as points of `geometry`.

    `doubt` is finite only in a cone geometry without softness. There a row z has weights
    (w·z) · coordinates, and dropping the negative ones moves it by at most their sum times
    ‖w‖ ‖z‖ ‖anchor‖.
    """
    used = ids >= 0
    rank, width = len(used), table.values.shape[1]
    inverse = jnp.where(used[None, :], invert(anchors, used)[0], 0)
    coordinates = dot(geometry.linear, inverse).T * sketch.whitening[None, :]
    forms = jnp.eye(width, dtype=anchors.dtype).at[:rank, :rank].set(coordinates)
    w = jnp.pad(geometry.w * sketch.whitening, (0, width - rank))
    shift = jnp.pad(dot(geometry.shift, inverse), (0, width - rank))

    def values(products: Array, shift: Array) -> Array:
        """From products with the forms, then with w, along the first axis."""
        numerators = jnp.where(products[:-1] == 0, 0, products[:-1] + shift)
        return numerators * geometry.scale(products[-1:])

    def ranges(rows: Array) -> tuple[Array, Array]:
        products = inner(jnp.concatenate([forms, w[None, :]]), rows)
        blocks = values(products, shift[:, None]).reshape(width, -1, BLOCK)
        return blocks.max(axis=2), blocks.min(axis=2)

    highs, lows = table.map_blocks(ranges)

    peaks = jnp.concatenate([highs[:rank], -lows[:rank]])
    rows, blocks = table.blocks(argmax(peaks))
    signed = jnp.concatenate([forms[:rank], -forms[:rank]])
    products = jnp.stack([einsum("jbd,jd->jb", blocks, signed), dot(blocks, w)])
    exact = values(products, jnp.concatenate([shift[:rank], -shift[:rank]])[None, :, None])[0]
    extremes = jnp.take_along_axis(rows, argmax(exact)[:, None], axis=1, mode="clip")[:, 0]

    lengths = jnp.sqrt(squares(anchors * sketch.spread[None, :]))
    outside = dot(jnp.where(used, lengths, 0), jnp.clip(-lows[:rank], 0, 1e6))
    off = jnp.sqrt(squares(jnp.maximum(highs[rank:], -lows[rank:]).T))
    own = table.take(ids)  # the weights also carry the anchors' own parts off the span
    off += jnp.max(jnp.sqrt(squares(own[:, rank:] * geometry.scale(dot(own, w))[:, None])))
    doubt = jnp.maximum(sketch.length_of(geometry.w), 1) * (outside + PROBE_MARGIN * off)
    return Sweep(
        table.split.best(jnp.max(peaks, axis=1), extremes),
        jnp.where(jnp.isfinite(doubt) & (geometry.softness == 0), doubt, jnp.inf),
    )
