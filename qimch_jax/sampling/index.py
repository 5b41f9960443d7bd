"""Sample-and-query access to a matrix: the data structure of the paper's Proposition 4."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.inputs.convert import basis_markers, read_library, store, unpack_basis
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.inputs.labels import Labels
from qimch_jax.inputs.masks import align_mask, as_read, find_gaps, sort_mask
from qimch_jax.inputs.stored import from_plain, to_plain, upgrade
from qimch_jax.inputs.unpack import unpack
from qimch_jax.matrix.base import both, hide
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix, as_float32
from qimch_jax.matrix.padded import is_small_array
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.backend import has_float64
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import compiling, is_traced
from qimch_jax.runtime.records import record
from qimch_jax.sampling.entries import measure_rows, sample_within
from qimch_jax.sampling.prefix import WORDS, Sampler, build_sampler


@record
class Index:
    """A matrix with tables for drawing rows, columns and entries in proportion to their squares.

    This is the sample-and-query access that quantum-inspired algorithms assume. Make one with
    `build_index`. It is a pytree, and can be passed in place of X or Y. Below, X is the indexed
    matrix. The fields of the class are not part of the interface.

    A row or column number of -1 means none, and reads as zero. Any other number that is out of
    range raises `ValueError` outside `jit`, and reads as zero under `jit`.
    """

    matrix: Matrix
    sampler: Sampler
    segments: Array
    nonfinite: Array  # (1,), whether a row of this shard holds NaN or inf

    def __repr__(self) -> str:
        return f"Index(shape={self.shape}, dtype={self.dtype})"

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays, so that the classes behind the fields are free to change."""
        tables = self.sampler.lengths, self.sampler.sums, self.sampler.norm
        plain = {"format": 4, "matrix": to_plain(self.matrix), "sampler": tables}
        return vars(self) | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("format", None) is None:
            matrix, sampler = upgrade(state["matrix"]), state["sampler"]
        else:
            matrix = from_plain(state["matrix"])
            lengths, sums, norm = state["sampler"]
            sampler = Sampler(lengths, sums, norm, matrix.split)
        vars(self).update(state, matrix=matrix, sampler=sampler)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns. A cube's leading axes are flattened into rows."""
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        """The floating type in which entries are read."""
        return self.matrix.dtype

    @property
    def split(self) -> Split:
        return self.matrix.split

    @property
    def traced(self) -> bool:
        return self.matrix.traced

    @entry_point
    def entry(self, rows: Any, columns: Any) -> Array:
        """Return the entries `X[rows, columns]`, for integer arrays that broadcast together."""
        positions = self._positions("rows", rows, 0), self._positions("columns", columns, 1)
        return execute(_entries, self, *jnp.broadcast_arrays(*positions))

    @entry_point
    def rows(self, rows: Any) -> Array:
        """Return `X[rows]` as a dense array, for an integer array of row numbers."""
        return execute(_rows, self, self._positions("rows", rows, 0))

    @entry_point
    def row_norm(self, rows: Any) -> Array:
        """Return the Euclidean norm of each of the `rows`, without reading the matrix."""
        return execute(_row_norms, self, self._positions("rows", rows, 0))

    @entry_point
    def frobenius_norm(self) -> Array:
        """Return the Frobenius norm of X, without reading the matrix."""
        return execute(_frobenius_norm, self)

    @entry_point
    def sample_rows(self, key: Array, count: int) -> Array:
        """Draw `count` row numbers with replacement, row i with probability `‖X[i]‖² / ‖X‖_F²`.

        All are -1 if X is zero. NaN or inf in X raises `ValueError`, or under `jit` gives -1 too.
        """
        count = check_count("count", count, 0)
        if not is_traced(self) and not compiling() and jnp.any(self.nonfinite):
            raise_nonfinite("X", self.matrix)
        return execute(_sample_rows, self, check_key(key), count=count)

    @entry_point
    def sample_entries(self, key: Array, rows: Any) -> Array:
        """Draw a column number for each row i in `rows`, j with probability `X[i, j]² / ‖X[i]‖²`.

        The result has the shape of `rows`, and is -1 for a row of zeros.
        """
        return execute(_sample_entries, self, check_key(key), self._positions("rows", rows, 0))

    @entry_point
    def sample_columns(self, key: Array, count: int) -> Array:
        """Draw `count` column numbers, column j with probability `‖X[:, j]‖² / ‖X‖_F²`."""
        row_key, column_key = jax.random.split(check_key(key))
        return self.sample_entries(column_key, self.sample_rows(row_key, count))

    @entry_point
    def replace_rows(self, rows: Any, values: Any) -> "Index":
        """Return a new index in which `X[rows] = values`. Only those rows are indexed again.

        JAX arrays are immutable, so the matrix is copied unless this runs under a `jit` to which
        the index is donated. The rows of a sparse matrix can be replaced only outside `jit`.

        Args:
            rows: an integer array of row numbers. If a row is repeated, its last value is kept.
            values: the new rows, of shape `(*rows.shape, m)`.

        Raises:
            TypeError: if the matrix is on disk, or has a mask of columns or entries.
        """
        if self.matrix.column_mask is not None:
            raise TypeError(
                "replace_rows cannot take an index with a mask of columns or entries; change the "
                "matrix, and call build_index again."
            )
        rows, values = self._positions("rows", rows, 0), jnp.asarray(values)
        if values.shape != (*rows.shape, self.shape[1]) or jnp.iscomplexobj(values):
            raise ValueError(
                f"values must be real, with shape {(*rows.shape, self.shape[1])}, one row for each "
                f"of rows; got {values.dtype} of shape {values.shape}."
            )
        values = values.astype(self.dtype).reshape(-1, self.shape[1])
        if self.matrix.is_sparse:  # its size changes, which a compiled program cannot do
            return _replace_rows(self, rows.ravel(), values)
        return execute(_replace_rows, self, rows.ravel(), values, per_row=True)

    # The next two are internal, and mirror those of `Matrix`. A docstring would list them in the
    # API reference.

    def masked(self, mask: Array | None) -> "Index":
        if mask is None:
            return self
        hidden = Index(self.matrix.masked(mask), self.sampler, self.segments, self.nonfinite)
        return Index(hidden.matrix, *execute(_refresh, hidden, per_row=True))

    def narrowed(self) -> "Index":
        sampler, segments = as_float32((self.sampler, self.segments))
        return Index(self.matrix.narrowed(), sampler, segments, self.nonfinite)

    def _positions(self, name: str, positions: Any, axis: int) -> Array:
        given = positions if isinstance(positions, Array) else np.asarray(positions)
        if given.size and not jnp.issubdtype(given.dtype, jnp.integer):
            raise TypeError(f"{name} must be integers, got type {given.dtype}.")
        if not is_traced(given) and given.size:
            low, high = np.min(np.asarray(given)), np.max(np.asarray(given))
            if low < -1 or high >= self.shape[axis]:
                raise ValueError(
                    f"{name} must be from 0 to {self.shape[axis] - 1}, or -1 for none; got values "
                    f"from {low} to {high}."
                )
        return jnp.asarray(given).astype(jnp.int32)


