"""How much of each basis row is in each row of X."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.containers.unpack import in_order_of, unpack
from qimch_jax.factor.derivative import attach_derivative
from qimch_jax.factor.fitting import RowFit, fit_rows
from qimch_jax.factor.graded import has_faint_directions, refit_if_graded
from qimch_jax.linalg.observed import grams
from qimch_jax.linalg.products import argmax, finite, inner, nonzero, normalize, norms, peak
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.loops import constant, is_traced, when
from qimch_jax.matrix.base import Matrix, hide, hide_columns
from qimch_jax.matrix.checks import check_widths
from qimch_jax.matrix.columns import mask_columns
from qimch_jax.matrix.convert import as_small_array
from qimch_jax.matrix.execute import drive
from qimch_jax.matrix.finite import raise_nonfinite
from qimch_jax.matrix.gapped import Gapped
from qimch_jax.matrix.masks import marked_rows
from qimch_jax.matrix.split import Split
from qimch_jax.missing.fit import ObservedFit, fit_observed
from qimch_jax.sampling.index import Index, as_source, matrix_of
from qimch_jax.staging import stage
from qimch_jax.transfers import allow_transfers


class Weighing(NamedTuple):
    weights: Array  # with X's leading axes
    converged: Array  # the same
    residual: Array  # ‖X − weights @ basis‖_F / ‖X‖_F, if it was asked for
    distances: Array  # with X's leading axes, the length of each row's residual; the same


_PER_ROW = Weighing(True, True, False, True)  # type: ignore[arg-type]
_NO_GAPS = (
    "drop or mend that row, or take the basis of factorize(..., average=False), which is the "
    "anchors with their gaps filled"
)


@allow_transfers
def weights(
    X: Any,
    basis: Any,
    *,
    sum_to_one: bool = False,
    where: Any = None,
    missing: Any = None,
    return_converged: bool = False,
    progress: bool = False,
) -> Any:
    """Compute the weights F ≥ 0 that minimise `‖X − F @ basis‖_F`, for a given basis.

    The non-negative least-squares problem of each row is solved to optimality. The function works
    under `jit` and `vmap`, and is differentiable with respect to both X and the basis.

    Args:
        X: the data, of shape (n, m) or (..., m), or one row of shape (m,), in any form that `solve`
            takes.
        basis: the components, of shape (k, m). They may have negative entries, and may be linearly
            dependent or zero. A zero row gets no weight, except with `sum_to_one`, where it is a
            vertex at the origin.
        sum_to_one: whether each row's weights must also sum to one, as an exact constraint.
        where: a boolean mask of the observed rows, columns or entries of X, as in `solve`. Each
            row is fitted on its observed entries, and a row with none gets zero weights.
        missing: the value that marks an unobserved entry of X, as in `solve`.
        return_converged: whether also to return a boolean for each row, which is true if its
            weights reached the optimum.
        progress: whether to show a progress bar while a matrix streams, as in `solve`.

    Returns:
        F, of shape (n, k), (..., k) or (k,); or the pair `(F, converged)`. Under `jit`, a row that
        holds NaN or inf gets NaN weights and counts as not converged.

    Raises:
        ValueError: if the shapes do not fit. Outside `jit`, also if X or the basis holds NaN or inf
            that is not masked, or if the basis holds a non-zero `missing` value.
    """
    basis = in_order_of(X, "basis", basis)
    X, where, single = _with_rows(X, where)
    matrix = matrix_of(as_source("X", X, where, missing, progress))
    matrix, basis = with_basis(matrix, basis)
    _check_unmarked(basis, missing)
    result = find_weights(matrix, basis, sum_to_one, residual=False)
    if not is_traced(result) and not jnp.all(result.converged):
        raise_nonfinite("X", matrix, missing=missing)
    found, converged = (a[0] if single else a for a in (result.weights, result.converged))
    return (found, converged) if return_converged else found


def _with_rows(X: Any, where: Any) -> tuple[Any, Any, bool]:
    """X and `where` with an axis of rows, and whether X was one row without it."""
    if isinstance(X, Index | Matrix):
        return X, where, False
    contents = unpack("X", X)
    if len(contents.data.shape) != 1:
        return contents, where, False
    if where is not None:
        where = contents.axes.align(where)
        where = where[None] if isinstance(where, Array) else np.ma.asarray(where)[None]
    return contents.as_row(), where, True


def with_basis(matrix: Matrix, basis: Any) -> tuple[Matrix, Array]:
    """`matrix`, and `basis` as a checked array of its type; both without what either lacks."""
    basis, columns = as_small_array("basis", basis)
    if basis.ndim != 2:
        raise ValueError(f"basis must have shape (k, m), got {basis.shape}; use jax.vmap for many.")
    check_widths("X", matrix.shape[1], "basis", basis.shape[1])
    matrix = mask_columns(matrix, columns)
    basis = hide_columns(matrix.column_mask, basis.astype(matrix.dtype))
    if not is_traced(basis) and not np.isfinite(basis).all():
        row = np.argmin(np.isfinite(basis).all(axis=1))
        raise ValueError(f"basis holds NaN or inf, first in row {row}; {_NO_GAPS}.")
    return matrix, basis


def _check_unmarked(basis: Array, missing: Any) -> None:
    """Rows of X that are passed as the basis bring its markers along."""
    rows = np.flatnonzero(marked_rows(basis, missing))
    if len(rows):
        raise ValueError(f"basis holds missing={missing}, first in row {rows[0]}; {_NO_GAPS}.")


def find_weights(matrix: Matrix, basis: Array, sum_to_one: bool, *, residual: bool) -> Weighing:
    """`weights`, for checked arguments. The residual costs a second product with the matrix."""
    options = {"sum_to_one": bool(sum_to_one), "residual": residual, "may_refit": True}
    return drive(weigh, matrix, basis, per_row=_PER_ROW, **options)


def find_weights_in_hull(matrix: Matrix, basis: Array, used: Array) -> Weighing:
    """`find_weights` with a sum of one, which is shared among the `used` rows alone."""
    return drive(weigh_in_hull, matrix, basis, used, per_row=_PER_ROW, may_refit=True)


def weigh_in_hull(matrix: Matrix, basis: Array, used: Array, may_refit: bool = False) -> Weighing:
    """A zero row would be the origin, so an empty slot holds a copy of the first component."""
    first = argmax(used)
    fit = weigh(matrix, jnp.where(used[:, None], basis, basis[first][None]), True, True, may_refit)
    unused = jnp.expand_dims(~used, range(fit.weights.ndim - 1))
    spilled = jnp.sum(jnp.where(unused, fit.weights, 0), axis=-1)
    return fit._replace(weights=jnp.where(unused, 0, fit.weights.at[..., first].add(spilled)))


def weigh(
    matrix: Matrix, basis: Array, sum_to_one: bool, residual: bool, may_refit: bool = False
) -> Weighing:
    """`find_weights`, for this shard's rows."""
    if isinstance(matrix, Gapped):
        return _weigh_observed(matrix, basis, sum_to_one, may_refit)
    differentiable = is_traced(matrix, basis) and matrix.traced
    fixed, held = lax.stop_gradient((matrix, basis)) if differentiable else (matrix, basis)
    frame, reduced, _ = _reduce(held, sum_to_one)
    rows, off = fixed.decompose(frame) if residual else (fixed.project(frame), None)
    fit = fit_rows(rows, reduced, sum_to_one, matrix.split)

    found, units = fit.weights, constant(basis.shape[1], 1, basis.dtype)
    if may_refit:
        refit = partial(refit_if_graded, fixed, held, sum_to_one)
        found, units = when(has_faint_directions(reduced), refit, (found, units))
    if differentiable:
        found = _with_derivative(found, matrix, basis * units[None, :], units, sum_to_one)
    fit = fit._replace(weights=found)
    return _weighing(fit, rows, off, matrix.mask, matrix.layout[:-1], matrix.split)


