"""A small matrix padded to a common shape. Outside `jit`, this spares compiling for its own."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.buckets import bucket_shape, is_small
from qimch_jax.linalg.products import einsum
from qimch_jax.loops import compiling, is_traced
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.dense import Dense
from qimch_jax.records import record
from qimch_jax.staging import stage


@record
class Padded(Dense):
    """The added rows are masked. They, all other masked rows and the added columns hold zeros."""

    width: Array | None = None  # the columns before padding

    @property
    def real_columns(self) -> Array:
        assert self.width is not None
        return self.width

    @stage()
    def combine(self, coefficients: Array) -> Array:
        return einsum("ik,im->km", coefficients, self.values)


def pad(matrix: Matrix) -> Matrix:
    """`matrix` in its bucket's shape, if it is dense, small, on one device and not traced."""
    if type(matrix) is not Dense or matrix.split.mesh or is_traced(matrix) or compiling():
        return matrix
    if not is_small(matrix.shape):
        return matrix
    values, mask = _pad(matrix, bucket_shape(matrix.shape))
    return Padded(values, mask, width=np.int32(matrix.shape[1]))  # type: ignore[arg-type]


@stage("shape")
def _pad(matrix: Dense, shape: tuple[int, int]) -> tuple[Array, Array]:
    rows, columns = matrix.shape
    more_rows, more_columns = (0, shape[0] - rows), (0, shape[1] - columns)
    mask = jnp.ones(rows, bool) if matrix.mask is None else matrix.mask
    values = jnp.pad(matrix.take_all(), (more_rows, more_columns))
    return values, jnp.pad(mask, more_rows)
