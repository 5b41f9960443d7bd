"""The one class through which every algorithm reads rows: a storage, under a view."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import arange, dot, einsum, inner, nonzero, norms, squares
from qimch_jax.matrix.base import Runs, both, height, hide, part, working_dtype
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.host import Host
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.sparse import Sparse
from qimch_jax.matrix.sweep import even_blocks, sweep_device, sweep_host
from qimch_jax.matrix.transform import Transform, add_to_rows, pull_back
from qimch_jax.matrix.view import View
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage

# Rows in a block, if memory allows. With fewer, a product's time goes to reading its other factor.
_LEAST_ROWS = 256


@record
class Matrix:
    """Rows that can be taken, and swept a block at a time.

    A masked row reads as zero whatever it holds, and so do row -1, a masked column and a gap.
    Results with an entry for each row cover this shard's rows only.
    """

    storage: Any  # `Dense`, `Host` or `Sparse`
    view: View = View()
    observed: Any = None  # a mask of entries, as a `Dense` or a `Host`
    split: Split = static(default=Split())
    narrow: bool = static(default=False)  # whether float64 is read as float32

    @property
    def layout(self) -> tuple[int, ...]:
        """This shard's shape as the caller gave it: any leading axes, then the columns."""
        *leading, columns = self.storage.shape
        lifts = self.view.transform is not None and self.view.transform.height is not None
        return *leading, columns + lifts

    @property
    def local_rows(self) -> int:
        return height(self.storage)

    @property
    def shape(self) -> tuple[int, int]:
        return self.local_rows * self.split.shards, self.layout[-1]

    @property
    def dtype(self) -> np.dtype:
        """The type in which rows are read."""
        return working_dtype(np.float32 if self.narrow else self.storage.dtype)

    @property
    def mask(self) -> Array | None:
        return self.view.mask

    @property
    def column_mask(self) -> Array | None:
        """Which columns are neither masked nor padding; None for all."""
        return None if self.view.transform else self.view.column_mask

    @property
    def has_gaps(self) -> bool:
        """Whether some entries may be unobserved, and read as zero for that reason."""
        return self.view.markers is not None and self.view.basis is None

    @property
    def traced(self) -> bool:
        """Whether reading is a JAX computation, which can be compiled."""
        return not isinstance(self.storage, Host)

    @property
    def in_memory(self) -> bool:
        """Whether a pass over all rows costs no reads from a file."""
        return self.traced or self.storage.file is None

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.storage, Sparse)

    @property
    def slices_columns(self) -> bool:
        """Whether `Runs` of any of its columns can be projected without a read of the others."""
        unlifted = self.layout == self.storage.shape
        return isinstance(self.storage, Dense) and self._is_bare and unlifted

    # Other views of the same rows

    def viewed(self, **fields: Any) -> "Matrix":
        """With these fields of its `View` replaced."""
        return dataclasses.replace(self, view=dataclasses.replace(self.view, **fields))

    def masked(self, rows: Array | None, columns: Array | None = None) -> "Matrix":
        """With the `rows` and the `columns` hidden where these masks are false."""
        if not is_traced(columns) and columns is not None and np.asarray(columns).all():
            columns = None
        shown = both(self.view.column_mask, columns)
        new = self.viewed(mask=both(self.mask, rows), column_mask=shown)
        if self.is_sparse and not (rows is None and columns is None):
            return dataclasses.replace(new, storage=self.storage.masked(rows, columns))
        return new

    def transformed(self, transform: Transform) -> "Matrix":
        """With every row that is not masked mapped."""
        concrete = transform.offset is None and not is_traced(transform)
        idle = concrete and np.all(np.asarray(transform.scale) == 1)
        return self if idle else self.viewed(transform=transform)

    def narrowed(self) -> "Matrix":
        """Read as float32."""
        return dataclasses.replace(as_float32(self), narrow=True)

    def on_device(self, user: str) -> "Matrix":
        """In a form that a compiled program can read, as in `Host.on_device`."""
        parts = self.storage, self.observed
        storage, observed = (a.on_device(user) if isinstance(a, Host) else a for a in parts)
        return dataclasses.replace(self, storage=storage, observed=observed)

    # Samples

    def visible(self, rows: Array) -> Array:
        """`rows`, with -1 for the masked ones."""
        if self.mask is None:
            return rows
        return jnp.where(self.split.take(self.mask.astype(jnp.int8), rows) > 0, rows, -1)

    @stage()
    def observe(self, rows: Array) -> tuple[Array, Array]:
        """These rows as a dense array, and which of those entries are observed."""
        local = self.split.local(rows, self.local_rows)
        block = self._read(lambda storage: storage.take(local))
        values, seen = _show_rows(self.view, block, local, local < self.local_rows)
        return self.split.total(values), self.split.total(seen.astype(jnp.int8)) > 0

    @stage()
    def take(self, rows: Array) -> Array:
        return self.observe(rows)[0]

    @stage()
    def take_all(self) -> Array:
        """Every row, of a matrix that is small."""
        return self.split.gather(self.observe_block(0, self.local_rows)[0]).reshape(self.shape)

    def observe_block(self, start: Array | int, size: int) -> tuple[Array, Array]:
        """`observe`, for adjacent rows of this shard."""
        return self.view.of_rows(lambda a: part(a, start, size)).show(*self._block(start, size))

    @stage()
    def entries(self, rows: Array, columns: Array) -> Array:
        """`X[rows, columns]` for arrays of one shape; zero outside the matrix."""
        local, columns = self.split.local(rows.ravel(), self.local_rows), columns.ravel()
        inside = (local < self.local_rows) & (columns >= 0) & (columns < self.layout[-1])
        stored = self._read(lambda storage: storage.entries(local, columns))
        values = _show_entries(self.view, stored, local, inside, columns)
        return self.split.total(values).reshape(rows.shape)

    # Passes

    def sweep(self, function: Partial, *per_row: Any) -> tuple[Any, Any]:
        """One pass, in which `function(block, seen, *its rows of per_row)` returns two pytrees.

        The first has an entry for each row; these are joined, with zero for a masked row. The
        second is added up over blocks and shards.
        """
        rows, step = self.local_rows, Partial(_step, function, self.view, per_row)
        if not self.traced:
            size = even_blocks(rows, self.storage.block_rows)
            values = (block.astype(self.dtype) for block in self.storage.blocks(size))
            masks = self.observed.blocks(size) if self.observed else itertools.repeat(None)
            return sweep_host(step, zip(values, masks, strict=False), rows, size)
        most = tuning().chunk_entries // self.storage.shape[-1]
        size = even_blocks(rows, max(most, min(_LEAST_ROWS, 8 * most)))
        joined, totals = sweep_device(step, Partial(Matrix._block, self), rows, size)
        return joined, jax.tree.map(self.split.total, totals)

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        """`function(block, *constants)` over blocks of rows, joined along the rows."""
        return self.sweep(Partial(_map_block, Partial(function), constants))[0]

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        """`X @ directions.T`, over all columns or over `runs` of them.

        Where the view allows, this is left to the storage, which spares a copy of each block.
        `runs` must not include the height of a transform.
        """
        if self.view.transform:
            scaled, offsets = pull_back(self.view.transform, directions, runs)
            products = self.viewed(transform=None).project(scaled, runs)
            return products if offsets is None else add_to_rows(products, offsets, self.mask)
        if self._is_bare and (runs or (self.traced and self.storage.dtype == self.dtype)):
            return self._project_stored(directions, runs)
        return self.map_rows(_project, directions, runs)

    def combine(self, coefficients: Array) -> Array:
        """`coefficients.T @ X`, summed over shards."""
        if not self.is_sparse:
            return self.sweep(Partial(_combine), coefficients)[1]
        sums, transform = self.storage.combine(coefficients), self.view.transform
        if transform is None:
            return sums
        origins = jnp.sum(hide(self.mask, coefficients), axis=0) - 1  # beyond the one in an image
        return transform.apply(sums) + jnp.outer(origins, transform.origin())

    def row_norms(self) -> Array:
        """The length of each row; NaN or inf where the row holds one."""
        if self.is_sparse:
            return hide(self.mask, self.storage.row_norms(self.view.transform))
        return self.map_rows(norms)

    def decompose(self, basis: Array) -> tuple[Array, Array]:
        """Each row's coordinates in an orthonormal `basis`, and its distance from the span.

        If it is sparse, that is from a difference of squares, and has half of its digits.
        """
        if not self.is_sparse:
            return self.map_rows(_decompose, basis)
        coordinates, lengths = self.project(basis), self.row_norms()
        inside = squares(coordinates / nonzero(lengths)[:, None])
        return coordinates, lengths * jnp.sqrt(jnp.maximum(1 - inside, 0))

    # New storage, on the device

    def subset(self, rows: Array) -> "Matrix":
        """`X[rows]`, dense and the same on every shard."""
        return Matrix(Dense(self.take(rows)))

    @stage()
    def cleared(self) -> "Matrix":
        """With its values stored as they are read, so with zeros for all that is masked."""
        if self.is_sparse:
            return self
        values = self.observe_block(0, self.local_rows)[0].reshape(self.layout)
        return Matrix(Dense(values), View(self.mask), split=self.split)

    def mapped(self, function: Callable[[Array], Array]) -> "Matrix":
        """With `function`, which must keep zero, applied to the stored values."""
        plain = self.cleared()
        storage = dataclasses.replace(plain.storage, values=function(plain.storage.values))
        return dataclasses.replace(plain, storage=storage)

    def divided(self, weights: Array, basis: Array) -> tuple["Matrix", Array]:
        """X / (weights @ basis), which is zero where X is, and Σ X · log of that."""
        plain = self.cleared()
        values, fitted = plain.storage.values, plain.storage.at_entries(weights, basis)
        ratios = plain.mapped(lambda x: jnp.where(x > 0, x / fitted, 0))
        logs = values * jnp.log(jnp.where(values > 0, ratios.storage.values, 1))
        return ratios, self.split.total(jnp.sum(logs))

    def has_negative(self) -> Array:
        """Whether any entry is."""
        return self.split.any(self.cleared().storage.values < 0)

    def replace(self, rows: Array, values: Array) -> "Matrix":
        """With these distinct rows replaced. Rows outside the matrix are ignored."""
        storage = self.on_device("replace_rows").storage
        storage = storage.replace(self.split.local(rows, self.local_rows), values)
        return Matrix(storage, split=self.split).masked(self.mask)

    @property
    def _is_bare(self) -> bool:
        """Whether a row that is shown is read as it is stored, but for a transform."""
        zeroed = self.view.column_mask is None or self.view.origins is not None or self.is_sparse
        return zeroed and self.view.markers is None and self.view.row_rule is None

    def _read(self, read: Callable[[Any], Array]) -> tuple[Array, Array | None]:
        """The same part of the storage and of the mask of entries."""
        return read(self.storage).astype(self.dtype), self.observed and read(self.observed)

    def _block(self, start: Array | int, size: int) -> tuple[Array, Array | None]:
        return self._read(lambda storage: storage.block(start, size))

    @stage()
    def _project_stored(self, directions: Array, runs: Runs | None) -> Array:
        return hide(self.mask, self.storage.project(directions, runs))


