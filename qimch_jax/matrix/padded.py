"""A small matrix padded to a common shape. Outside `jit`, this spares compiling for its own."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.matrix.base import both, hide_columns
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.view import View
from qimch_jax.runtime.buckets import bucket_shape, is_small
from qimch_jax.runtime.staging import stage


def pad(matrix: Matrix) -> Matrix:
    """`matrix`, which is not traced, in its bucket's shape if it is dense, small and not sharded.

    The added rows and columns are masked, and hold zeros. Columns that were masked are left out, so
    that the answer is the one for a matrix without them.
    """
    if not is_small_array(matrix):
        return matrix
    shown = np.ones(matrix.shape[1], bool) if matrix.column_mask is None else matrix.column_mask
    kept = np.flatnonzero(np.asarray(shown)).astype(np.int32)
    rows, columns = bucket_shape((matrix.shape[0], len(kept)))
    origins: Any = np.pad(kept, (0, columns - len(kept)), constant_values=-1)
    values, observed, mask = _pad(matrix, origins, rows)
    markers: Any = np.zeros(0, matrix.dtype) if matrix.has_gaps else None
    return Matrix(values, View(mask, origins >= 0, markers, origins=origins), observed)


def store_if_small(matrix: Matrix) -> Matrix:
    """A matrix that is filled or mended, worked out once if it is small.

    It then shares the programs of a plain matrix. Any other comes back as it is.
    """
    view = matrix.view
    if (view.basis is None and view.row_rule is None) or not is_small_array(matrix):
        return matrix
    return matrix.cleared().viewed(column_mask=view.column_mask, origins=view.origins)


def is_small_array(matrix: Matrix) -> bool:
    """Whether it is dense, on one device, and cheap to copy."""
    return isinstance(matrix.storage, Dense) and not matrix.split.mesh and is_small(matrix.shape)


@stage("rows")
def _pad(matrix: Matrix, origins: Array, rows: int) -> tuple[Dense, Dense | None, Array]:
    """The values, the mask of entries if there is one, and the mask of rows."""
    size = matrix.shape[0]

    def grow(a: Array) -> Dense:
        return Dense(jnp.pad(hide_columns(origins >= 0, a[:, origins]), ((0, rows - size), (0, 0))))

    values, seen = matrix.observe_block(0, size)
    mask = jnp.pad(both(matrix.mask, jnp.ones(size, bool)), (0, rows - size))
    return grow(values), grow(seen) if matrix.has_gaps else None, mask
