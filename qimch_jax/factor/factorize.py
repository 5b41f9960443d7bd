"""Anchors, near-anchor averaging and weights, in one call."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.factor.averaging import find_basis
from qimch_jax.factor.weights import Weighing, find_weights
from qimch_jax.faults.screen import Faults
from qimch_jax.hull.methods import Method, Tuned
from qimch_jax.hull.observed import is_inexact
from qimch_jax.hull.solution import Solution, Status, show_status
from qimch_jax.hull.task import crop_solution, make_task, run_task
from qimch_jax.linalg.products import arange
from qimch_jax.loops import is_traced
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.execute import drive, execute
from qimch_jax.matrix.finite import raise_nonfinite
from qimch_jax.matrix.padded import Padded
from qimch_jax.records import describe, record
from qimch_jax.sampling.index import matrix_of
from qimch_jax.staging import stage
from qimch_jax.transfers import allow_transfers


@record
class Factorization:
    """X ≈ weights @ basis.

    Attributes:
        basis: (k, m). A row is zero where its anchor is -1.
        weights: (n, k), or (..., k) for a cube; non-negative.
        anchors: int32[k], the row of X, or of Y, from which each basis row came.
        residual: ‖X − weights @ basis‖_F / ‖X‖_F, over all observed entries.
        status: that of the search for anchors; also `NOT_CONVERGED` if a weight is not optimal.
        outliers: with X's leading axes, whether a row was kept out of the basis as faulty, whole or
            in some entries. Such a row still has weights. An anchor is never among them.
        row_residuals: with the same axes, the length of each row of X − weights @ basis, over its
            observed entries. Both are None in a factorisation that was made without them.
    """

    basis: Array
    weights: Array
    anchors: Array
    residual: Array
    status: Array
    outliers: Array | None = None
    row_residuals: Array | None = None

    def __repr__(self) -> str:
        return describe(self, status=show_status(self.status))


@allow_transfers
def factorize(
    key: Array,
    X: Any,
    k: int,
    *,
    Y: Any = None,
    method: str | Method = "verified",
    where: Any = None,
    missing: Any = None,
    robust: bool = True,
    average: bool = True,
    sum_to_one: bool = False,
    progress: bool = False,
) -> Factorization:
    """Factor X into k basis rows and non-negative weights.

    Args:
        key: a PRNG key.
        X: (n, m) or a cube (..., m), of any kind that `solve` takes.
        k: the most basis rows.
        Y: a library. If given, the basis is rows of it, unchanged.
        method: how to find the anchors, as in `solve`.
        where: a mask of rows, columns or entries, as in `solve`. A row with no observed entry has
            zero weights, and a column with none is zero in the basis.
        missing: the value that marks an unobserved entry of X, as in `solve`.
        robust: whether to keep faults out of the basis: spikes, fill, foreign rows, noisy columns.
            That reads X once more. If anything is set aside, the status is not `CERTIFIED`.
        average: whether to replace each anchor by the mean of the rows near it. How near is chosen
            from the data, for each anchor; if k anchors fit X exactly, they are the basis.
        sum_to_one: whether each row's weights must sum to one. The anchors are then vertices of
            the convex hull, as in `solve`.
        progress: whether to show a bar while a matrix streams from the host or from disk.

    Returns:
        The basis and weights, with the anchors, the residual and a status.
    """
    task = make_task(key, X, Y, k, method, where, missing, sum_to_one, progress, robust)
    solution, transform = run_task(task)
    # Empty slots let a small problem share compiled stages with other k. Elsewhere they only cost.
    padded = isinstance(task.X, Padded)
    if task.slots > task.k and (sum_to_one or not padded):
        solution = crop_solution(solution, task.k)

    matrix, anchors = task.observed, solution.anchors
    pool = matrix_of(task.X if task.Y is None else task.Y)
    # The published methods stay as published, and certified anchors explain everything.
    exchanges = is_inexact(solution.status) if isinstance(task.method, Tuned) else None
    if Y is None and (average or exchanges is not None):
        arguments = task.key, pool, anchors, np.int32(task.k), transform, exchanges
        basis, anchors = drive(find_basis, *arguments, average=bool(average))
    else:
        basis = execute(_take, pool, anchors)
    if Y is None and not average and task.faults is not None:
        basis = execute(_own_rows, task.whole, anchors, basis, _mended(task.faults, anchors))
    basis = basis.astype(matrix.dtype)
    if sum_to_one:
        fit = _weigh_in_hull(matrix, basis, anchors)
    else:
        fit = find_weights(matrix, basis, sum_to_one=False, residual=True)
    result = _report(solution, basis, anchors, fit, task.faults, own=task.Y is None)
    if not is_traced(result.residual) and not np.isfinite(result.residual):
        raise_nonfinite("X", matrix, missing=missing)  # in a row that the method did not read
    return _crop(result, pool.origins, task.layout, task.k) if isinstance(pool, Padded) else result


def _take(matrix: Matrix, rows: Array) -> Array:
    return matrix.take(rows)


@stage()
def _mended(faults: Faults, anchors: Array) -> Array:
    return jnp.any(
        (arange(len(faults.mended))[None, :] == anchors[:, None]) & faults.mended[None, :], axis=1
    )


def _own_rows(matrix: Matrix, anchors: Array, screened: Array, mended: Array) -> Array:
    """The anchors as X has them, noisy columns and all, unless they had faulty entries."""
    return jnp.where(mended[:, None], screened, matrix.take(anchors))


def _weigh_in_hull(matrix: Matrix, basis: Array, anchors: Array) -> Weighing:
    """A zero row would be the origin, so an empty slot holds a copy of the first anchor."""
    filled = jnp.where(anchors[:, None] >= 0, basis, basis[:1])
    fit = find_weights(matrix, filled, sum_to_one=True, residual=True)
    unused = jnp.expand_dims(anchors < 0, range(fit.weights.ndim - 1))
    spilled = jnp.sum(jnp.where(unused, fit.weights, 0), axis=-1)
    return fit._replace(weights=jnp.where(unused, 0, fit.weights.at[..., 0].add(spilled)))


@stage("own")
def _report(
    solution: Solution,
    basis: Array,
    anchors: Array,
    fit: Weighing,
    faults: Faults | None,
    own: bool,
) -> Factorization:
    """`own` is whether the anchors are rows of X."""
    outliers = jnp.zeros_like(fit.converged)
    if faults is not None:
        flags = faults.dropped | faults.mended
        if own:
            flags &= jnp.all(arange(len(flags))[:, None] != anchors[None, :], axis=1)
        outliers = flags.reshape(outliers.shape)
        fit = _without_overflow(fit, outliers)
    status = _status(solution, fit)
    return Factorization(basis, fit.weights, anchors, fit.residual, status, outliers, fit.distances)


def _without_overflow(fit: Weighing, outliers: Array) -> Weighing:
    """A common fill is the type's largest value. Such a row cannot be fitted, and is all of ‖X‖."""
    lost = ~jnp.isfinite(fit.distances)
    huge = lost & outliers
    return Weighing(
        weights=jnp.where(huge[..., None], 0, fit.weights),
        converged=fit.converged | huge,
        residual=jnp.where(jnp.any(huge) & jnp.all(huge == lost), 1, fit.residual),
        distances=jnp.where(huge, jnp.inf, fit.distances),
    )


def _status(solution: Solution, fit: Weighing) -> Array:
    cut_short = jnp.maximum(solution.status, Status.NOT_CONVERGED.value)
    status = jnp.where(jnp.all(fit.converged), solution.status, cut_short)
    return jnp.where(jnp.isfinite(fit.residual), status, Status.NONFINITE.value)


@stage("layout", "k")
def _crop(result: Factorization, origins: Array, layout: tuple[int, ...], k: int) -> Factorization:
    """From a padded problem to one of this `layout`."""
    *leading, columns = layout
    weights = result.weights[: math.prod(leading), :k].reshape(*leading, k)
    basis = jnp.zeros((k, columns), result.basis.dtype).at[:, origins]
    restored = basis.set(result.basis[:k], mode="drop", wrap_negative_indices=False)
    per_row = result.outliers, result.row_residuals
    per_row = jax.tree.map(lambda a: a[: math.prod(leading)].reshape(leading), per_row)
    anchors = result.anchors[:k]
    return Factorization(restored, weights, anchors, result.residual, result.status, *per_row)
