"""A dense matrix with unobserved entries, and the same matrix with those entries filled in."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from qimch_jax.linalg.products import dot, einsum
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gaps import Gaps
from qimch_jax.matrix.host import Host
from qimch_jax.matrix.split import Whole
from qimch_jax.matrix.sweep import sweep
from qimch_jax.matrix.view import View
from qimch_jax.runtime.records import record
from qimch_jax.runtime.staging import stage


class _Observed(View):
    """A view that can tell which of its entries were observed."""

    @abstractmethod
    def observe(self, rows: Array) -> tuple[Array, Array]:
        """These rows, and which of their entries are observed."""

    @abstractmethod
    def observe_entries(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """`observe`, for the entries at these positions."""

    @abstractmethod
    def observe_all(self) -> tuple[Array, Array]:
        """`observe`, for this shard's rows of a matrix on the device."""

    @abstractmethod
    def sweep(self, function: Partial, *per_row: Array) -> tuple[Any, Any]:
        """Apply `function` to each block and its mask, as `sweep` in `matrix/sweep.py` does."""

    def take(self, rows: Array) -> Array:
        return self.observe(rows)[0]

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.observe_entries(rows, columns)[0]

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        return self.sweep(Partial(map_block, Partial(function), constants))[0]

    def combine(self, coefficients: Array) -> Array:
        return self.sweep(Partial(combine_rows), coefficients)[1]

    def cleared(self) -> Dense:
        return Dense(self.observe_all()[0], None, self.split)


@record
class Gapped(_Observed):
    """An unobserved entry reads as zero, whatever it holds."""

    source: Dense | Host
    gaps: Gaps

    @property
    def column_mask(self) -> Array:
        return self.gaps.columns.value

    def observe(self, rows: Array) -> tuple[Array, Array]:
        gaps, entries = self.gaps._replace(mask=None), self._mask_at(rows)
        return _observe_rows(gaps, self.source.take(rows), self.visible(rows), entries)

    def observe_entries(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        shown = (self.visible(rows) >= 0) & (columns >= 0) & (columns < self.shape[1])
        entries = self._mask_at(rows, columns)
        shown = shown if entries is None else shown & entries
        return self.gaps.observe(self.source.entries(rows, columns), shown, columns)

    def observe_all(self) -> tuple[Array, Array]:
        return self.observe_block(0, self.local_rows)

    def observe_block(self, start: Array | int, size: int) -> tuple[Array, Array]:
        """`observe_all`, for `size` adjacent rows."""
        assert isinstance(self.source, Dense)
        block, mask = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, start, size), (self.source.flat, self.mask)
        )
        entries = self.gaps.mask_block(self.layout, start, size)
        return self.gaps.observe_rows(block.astype(self.dtype), mask, entries)

    def sweep(self, function: Partial, *per_row: Array) -> tuple[Any, Any]:
        return sweep(self.source, self.gaps, function, per_row)

    def _mask_at(self, rows: Array, *columns: Array) -> Any:
        if self.gaps.mask is None:
            return None
        if self.traced:
            return _gather_mask(self, rows, columns)
        places = np.unravel_index(
            np.clip(np.asarray(rows), 0, self.local_rows - 1), self.layout[:-1]
        )
        within = (np.clip(np.asarray(c), 0, self.layout[-1] - 1) for c in columns)
        return self.gaps.mask_on_host(self.layout)[(*places, *within)]


@record
class Filled(_Observed):
    """An unobserved entry of the source reads as that of `coefficients @ basis`."""

    source: Gapped
    coefficients: Array  # (n, r)
    basis: Whole  # (r, m), zero in masked columns

    def narrowed(self) -> "Filled":
        fill = jax.tree.map(lambda a: a.astype(jnp.float32), (self.coefficients, self.basis))
        return Filled(self.source.narrowed(), *fill)

    def observe(self, rows: Array) -> tuple[Array, Array]:
        values, seen = self.source.observe(rows)
        return _fill_rows(self.basis.value, values, seen, self._coefficients(rows)), seen

    def observe_entries(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        values, seen = self.source.observe_entries(rows, columns)
        factors = self.basis.value.T.at[columns].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        return jnp.where(seen, values, jnp.sum(self._coefficients(rows) * factors, axis=-1)), seen

    def observe_all(self) -> tuple[Array, Array]:
        values, seen = self.source.observe_all()
        return _fill(self.basis.value, values, seen, hide(self.mask, self.coefficients)), seen

    def sweep(self, function: Partial, *per_row: Array) -> tuple[Any, Any]:
        filling = Partial(_after_filling, function, self.basis.value)
        return self.source.sweep(filling, self.coefficients, *per_row)

    def _coefficients(self, rows: Array) -> Array:
        return self.split.take(self.coefficients, self.visible(rows))


def refuse_gaps(name: str, matrix: Matrix, user: str, remedy: str) -> None:
    """Raise if `matrix` has a mask of entries, which `user` cannot take."""
    if isinstance(matrix, Gapped):
        raise TypeError(
            f"{name} has unobserved entries that are not whole rows or columns, which {user} "
            f"cannot take; {remedy}."
        )


@stage()
def _observe_rows(
    gaps: Gaps, block: Array, rows: Array, entries: Array | None
) -> tuple[Array, Array]:
    return gaps.observe_rows(block, rows >= 0, entries)


@stage()
def _gather_mask(matrix: Gapped, rows: Array, columns: tuple[Array, ...]) -> Array:
    local = matrix.split.local(rows, matrix.local_rows)
    found = matrix.gaps.mask_at(matrix.layout, local, *columns)
    mine = (local < matrix.local_rows).reshape(local.shape + (1,) * (found.ndim - local.ndim))
    return matrix.split.total((found & mine).astype(jnp.int8)) > 0


def map_block(function: Partial, constants: Any, block: Array, seen: Array) -> tuple[Any, None]:
    """`map_rows`, as a step of a sweep."""
    return function(block, *constants), None


def combine_rows(block: Array, seen: Array, coefficients: Array) -> tuple[None, Array]:
    """`combine`, as a step of a sweep."""
    return None, einsum("ik,im->km", coefficients, block)


def _fill(basis: Array, block: Array, seen: Array, coefficients: Array) -> Array:
    return jnp.where(seen, block, dot(coefficients, basis))


_fill_rows = stage()(_fill)


def _after_filling(
    function: Partial, basis: Array, block: Array, seen: Array, coefficients: Array, *per_row: Array
) -> tuple[Any, Any]:
    return function(_fill(basis, block, seen, coefficients), seen, *per_row)