@entry_point
def build_index(X: Any, *, where: Any = None, missing: Any = None, progress: bool = False) -> Index:
    """Build an `Index`, from which rows and entries can be drawn in proportion to their squares.

    This reads X once, or twice if there is a `missing` value or a mask of entries. A JAX array, a
    large NumPy array or a file is not copied, and the index refers to it.

    Args:
        X: the data, of shape (n, m) or (..., m), in any form that `solve` takes.
        where: a boolean mask of the observed rows, columns or entries of X, as in `solve`. Masked
            entries read as zero, and count as unobserved in any function that is given the index.
        missing: the value that marks an unobserved entry of X, as in `solve`.
        progress: whether to show a progress bar while a matrix streams, as in `solve`.

    Returns:
        An `Index`. NaN and inf raise no error here. They are reported when the index is sampled
        or searched, unless their rows have been masked by then.
    """
    return as_index("X", as_source("X", X, where, missing, progress))


def as_source(
    name: str, data: Any, where: Any = None, missing: Any = None, progress: bool = False
) -> Matrix | Index:
    """What a caller passed as `name`, as a matrix or an index, with all of its gaps masked."""
    contents = unpack(name, data, missing)
    source, markers = contents.values, contents.gaps.markers
    if not isinstance(source, Index | Matrix):
        source = store(name, contents, progress)
    elif not has_float64():  # an index may have been built on another device
        source = source.narrowed()
    rows = columns = entries = None
    if where is not None:
        rows, columns, entries = sort_mask(align_mask(where, contents), matrix_of(source).layout)
    columns = both(columns, contents.bands)
    if columns is None and entries is None and not markers:
        return source.masked(rows)
    matrix = matrix_of(source).masked(rows, columns)  # an index's tables no longer fit
    return matrix if entries is None and not markers else find_gaps(name, matrix, entries, markers)


