"""Sparse rows on the device. Each pass costs O(nnz), and only taken rows are made dense."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from qimch_jax.linalg.products import arange, nonzero, search_sorted, squares
from qimch_jax.matrix.base import MAX_ROWS, Runs, height, hide, part, working_dtype
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop, while_loop
from qimch_jax.runtime.loops import is_traced, map_chunks
from qimch_jax.runtime.records import record, static

SLAB = 64
"""Stored entries of a row that are fetched at once."""


@record
class Sparse:
    """Entries in order of row, then column, with one in each position.

    There is at least one entry; those that pad are zero and lie past the last row. Masked entries
    are zero too. The methods are those of `Dense`, and a few that a sweep would make dense.
    """

    values: Array
    rows: Array
    columns: Array
    starts: Array  # (n + 1,), where each row's entries begin
    shape: tuple[int, ...] = static()

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @jax.jit
    def masked(self, rows: Array | None, columns: Array | None) -> "Sparse":
        """With zeros outside these masks."""
        values = hide(None if rows is None else rows[self.rows], self.values)
        values = hide(None if columns is None else jnp.asarray(columns)[self.columns], values)
        return dataclasses.replace(self, values=values)

    def slab(self, first: Array, end: Array) -> tuple[Array, Array]:
        """The values and columns of `SLAB` entries from each `first`, with zero from `end` on."""
        positions = first[:, None] + arange(SLAB)[None, :]
        values = jnp.take(self.values, positions, mode="clip")
        columns = jnp.take(self.columns, positions, mode="clip")
        return jnp.where(positions < end[:, None], values, 0), columns

    def block(self, start: Array | int, size: int) -> Array:
        return self.take(start + arange(size))

    def take(self, rows: Array) -> Array:
        first, end = self.starts[rows], self.starts[rows + 1]

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            values, columns = self.slab(state[0], end)
            return state[0] + SLAB, state[1].at[arange(len(rows))[:, None], columns].add(values)

        zero = jnp.zeros((len(rows), self.shape[-1]), self.dtype)
        return while_loop(lambda state: jnp.any(state[0] < end), add, (first, zero))[1]

    def entries(self, rows: Array, columns: Array) -> Array:
        first, end = self.starts[rows], self.starts[rows + 1]

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = low + (high - low) // 2
            right = (low < high) & (self.columns[middle] < columns)
            return jnp.where(right, middle + 1, low), jnp.where(right, high, middle)

        found = while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, (first, end))[0]
        return jnp.where((found < end) & (self.columns[found] == columns), self.values[found], 0)

    def at_entries(self, weights: Array, basis: Array) -> Array:
        table = basis.T

        def fitted(rows: Array, columns: Array) -> Array:
            return jnp.sum(weights[rows] * table[columns], axis=1)

        return map_chunks(fitted, tuning().sparse_entries, self.rows, self.columns)

    def replace(self, rows: Array, values: Array) -> "Sparse":
        if is_traced(self, rows, values):
            raise TypeError("Replacing sparse rows changes their size, so do it outside jit.")
        new, kept = scipy.sparse.coo_array(np.asarray(values)), ~np.isin(self.rows, rows)
        old = (np.asarray(a)[kept] for a in (self.values, self.rows, self.columns))
        added = new.data, np.asarray(rows)[new.row], new.col
        return from_entries(tuple(map(np.append, old, added)), self.shape)

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        table = directions.T
        if runs is not None:
            zeros = jnp.zeros((self.shape[-1], len(directions)), self.dtype)
            table = zeros.at[runs.columns].add(table)
        return self._multiply(table, self.columns, self.rows, height(self))

    @jax.jit
    def combine(self, coefficients: Array) -> Array:
        """`coefficients.T @ X`."""
        return self._multiply(coefficients, self.rows, self.columns, self.shape[-1]).T

    @jax.jit
    def row_norms(self, transform: Transform | None) -> Array:
        """Under a transform the rows are dense, but differ from its origin in few entries."""
        transform = transform or Transform(jnp.ones(self.shape[-1], self.dtype))
        values, origin = self.values * transform.scale[self.columns], transform.origin()
        top = jnp.max(jnp.abs(origin))
        peaks = nonzero(jnp.full(height(self), top).at[self.rows].max(jnp.abs(values)))
        values, shifts = values / peaks[self.rows], origin[self.columns] / peaks[self.rows]
        sums = squares(origin / nonzero(top)) * (top / peaks) ** 2
        sums = sums.at[self.rows].add(values * (values + 2 * shifts))
        return peaks * jnp.sqrt(jnp.maximum(sums, 0))

    def _multiply(self, table: Array, sources: Array, targets: Array, length: int) -> Array:
        """Each entry adds its multiple of a source row of the `table` to a target row."""
        count, in_order = len(self.values), targets is self.rows
        size = min(tuning().sparse_entries, count)

        def step(i: Array, total: Array) -> Array:
            start = jnp.minimum(i * size, count - size)
            values, source, target = part((self.values, sources, targets), start, size)
            fresh = start + arange(size) >= i * size  # the last chunk overlaps the one before
            terms = hide(fresh, values)[:, None] * table[source]
            return total.at[target].add(terms, indices_are_sorted=in_order)

        zeros = jnp.zeros((length, table.shape[1]), self.dtype)
        return fori_loop(0, -(-count // size), step, zeros)


def from_entries(entries: tuple[Any, ...], layout: tuple[int, ...]) -> Sparse:
    """From values, rows and columns in any order. Repeats are merged, and those outside dropped."""
    shape, dtype = (math.prod(layout[:-1]), layout[-1]), working_dtype(entries[0].dtype)
    values, rows, columns = entries
    if is_traced(entries):
        places = jnp.stack([rows, columns], axis=1).astype(jnp.int32)
        coo = BCOO((values.astype(dtype), places), shape=shape)
        coo = coo.sum_duplicates(len(values) + 1, remove_zeros=False)
        rows, columns = coo.indices.T
        starts = search_sorted(rows, arange(shape[0] + 1), "left")
        merged = jnp.sign(coo.data) if values.dtype == bool else coo.data
        return Sparse(merged, rows, columns, starts, layout)
    inside = np.less(rows, shape[0]) & np.less(columns, shape[1])
    csr = merge_entries(tuple(np.asarray(a)[inside] for a in entries), shape, dtype)
    if csr.nnz > MAX_ROWS:
        raise ValueError(f"A sparse matrix may hold at most {MAX_ROWS} entries, got {csr.nnz}.")
    rows = np.repeat(np.arange(shape[0] + 1, dtype=np.int32), np.append(np.diff(csr.indptr), 1))
    values, columns = np.pad(csr.data, (0, 1)), np.pad(csr.indices, (0, 1)).astype(np.int32)
    return jax.device_put(Sparse(values, rows, columns, csr.indptr.astype(np.int32), layout))  # type: ignore[arg-type]


def merge_entries(entries: tuple[Any, ...], shape: tuple[int, int], dtype: Any) -> Any:
    """A new CSR array with one entry in each position. Repeats add up, or for booleans are true."""
    values, *places = entries
    with np.errstate(over="ignore"):  # the inf is reported later, with its row
        numbers = values if values.dtype == bool else values.astype(dtype)
    return scipy.sparse.coo_array((numbers, places), shape).tocsr().astype(dtype, copy=False)
