"""The components and their weights, in one call."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.clean.screen import Faults
from qimch_jax.factor.components import Options, as_options, find_components
from qimch_jax.factor.known import as_known, flag_nonfinite, in_columns_of, in_use, put_first
from qimch_jax.factor.weighing import Mixing, Weighing, find_weights
from qimch_jax.factor.weights import refuse_negative
from qimch_jax.hull.methods import Method
from qimch_jax.hull.order import as_start, follow_start
from qimch_jax.hull.solution import Solution, Status, show_status
from qimch_jax.hull.task import Task, make_task
from qimch_jax.inputs.contents import Contents
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.linalg.products import arange
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import ZERO, is_traced
from qimch_jax.runtime.records import describe, record
from qimch_jax.runtime.staging import stage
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
        anchors: int32[k], the number of the row of X, or of Y, that is the purest in each
            component.
        residual: the relative error `‖X − weights @ basis‖_F / ‖X‖_F`, over all observed entries,
            including those of the outliers.
        status: the `Status` of the search for anchors. It is also `NOT_CONVERGED` if the weights of
            some row did not reach their optimum.
        outliers: a boolean for each row of X, with the shape of X less its last axis. It is true if
            the row, or some of its entries, was judged corrupt and kept out of the basis. Such a
            row still has weights. A row that serves as an anchor is never flagged.
        row_residuals: the norm of each row of `X − weights @ basis` over its observed entries, with
            the same shape as `outliers`. Both are None if the object was constructed without them.
        pure: a boolean, true if the components are rows of the data or means of rows, and false if
            they were fitted and may lie outside it.
    """

    basis: Array
    weights: Array
    anchors: Array
    residual: Array
    status: Array
    outliers: Array | None = None
    row_residuals: Array | None = None
    pure: Array | bool = True

    def __repr__(self) -> str:
        return describe(self, status=show_status(self.status))


@entry_point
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
    pure: bool | None = None,
    loss: str = "frobenius",
    start: Any = None,
) -> Factorization:
    """Factor X into a basis of k components and non-negative weights.

    It finds anchors as `solve` does. On noisy data it then exchanges anchors that explain little
    for rows that explain more (except with "paper" and "dca"), and replaces each anchor by the mean
    of the rows near it. If the data shows that even the anchors are mixtures, it fits a wider cone
    to a sample of the rows. Last, it fits the weights.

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
        pure: whether each component has a row of its own. If true, components are means of rows.
            If false, they may lie outside the data. With None the data decides, and `Y=` and
            `average=False` imply true. The anchors are kept in any case if X has fewer than k
            directions above its noise, or too few rows, or if the fit fails.
        loss: "frobenius", or "kl" for counts, which needs X ≥ 0. The weights then minimise the
            generalised Kullback–Leibler divergence, and so does a basis that is not `pure`.
        start: a basis of shape (k, m) from an earlier call, whose order the components then take,
            as in `solve`. The `known` ones stay first.

    Returns:
        A `Factorization` with the basis, the weights, the anchors and measures of the fit.
    """
    known = as_known(known, k, missing)
    supplied = 0 if known is None else known.values.shape[0]
    options = as_options(average, pure, loss, rows_only=Y is not None)
    search = method, where, missing, sum_to_one, progress, robust
    task = make_task(key, X, Y, k, *search, supplied=supplied, unchanged=True)
    return factor_task(task, int(k), known, options, as_start(start, int(k), task))[0]


def factor_task(
    task: Task, k: int, known: Contents | None, options: Options, start: Array | None = None
) -> tuple[Factorization, Array]:
    """`factorize`, for checked arguments; and the passes that its search made."""
    matrix, missing, origins = task.observed, task.missing, task.origins
    searched, width = matrix_of(task.X), task.layout[-1]
    given = held = None
    if known is not None:
        given, held = in_columns_of(searched, known, task.labels, width, origins)

    solution, basis, pure, passes = find_components(task, k, held, options)
    basis = basis.astype(matrix.dtype)
    if start is not None:
        supplied = 0 if held is None else len(held)
        solution, basis = follow_start(task, solution, basis, start, supplied)
    used = in_use(solution.anchors, held) if task.convex else None
    fit = find_weights(matrix, Mixing(basis, used, task.convex, options.counts), residual=True)
    shape = task.layout, k, task.Y is None
    result = _report(solution, basis, pure, fit, task.faults, origins, *shape)
    if not is_traced(result.residual) and not np.isfinite(result.residual):
        raise_nonfinite("X", matrix, missing=missing)  # in a row that the method did not read
        if options.counts:
            refuse_negative("the basis", np.asarray(basis) < 0)
            refuse_negative("X", np.isnan(result.weights))
    if held is None:
        return result, passes
    status = flag_nonfinite(result.status, held)
    return dataclasses.replace(result, basis=put_first(given, result.basis), status=status), passes


@stage("layout", "k", "own")
def _report(
    solution: Solution,
    basis: Array,
    pure: Array,
    fit: Weighing,
    faults: Faults | None,
    origins: Array | None,
    layout: tuple[int, ...],
    k: int,
    own: bool,
) -> Factorization:
    """A padded problem has `origins`. `own` is whether the anchors are rows of X."""
    anchors, outliers = solution.anchors, jnp.zeros_like(fit.converged)
    if faults is not None:
        flags = faults.dropped | faults.mended
        if own:
            flags &= jnp.all(arange(len(flags))[:, None] != anchors[None, :], axis=1)
        outliers = flags.reshape(outliers.shape)
        fit = _without_overflow(fit, outliers)
    # A certificate was for the anchors, not for a basis that has left them.
    status = jnp.maximum(_status(solution, fit), jnp.where(pure, ZERO, Status.APPROXIMATE.value))
    per_row = outliers, fit.distances
    result = Factorization(basis, fit.weights, anchors, fit.residual, status, *per_row, pure)
    return result if origins is None else _crop(result, origins, layout, k)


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


def _crop(result: Factorization, origins: Array, layout: tuple[int, ...], k: int) -> Factorization:
    """From a padded problem to one of this `layout`."""
    *leading, columns = layout
    weights = result.weights[: math.prod(leading), :k].reshape(*leading, k)
    basis = jnp.zeros((k, columns), result.basis.dtype).at[:, origins]
    restored = basis.set(result.basis[:k], mode="drop", wrap_negative_indices=False)
    per_row = result.outliers, result.row_residuals
    per_row = jax.tree.map(lambda a: a[: math.prod(leading)].reshape(leading), per_row)
    cropped = {"anchors": result.anchors[:k], "outliers": per_row[0], "row_residuals": per_row[1]}
    return dataclasses.replace(result, basis=restored, weights=weights, **cropped)