def as_float32(tree: Any) -> Any:
    """With its float64 JAX arrays converted."""

    def narrow(a: Any) -> Any:
        return a.astype(jnp.float32) if isinstance(a, Array) and a.dtype == jnp.float64 else a

    return jax.tree.map(narrow, tree)


@stage()
def _show_rows(view: View, block: Any, rows: Array, counted: Array) -> tuple[Array, Array]:
    return view.of_rows(lambda a: jnp.take(a, rows, axis=0, mode="clip"), counted).show(*block)


@stage()
def _show_entries(view: View, stored: Any, rows: Array, counted: Array, columns: Array) -> Array:
    """Each is a block of one row and one column."""

    def show(block: Any, row: Array, counted: Array, column: Array) -> Array:
        return _show_rows(view.of_column(column), block, row, counted)[0][0, 0]

    blocks = jax.tree.map(lambda a: a[:, None, None], stored)
    return jax.vmap(show)(blocks, rows[:, None], counted[:, None], columns)


def _step(
    function: Partial, view: View, per_row: Any, block: Any, start: Array, done: Array
) -> tuple[Any, Any]:
    pick = partial(part, start=start, size=len(block[0]))
    view = view.of_rows(pick, start + arange(len(block[0])) >= done)
    joined, totals = function(*view.show(*block), *hide(view.mask, pick(per_row)))
    return hide(view.mask, joined), totals


def _map_block(function: Partial, constants: Any, block: Array, seen: Array) -> tuple[Any, None]:
    return function(block, *constants), None


def _combine(block: Array, seen: Array, coefficients: Array) -> tuple[None, Array]:
    return None, einsum("ik,im->km", coefficients, block)


def _project(block: Array, directions: Array, runs: Runs | None) -> Array:
    return inner(block if runs is None else block[:, runs.columns], directions)


def _decompose(block: Array, basis: Array) -> tuple[Array, Array]:
    coordinates = inner(block, basis)
    return coordinates, norms(block - dot(coordinates, basis))
