"""Fit each row to the model without its faulty entries. This is the screen's one pass."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.clean.fill import Ties, find_ties, judge_ties
from qimch_jax.clean.model import LEAST_FAULT, Model, from_roots
from qimch_jax.linalg.products import (
    IN_BOUNDS,
    count,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.matrix.base import height
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.mending import RowRule, is_faulty, is_fill
from qimch_jax.matrix.sparse import Sparse
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop, while_loop

_DEVIATIONS = 8.0  # from its fit, at which an entry is faulty
# A fault spreads over the rest of its row, and hides in that. So the fit leaves out more entries.
_DOUBTFUL = 3.5
_STEPS, _CAUTIOUS_STEPS = 15, 10  # the last few take back the entries that caution cost
_CAUTION = 3.0  # deviations of the residual that a coefficient must usually have, to count half
_MAX_LEVERAGE = 0.5  # above it, the steps of neighbouring entries would overshoot together
_DROPPED: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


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

    def totals(self, *arrays: Array) -> tuple[Array, ...]:
        return tuple(
            jnp.sum(jnp.broadcast_to(a, self.values.shape), 1, self.values.dtype) for a in arrays
        )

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
        return jax.ops.segment_sum(values, rows, height(self.matrix), indices_are_sorted=True)

    def totals(self, *arrays: Array) -> tuple[Array, ...]:
        return tuple(map(self.total, arrays))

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
    fits, doubtful = _least_squares(model, _Block(block, seen))
    size = min(tuning().refit_rows, len(block))

    def refit(state: tuple[RowFits, Array]) -> tuple[RowFits, Array]:
        waits, places = lax.top_k(state[1], size)
        better = _fit(model, _Block(*(a.at[places].get(**IN_BOUNDS) for a in (block, seen))))
        places = jnp.where(waits > 0, places, len(block))
        new = better, jnp.zeros_like(waits)
        return jax.tree.map(lambda a, b: a.at[places].set(b, **_DROPPED), state, new)

    start = fits, doubtful.astype(jnp.float32)
    fits = while_loop(lambda state: jnp.any(state[1] > 0), refit, start)[0]
    return _with_ties(model, fits, find_ties(block, seen & (model.noise > 0)[None, :])), None


@jax.jit
def fit_sparse(model: Model, matrix: Matrix) -> RowFits:
    """In time O(nnz). An entry that is not stored is a sound zero."""
    rows = _Stored(matrix.storage.values, matrix.storage.values != 0, matrix.storage)
    fits = _fit(model, rows)
    entries = jnp.full_like(fits.entries, count(model.noise > 0))
    entries = entries if matrix.mask is None else jnp.where(matrix.mask, entries, 0)
    return _with_ties(model, fits._replace(entries=entries), rows.ties(model.noise > 0, entries))


def _with_ties(model: Model, fits: RowFits, ties: Ties) -> RowFits:
    # A model with many directions can fit a clipped row, which then passes for an extreme one.
    clipped = ties.wide & (ties.top >= model.ceiling) & ~is_fill(ties.top, model.fill)
    unmeasured = ties.flat | (clipped & model.valid)
    return fits._replace(unmeasured=unmeasured, plateau=ties.plateau & ~model.plateaus)


def _least_squares(model: Model, rows: _Block) -> tuple[RowFits, Array]:
    """The fits of rows that have no fault, and which rows may have one."""
    whitening, fill = rows.of_column(model.whitening), is_fill(rows.values, model.fill)
    white = jnp.where(fill, 0, rows.values) * (whitening / model.typical)
    both = rows.project(white, jnp.concatenate([model.basis, model.probes]))
    coefficients, probes = jnp.split(both, [len(model.basis)], axis=1)
    fit, live = rows.expand(coefficients, model.basis), rows.seen & (whitening > 0)
    residuals, counted = jnp.where(live, white - fit, 0), live & (white != 0)
    floor = _floor(model, coefficients, model.typical, _DOUBTFUL)
    roots = jnp.where(counted, jnp.sqrt(jnp.abs(residuals)), 0)
    energy, roots, counted, fills, entries = rows.totals(
        residuals**2, roots, counted, fill & live, live
    )
    limit = rows.of_row(_DOUBTFUL * from_roots(roots, counted))
    faulty = is_faulty(residuals, fit, limit, rows.of_row(floor) * whitening)
    faulty &= ~rows.of_column(model.free)
    (faults,) = rows.totals(faulty)

    length, misfit = (jnp.sqrt(a) * model.typical for a in (squares(coefficients), energy))
    rule = RowRule(
        coefficients * model.typical, jnp.full_like(floor, jnp.inf), floor * model.typical
    )
    no = jnp.zeros(len(floor), bool)
    fits = RowFits(rule, length, misfit, 0 * fills, fills, entries, normalize(probes)[0], no, no)
    return fits, ((faults + fills > 0) & (counted > 0)) | ~jnp.isfinite(length + misfit)


def _floor(model: Model, coefficients: Array, size: Array, deviations: Array | float) -> Array:
    """The least residual that matters in a row whose whitened entries were divided by `size`."""
    # A small fault in a noisy row turns it less than its noise does.
    least = jnp.maximum(LEAST_FAULT, 2 * model.relative**2)
    length = jnp.sqrt(jnp.sum(dot(coefficients, model.gram) * coefficients, axis=-1))
    return jnp.maximum(least * length, deviations * model.rounding / nonzero(size))


class _Step(NamedTuple):
    cleaned: Array  # the rows, with predictions in place of their doubtful entries
    deviation: Array  # of each row's residual
    coefficients: Array  # these two are of the rows as they were before
    fit: Array


def _fit(model: Model, rows: _Block | _Stored) -> RowFits:
    """The fits without the entries that are faulty."""
    basis, whitening = model.basis, rows.of_column(model.whitening)
    fill, live = is_fill(rows.values, model.fill), rows.seen & (whitening > 0)
    counted = live & ~fill & (rows.values != 0)
    white = jnp.where(fill, 0, rows.values) * whitening
    size, measured, fills, entries, broken = rows.totals(
        jnp.abs(white), counted, fill & live, live, ~jnp.isfinite(rows.values)
    )
    size /= nonzero(measured)
    white *= rows.of_row(1 / nonzero(size))  # so that its squares do not overflow
    # Gaps were filled from all of a row's entries, the faulty ones too.
    unknown = (fill & live) | ~rows.seen | ((rows.values == 0) & rows.of_column(model.rare_zeros))

    def judge(state: _Step, deviations: float) -> tuple[Array, Array]:
        floor = _floor(model, state.coefficients, size, deviations)
        limits = rows.of_row(deviations * state.deviation), rows.of_row(floor) * whitening
        faulty = is_faulty(white - state.fit, state.fit, *limits)
        return faulty & rows.seen & ~fill & ~rows.of_column(model.free), floor

    def step(number: Array, last: _Step) -> _Step:
        """Replace each doubtful entry by what the others predict for it.

        A weak direction would bend to a fault. So it counts only once the row's residual is smaller
        than its coefficient usually is, as in ridge regression.
        """
        coefficients = rows.project(last.cleaned, basis)
        prior = squares(coefficients)[:, None] * model.spreads[None, :] ** 2
        trust = prior / nonzero(prior + (_CAUTION * last.deviation[:, None]) ** 2)
        trust = jnp.where(model.stiff[None, :] | (number >= _CAUTIOUS_STEPS), 1, trust)
        fit = rows.expand(coefficients * trust, basis)
        (roots,) = rows.totals(jnp.where(counted, jnp.sqrt(jnp.abs(white - fit)), 0))
        new = _Step(last.cleaned, from_roots(roots, measured), coefficients * trust, fit)
        leverage = jnp.minimum(rows.expand(trust, basis * basis), _MAX_LEVERAGE)
        predicted = last.cleaned + (fit - last.cleaned) / (1 - leverage)
        predicted = jnp.where(model.signed, predicted, jnp.maximum(predicted, 0))
        return new._replace(cleaned=jnp.where(judge(new, _DOUBTFUL)[0] | unknown, predicted, white))

    blank = jnp.zeros((len(size), len(basis)), size.dtype)
    end = fori_loop(0, _STEPS, step, _Step(white, jnp.ones_like(size), blank, white))
    faulty, floor = judge(end, _DEVIATIONS)
    sound = jnp.where(faulty | fill | ~rows.seen, 0, white - end.fit)
    energy, faults = rows.totals(sound * sound, faulty)
    misfit = jnp.sqrt(energy + rows.unstored(end.coefficients, end.fit)) * size
    probes = rows.project(jnp.where(fill, end.cleaned, white), model.probes)
    limit = jnp.where(faults + fills > 0, _DEVIATIONS * end.deviation * size, jnp.inf)
    no = jnp.zeros(len(size), bool)
    return RowFits(
        rule=RowRule(finite(end.coefficients * size[:, None]), limit, floor * size),
        length=jnp.sqrt(squares(end.coefficients)) * size,
        misfit=jnp.where(broken > 0, jnp.nan, jnp.where(misfit < jnp.inf, misfit, jnp.inf)),
        faults=faults,
        fills=fills,
        entries=entries,
        signature=normalize(finite(probes))[0],
        unmeasured=no,
        plateau=no,
    )
