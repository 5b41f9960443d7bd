"""Some rows of a matrix, as a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.linalg.products import einsum
from qimch_jax.matrix.base import BlockMatrix, Matrix
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.loops import each, repeat
from qimch_jax.runtime.records import record, static

_GATHERED_ENTRIES = 2**25  # above this, rows are fetched a chunk at a time, whenever needed


def subset(matrix: Matrix, rows: Array) -> BlockMatrix:
    """`matrix[rows]`, the same on every shard."""
    if len(rows) * matrix.shape[1] <= _GATHERED_ENTRIES:
        return Dense(matrix.take(rows))
    return _Subset(matrix, rows)


@record
class _Subset(BlockMatrix):
    source: Matrix
    rows: Array
    mask: Array | None = None  # only of rows that the source reads as zero anyway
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

    def take(self, rows: Array) -> Array:
        return self.source.take(self._originals(rows))

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.source.entries(self._originals(rows), columns)

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        def apply(rows: Array) -> Any:
            return function(self.source.take(rows), *constants)

        results = each(apply, self._chunks(self.rows, -1))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(self.rows)], results)

    def combine(self, coefficients: Array) -> Array:
        rows, parts = self._chunks(self.rows, -1), self._chunks(coefficients, 0)

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            i, total = state
            return i + 1, total + einsum("ik,im->km", parts[i], self.source.take(rows[i]))

        start = jnp.int32(0), jnp.zeros((coefficients.shape[1], self.layout[1]), self.dtype)
        return repeat(lambda state: state[0] < len(rows), add, start)[1]

    def _originals(self, rows: Array) -> Array:
        return jnp.where(rows >= 0, self.rows[rows], -1)

    def _chunks(self, values: Array, fill: int) -> Array:
        count = -(-len(values) // max(8 * tuning().chunk_entries // self.layout[1], 1))
        size = -(-len(values) // count)
        padding = [(0, -len(values) % size)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, constant_values=fill).reshape(-1, size, *values.shape[1:])