def as_library(Y: Any, labels: Labels | None, missing: Any, progress: bool) -> Matrix | Index:
    """Y, in the columns of X that have these `labels`. A small one is read as a basis is."""
    source = as_source("Y", unpack_basis("Y", Y, labels), progress=progress)
    if isinstance(source, Index) or source.has_gaps or not is_small_array(source):
        return source
    markers = as_read(basis_markers(missing), source.storage.dtype)
    rows, columns = read_library(source.storage.flat, source.viewed(markers=markers).view)
    if is_traced(columns) and not len(markers):
        # A traced mask would slow down every call. As NaN, a mark gives `Status.NONFINITE`.
        return dataclasses.replace(source, storage=Dense(rows))
    return source.masked(None, columns)


def matrix_of(source: Matrix | Index) -> Matrix:
    """The matrix itself, or the one that is indexed."""
    return source.matrix if isinstance(source, Index) else source


def as_index(name: str, data: Any) -> Index:
    """`data` if it is an index, and otherwise a new index of it."""
    source = as_source(name, data)
    if isinstance(source, Index):
        return source
    # The tables are made apart from the matrix, which `jit` would copy if it were returned.
    return Index(source, *execute(_build_tables, source, per_row=True))


def _build_tables(matrix: Matrix) -> tuple[Sampler, Array, Array]:
    matrix = jax.lax.stop_gradient(matrix) if matrix.traced else matrix
    if not matrix.is_sparse:
        return _tables(matrix, *matrix.map_rows(measure_rows))
    return _tables(matrix, matrix.row_norms(), jnp.zeros((matrix.local_rows, 0), matrix.dtype))


def _tables(matrix: Matrix, lengths: Array, segments: Array) -> tuple[Sampler, Array, Array]:
    lengths = hide(matrix.mask, lengths)
    return build_sampler(lengths, matrix.split), segments, ~jnp.all(jnp.isfinite(lengths))[None]


def _refresh(index: Index) -> tuple[Sampler, Array, Array]:
    return _tables(index.matrix, index.sampler.lengths, index.segments)


def _replace_rows(index: Index, rows: Array, values: Array) -> Index:
    # Scatters with repeats have no set order, so keep only the last of each row.
    order = jnp.argsort(rows, stable=True)
    rows, values = rows[order], values[order]
    rows = jnp.where(rows == jnp.append(rows[1:], jnp.int32(-1)), -1, rows)
    local = index.split.local(rows, index.matrix.local_rows)
    new_lengths, new_segments = measure_rows(values)
    lengths = index.sampler.lengths.at[local].set(new_lengths, mode="drop")
    segments = index.segments.at[local].set(new_segments[:, : index.segments.shape[1]], mode="drop")
    matrix = index.matrix.replace(rows, values)
    return Index(matrix, *_tables(matrix, lengths, segments))


def _entries(index: Index, rows: Array, columns: Array) -> Array:
    return index.matrix.entries(rows, columns)


def _rows(index: Index, rows: Array) -> Array:
    return index.matrix.take(rows.ravel()).reshape(*rows.shape, index.shape[1])


def _row_norms(index: Index, rows: Array) -> Array:
    return index.split.take(index.sampler.lengths, rows)


def _frobenius_norm(index: Index) -> Array:
    return jnp.where(index.split.any(index.nonfinite), jnp.nan, index.sampler.total)


def _sample_rows(index: Index, key: Array, count: int) -> Array:
    rows = index.sampler.sample(jax.random.bits(key, (WORDS, count), jnp.uint32))
    return jnp.where(index.split.any(index.nonfinite), -1, rows)


def _sample_entries(index: Index, key: Array, rows: Array) -> Array:
    words = jax.random.bits(key, (2, rows.size), jnp.uint32)
    return sample_within(index.matrix, index.segments, rows.ravel(), words).reshape(rows.shape)
