"""What is done to stored entries as they are read: they are masked, filled, mended and moved."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import dot
from qimch_jax.matrix.base import both, hide
from qimch_jax.matrix.mending import ColumnRule, RowRule, is_faulty, is_fill, mend
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.records import record
from qimch_jax.runtime.staging import stage

PER_ROW = "mask", "coefficients", "row_rule"
"""The fields that have an entry for each row. Every shard needs all of the others."""


@record
class View:
    """Each step is left out if its fields are None. No copy of the matrix is ever stored."""

    mask: Array | None = None  # (n,), true for the rows that are shown
    column_mask: Array | None = None  # (m,)
    markers: Array | None = None  # values that stand for a gap; not None if there may be any gaps
    coefficients: Array | None = None  # (n, r); a gap reads as that entry of coefficients @ basis
    basis: Array | None = None  # (r, m), zero in masked columns
    row_rule: RowRule | None = None  # by these two, faults are found again in each block
    column_rule: ColumnRule | None = None
    transform: Transform | None = None
    origins: Array | None = None  # (m,), if padded: each column's number before that, or -1

    @stage()
    def show(self, values: Array, observed: Array | None) -> tuple[Array, Array]:
        """A block of stored `values` as the view has it, and which entries of that are observed.

        The view must be that of just those rows. `observed` is their part of a mask of entries.
        """
        seen = hide(self.mask, both(observed, jnp.ones(values.shape, bool)))
        if self.column_mask is not None:
            seen &= self.column_mask[None, :]
        for marker in () if self.markers is None else self.markers.astype(values.dtype):
            seen &= (values != marker) & ~(jnp.isnan(values) & jnp.isnan(marker))
        values = jnp.where(seen, values, 0)
        if self.coefficients is not None and self.basis is not None:
            values = jnp.where(seen, values, dot(hide(self.mask, self.coefficients), self.basis))
        if self.row_rule and self.column_rule:
            values = _mended(values, seen, hide(self.mask, self.row_rule), self.column_rule)
        if self.transform:
            values = hide(self.mask, self.transform.apply(values))
            seen = jnp.pad(seen, ((0, 0), (0, values.shape[1] - seen.shape[1])))
        return values, seen

    def of_rows(self, pick: Callable[[Array], Array], counted: Array | None = None) -> "View":
        """That of the rows which `pick` takes from an array. Those not `counted` are masked."""
        own = {name: jax.tree.map(pick, getattr(self, name)) for name in PER_ROW}
        return dataclasses.replace(self, **own | {"mask": both(own["mask"], counted)})

    def of_column(self, column: Array) -> "View":
        """That of one column, which may be the one that a transform adds."""

        def pick(tree: Any) -> Any:
            return jax.tree.map(lambda a: jnp.take(a, column[None], axis=-1, mode="clip"), tree)

        rule = self.column_rule and pick(self.column_rule)._replace(fill=self.column_rule.fill)
        moved = self.transform
        transform = moved and pick(Transform(jnp.pad(moved.scale, (0, 1)), -moved.origin()))
        picked = {"column_mask": pick(self.column_mask), "basis": pick(self.basis)}
        return dataclasses.replace(self, **picked, column_rule=rule, transform=transform)


def _mended(values: Array, seen: Array, rows: RowRule, columns: ColumnRule) -> Array:
    fit, limit = dot(rows.coefficients, columns.basis), rows.limit[:, None]
    replaced = is_faulty(values - fit, fit, limit * columns.noise[None, :], rows.floor[:, None])
    # The gaps of a row with faults were filled from those faults, and so are filled again.
    replaced |= is_fill(values, columns.fill) | (~seen & jnp.isfinite(limit))
    return mend(values, fit, replaced, columns.gains[None, :])
