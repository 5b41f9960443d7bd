"""The one view of a storage. It masks, fills, mends and transforms rows as they are read."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import arange
from qimch_jax.matrix.base import Matrix, Runs, hide, hide_columns
from qimch_jax.matrix.changes import (
    Changes,
    Imputation,
    Place,
    after_changes,
    change,
    observe_changed,
)
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gaps import Gaps, masked_columns
from qimch_jax.matrix.mending import Mending
from qimch_jax.matrix.sparse import Sparse, decompose_by_lengths, transformed_norms
from qimch_jax.matrix.split import Split, Whole
from qimch_jax.matrix.storage import Job, Storage, part
from qimch_jax.matrix.transform import Transform, add_to_rows, pull_back, push_forward
from qimch_jax.runtime.loops import constant, is_traced, unless, when
from qimch_jax.runtime.records import record
from qimch_jax.runtime.staging import stage

# From this many columns on, a product is so fast that a copy of each block would add half again.
_WIDE = 512


@record
class View(Matrix):
    """The rows of `source`, changed by each of the other fields in turn. Nothing is copied."""

    source: Storage
    gaps: Gaps | None = None  # unobserved entries read as zero, whatever they hold
    imputation: Imputation | None = None
    mending: Mending | None = None
    transform: Whole | None = None

    @property
    def mask(self) -> Array | None:  # type: ignore[override]
        return self.source.mask

    @property
    def split(self) -> Split:  # type: ignore[override]
        return self.source.split

    @property
    def traced(self) -> bool:
        return self.source.traced

    @property
    def in_memory(self) -> bool:
        return self.source.in_memory

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def layout(self) -> tuple[int, ...]:
        *leading, columns = self.source.layout
        return *leading, columns + self._lifts

    @property
    def column_mask(self) -> Array | None:
        return None if self.transform else self._gaps.columns.value

    @property
    def has_gaps(self) -> bool:
        changed = self.imputation or self.mending or self.transform
        return self._gaps.markers is not None and not changed

    @property
    def slices_columns(self) -> bool:
        return self.source.slices_columns and self._by_column and not self._lifts

    def expect(self, rows: Array) -> None:
        self.source.expect(rows)

    def on_device(self, user: str) -> "View":
        return self.with_(source=self.source.on_device(user))

    def with_mask(self, mask: Array) -> "View":
        return self.with_(source=self.source.with_mask(mask))

    def narrowed(self) -> "View":
        def narrow(a: Any) -> Any:
            return a.astype(jnp.float32) if a.dtype == jnp.float64 else a

        imputation, mending = jax.tree.map(narrow, (self.imputation, self.mending))
        return self.with_(source=self.source.narrowed(), imputation=imputation, mending=mending)

    def with_(self, **fields: Any) -> "View":
        """This view with other fields."""
        return dataclasses.replace(self, **fields)

    def observe(self, rows: Array) -> tuple[Array, Array]:
        return _observe(self._at(rows), self.source.take(rows), None)

    def take(self, rows: Array) -> Array:
        return _take(self._at(rows), self.source.take(rows), None)

    def take_all(self) -> Array:
        if not self._by_column:
            return super().take_all()
        return _take(self._at(arange(self.shape[0])), self.source.take_all(), None)

    def entries(self, rows: Array, columns: Array) -> Array:
        return _take(self._at(rows, columns), self.source.entries(rows, columns), columns)

    def observe_block(self, start: Array | int, size: int) -> tuple[Array, Array]:
        mask, own = part((self.mask, self._per_row), start, size)
        entries = self._gaps.mask_block(self.source.layout, start, size)
        values, seen = self._gaps.observe_rows(self.source.block(start, size), mask, entries)
        return change(self._changes, values, seen, hide(mask, own), None)

    def sweep(self, function: Partial, *per_row: Any) -> tuple[Any, Any]:
        changed = Partial(after_changes, function, self._changes)
        return self.source.run(Job(changed, (self._per_row, *per_row), self._gaps, self.mask))

    # The rest would follow from `sweep`. Where the view allows, it leaves the work to its source,
    # which keeps a sparse one sparse, and spares a dense one a copy of each block.

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        """`runs` must not include the height of a transform."""
        if self.transform:
            scaled, offsets = pull_back(self.transform.value, directions, runs)
            products = self._without("transform").project(scaled, runs)
            return products if offsets is None else add_to_rows(products, offsets, self.mask)
        general = partial(super().project, directions, runs)
        if not self._by_column:
            return self._unless_idle(general, lambda rest: rest.project(directions, runs))
        shown = self._gaps.columns.value
        if runs is not None:
            return self.source.project(directions, _masked_runs(runs, shown))
        if not isinstance(self.source, Dense) or min(self.shape) < _WIDE:
            return general()

        def at_once() -> Array:
            """Zeros in the directions hide whatever is finite."""
            products = self.source.project(_hide_columns(shown, directions))
            return when(_has_nonfinite(products, self.split), lambda _: general(), products)

        return unless(_seems_finite(self.source), general, at_once)

    def combine(self, coefficients: Array) -> Array:
        if self.transform:
            sums = self._without("transform").combine(coefficients)
            return push_forward(self.transform.value, sums, coefficients, self.mask, self.split)
        general = partial(super().combine, coefficients)
        return self._unless_idle(general, lambda rest: rest.combine(coefficients))

    def row_norms(self) -> Array:
        if isinstance(self.source, Sparse) and self.transform:
            return transformed_norms(self.source, self.transform.value)
        return super().row_norms()

    def decompose(self, basis: Array) -> tuple[Array, Array]:
        if isinstance(self.source, Sparse):
            return decompose_by_lengths(self.project(basis), self.row_norms())
        return self._unless_idle(partial(super().decompose, basis), lambda r: r.decompose(basis))

    def cleared(self) -> Dense:
        return Dense(self.observe_block(0, self.local_rows)[0], None, self.split)

    def divided(self, weights: Array, basis: Array) -> tuple[Matrix, Array]:
        return self.cleared().divided(weights, basis)

    def mapped(self, function: Callable[[Array], Array]) -> Matrix:
        return self.cleared().masked(self.mask).mapped(function)

    def has_negative(self) -> Array:
        return self.cleared().has_negative()

    @property
    def _gaps(self) -> Gaps:
        return self.gaps or masked_columns(self.source.column_mask)

    @property
    def _by_column(self) -> bool:
        """Whether all rows are changed alike."""
        return self._gaps.markers is None and not self.mending

    @property
    def _lifts(self) -> bool:
        return self.transform is not None and self.transform.value.height is not None

    @property
    def _changes(self) -> Changes:
        rule = self.mending and self.mending.columns.value
        return Changes(
            self.imputation and self.imputation.basis.value,
            rule,
            self.transform and self.transform.value,
        )

    @property
    def _per_row(self) -> tuple[Any, Any, Any]:
        """The imputation's coefficients, the rule for rows, and whether a transform moves each."""
        moved = None
        if self.transform and self.transform.value.offset is not None:
            moved = constant(self.local_rows, 1, bool)  # zero for a masked row, as the others are
        return (
            self.imputation and self.imputation.coefficients,
            self.mending and self.mending.rows,
            moved,
        )

    def _at(self, rows: Array, *columns: Array) -> Place:
        """These `rows`, or those entries of them."""
        gaps, rows, entries = self._gaps, self.visible(rows), None
        if gaps.mask is not None and self.traced:
            entries = _gather_mask(gaps, rows, columns, self.source.layout, self.split)
        elif gaps.mask is not None:
            layout = self.source.layout
            places = np.unravel_index(np.clip(rows, 0, self.local_rows - 1), layout[:-1])
            within = (np.clip(np.asarray(c), 0, layout[-1] - 1) for c in columns)
            entries = gaps.mask_on_host(layout)[(*places, *within)]
        own = self.imputation and self.imputation.coefficients, self.mending and self.mending.rows
        own = _take_own(own, rows, self.split) if any(a is not None for a in own) else own
        return Place(gaps._replace(mask=None), self._changes, rows, entries, *own)

    def _without(self, field: str) -> Matrix:
        rest = self.with_(**{field: None})
        return rest if rest.gaps or rest.mending or rest.transform else self.source

    def _unless_idle(self, general: Callable[[], Any], plain: Callable[[Matrix], Any]) -> Any:
        if not self.mending:
            return general()
        return unless(self.mending.idle.value, general, lambda: plain(self._without("mending")))


