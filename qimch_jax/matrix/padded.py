"""A small matrix padded to a common shape. Outside `jit`, this spares compiling for its own."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.linalg.products import einsum
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gaps import Gaps
from qimch_jax.matrix.split import Whole
from qimch_jax.matrix.view import View, mask_columns, view_of
from qimch_jax.runtime.buckets import bucket_shape, is_small
from qimch_jax.runtime.loops import compiling, is_traced
from qimch_jax.runtime.records import record
from qimch_jax.runtime.staging import stage


@record
class Padded(Dense):
    """The added rows and columns are masked, and hold zeros, as do rows that were masked before.

    A row that is masked later keeps its values. `combine` ignores the mask, so the coefficient of
    such a row must be zero. Masked columns are left out, so that the answer is the one for a matrix
    without them.
    """

    origins: Any = None  # each column's number before padding; -1 for an added one

    @property
    def column_mask(self) -> Array:
        return self.origins >= 0

    @stage()
    def combine(self, coefficients: Array) -> Array:
        return einsum("ik,im->km", coefficients, self.values)


def pad(matrix: Matrix) -> Matrix:
    """`matrix` in its bucket's shape, if it is dense, small, on one device and not traced."""
    source = view_of(matrix).source
    if type(source) is not Dense or matrix.split.mesh or is_traced(matrix) or compiling():
        return matrix
    if not is_small(matrix.shape):
        return matrix
    shown = np.ones(matrix.shape[1], bool) if matrix.column_mask is None else matrix.column_mask
    kept = np.flatnonzero(np.asarray(shown)).astype(np.int32)
    rows, columns = bucket_shape((matrix.shape[0], len(kept)))
    origins = np.pad(kept, (0, columns - len(kept)), constant_values=-1)
    picked = None if len(kept) == matrix.shape[1] else origins

    if not matrix.has_gaps:
        values, _, mask = _pad(source, picked, (rows, columns))
        return Padded(values, mask, origins=origins)
    values, seen, mask = _pad(matrix, picked, (rows, columns))
    gaps = Gaps(seen, Whole(np.zeros(0, matrix.dtype)), Whole(origins >= 0))
    return View(Padded(values, mask, origins=origins), gaps)


def store_if_small(matrix: Matrix) -> Matrix:
    """A view that changes entries, worked out once if it is small and on one device.

    It then shares the programs of a plain matrix. Any other matrix comes back as it is.
    """
    view = view_of(matrix)
    source = view.source
    if not (view.imputation or view.mending) or not isinstance(source, Dense) or source.split.mesh:
        return matrix
    if not is_small(matrix.shape):
        return matrix
    if isinstance(source, Padded):
        return dataclasses.replace(source, values=_values(matrix))
    return mask_columns(Dense(_values(matrix), matrix.mask), matrix.column_mask)


@stage()
def _values(view: Any) -> Array:
    return view.cleared().values.reshape(view.layout)


@stage("shape")
def _pad(matrix: Matrix, origins: Any, shape: tuple[int, int]) -> tuple[Array, Array | None, Array]:
    """The values, the mask of entries if there is one, and the mask of rows."""

    def grow(a: Array) -> Array:
        if origins is not None:
            a = a.at[:, origins].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.pad(a, ((0, shape[0] - len(a)), (0, shape[1] - a.shape[1])))

    rows = matrix.shape[0]
    mask = jnp.ones(rows, bool) if matrix.mask is None else matrix.mask
    mask = jnp.pad(mask, (0, shape[0] - rows))
    if matrix.has_gaps:
        values, seen = matrix.observe_block(0, rows)
        return grow(values), grow(seen), mask
    return grow(matrix.take_all()), None, mask
