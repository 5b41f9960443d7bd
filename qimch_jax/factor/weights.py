"""How much of each basis row is in each row of X."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.factor.fitting import RowFit, attach_derivative, fit_rows
from qimch_jax.factor.graded import has_faint_directions, refit_if_graded
from qimch_jax.linalg.products import finite, inner, nonzero, normalize, norms, peak
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.loops import constant, is_traced, when
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.checks import check_widths
from qimch_jax.matrix.convert import as_small_array
from qimch_jax.matrix.execute import drive
from qimch_jax.matrix.finite import raise_nonfinite
from qimch_jax.matrix.split import Split
from qimch_jax.sampling.index import as_source, matrix_of
from qimch_jax.staging import stage
from qimch_jax.transfers import allow_transfers


class Weighing(NamedTuple):
    weights: Array  # with X's leading axes
    converged: Array  # the same
    residual: Array  # ‖X − weights @ basis‖_F / ‖X‖_F, if it was asked for


_PER_ROW = Weighing(True, True, False)  # type: ignore[arg-type]


@allow_transfers
def weights(
    X: Any,
    basis: Any,
    *,
    sum_to_one: bool = False,
    where: Any = None,
    return_converged: bool = False,
    progress: bool = False,
) -> Any:
    """The F ≥ 0 that minimises ‖X − F @ basis‖_F, solved to the optimum for each row.

    It works under `jit` and `vmap`, and is differentiable in both arguments.

    Args:
        X: (n, m) or a cube (..., m), of any kind that `solve` takes.
        basis: (k, m). Its rows may be signed, dependent or zero; a zero row gets no weight unless
            `sum_to_one`, for which it is the origin.
        sum_to_one: whether each row's weights must also sum to one.
        where: a boolean for each row of X. A row where it is false gets zero weights.
        return_converged: whether to return, too, a boolean for each row: true if it is optimal.
        progress: whether to show a bar while a matrix streams from the host or from disk.

    Returns:
        F, (n, k) or (..., k); or the pair (F, converged). Under `jit`, a row that holds NaN or inf
        gets NaN and has not converged.

    Raises:
        ValueError: for wrong shapes; and, outside `jit`, for NaN or inf.
    """
    matrix = matrix_of(as_source("X", X, where, progress))
    basis = as_basis(basis, matrix)
    result = find_weights(matrix, basis, sum_to_one, residual=False)
    if not is_traced(result) and not jnp.all(result.converged):
        raise_nonfinite("X", matrix)
    return (result.weights, result.converged) if return_converged else result.weights


def as_basis(basis: Any, matrix: Matrix) -> Array:
    """`basis` as a checked array of the matrix's type."""
    basis = as_small_array("basis", basis)
    if basis.ndim != 2:
        raise ValueError(f"basis must have shape (k, m), got {basis.shape}; use jax.vmap for many.")
    check_widths("X", matrix.shape[1], "basis", basis.shape[1])
    basis = basis.astype(matrix.dtype)
    if not is_traced(basis) and not np.isfinite(basis).all():
        row = np.argmin(np.isfinite(basis).all(axis=1))
        raise ValueError(f"basis holds NaN or inf, first in row {row}; drop or mend that row.")
    return basis


def find_weights(matrix: Matrix, basis: Array, sum_to_one: bool, *, residual: bool) -> Weighing:
    """`weights`, for checked arguments. The residual costs a second product with the matrix."""
    options = {"sum_to_one": bool(sum_to_one), "residual": residual, "may_refit": True}
    return drive(weigh, matrix, basis, per_row=_PER_ROW, **options)


def weigh(
    matrix: Matrix, basis: Array, sum_to_one: bool, residual: bool, may_refit: bool = False
) -> Weighing:
    """`find_weights`, for this shard's rows."""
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
    share = jnp.zeros((), rows.dtype)
    if off is not None:
        parts = norms(jnp.stack([off, hide(mask, fit.distances), norms(rows)]))
        off, missed, inside = norms(split.gather(parts).T)
        share = jnp.hypot(off, missed) / nonzero(jnp.hypot(off, inside))
    weights = hide(mask, fit.weights).reshape(*leading, -1)
    return Weighing(weights, fit.converged.reshape(leading), share)


def _with_derivative(
    found: Array, matrix: Matrix, basis: Array, units: Array, sum_to_one: bool
) -> Array:
    """`found`, as a function of `matrix` times `units` and of `basis`, which is in those units.

    All of this is dead code unless a derivative is taken.
    """
    _, reduced, divisors = _reduce(lax.stop_gradient(basis), sum_to_one)
    scaled, scale = basis / divisors[:, None], divisors[None, :]
    products = matrix.cleared().project(scaled * units[None, :])
    terms = products, inner(scaled, scaled), reduced / divisors[:, None]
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
