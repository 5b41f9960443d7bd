"""The one interface through which every algorithm reads a matrix."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import arange, dot, einsum, inner, norms
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import has_float64
from qimch_jax.runtime.records import record, static

MAX_ROWS = 2**31 - 2**16  # row numbers are int32, and blocks of rows may overhang the last

SHARES = 4, 2, 1
"""Of `Runs`, the first quarter may be used, the first half, or all."""


def working_dtype(dtype: Any) -> np.dtype:
    """float64 for float64 input where JAX and the device allow it, and otherwise float32."""
    wide = has_float64() and jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize >= 8
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def hide(mask: Array | None, results: Any) -> Any:
    """Zero the rows of `results` where `mask` is false."""
    if mask is None:
        return results
    return jax.tree.map(
        lambda a: jnp.where(mask.reshape((-1,) + (1,) * (a.ndim - 1)), a, np.zeros((), a.dtype)),
        results,
    )


def hide_columns(mask: Array | None, rows: Array) -> Array:
    """Zero the columns of `rows` where `mask` is false."""
    return rows if mask is None else jnp.where(mask[None, :], rows, np.zeros((), rows.dtype))


def divide_entries(values: Array, fitted: Array) -> tuple[Array, Array]:
    """values / fitted, with zero for a zero value, and Σ values · log of that."""
    ratios = jnp.where(values > 0, values / fitted, 0)
    return ratios, jnp.sum(values * jnp.log(jnp.where(values > 0, ratios, 1)))


@record
class Runs:
    """Runs of adjacent columns, which cost far less to read than scattered ones."""

    starts: Array
    used: Array  # how many of them; directions are zero on the rest, which need not be read
    width: int = static()
    mask: Array | None = None  # of their columns; the rest read as zero

    @property
    def columns(self) -> Array:
        return (self.starts[:, None] + arange(self.width)[None, :]).ravel()


class Matrix(ABC):
    """Rows that can be taken, and swept a block at a time: a `Storage`, or a `View` of one.

    A masked row reads as zero whatever it holds, and so do row -1 and a masked column.
    Results with an entry for each row cover this shard's rows only.
    """

    mask: Array | None
    split: Split

    @property
    def traced(self) -> bool:
        """Whether reading is a JAX computation, which can be compiled."""
        return True

    @property
    def in_memory(self) -> bool:
        """Whether a pass over all rows costs no reads from a file."""
        return True

    @property
    def slices_columns(self) -> bool:
        """Whether `Runs` of any of its columns can be projected without a read of the others."""
        return False

    @property
    @abstractmethod
    def layout(self) -> tuple[int, ...]:
        """This shard's shape as the caller gave it: any leading axes, then the columns."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The type in which rows are read."""

    @abstractmethod
    def take(self, rows: Array) -> Array:
        """These rows as a dense array."""

    @abstractmethod
    def entries(self, rows: Array, columns: Array) -> Array:
        """`X[rows, columns]` for arrays of one shape; zero outside the matrix."""

    @abstractmethod
    def observe(self, rows: Array) -> tuple[Array, Array]:
        """`take`, and which of those entries are observed."""

    @abstractmethod
    def observe_block(self, start: Array | int, size: int) -> tuple[Array, Array]:
        """`observe`, for adjacent rows of this shard, on the device."""

    @abstractmethod
    def sweep(self, function: Partial, *per_row: Any) -> tuple[Any, Any]:
        """One pass, in which `function(block, seen, *its rows of per_row)` returns two pytrees.

        The first has an entry for each row; these are joined, with zero for a masked row. The
        second is added up over blocks and shards.
        """

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        """`function(block, *constants)` over blocks of rows, joined along the rows."""
        return self.sweep(Partial(_map_block, Partial(function), constants))[0]

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        """`X @ directions.T`, over all columns or over `runs` of them."""
        return self.map_rows(_project, directions, runs)

    def combine(self, coefficients: Array) -> Array:
        """`coefficients.T @ X`, summed over shards."""
        return self.sweep(Partial(_combine), coefficients)[1]

    def row_norms(self) -> Array:
        """The length of each row; NaN or inf where the row holds one."""
        return self.map_rows(norms)

    def decompose(self, basis: Array) -> tuple[Array, Array]:
        """Each row's coordinates in an orthonormal `basis`, and its distance from the span."""
        return self.map_rows(_decompose, basis)

    @property
    def has_gaps(self) -> bool:
        """Whether it has a mask of entries or markers, and no imputation for them."""
        return False

    @property
    def local_rows(self) -> int:
        return int(np.prod(self.layout[:-1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.local_rows * self.split.shards, self.layout[-1]

    def take_all(self) -> Array:
        """Every row, of a matrix that is small."""
        return self.take(arange(self.shape[0]))

    def expect(self, rows: Array) -> None:  # noqa: B027
        """A hint that these rows will be taken. A file may then fetch them with others."""

    @property
    def column_mask(self) -> Array | None:
        """Which columns are neither masked nor padding; None for all."""
        return None

    def replace(self, rows: Array, values: Array) -> "Matrix":
        """A matrix with these distinct rows replaced. Rows outside the matrix are ignored."""
        return self.on_device("replace_rows").replace(rows, values)

    def divided(self, weights: Array, basis: Array) -> tuple["Matrix", Array]:
        """X / (weights @ basis), which is zero where X is, and Σ X · log of that."""
        return self.on_device("a model of counts").divided(weights, basis)

    def mapped(self, function: Callable[[Array], Array]) -> "Matrix":
        """This matrix with `function`, which must keep zero, applied to each entry."""
        return self.on_device("a model of counts").mapped(function)

    def has_negative(self) -> Array:
        """Whether a row that is not masked has a negative entry."""
        return self.on_device("a model of counts").has_negative()

    def on_device(self, user: str) -> "Matrix":
        """This matrix in a form that a compiled program can read, and that has all methods.

        A file is refused, with an error that names the `user` who needs it loaded.
        """
        return self

    def cleared(self) -> "Matrix":
        """This matrix with zeros stored in its masked rows, where a derivative would meet them."""
        return self

    def narrowed(self) -> Self:
        """This matrix, read as float32."""
        return dataclasses.replace(self, narrow=True)  # type: ignore[type-var]

    def masked(self, mask: Array | None) -> Self:
        """This matrix with the rows hidden where `mask` is false."""
        if mask is None:
            return self
        return self.with_mask(mask if self.mask is None else mask & self.mask)

    def with_mask(self, mask: Array) -> Self:
        """`masked`, by a `mask` that hides all that the present one does."""
        return dataclasses.replace(self, mask=mask)  # type: ignore[type-var]

    def visible(self, rows: Array) -> Array:
        """`rows`, with -1 for the masked ones."""
        if self.mask is None:
            return rows
        return jnp.where(self.split.take(self.mask.astype(jnp.int8), rows) > 0, rows, -1)


def _map_block(function: Partial, constants: Any, block: Array, seen: Array) -> tuple[Any, None]:
    return function(block, *constants), None


def _combine(block: Array, seen: Array, coefficients: Array) -> tuple[None, Array]:
    return None, einsum("ik,im->km", coefficients, block)


def _project(block: Array, directions: Array, runs: Runs | None) -> Array:
    block = block if runs is None else hide_columns(runs.mask, block[:, runs.columns])
    return inner(block, directions)


def _decompose(block: Array, basis: Array) -> tuple[Array, Array]:
    coordinates = inner(block, basis)
    return coordinates, norms(block - dot(coordinates, basis))
