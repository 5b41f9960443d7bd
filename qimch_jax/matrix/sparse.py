"""A sparse matrix on the device. Each pass costs O(nnz), and only taken rows are made dense."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from qimch_jax.linalg.products import arange, nonzero, norms, search_sorted, squares
from qimch_jax.matrix.base import MAX_ROWS, Runs, divide_entries, hide, working_dtype
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.storage import Storage
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop, while_loop
from qimch_jax.runtime.loops import is_traced, map_chunks
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage

SLAB = 64
"""Stored entries of a row that are fetched at once."""


@record
class Sparse(Storage):
    """Entries in order of row, then column. Of repeats of a position, only the first is not zero.

    There is at least one entry; those that pad are zero and lie past the last row.
    """

    values: Array
    rows: Array
    columns: Array
    starts: Array  # (n + 1,), where each row's entries begin
    extent: tuple[int, ...] = static()
    mask: Array | None = None
    split: Split = static(default=Split())
    shown: Array | None = None  # the mask of columns; the entries that it hides are zero

    @property
    def column_mask(self) -> Array | None:
        return self.shown

    @property
    def layout(self) -> tuple[int, ...]:
        return self.extent

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def narrowed(self) -> "Sparse":
        return dataclasses.replace(self, values=self.values.astype(jnp.float32))

    def spans(self, rows: Array) -> tuple[Array, Array]:
        """Where these rows' entries begin and end; empty for masked rows and -1."""
        rows = self.visible(rows)
        valid = (rows >= 0) & (rows < self.local_rows)
        return jnp.where(valid, self.starts[rows], 0), jnp.where(valid, self.starts[rows + 1], 0)

    def slab(self, first: Array, end: Array) -> tuple[Array, Array]:
        """The values and columns of `SLAB` entries from each `first`, with zero from `end` on."""
        positions = first[:, None] + arange(SLAB)[None, :]
        values = jnp.take(self.values, positions, mode="clip")
        columns = jnp.take(self.columns, positions, mode="clip")
        return jnp.where(positions < end[:, None], values, 0), columns

    @jax.jit
    def take(self, rows: Array) -> Array:
        first, end = self.spans(rows)

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            values, columns = self.slab(state[0], end)
            return state[0] + SLAB, state[1].at[arange(len(rows))[:, None], columns].add(values)

        zero = jnp.zeros((len(rows), self.layout[-1]), self.dtype)
        return while_loop(lambda state: jnp.any(state[0] < end), add, (first, zero))[1]

    def block(self, start: Array | int, size: int) -> Array:
        return self.take(start + arange(size))

    @jax.jit
    def entries(self, rows: Array, columns: Array) -> Array:
        first, end = self.spans(rows)

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = low + (high - low) // 2
            right = (low < high) & (self.columns[middle] < columns)
            return jnp.where(right, middle + 1, low), jnp.where(right, high, middle)

        found = while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, (first, end))[0]
        return jnp.where((found < end) & (self.columns[found] == columns), self.values[found], 0)

    @jax.jit
    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        table = directions.T
        if runs is not None:
            table = (
                jnp.zeros((self.layout[-1], len(directions)), self.dtype)
                .at[runs.columns]
                .add(table)
            )

        def add(total: Array, values: Array, rows: Array, columns: Array) -> Array:
            return total.at[rows].add(values[:, None] * table[columns], indices_are_sorted=True)

        return self._fold(add, jnp.zeros((self.local_rows, len(directions)), self.dtype))

    @jax.jit
    def combine(self, coefficients: Array) -> Array:
        def add(total: Array, values: Array, rows: Array, columns: Array) -> Array:
            return total.at[columns].add(values[:, None] * coefficients[rows])

        return self._fold(add, jnp.zeros((self.layout[-1], coefficients.shape[1]), self.dtype)).T

    @jax.jit
    def row_norms(self) -> Array:
        zero = jnp.zeros(self.local_rows, self.dtype)
        peaks = nonzero(self._fold(lambda top, x, rows, _: top.at[rows].max(jnp.abs(x)), zero))
        sums = self._fold(
            lambda total, x, rows, _: total.at[rows].add((x / peaks[rows]) ** 2), zero
        )
        return peaks * jnp.sqrt(sums)

    @jax.jit
    def decompose(self, basis: Array) -> tuple[Array, Array]:
        return decompose_by_lengths(self.project(basis), self.row_norms())

    def at_entries(self, weights: Array, basis: Array) -> Array:
        """`weights @ basis`, where this matrix stores an entry."""
        table = basis.T

        def fitted(rows: Array, columns: Array) -> Array:
            return jnp.sum(weights[rows] * table[columns], axis=1)

        return map_chunks(fitted, tuning().sparse_entries, self.rows, self.columns)

    def divided(self, weights: Array, basis: Array) -> tuple["Sparse", Array]:
        fitted = self.at_entries(weights, basis)
        ratios, logs = divide_entries(self._shown(self.values, self.rows), fitted)
        return dataclasses.replace(self, values=ratios), logs

    def mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        return dataclasses.replace(self, values=function(self.values))

    def has_negative(self) -> Array:
        return jnp.any(self._shown(self.values, self.rows) < 0)

    def replace(self, rows: Array, values: Array) -> "Sparse":
        if is_traced(self, rows, values):
            raise TypeError("Replacing sparse rows changes their size, so do it outside jit.")
        wanted = np.asarray(rows)
        new = scipy.sparse.coo_array(np.where(wanted[:, None] >= 0, values, 0))
        kept = ~np.isin(self.rows, wanted)
        return from_entries(
            np.append(np.asarray(self.values)[kept], new.data),
            np.append(np.asarray(self.rows)[kept], wanted[new.row]),
            np.append(np.asarray(self.columns)[kept], new.col),
            self.extent,
        ).masked(self.mask)

    def _shown(self, values: Array, rows: Array) -> Array:
        return values if self.mask is None else hide(self.mask[rows], values)

    def _fold(self, add: Callable[[Array, Array, Array, Array], Array], total: Array) -> Array:
        """`add(total, values, rows, columns)` over chunks of the entries."""
        count = len(self.values)
        size = min(tuning().sparse_entries, count)

        def step(i: Array, total: Array) -> Array:
            start = jnp.minimum(i * size, count - size)
            values, rows, columns = (
                lax.dynamic_slice_in_dim(a, start, size)
                for a in (self.values, self.rows, self.columns)
            )
            fresh = start + arange(size) >= i * size  # the last chunk overlaps the one before
            return add(total, jnp.where(fresh, self._shown(values, rows), 0), rows, columns)

        return fori_loop(0, -(-count // size), step, total)


def decompose_by_lengths(coordinates: Array, lengths: Array) -> tuple[Array, Array]:
    """`Matrix.decompose` by a difference of squares, which leaves the distance half its digits."""
    inside = squares(coordinates / nonzero(lengths)[:, None])
    return coordinates, lengths * jnp.sqrt(jnp.maximum(1 - inside, 0))


@stage()
def transformed_norms(source: Sparse, transform: Transform) -> Array:
    """`row_norms` under a transform; by the law of cosines, since the shifted rows are dense."""
    scaled = dataclasses.replace(source, values=source.values * transform.scale[source.columns])
    own, origin = scaled.row_norms(), transform.origin()
    reach = norms(origin)
    cross = scaled.project(origin[None, : len(transform.scale)] / nonzero(reach))[:, 0]
    unit = nonzero(jnp.maximum(own, reach))
    squared = (own / unit) ** 2 + (2 * cross + reach) / unit * (reach / unit)
    return hide(source.mask, unit * jnp.sqrt(jnp.maximum(squared, 0)))


def from_entries(values: Any, rows: Any, columns: Any, extent: tuple[int, ...]) -> Sparse:
    """From entries in any order. Repeats are merged, and those outside are dropped."""
    shape = int(np.prod(extent[:-1])), extent[-1]
    if is_traced(values, rows, columns):
        return _sort_on_device(values, rows, columns, shape, extent)
    values, rows, columns = (np.asarray(a) for a in (values, rows, columns))
    inside = (rows < shape[0]) & (columns < shape[1])
    if not inside.all():
        values, rows, columns = values[inside], rows[inside], columns[inside]
    csr = merge_entries(values, rows, columns, shape, working_dtype(values.dtype))
    if csr.nnz > MAX_ROWS:
        raise ValueError(f"A sparse matrix may hold at most {MAX_ROWS} entries, got {csr.nnz}.")
    rows = np.repeat(np.arange(shape[0] + 1, dtype=np.int32), np.append(np.diff(csr.indptr), 1))
    padded = np.append(csr.data, csr.dtype.type(0)), rows, np.append(csr.indices, np.int32(0))
    values, rows, columns, starts = map(jnp.asarray, (*padded, csr.indptr))
    return Sparse(values, rows, columns.astype(jnp.int32), starts, extent)


def merge_entries(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shape: tuple[int, int],
    dtype: np.dtype,
) -> scipy.sparse.csr_array:
    """A new matrix with one entry for each position. Repeats add up, but true and true is true."""
    with np.errstate(over="ignore"):  # the inf is reported later, with its row
        numbers = values if values.dtype == bool else values.astype(dtype)
    csr = scipy.sparse.csr_array((numbers, (rows, columns)), shape)
    csr.sum_duplicates()
    return csr.astype(dtype, copy=False)


def _sort_on_device(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int], extent: tuple[int, ...]
) -> Sparse:
    inside = (rows < shape[0]) & (columns < shape[1])
    is_boolean = values.dtype == bool
    values = jnp.pad(jnp.where(inside, values.astype(working_dtype(values.dtype)), 0), (0, 1))
    rows = jnp.pad(
        jnp.where(inside, rows.astype(jnp.int32), shape[0]), (0, 1), constant_values=shape[0]
    )
    columns = jnp.pad(jnp.where(inside, columns.astype(jnp.int32), 0), (0, 1))
    rows, columns, values = lax.sort((rows, columns, values), num_keys=2)
    is_first = jnp.append(True, (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1]))
    first = lax.cummax(jnp.where(is_first, arange(len(rows)), 0))
    starts = search_sorted(rows, arange(shape[0] + 1), "left")
    merged = jnp.zeros_like(values).at[first].add(values)
    merged = jnp.sign(merged) if is_boolean else merged
    return Sparse(merged, rows, columns, starts, extent)
