"""A matrix with masked columns, which read as zero whatever they hold."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import arange
from qimch_jax.matrix.base import BlockMatrix, Matrix, Runs, hide_columns
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gapped import Gapped
from qimch_jax.matrix.sparse import Sparse
from qimch_jax.matrix.split import Split, Whole
from qimch_jax.matrix.view import View
from qimch_jax.runtime.loops import is_traced, unless, when
from qimch_jax.runtime.records import record
from qimch_jax.runtime.staging import stage

# From this many columns on, a product is so fast that a copy of each block would add half again.
_WIDE = 512

_hide = stage()(hide_columns)


@record
class Columns(View):
    source: BlockMatrix
    shown: Whole  # (m,)

    @property
    def column_mask(self) -> Array:
        return self.shown.value

    @property
    def slices_columns(self) -> bool:
        return self.source.slices_columns

    def take(self, rows: Array) -> Array:
        return _hide(self.column_mask, self.source.take(rows))

    def take_all(self) -> Array:
        return _hide(self.column_mask, self.source.take_all())

    def entries(self, rows: Array, columns: Array) -> Array:
        return _hide_entries(self.column_mask, self.source.entries(rows, columns), columns)

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        return self.source.map_rows(_after, self.column_mask, Partial(function), constants)

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        if runs is not None:
            return self.source.project(directions, _masked_runs(runs, self.column_mask))
        in_blocks = partial(super().project, directions)
        if not isinstance(self.source, Dense) or min(self.shape) < _WIDE:
            return in_blocks()
        # Zeros in the directions hide whatever is finite, and spare a copy of each block.
        at_once = partial(self._project_at_once, directions, in_blocks)
        return unless(_seems_finite(self.source), in_blocks, at_once)

    def _project_at_once(self, directions: Array, in_blocks: Callable[[], Array]) -> Array:
        products = self.source.project(_hide(self.column_mask, directions))
        return when(_has_nonfinite(products, self.split), lambda _: in_blocks(), products)

    def combine(self, coefficients: Array) -> Array:
        return _hide(self.column_mask, self.source.combine(coefficients))

    def cleared(self) -> Matrix:
        source: Any = self.source.cleared()
        return dataclasses.replace(source, values=hide_columns(self.column_mask, source.values))


def mask_columns(matrix: Matrix, mask: Array | None) -> Matrix:
    """`matrix`, with the columns hidden where `mask` is false."""
    if mask is None or (not is_traced(mask) and np.asarray(mask).all()):
        return matrix
    if matrix.column_mask is not None:
        mask = mask & matrix.column_mask
    if isinstance(matrix, Sparse):
        values = jnp.where(jnp.asarray(mask)[matrix.columns], matrix.values, 0)
        return dataclasses.replace(matrix, values=values, shown=mask)
    if isinstance(matrix, Gapped):
        return Gapped(matrix.source, matrix.gaps._replace(columns=Whole(mask)))
    source = matrix.source if isinstance(matrix, Columns) else matrix
    assert isinstance(source, BlockMatrix)
    return Columns(source, Whole(mask))


def _after(block: Array, mask: Array, function: Partial, constants: Any) -> Any:
    return function(hide_columns(mask, block), *constants)


@stage()
def _seems_finite(matrix: Dense) -> Array:
    return jnp.all(jnp.isfinite(matrix.take(arange(8) * (matrix.shape[0] // 8))))


@stage("split")
def _has_nonfinite(products: Array, split: Split) -> Array:
    return split.any(~jnp.isfinite(products))


@stage()
def _hide_entries(mask: Array, values: Array, columns: Array) -> Array:
    return jnp.where(mask[columns], values, 0)


@stage()
def _masked_runs(runs: Runs, mask: Array) -> Runs:
    return dataclasses.replace(runs, mask=mask[runs.columns])
