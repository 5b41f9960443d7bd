"""Fit each row to the model without its faulty entries. This is the screen's one pass."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.clean.fill import Ties, find_ties, judge_ties
from qimch_jax.clean.model import LEAST_FAULT, Model, from_roots
from qimch_jax.linalg.products import arange, count, dot, finite, inner, nonzero, normalize, squares
from qimch_jax.matrix.mending import RowRule, is_faulty, is_fill
from qimch_jax.matrix.sparse import Sparse
from qimch_jax.runtime.carries import fori_loop

_DEVIATIONS = 8.0  # from its fit, at which an entry is faulty
# A fault spreads over the rest of its row, and hides in that. So the fit leaves out more entries.
_DOUBTFUL = 3.5
_STEPS, _CAUTIOUS_STEPS = 14, 10  # the last few take back the entries that caution cost
_CAUTION = 3.0  # deviations of the residual that a coefficient must usually have, to count half
_MAX_LEVERAGE = 0.5  # above it, the steps of neighbouring entries would overshoot together
_BATCH = 128  # rows with doubtful entries that are fitted at once


class RowFits(NamedTuple):
    """For each row. Lengths are in whitened columns."""

    rule: RowRule
    length: Array  # of its fit
    misfit: Array  # the length of the residual of its sound entries; NaN if it holds NaN or inf
    faults: Array  # the number of its faulty entries
    fills: Array  # the number that hold a value of fill
    entries: Array  # the number that were observed
    signature: Array  # (rows, p), the direction of its residual with all faults in it
    unmeasured: Array  # whether it is constant, or much of it is clipped
    plateau: Array  # whether it has one at its maximum, unlike sound rows


class _Block(NamedTuple):
    """Dense rows, with the operations that `_fit` needs."""

    values: Array
    seen: Array

    def of_column(self, values: Array) -> Array:
        return values[None, :]

    def of_row(self, values: Array) -> Array:
        return values[:, None]

    def total(self, values: Array) -> Array:
        return jnp.sum(values.astype(self.values.dtype), axis=1)

    def project(self, values: Array, basis: Array) -> Array:
        return inner(values, basis)

    def expand(self, coefficients: Array, basis: Array) -> Array:
        return dot(coefficients, basis)

    def unstored(self, coefficients: Array, fit: Array) -> Array | int:
        """The squared length of the fit in the entries that are not stored."""
        return 0


class _Stored(NamedTuple):
    """The same, for the stored entries of a sparse matrix."""

    values: Array
    seen: Array
    matrix: Sparse

    def of_column(self, values: Array) -> Array:
        return values[self.matrix.columns]

    def of_row(self, values: Array) -> Array:
        return values[self.matrix.rows]

    def total(self, values: Array) -> Array:
        values, rows = values.astype(self.values.dtype), self.matrix.rows
        return jax.ops.segment_sum(values, rows, self.matrix.local_rows, indices_are_sorted=True)

    def project(self, values: Array, basis: Array) -> Array:
        return dataclasses.replace(self.matrix, values=values).project(basis)

    def expand(self, coefficients: Array, basis: Array) -> Array:
        return self.matrix.at_entries(coefficients, basis)

    def unstored(self, coefficients: Array, fit: Array) -> Array | int:
        return jnp.maximum(
            squares(coefficients) - self.total(jnp.where(self.seen, fit * fit, 0)), 0
        )

    def ties(self, columns: Array, entries: Array) -> Ties:
        """In these `columns`, where each row has so many `entries`, stored or zero."""
        stored = self.seen & self.of_column(columns)
        values, zeros = jnp.where(stored, self.values, -jnp.inf), entries - self.total(stored)
        top = jax.ops.segment_max(values, self.matrix.rows, len(entries), indices_are_sorted=True)
        top = jnp.where(zeros > 0, jnp.maximum(top, 0), top)
        ties = jnp.where(top == 0, zeros, self.total(stored & (values == self.of_row(top))))
        return judge_ties(top, ties, entries)


def fit_block(model: Model, block: Array, seen: Array) -> tuple[RowFits, None]:
    """A step of a sweep. Only the rows with a doubtful entry pay for more than least squares."""
    fits, doubtful = _fit(model, _Block(block, seen), 0)
    size = min(_BATCH, len(block))
    places = jnp.where(doubtful, jnp.cumsum(doubtful, dtype=jnp.int32) - 1, len(block) + size)
    queue = jnp.full(len(block) + size, len(block), jnp.int32)
    queue = queue.at[places].set(arange(len(block)), mode="drop")

    def refit(i: Array, fits: RowFits) -> RowFits:
        rows = lax.dynamic_slice_in_dim(queue, i * size, size)
        part = _Block(*(a.at[rows].get(mode="clip") for a in (block, seen)))
        better = _fit(model, part, _STEPS)[0]
        return jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), fits, better)

    fits = fori_loop(0, -(-count(doubtful) // size), refit, fits)
    return _with_ties(model, fits, find_ties(block, seen & (model.noise > 0)[None, :])), None


@jax.jit
def fit_sparse(model: Model, matrix: Sparse) -> RowFits:
    """In time O(nnz). An entry that is not stored is a sound zero."""
    seen = matrix.values != 0
    seen = seen if matrix.mask is None else seen & matrix.mask[matrix.rows]
    rows = _Stored(jnp.where(seen, matrix.values, 0), seen, matrix)
    fits = _fit(model, rows, _STEPS)[0]
    entries = jnp.full_like(fits.entries, count(model.noise > 0))
    entries = entries if matrix.mask is None else jnp.where(matrix.mask, entries, 0)
    return _with_ties(model, fits._replace(entries=entries), rows.ties(model.noise > 0, entries))


def _with_ties(model: Model, fits: RowFits, ties: Ties) -> RowFits:
    # A model with many directions can fit a clipped row, which then passes for an extreme one.
    clipped = ties.wide & (ties.top >= model.ceiling) & ~is_fill(ties.top, model.fill)
    unmeasured = ties.flat | (clipped & model.valid)
    return fits._replace(unmeasured=unmeasured, plateau=ties.plateau & ~model.plateaus)


def _fit(model: Model, rows: _Block | _Stored, steps: int) -> tuple[RowFits, Array]:
    """The fits after so many `steps` away from least squares, and which rows need more."""
    dtype, basis = rows.values.dtype, model.basis
    fill = is_fill(rows.values, model.fill)
    whitening = rows.of_column(jnp.where(model.noise > 0, 1 / nonzero(model.noise), 0))
    counted = rows.seen & ~fill & (rows.values != 0) & (whitening > 0)
    white, entries = jnp.where(fill, 0, rows.values) * whitening, rows.total(counted)
    size = rows.total(jnp.abs(white)) / nonzero(entries)
    white *= rows.of_row(1 / nonzero(size))  # so that its squares do not overflow
    unknown = fill & (whitening > 0)
    if steps:  # gaps were filled from all of a row's entries, the faulty ones too
        unknown |= ~rows.seen | ((rows.values == 0) & rows.of_column(model.rare_zeros))
    gram = inner(basis * model.noise[None, :], basis * model.noise[None, :])
    # A small fault in a noisy row turns it less than its noise does.
    least = jnp.maximum(LEAST_FAULT, 2 * model.relative**2)

    def judge(coefficients: Array, deviations: float) -> tuple[Array, Array, Array, Array]:
        fit = rows.expand(coefficients, basis)
        roots = rows.total(jnp.where(counted, jnp.sqrt(jnp.abs(white - fit)), 0))
        limit = deviations * from_roots(roots, entries)
        floor = least * jnp.sqrt(jnp.sum(dot(coefficients, gram) * coefficients, axis=1))
        floor = jnp.maximum(floor, deviations * model.rounding / nonzero(size))
        faulty = is_faulty(white - fit, fit, rows.of_row(limit), rows.of_row(floor) * whitening)
        return fit, faulty & rows.seen & ~fill & ~rows.of_column(model.free), limit, floor

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Replace each doubtful entry by what the others predict for it.

        A weak direction would bend to a fault. So it counts only once the row's residual is smaller
        than its coefficient usually is, as in ridge regression.
        """
        last, deviation = state
        coefficients = rows.project(last, basis)
        prior = squares(coefficients)[:, None] * model.spreads[None, :] ** 2
        trust = prior / nonzero(prior + (_CAUTION * deviation[:, None]) ** 2)
        trust = jnp.where(model.stiff[None, :] | (number >= _CAUTIOUS_STEPS), 1, trust)
        fit, doubtful, limit, _ = judge(coefficients * trust, _DOUBTFUL)
        leverage = jnp.minimum(rows.expand(trust, basis * basis), _MAX_LEVERAGE)
        cleaned = jnp.where(doubtful | unknown, last + (fit - last) / (1 - leverage), white)
        return cleaned, limit / _DOUBTFUL

    cleaned = fori_loop(0, steps, step, (white, jnp.ones_like(size)))[0] if steps else white
    coefficients = rows.project(cleaned, basis)
    fit, faulty, limit, floor = judge(coefficients, _DEVIATIONS if steps else _DOUBTFUL)
    sound = jnp.where(faulty | fill | ~rows.seen, 0, white - fit)
    misfit = jnp.sqrt(rows.total(sound * sound) + rows.unstored(coefficients, fit))
    faults, fills = rows.total(faulty), rows.total(unknown & fill)
    signature = normalize(finite(rows.project(jnp.where(fill, cleaned, white), model.probes)))[0]

    broken = rows.total(~jnp.isfinite(rows.values)) > 0
    limit = jnp.where(faults + fills > 0, limit * size, jnp.inf)
    no = jnp.zeros(len(size), bool)
    fits = RowFits(
        rule=RowRule(finite(coefficients * size[:, None]), limit, floor * size),
        length=jnp.sqrt(squares(coefficients)) * size,
        misfit=jnp.where(broken, jnp.nan, jnp.nan_to_num(misfit * size, nan=jnp.inf)),
        faults=faults,
        fills=fills,
        entries=rows.total(rows.seen & (whitening > 0)).astype(dtype),
        signature=signature,
        unmeasured=no,
        plateau=no,
    )
    return fits, (faults + fills > 0) & (entries > 0)
