"""The weights of every row of a matrix, however that is stored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from qimch_jax.factor.derivative import with_derivative
from qimch_jax.factor.few import fit_few, fit_few_counts
from qimch_jax.factor.graded import Balance, RowFit, balance_of, fit_graded, measure
from qimch_jax.linalg.poisson import fit_counts, slope_and_scale
from qimch_jax.linalg.products import count, finite, nonzero, normalize, norms, peak
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import drive
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage


class Weighing(NamedTuple):
    weights: Array  # with X's leading axes
    converged: Array  # the same
    residual: Array  # ‖X − weights @ basis‖_F / ‖X‖_F, if it was asked for
    distances: Array  # with X's leading axes, the length of each row's residual; the same


@record
class Mixing:
    """How the rows of a basis are to be mixed."""

    basis: Array
    used: Array | None = None  # (k,), the rows that may get weight, unless there is a `most`
    sum_to_one: bool = static(default=False)
    counts: bool = static(default=False)  # whether the loss is the Kullback–Leibler divergence
    most: int | None = static(default=None)  # weights in a row that are not zero

    @property
    def allowed(self) -> Array | None:
        return None if self.used is None else self.used[None, :]


def find_weights(matrix: Matrix, mixing: Mixing, *, residual: bool) -> Weighing:
    """`weights`, for checked arguments. The residual costs a second product with the matrix."""
    per_row = Weighing(True, True, False, True)  # type: ignore[arg-type]
    return drive(weigh, matrix, mixing, per_row=per_row, residual=residual)


def weigh(matrix: Matrix, mixing: Mixing, residual: bool) -> Weighing:
    """`find_weights`, for this shard's rows."""
    differentiable = is_traced(matrix, mixing) and matrix.traced
    fixed, held = lax.stop_gradient((matrix, mixing)) if differentiable else (matrix, mixing)
    if mixing.counts or mixing.most is not None:
        units, (fit, off) = None, _fit_in_own_units(fixed, held)
    else:
        balance = balance_of(held.basis)
        units, (fit, off) = balance.units, _fit_balanced(fixed, held, balance, residual)
    if differentiable:
        own = matrix.split.any(hide(matrix.mask, fit.unbalanced))
        units = jnp.ones_like(held.basis[0]) if units is None else jnp.where(own, 1, units)
        loss = slope_and_scale if mixing.counts else None
        options = loss, mixing.sum_to_one, mixing.most or len(mixing.basis)
        weights = hide(matrix.mask, fit.weights)
        fit = fit._replace(weights=with_derivative(weights, matrix, mixing.basis, units, *options))
    return _weighing(fit, off, matrix.mask, matrix.layout[:-1], matrix.split)


def _fit_balanced(
    matrix: Matrix, mixing: Mixing, balance: Balance, residual: bool
) -> tuple[RowFit, Array | None]:
    """Least squares. If that is within the basis's span, also each row's distance from that."""
    if matrix.has_gaps:
        return matrix.sweep(Partial(_balanced_block, mixing, balance))[0], None
    frame, basis = balance.frame, Matrix(Dense(mixing.basis))

    def balanced() -> tuple[Array, Array]:
        return basis.project(balance.directions), matrix.project(balance.directions)

    rows, off = matrix.decompose(frame) if residual else (matrix.project(frame), None)
    options = None, mixing.allowed, mixing.sum_to_one
    return fit_graded(balance.coordinates, rows, balanced, balance.reveals, *options), off


def _balanced_block(
    mixing: Mixing, balance: Balance, block: Array, seen: Array
) -> tuple[RowFit, None]:
    def balanced() -> tuple[Array, Array]:
        return mixing.basis * balance.units[None, :], block * balance.units[None, :]

    options = seen.astype(block.dtype), mixing.allowed, mixing.sum_to_one
    return _if_seen(seen, fit_graded(mixing.basis, block, balanced, balance.reveals, *options))


def _fit_in_own_units(matrix: Matrix, mixing: Mixing) -> tuple[RowFit, Array | None]:
    """As `_fit_balanced`, for fits that rest on a model of the noise, and so on the units."""
    if mixing.counts or matrix.has_gaps:
        return matrix.sweep(Partial(_own_block, mixing))[0], None
    assert mixing.most is not None
    frame = _frame(mixing.basis)
    basis, (rows, off) = Matrix(Dense(mixing.basis)).project(frame), matrix.decompose(frame)
    entries = matrix.shape[1] if matrix.column_mask is None else count(matrix.column_mask)
    weights = fit_few(basis, rows, None, off, entries, mixing.most, mixing.sum_to_one)
    return measure(weights, None, basis, rows, None), off


@stage()
def _frame(basis: Array) -> Array:
    return frame_of(finite(normalize(basis)[0]))


def _own_block(mixing: Mixing, block: Array, seen: Array) -> tuple[RowFit, None]:
    basis, most, sum_to_one = mixing.basis, mixing.most, mixing.sum_to_one
    scales = seen.astype(block.dtype)
    converged = None
    if most is None:
        weights, converged = fit_counts(
            basis, block, seen, allowed=mixing.allowed, sum_to_one=sum_to_one
        )
    elif mixing.counts:
        weights, converged = fit_few_counts(basis, block, seen, most, sum_to_one)
    else:
        weights = fit_few(basis, block, scales, None, count(seen), most, sum_to_one)
    return _if_seen(seen, measure(weights, converged, basis, block, scales))


def _if_seen(seen: Array, fit: RowFit) -> tuple[RowFit, None]:
    """A step of a sweep's result, in which a row without entries has no weight."""
    return fit._replace(weights=hide(jnp.any(seen, axis=1), fit.weights)), None


@stage("leading", "split")
def _weighing(
    fit: RowFit, off: Array | None, mask: Array | None, leading: tuple[int, ...], split: Split
) -> Weighing:
    both = hide(mask, jnp.stack([fit.distances, fit.lengths], axis=1)).T
    both = both if off is None else jnp.hypot(both, off[None, :])
    unit = split.max(peak(finite(both)))  # in which the norms over all shards do not overflow
    missed, total = norms(split.gather(norms(both * (1 / unit))).T)
    converged = fit.converged if mask is None else fit.converged | ~mask
    return Weighing(
        hide(mask, fit.weights).reshape(*leading, -1),
        converged.reshape(leading),
        missed / nonzero(total),
        both[0].reshape(leading),
    )
