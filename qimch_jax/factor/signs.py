"""Components take their sign from the data: a basis is negative only where X shows that it is."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.linalg.products import count, dot, nonzero, normalize, peak
from qimch_jax.linalg.sketch import sharp_sample_size
from qimch_jax.linalg.subspace import reject, span_of_rays
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.loops import constant, detached, is_traced, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.uniform import put_rows, spread_rows

_SAMPLE_ROWS = 1024


def clip_to_data(observed: Matrix, anchors: Array, pure: Array, basis: Array) -> Array:
    """`basis`, with no negative entry in a column where X's anchors and a sample have none.

    A mean of rows cannot have one, but a low-rank fit can, and fits denoise, fill and mend.
    A component that is not `pure` may have one in any column, if X has one anywhere.
    """
    negative: Any = jnp.any(basis < 0) if is_traced(basis) else np.any(np.asarray(basis) < 0)
    return when(negative, partial(_clip_by_sample, detached(observed), anchors, pure), basis)


def signed_columns(matrix: Matrix, weights: Array, basis: Array) -> Array:
    """The columns in which the fit `weights @ basis` is negative by more than noise about zero.

    The test is what it costs to set the fit's negative entries to zero, which for X ≥ 0 is nothing.
    Noise alone can make that half of the noise that the fit has absorbed. If it is more, all
    columns are signed. A quiet one among noisy ones is also signed if it costs more than its own
    noise. `weights` are this shard's.
    """
    split, k = matrix.split, count(jnp.any(basis != 0, axis=1))
    purest = jnp.argmax(weights, axis=0).astype(jnp.int32) + split.offset(len(weights))
    rows = matrix.visible(_sample(matrix, split.best(jnp.max(weights, axis=0), purest)))
    fit = dot(split.take(weights, rows), basis)
    values, seen = matrix.observe(rows) if matrix.has_gaps else (matrix.take(rows), True)
    unit = 1 / peak(values.ravel())
    values, fit = jnp.where(seen, values, fit) * unit, fit * unit

    cost = jnp.sum(jnp.where(seen & (fit < 0), fit * (2 * values - fit), 0), axis=0)
    # A fit of rank k absorbs the noise in k directions among the columns, and k among the rows.
    sizes = jnp.stack([count(jnp.any(values != 0, axis=axis)) for axis in (0, 1)])
    absorbed = jnp.sum(k.astype(fit.dtype) / nonzero(jnp.maximum(sizes - k, 0)).astype(fit.dtype))
    noise = jnp.sum(reject(values, span_of_rays(normalize(basis)[0])) ** 2, axis=0)
    return (jnp.sum(cost) > absorbed * jnp.sum(noise) / 2) | (cost > (1 + absorbed) * noise)


def _sample(matrix: Matrix, first: Array) -> Array:
    """The `first` rows, and others at even steps."""
    size = max(min(sharp_sample_size(matrix.shape, len(first)), _SAMPLE_ROWS), 2 * len(first))
    rows = spread_rows(matrix, constant(size, 0, np.uint32))
    return put_rows(rows, first) if size < matrix.shape[0] else rows


@stage(sweeps=0)
def _clip_by_sample(observed: Matrix, anchors: Array, pure: Array, basis: Array) -> Array:
    return _clip(basis, observed.take(_sample(observed, anchors)), pure)


@stage()
def _clip(basis: Array, rows: Array, pure: Array) -> Array:
    signed = jnp.any(rows < 0, axis=0)
    return jnp.where((basis < 0) & ~(signed | (jnp.any(signed) & ~pure))[None, :], 0, basis)