def view_of(matrix: Matrix) -> View:
    """`matrix`, as a view to which further changes can be added."""
    if isinstance(matrix, View):
        return matrix
    assert isinstance(matrix, Storage)
    return View(matrix)


def mask_columns(matrix: Matrix, mask: Array | None) -> Matrix:
    """`matrix`, with the columns hidden where `mask` is false."""
    if mask is None or (not is_traced(mask) and np.asarray(mask).all()):
        return matrix
    if matrix.column_mask is not None:
        mask = mask & matrix.column_mask
    if isinstance(matrix, Sparse):
        values = jnp.where(jnp.asarray(mask)[matrix.columns], matrix.values, 0)
        return dataclasses.replace(matrix, values=values, shown=mask)
    view = view_of(matrix)
    return view.with_(gaps=(view.gaps or masked_columns(None))._replace(columns=Whole(mask)))


def transformed(matrix: Matrix, transform: Transform) -> Matrix:
    """`matrix` with every row that is not masked mapped."""
    concrete = transform.offset is None and not is_traced(transform)
    if concrete and np.all(np.asarray(transform.scale) == 1):
        return matrix
    view = view_of(matrix)
    assert view.transform is None
    return view.with_(transform=Whole(transform))


_observe, _hide_columns = stage()(observe_changed), stage()(hide_columns)


@stage()
def _take(place: Place, values: Array, columns: Array | None) -> Array:
    return observe_changed(place, values, columns)[0]


@stage("split")
def _take_own(own: Any, rows: Array, split: Split) -> Any:
    return jax.tree.map(lambda a: split.take(a, rows), own)


@stage("layout", "split")
def _gather_mask(
    gaps: Gaps, rows: Array, columns: tuple[Array, ...], layout: tuple[int, ...], split: Split
) -> Array:
    size = int(np.prod(layout[:-1]))
    local = split.local(rows, size)
    found = gaps.mask_at(layout, local, *columns)
    mine = (local < size).reshape(local.shape + (1,) * (found.ndim - local.ndim))
    return split.total((found & mine).astype(jnp.int8)) > 0


@stage()
def _seems_finite(matrix: Dense) -> Array:
    return jnp.all(jnp.isfinite(matrix.take(arange(8) * (matrix.shape[0] // 8))))


@stage("split")
def _has_nonfinite(products: Array, split: Split) -> Array:
    return split.any(~jnp.isfinite(products))


@stage()
def _masked_runs(runs: Runs, mask: Array) -> Runs:
    return dataclasses.replace(runs, mask=mask[runs.columns])
