"""How well each number of components predicts entries that it was not fitted to.

Half of a sample gives a model of each rank, by probabilistic PCA. Each entry of the other half is
then predicted from the rest of its row, which has a closed form. Noise cannot be predicted, however
uneven it is, so the error stops falling at the rank.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.noise import evening_factors
from qimch_jax.linalg.products import (
    arange,
    count,
    default_tolerance,
    dot,
    einsum,
    inner,
    nonzero,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import random_mixtures, weighted_directions
from qimch_jax.linalg.subspace import reject
from qimch_jax.matrix.base import hide
from qimch_jax.runtime.buckets import bucket_shape
from qimch_jax.runtime.loops import ZERO

_GOLDEN = np.uint32(0x9E3779B9)  # its multiples halve the rows evenly, and in step with no period


class Errors(NamedTuple):
    """Of ranks 0, 1, ..., in units in which the noise is even."""

    squared: Array  # relative to the sample's own squares
    ranks: Array  # how many of them the sample is large enough to judge
    width: Array  # the entries in a line, over which the noise is spread
    directions: Array  # of the sample, above rounding, up to the largest rank


def held_out_errors(sample: Array, words: Array, size: int) -> Errors:
    """For ranks up to `size`. There is a random word for each line along the longer side."""
    size, tolerance = min(size, *sample.shape), default_tolerance(sample.dtype)
    start = random_mixtures(words, size, sample.dtype)
    rows, directions = _evened(sample / peak(sample.ravel()), start[: len(sample)])
    rounded = bucket_shape((len(sample), sample.shape[1]))  # so that padding changes nothing
    rows = rows if rounded[0] >= rounded[1] else rows.T
    shown, width = squares(rows) > 0, count(squares(rows.T) > 0)
    half = arange(len(rows)).astype(jnp.uint32) * _GOLDEN < np.uint32(2**31)

    def on_the_other(half: Array) -> Array:
        fitted = hide(half, rows)
        values, axes = weighted_directions(fitted, start[: len(rows)], ZERO, tolerance)[1:]
        return _errors(fitted, rows - fitted, values**2, axes, width)

    squared = jnp.sum(lax.map(on_the_other, jnp.stack([half, ~half])), axis=0)
    ranks = jnp.minimum(width, jnp.minimum(count(shown & half), count(shown & ~half)))
    # If lines have a fixed sum, as shares do, the last rank predicts even noise.
    ranks = jnp.where(directions == width - 1, jnp.minimum(ranks, directions), ranks)
    return Errors(squared / nonzero(squared[0]) + tolerance**2, ranks, width, directions)


def _evened(rows: Array, start: Array) -> tuple[Array, Array]:
    """The noise is what lies off the leading directions, of which at most half are taken."""
    tolerance = default_tolerance(rows.dtype)
    values, axes = weighted_directions(rows, start, ZERO, tolerance)[1:]
    height, width = (count(squares(a) > 0) for a in (rows, rows.T))
    off = reject(rows, hide(2 * arange(len(axes)) + 2 <= jnp.minimum(height, width), axes))
    by_row = evening_factors(squares(rows), squares(off))[:, None]
    rows, off = rows * by_row, off * by_row
    rows *= evening_factors(squares(rows.T), squares(off.T))[None, :]
    return rows / peak(rows.ravel()), count(values > tolerance * values[0])


def _errors(fitted: Array, held: Array, variances: Array, axes: Array, width: Array) -> Array:
    """With the model's precision matrix P, entry j of a row x is missed by (P x)ⱼ / Pⱼⱼ."""
    order, least = arange(len(axes)), default_tolerance(fitted.dtype) ** 2 * variances[0]
    beyond = jnp.sum(squares(reject(fitted, axes)))
    inside = inner(held, axes)
    off = held - dot(inside, axes)
    gram, cross = (einsum("nr,ns->rs", inside, a) for a in (inside, off))
    missed, free = squares(off.T), jnp.maximum(1 - squares(axes.T), 0)

    def at(rank: Array) -> Array:
        noise = beyond + jnp.sum(jnp.where(order >= rank, variances, least))
        noise /= nonzero(width - rank).astype(noise.dtype)
        left = jnp.where(order < rank, noise / nonzero(jnp.maximum(variances, noise)), 1)
        kept = axes * left[:, None]
        products = missed + jnp.sum(kept * (2 * cross + dot(gram, kept)), axis=0)
        return jnp.sum(jnp.maximum(products, 0) / nonzero(free + jnp.sum(kept * axes, axis=0)) ** 2)

    return lax.map(at, arange(len(axes) + 1))
