"""Some rows of a matrix, as a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.storage import Storage, part
from qimch_jax.runtime.records import record, static

_GATHERED_ENTRIES = 2**25  # above this, rows are fetched a block at a time, whenever needed


def subset(matrix: Matrix, rows: Array) -> Storage:
    """`matrix[rows]`, the same on every shard."""
    if len(rows) * matrix.shape[1] <= _GATHERED_ENTRIES:
        return Dense(matrix.take(rows))
    return _Subset(matrix, rows)


@record
class _Subset(Storage):
    source: Matrix
    rows: Array
    mask: Array | None = None
    split: Split = static(default=Split())

    @property
    def traced(self) -> bool:
        return self.source.traced

    @property
    def layout(self) -> tuple[int, ...]:
        return len(self.rows), self.source.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def block(self, start: Array | int, size: int) -> Array:
        return self.source.take(part(self.rows, start, size))

    def take(self, rows: Array) -> Array:
        return self.source.take(self._originals(rows))

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.source.entries(self._originals(rows), columns)

    def _originals(self, rows: Array) -> Array:
        return jnp.where(self.visible(rows) >= 0, self.rows[rows], -1)