def _weigh_observed(matrix: Gapped, basis: Array, sum_to_one: bool, may_refit: bool) -> Weighing:
    differentiable = is_traced(matrix, basis) and matrix.traced
    fixed, held = lax.stop_gradient((matrix, basis)) if differentiable else (matrix, basis)
    units = constant(basis.shape[1], 1, basis.dtype)
    fit = fit_observed(fixed, held, units, sum_to_one)

    found = fit.weights
    if may_refit:
        refit = partial(refit_if_graded, fixed, held, sum_to_one)
        faint = has_faint_directions(_reduce(held, sum_to_one)[1])
        found, units = when(faint, refit, (found, units))
    if differentiable:
        found = _with_derivative(found, matrix, basis * units[None, :], units, sum_to_one)
    return _observed_weighing(fit._replace(weights=found), matrix.layout[:-1], matrix.split)


@stage("leading", "split")
def _observed_weighing(fit: ObservedFit, leading: tuple[int, ...], split: Split) -> Weighing:
    missed, total = _totals(split, fit.distances, fit.lengths)
    weights, converged = fit.weights.reshape(*leading, -1), fit.converged.reshape(leading)
    return Weighing(weights, converged, missed / nonzero(total), fit.distances.reshape(leading))


@stage("leading", "split")
def _weighing(
    fit: RowFit,
    rows: Array,
    off: Array | None,
    mask: Array | None,
    leading: tuple[int, ...],
    split: Split,
) -> Weighing:
    """`rows` are coordinates in the basis's span, and `off` their distances from it."""
    share, distances = jnp.zeros((), rows.dtype), hide(mask, fit.distances)
    if off is not None:
        distances = jnp.hypot(off, distances)
        missed, total = _totals(split, distances, jnp.hypot(off, norms(rows)))
        share = missed / nonzero(total)
    weights = hide(mask, fit.weights).reshape(*leading, -1)
    return Weighing(weights, fit.converged.reshape(leading), share, distances.reshape(leading))


