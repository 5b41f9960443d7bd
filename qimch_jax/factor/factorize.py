"""Anchors, near-anchor averaging and weights, in one call."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.clean.screen import Faults
from qimch_jax.factor.averaging import find_basis
from qimch_jax.factor.background import (
    Background,
    find_background,
    subtract_background,
)
from qimch_jax.factor.beside import count_held, make_room, pose_beside, search_beside
from qimch_jax.factor.known import as_known, flag_nonfinite, in_columns_of, in_use, put_first
from qimch_jax.factor.signs import clip_to_data
from qimch_jax.factor.weighing import Mixing, Weighing, find_weights
from qimch_jax.hull.methods import Method, Tuned
from qimch_jax.hull.solution import Solution, Status, show_status
from qimch_jax.hull.task import Task, crop_solution, make_task, restate, run_task
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.linalg.products import arange
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.execute import drive, execute
from qimch_jax.matrix.padded import Padded
from qimch_jax.matrix.table import Table
from qimch_jax.matrix.transform import Transform
from qimch_jax.matrix.view import transformed, view_of
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import detached, fetched, is_traced
from qimch_jax.runtime.records import describe, record
from qimch_jax.runtime.staging import stage
from qimch_jax.runtime.transfers import allow_transfers
from qimch_jax.sampling.index import matrix_of


@record
class Factorization:
    """The result of `factorize` or `refine`, with `X ≈ weights @ basis`.

    Attributes:
        basis: (k, m), the components, or endmembers. A row whose anchor is -1 is either a known
            component, or is not needed and is zero. If X has no negative entry, nor has any
            component that was found in it.
        weights: (n, k), the non-negative weights, or abundances. If X has shape (..., m), they have
            shape (..., k).
        anchors: int32[k], the number of the row of X, or of Y, from which each component came.
        residual: the relative error `‖X − weights @ basis‖_F / ‖X‖_F`, over all observed entries,
            including those of the outliers.
        status: the `Status` of the search for anchors. It is also `NOT_CONVERGED` if the weights of
            some row did not reach their optimum.
        outliers: a boolean for each row of X, with the shape of X less its last axis. It is true if
            the row, or some of its entries, was judged corrupt and kept out of the basis. Such a
            row still has weights. A row that serves as an anchor is never flagged.
        row_residuals: the norm of each row of `X − weights @ basis` over its observed entries, with
            the same shape as `outliers`. Both are None if the object was constructed without them.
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
    known: Any = None,
    method: str | Method = "verified",
    where: Any = None,
    missing: Any = None,
    robust: bool = True,
    average: bool = True,
    sum_to_one: bool = False,
    progress: bool = False,
) -> Factorization:
    """Factor X into a basis of k components and non-negative weights, by separable NMF.

    It finds anchors as `solve` does. On noisy data it then exchanges anchors that explain little
    for rows that explain more (except with "paper" and "dca"), and replaces each anchor by the mean
    of the rows near it. Last, it fits the weights by non-negative least squares.

    Args:
        key: a JAX PRNG key.
        X: the data, of shape (n, m) or (..., m), in any form that `solve` takes.
        k: the largest number of components, including the `known` ones.
        Y: a library of candidate components, one in each row. If it is given, the components are
            unchanged rows of it, and there is no exchange or averaging.
        known: components to hold fixed, of shape (j, m), or (m,) for one. They come first in the
            basis, unchanged and with anchor -1. They need no pure row in X, and may be absent from
            it. If one is in every row, as a solvent is, averaging is followed by subtracting it
            from the others, as far as those stay non-negative.
        method: the method that finds the anchors, as in `solve`.
        where: a boolean mask of the observed rows, columns or entries of X, as in `solve`. A row
            with no observed entry gets zero weights. A column with none is zero in the basis,
            except in the `known` rows.
        missing: the value that marks an unobserved entry of X, as in `solve`.
        robust: whether to screen X for spikes, undeclared no-data values, outlying rows and noisy
            columns, and keep them out of the basis. This reads X once more. If the screen finds
            anything, the status is not `CERTIFIED`.
        average: whether to replace each anchor by the mean of the rows near it, to reduce noise.
            The radius is chosen from the data, for each anchor. If k anchors fit X to within the
            method's tolerance, they are not averaged.
        sum_to_one: whether each row's weights must sum to one. The anchors are then vertices of
            the convex hull, as in `solve`.
        progress: whether to show a progress bar while a matrix streams, as in `solve`.

    Returns:
        A `Factorization` with the basis, the weights, the anchors and measures of the fit.
    """
    known = as_known(known, k, X)
    supplied = 0 if known is None else len(known)
    options = method, where, missing, sum_to_one, progress, robust
    task = make_task(key, X, Y, k, *options, supplied=supplied, unchanged=True)
    return factor_task(task, int(k), known, bool(average), rows_only=Y is not None)[0]


