"""A matrix in other coordinates: rescaled columns and, for a convex hull, lifted rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import arange, dot, nonzero, norms
from qimch_jax.matrix.base import BlockMatrix, Matrix, Runs, hide
from qimch_jax.matrix.sparse import Sparse, decompose_by_lengths
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.subset import subset
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage


class Transform(NamedTuple):
    """Maps a row x to x · scale − offset, followed by one more entry if there is a `height`."""

    scale: Array  # (m,), powers of two
    offset: Array | None = None  # (m,)
    height: Array | None = None  # ()

    def apply(self, rows: Array) -> Array:
        """The images of `rows`, (count, m)."""
        rows = rows * self.scale[None, :]
        if self.offset is not None:
            rows = rows - self.offset[None, :]
        if self.height is not None:
            rows = jnp.concatenate([rows, jnp.broadcast_to(self.height, (len(rows), 1))], axis=1)
        return rows

    def given_units(self, columns: int) -> Array:
        """The factors that undo `scale` in an image with so many `columns`."""
        return jnp.pad(1 / self.scale, (0, columns - len(self.scale)), constant_values=1)

    def origin(self) -> Array:
        """The image of a row of zeros."""
        return self.apply(jnp.zeros_like(self.scale)[None, :])[0]

    def of(self, matrix: Matrix) -> Matrix:
        """`matrix` with every row that is not masked mapped. Nothing is read or copied."""
        if self.offset is None and not is_traced(self) and np.all(np.asarray(self.scale) == 1):
            return matrix
        return Transformed(matrix, self, matrix.mask, matrix.split)


@record
class Transformed(BlockMatrix):
    """Products are taken with the source, so a sparse one stays sparse.

    Make it inside a function that `execute` runs. As an argument of `execute`, the transform's
    arrays would be split over devices as if they were rows.
    """

    source: Matrix
    transform: Transform
    mask: Array | None
    split: Split = static(default=Split())

    @property
    def traced(self) -> bool:
        return self.source.traced

    @property
    def in_memory(self) -> bool:
        return self.source.in_memory

    @property
    def slices_columns(self) -> bool:
        return self.source.slices_columns and self.transform.height is None

    @property
    def layout(self) -> tuple[int, ...]:
        *leading, columns = self.source.layout
        return *leading, columns + (self.transform.height is not None)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def take(self, rows: Array) -> Array:
        return _apply(self.transform, self.source.take(rows), self._moved(rows))

    def take_all(self) -> Array:
        moved = None if self.mask is None else self._moved(arange(self.shape[0]))
        return _apply(self.transform, self.source.take_all(), moved)

    def entries(self, rows: Array, columns: Array) -> Array:
        values = self.source.entries(rows, columns)
        return _apply_to_entries(self.transform, values, columns, self._moved(rows))

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        source = self.source
        if not isinstance(source, BlockMatrix):
            source = subset(source, arange(source.local_rows))
        return hide(
            self.mask, source.map_rows(_after, self.transform, Partial(function), constants)
        )

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        """`runs` must not include the height."""
        scaled, constant = _pull_back(self.transform, directions, runs)
        products = self.source.project(scaled, runs)
        return products if constant is None else _add_to_rows(products, constant, self.mask)

    def combine(self, coefficients: Array) -> Array:
        sums = self.source.combine(coefficients) * self.transform.scale[None, :]
        if self.transform.offset is None:
            return sums
        totals = self.split.total(jnp.sum(hide(self.mask, coefficients), axis=0))
        sums = jnp.pad(sums, ((0, 0), (0, self.layout[-1] - sums.shape[1])))
        return sums + totals[:, None] * self.transform.origin()[None, :]

    def row_norms(self) -> Array:
        if isinstance(self.source, Sparse):
            return _sparse_norms(self.source, self.transform)
        return super().row_norms()

    def decompose(self, basis: Array) -> tuple[Array, Array]:
        if isinstance(self.source, Sparse):
            return decompose_by_lengths(self.project(basis), self.row_norms())
        return super().decompose(basis)

    def _moved(self, rows: Array) -> Array | None:
        """Which of `rows` are shifted: not the masked ones, which stay zero. None if no row is."""
        return None if self.transform.offset is None else self.visible(rows) >= 0


@stage()
def _apply(transform: Transform, rows: Array, moved: Array | None) -> Array:
    return hide(moved, transform.apply(rows))


@stage()
def _apply_to_entries(
    transform: Transform, values: Array, columns: Array, moved: Array | None
) -> Array:
    def pick(vector: Array) -> Array:
        return vector.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    values = values * pick(transform.scale)
    return values if moved is None else jnp.where(moved, values + pick(transform.origin()), 0)


def _after(block: Array, transform: Transform, function: Partial, constants: Any) -> Any:
    return function(transform.apply(block), *constants)


@stage()
def _pull_back(
    transform: Transform, directions: Array, runs: Runs | None
) -> tuple[Array, Array | None]:
    """The directions for the source's rows, and what the offset and height add to each product."""
    scale, origin = transform.scale, transform.origin()
    if runs is not None:
        scale, origin = scale[runs.columns], origin[runs.columns]
    constant = None if transform.offset is None else dot(directions, origin)
    return directions[:, : len(scale)] * scale[None, :], constant


@stage()
def _add_to_rows(products: Array, constant: Array, mask: Array | None) -> Array:
    return hide(mask, products + constant[None, :])


@stage()
def _sparse_norms(source: Sparse, transform: Transform) -> Array:
    """By the law of cosines, since the shifted rows are dense."""
    scaled = dataclasses.replace(source, values=source.values * transform.scale[source.columns])
    own, origin = scaled.row_norms(), transform.origin()
    reach = norms(origin)
    cross = scaled.project(origin[None, : len(transform.scale)] / nonzero(reach))[:, 0]
    unit = nonzero(jnp.maximum(own, reach))
    squared = (own / unit) ** 2 + (2 * cross + reach) / unit * (reach / unit)
    return hide(source.mask, unit * jnp.sqrt(jnp.maximum(squared, 0)))
