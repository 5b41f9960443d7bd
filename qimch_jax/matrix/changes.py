"""What a view does to the entries that it reads: it fills, mends and transforms them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import dot
from qimch_jax.matrix.gaps import Gaps
from qimch_jax.matrix.mending import ColumnRule, RowRule, is_faulty, is_fill, mend
from qimch_jax.matrix.split import Whole
from qimch_jax.matrix.transform import Transform


class Imputation(NamedTuple):
    """An unobserved entry reads as that of `coefficients @ basis`."""

    coefficients: Array  # (n, r)
    basis: Whole  # (r, m), zero in masked columns


class Changes(NamedTuple):
    """What a view does to any row. Each may be None."""

    basis: Any  # of the imputation
    rule: ColumnRule | None
    transform: Transform | None


class Place(NamedTuple):
    """All that a view knows of some scattered rows or entries, but for their values."""

    gaps: Gaps  # without its mask
    changes: Changes
    rows: Array  # their numbers, or -1 if masked
    entries: Array | None  # their part of that mask
    coefficients: Array | None
    rule: RowRule | None


def change(
    changes: Changes,
    values: Array,
    seen: Array,
    own: tuple[Array | None, RowRule | None, Array | None],
    columns: Array | None,
) -> tuple[Array, Array]:
    """Observed `values` as the view shows them. They are whole rows, or else in these `columns`.

    Each row's `own` are the imputed coefficients, its rule, and whether a transform moves it.
    """

    def of_column(a: Array) -> Array:
        if columns is None:
            return a[None]
        return (
            jnp.asarray(a).at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        )

    def of_row(a: Array) -> Array:
        return a[:, None] if columns is None else a

    def fitted(factors: Any, basis: Array) -> Array:
        return dot(factors, basis) if columns is None else jnp.sum(factors * of_column(basis.T), -1)

    (basis, rule, transform), (coefficients, rows, moved) = changes, own
    if basis is not None:
        values = jnp.where(seen, values, fitted(coefficients, basis))
    if rule is not None and rows is not None:
        fit, limit = fitted(rows.coefficients, rule.basis), of_row(rows.limit)
        replaced = is_faulty(values - fit, fit, limit * of_column(rule.noise), of_row(rows.floor))
        # The gaps of a row with faults were filled from those faults, and so are filled again.
        replaced |= is_fill(values, rule.fill) | (~seen & jnp.isfinite(limit))
        values = mend(values, fit, replaced, of_column(rule.gains))
    if transform is not None:
        if columns is None and transform.height is not None:
            values, seen = (jnp.pad(a, ((0, 0), (0, 1))) for a in (values, seen))
        values *= of_column(jnp.pad(transform.scale, (0, transform.height is not None)))
        if transform.offset is not None and moved is not None:
            values = jnp.where(of_row(moved), values + of_column(transform.origin()), 0)
    return values, seen


def observe_changed(place: Place, values: Array, columns: Array | None) -> tuple[Array, Array]:
    """`change`, for `values` as they are stored."""
    gaps, changes, rows, entries, coefficients, rule = place
    if columns is None:
        values, seen = gaps.observe_rows(values, rows >= 0, entries)
    else:
        shown = (rows >= 0) if entries is None else (rows >= 0) & entries
        values, seen = gaps.observe(values, shown, columns)
    return change(changes, values, seen, (coefficients, rule, rows >= 0), columns)


def after_changes(
    function: Partial, changes: Changes, block: Array, seen: Array, own: Any, *per_row: Any
) -> tuple[Any, Any]:
    """`function` of a changed block, as a step of a sweep."""
    return function(*change(changes, block, seen, own, None), *per_row)
