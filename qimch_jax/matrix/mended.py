"""A dense matrix whose faulty entries read as a low-rank fit says they should."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import dot
from qimch_jax.matrix.base import Matrix, Runs, hide
from qimch_jax.matrix.columns import Columns
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gapped import Filled, Gapped, combine_rows, map_block
from qimch_jax.matrix.gaps import Gaps
from qimch_jax.matrix.split import Split, Whole
from qimch_jax.matrix.view import View
from qimch_jax.runtime.loops import unless
from qimch_jax.runtime.records import record
from qimch_jax.runtime.staging import stage

# An entry must be off by this share of its fit. A peak is noisier than its row and column suggest.
_OWN_SHARE = 0.25


class ColumnRule(NamedTuple):
    basis: Array  # (r, m); a row's fit is its coefficients times this
    noise: Array  # (m,), each column's, relative to the others'
    gains: Array  # (m,), the share of each column's residual that is kept
    fill: Array  # (2,), values that stand for no data; NaN for none


class RowRule(NamedTuple):
    coefficients: Array  # (rows, r)
    limit: Array  # (rows,), on a residual, in units of its column's noise; inf if none is faulty
    floor: Array  # (rows,), the least residual that matters


def is_fill(values: Array, fill: Array) -> Array:
    """Which `values` are one of the two in `fill`."""
    return (values == fill[0]) | (values == fill[1])


def is_faulty(residuals: Array, fit: Array, limit: Array, floor: Array) -> Array:
    """Which entries are too far from their fit. The arguments broadcast."""
    return jnp.abs(residuals) > jnp.maximum(jnp.maximum(limit, floor), _OWN_SHARE * jnp.abs(fit))


def mend(values: Array, fit: Array, replaced: Array, gains: Array) -> Array:
    """`values`, of which some are `replaced` by their `fit`, and noisy columns shrunk toward it."""
    return jnp.where(replaced, fit, jnp.where(gains < 1, fit + gains * (values - fit), values))


def observable(matrix: Matrix) -> Gapped | Filled:
    """A dense `matrix` in a form that tells which of its entries were observed."""
    if isinstance(matrix, Gapped | Filled):
        return matrix
    source: Any = matrix.source if isinstance(matrix, Columns) else matrix
    shown = np.ones(matrix.shape[1], bool) if matrix.column_mask is None else matrix.column_mask
    return Gapped(source, Gaps(None, Whole(np.zeros(0, matrix.dtype)), Whole(shown)))


@record
class Mended(View):
    """Faults are found again in each block that is read, so that no mask of entries is stored."""

    source: Matrix  # dense, perhaps with masked columns or filled gaps
    rows: RowRule
    columns: Whole  # a `ColumnRule`
    idle: Whole  # whether no entry changes

    def narrowed(self) -> "Mended":
        rows, columns = jax.tree.map(lambda a: a.astype(jnp.float32), (self.rows, self.columns))
        return Mended(self.source.narrowed(), rows, columns, self.idle)

    def take(self, rows: Array) -> Array:
        observed = observable(self.source).observe(rows)
        return _mend_rows(self.columns.value, *observed, *self._rules(rows))

    def entries(self, rows: Array, columns: Array) -> Array:
        values, seen = observable(self.source).observe_entries(rows, columns)
        return _mend_entries(self.columns.value, values, seen, self._rules(rows), columns)

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        return self._sweep(Partial(map_block, Partial(function), constants))[0]

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        general = partial(super().project, directions, runs)
        return unless(self.idle.value, general, partial(self.source.project, directions, runs))

    def decompose(self, basis: Array) -> tuple[Array, Array]:
        general = partial(super().decompose, basis)
        return unless(self.idle.value, general, partial(self.source.decompose, basis))

    def combine(self, coefficients: Array) -> Array:
        def general() -> Array:
            return self._sweep(Partial(combine_rows), coefficients)[1]

        return unless(self.idle.value, general, partial(self.source.combine, coefficients))

    def cleared(self) -> Dense:
        observed, rules = observable(self.source).observe_all(), hide(self.mask, self.rows)
        return Dense(_mend_block(self.columns.value, *observed, *rules), None, self.split)

    def _rules(self, rows: Array) -> RowRule:
        return _take_rules(self.rows, self.visible(rows), self.split)

    def _sweep(self, function: Partial, *per_row: Array) -> tuple[Any, Any]:
        mending = Partial(_after_mending, function, self.columns.value)
        return observable(self.source).sweep(mending, *self.rows, *per_row)


@stage("split")
def _take_rules(rules: RowRule, rows: Array, split: Split) -> RowRule:
    return jax.tree.map(lambda a: split.take(a, rows), rules)


def _mend(
    values: Array, seen: Array, fit: Array, limit: Array, floor: Array, rule: ColumnRule
) -> Array:
    """The gaps of a row with faults were filled from those faults, and so are filled again."""
    replaced = is_faulty(values - fit, fit, limit * rule.noise, floor) | is_fill(values, rule.fill)
    return mend(values, fit, replaced | (~seen & jnp.isfinite(limit)), rule.gains)


def _mend_block(
    rule: ColumnRule, block: Array, seen: Array, coefficients: Array, limit: Array, floor: Array
) -> Array:
    wide = rule._replace(noise=rule.noise[None, :], gains=rule.gains[None, :])
    return _mend(block, seen, dot(coefficients, rule.basis), limit[:, None], floor[:, None], wide)


_mend_rows = stage()(_mend_block)


@stage()
def _mend_entries(
    rule: ColumnRule, values: Array, seen: Array, rows: RowRule, columns: Array
) -> Array:
    factors = rule.basis.T.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    fit = jnp.sum(rows.coefficients * factors, axis=-1)
    there = rule._replace(noise=rule.noise[columns], gains=rule.gains[columns])
    return _mend(values, seen, fit, rows.limit, rows.floor, there)


def _after_mending(
    function: Partial, rule: ColumnRule, block: Array, seen: Array, *per_row: Array
) -> tuple[Any, Any]:
    own = len(RowRule._fields)
    return function(_mend_block(rule, block, seen, *per_row[:own]), seen, *per_row[own:])