def _totals(split: Split, *lengths: Array) -> Array:
    """The norm of each of `lengths` over all shards, in a unit in which none overflows."""
    stacked = jnp.stack(lengths)
    unit = lax.stop_gradient(split.max(peak(finite(stacked))))
    return norms(split.gather(norms(stacked * (1 / unit))).T)


def _with_derivative(
    found: Array, matrix: Matrix, basis: Array, units: Array, sum_to_one: bool
) -> Array:
    """`found`, as a function of `matrix` times `units` and of `basis`, which is in those units.

    The values do not change: this only attaches the derivative.
    """
    _, reduced, divisors = _reduce(lax.stop_gradient(basis), sum_to_one)
    terms: tuple[Array, Array, Array, Array | None]
    scaled, scale = basis / divisors[:, None], divisors[None, :]
    products = matrix.cleared().project(scaled * units[None, :])
    if isinstance(matrix, Gapped):
        seen = matrix.observe_all()[1].astype(basis.dtype)
        terms = products, grams(scaled, seen), lax.stop_gradient(scaled), seen
    else:
        terms = products, inner(scaled, scaled), reduced / divisors[:, None], None
    plain = lax.stop_gradient(found * scale)
    return found + (attach_derivative(plain, *terms, sum_to_one) - plain) / scale


@stage("sum_to_one")
def _reduce(basis: Array, sum_to_one: bool) -> tuple[Array, Array, Array]:
    """An orthonormal frame for the basis, the basis in it, and what brings its rows near 1."""
    rays, lengths = normalize(finite(basis))
    frame = frame_of(rays)
    divisors = jnp.full_like(lengths, peak(lengths)) if sum_to_one else nonzero(lengths)
    poison = jnp.where(jnp.all(jnp.isfinite(basis)), 0, jnp.nan).astype(basis.dtype)
    return frame + poison, inner(finite(basis), frame), divisors