def factor_task(
    task: Task, k: int, known: Array | None, average: bool, rows_only: bool = False
) -> tuple[Factorization, Array]:
    """`factorize`, for checked arguments; and the passes that its search made."""
    matrix, pool, missing = task.observed, matrix_of(task.X), task.missing
    source = view_of(pool).source
    origins = source.origins if isinstance(source, Padded) else None
    held = None if known is None else in_columns_of(pool, known, task.layout[-1], missing, origins)

    solution, basis, passes = _find_components(task, k, held, average, rows_only)
    basis = basis.astype(matrix.dtype)
    used = in_use(solution.anchors, held) if task.convex else None
    fit = find_weights(matrix, Mixing(basis, used, task.convex), residual=True)
    result = _report(solution, basis, fit, task.faults, own=task.Y is None)
    if not is_traced(result.residual) and not np.isfinite(result.residual):
        raise_nonfinite("X", matrix, missing=missing)  # in a row that the method did not read
    if origins is not None:
        result = _crop(result, origins, task.layout, k)
    if held is None:
        return result, passes
    status = flag_nonfinite(result.status, held)
    return dataclasses.replace(result, basis=put_first(known, result.basis), status=status), passes


def _find_components(
    task: Task, k: int, known: Array | None, average: bool, rows_only: bool
) -> tuple[Solution, Array, Array]:
    """The final anchors, the basis (with `rows_only`, unchanged rows) and the search's passes."""
    count: Any = np.int32(k)
    solution, transform, passes, table = (
        run_task(task) if known is None else search_beside(task, known, k)
    )
    # Empty slots let a small problem share compiled stages with other k. Elsewhere they only cost.
    if task.slots > k and (task.convex or not isinstance(view_of(task.observed).source, Padded)):
        solution = crop_solution(solution, k)

    X, Y = matrix_of(task.X), None if task.Y is None else matrix_of(task.Y)
    anchors, background = solution.anchors, None

    def improve(anchors: Array, held: Array, exchanges: Any, average: bool) -> tuple[Array, Array]:
        arguments = task.key, X, table, anchors, held, transform, solution.status, exchanges
        return drive(find_basis, *arguments, average=average, tolerance=task.tolerance)

    tuned = isinstance(task.method, Tuned) and not rows_only  # the others stay as published
    averages, held = average and not rows_only, count
    exchanges: Any = np.bool_(tuned)
    if known is not None:
        anchors = improve(anchors, held, exchanges, False)[1] if tuned else anchors
        found = task.key, X, Y, table, anchors, known, count, transform
        anchors, background, held = drive(_complete, *found)
        # Another exchange would bring back a row of each known component that X holds.
        exchanges &= fetched(held) == k - len(known)
    if tuned or averages:
        basis, anchors = improve(anchors, held, exchanges, averages)
    else:
        basis = execute(_take, Y if Y is not None else task.whole if rows_only else X, anchors)
    basis = vertices = put_first(known, basis)  # the subtraction only widens their cone
    if background is not None and averages:
        basis = subtract_background(basis, background, transform)
    if not rows_only and not average and task.faults is not None:
        basis = execute(_own_rows, task.whole, anchors, basis, _mended(task.faults, anchors))
    if Y is None:
        basis = put_first(known, drive(clip_to_data, task.observed, anchors, basis))
    if known is not None:
        solution = restate(task, solution, vertices, in_use(anchors, known), transform)
    return dataclasses.replace(solution, anchors=anchors), basis, passes


def _complete(
    key: Array,
    X: Matrix,
    Y: Matrix | None,
    table: Table | None,
    anchors: Array,
    known: Array,
    k: Array,
    transform: Transform,
) -> tuple[Array, Background | None, Array]:
    """The anchors in the slots after the `known` rows', and k less the known rows that X lacks."""
    X, Y, known, transform = detached((X, Y, known, transform))
    moved = transformed(X, transform)
    rows = (moved if Y is None else transformed(Y, transform)).take(anchors)
    problem, frame, sample = pose_beside(key, moved, rows, known, k, transform)
    kept = agree(make_room(problem, anchors))
    if Y is not None:
        return kept, None, k
    table = table or Table(moved.project(frame), X.split)
    return *agree(find_background(table, problem, (sample, anchors), kept)), count_held(problem)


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


@stage("own")
def _report(
    solution: Solution, basis: Array, fit: Weighing, faults: Faults | None, own: bool
) -> Factorization:
    """`own` is whether the anchors are rows of X."""
    anchors, outliers = solution.anchors, jnp.zeros_like(fit.converged)
    if faults is not None:
        flags = faults.dropped | faults.mended
        if own:
            flags &= jnp.all(arange(len(flags))[:, None] != anchors[None, :], axis=1)
        outliers = flags.reshape(outliers.shape)
        fit = _without_overflow(fit, outliers)
    status = _status(solution, fit)
    return Factorization(basis, fit.weights, anchors, fit.residual, status, outliers, fit.distances)


def _without_overflow(fit: Weighing, outliers: Array) -> Weighing:
    """Give zero weights and an infinite residual to outliers whose fit overflowed.

    A common no-data value is the type's largest number. A row of it cannot be fitted, and
    dominates ‖X‖, so the relative residual is 1.
    """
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
