"""From a search to the components: exchange, known rows, averaging, and the fit of facets."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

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
from qimch_jax.factor.beside import count_present, make_room, pose_beside, search_beside
from qimch_jax.factor.facets import Components, fit_facets
from qimch_jax.factor.known import in_use, put_first
from qimch_jax.factor.purity import Overview, judge
from qimch_jax.factor.signs import clip_to_data
from qimch_jax.factor.weights import check_loss
from qimch_jax.hull.methods import Tuned
from qimch_jax.hull.observed import is_inexact
from qimch_jax.hull.solution import Solution, take_rows
from qimch_jax.hull.task import Task, crop_solution, restate, run_task
from qimch_jax.linalg.products import arange
from qimch_jax.matrix.execute import drive, execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import YES, detached, fetched, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.index import matrix_of


class Options(NamedTuple):
    """What `factorize` does after the search."""

    average: bool
    pure: bool | None
    counts: bool  # whether the loss is the Kullback–Leibler divergence
    rows_only: bool  # whether the components are unchanged rows of a library


def as_options(average: Any, pure: Any, loss: Any, rows_only: bool = False) -> Options:
    """Checked, and with `pure` true where the others imply it."""
    if pure is not None and not isinstance(pure, bool | np.bool_):
        raise TypeError(f"pure must be True, False or None, got {pure!r}.")
    implied = rows_only or not average
    if implied and pure is not None and not pure:
        cause = "Y=" if rows_only else "average=False"
        raise ValueError(
            f"pure=False lets components leave the rows, and {cause} does not; drop one."
        )
    pure = True if implied else None if pure is None else bool(pure)
    return Options(bool(average), pure, check_loss(loss) == "kl", rows_only)


def find_components(
    task: Task, k: int, known: Array | None, options: Options
) -> tuple[Solution, Array, Array, Array]:
    """The final anchors, the basis, whether that is pure, and the search's passes."""
    average, rows_only, pure = options.average, options.rows_only, YES
    count: Any = np.int32(k)
    solution, transform, passes, table = (
        run_task(task) if known is None else search_beside(task, known, k)
    )
    # Empty slots let a small problem share compiled stages with other k. Elsewhere they only cost.
    if task.slots > k and (task.convex or task.origins is None):
        solution = crop_solution(solution, k)

    X, Y = matrix_of(task.X), None if task.Y is None else matrix_of(task.Y)
    anchors, background = solution.anchors, None

    def improve(
        anchors: Array, rank: Array, exchanges: Any, average: bool
    ) -> tuple[Array, Array, Overview]:
        arguments = task.key, X, table, anchors, rank, transform, solution.status, exchanges
        static = {"tolerance": task.tolerance, "insists": average and options.pure is False}
        return drive(find_basis, *arguments, average=average, **static)

    tuned = isinstance(task.method, Tuned) and not rows_only  # the others stay as published
    averages, rank = average and not rows_only, count
    exchanges: Any = np.bool_(tuned)
    if known is not None:
        anchors = improve(anchors, rank, exchanges, False)[1] if tuned else anchors
        found = task.key, X, Y, table, anchors, known, count, transform
        anchors, background, rank = drive(_complete, *found)
        # Another exchange would bring back a row of each known component that X holds.
        exchanges &= fetched(rank) == k - len(known)
    if tuned or averages:
        basis, anchors, overview = improve(anchors, rank, exchanges, averages)
    else:
        basis = take_rows(Y if Y is not None else task.whole if rows_only else X, anchors)
    basis = vertices = put_first(known, basis)  # the subtraction only widens their cone
    if background is not None and averages:
        basis = subtract_background(basis, background, transform)
    if not rows_only and not average and task.faults is not None:
        basis = execute(_own_rows, task.whole, anchors, basis, _mended(task.faults, anchors))
    if known is not None:
        solution = restate(task, solution, vertices, in_use(anchors, known), transform)
    if not options.pure:
        anchored = Components(basis, anchors, YES)
        given = overview, transform, count, rank, solution.status, anchored
        held = 0 if known is None else len(known)
        basis, anchors, pure = drive(_widen, task.observed, *given, held=held, options=options)
    if Y is None:
        basis = put_first(known, drive(clip_to_data, task.observed, anchors, pure, basis))
    return dataclasses.replace(solution, anchors=anchors), basis, pure, passes


def _widen(
    observed: Matrix,
    overview: Overview,
    transform: Transform,
    k: Array,
    rank: Array,
    status: Array,
    anchored: Components,
    held: int,
    options: Options,
) -> Components:
    """Fit the cone's facets, if the `anchored` components are mixtures or the caller says so."""
    forced = options.pure is False

    def if_mixed(anchored: Components) -> Components:
        seen = _seen(detached(observed), overview.numbers) if observed.has_gaps else None
        mixed, noise = judge(*detached((overview, anchored.basis, k, transform, rank, seen)))
        mixed = fetched(mixed) | forced
        fit = partial(
            fit_facets, overview, noise, transform, k, mixed, held=held, counts=options.counts
        )
        return when(mixed | options.counts, fit, anchored)

    return when(is_inexact(status) | forced, if_mixed, anchored)


@stage(sweeps=0)
def _seen(matrix: Matrix, rows: Array) -> Array:
    return matrix.observe(rows)[1]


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
    moved = X.transformed(transform)
    rows = (moved if Y is None else Y.transformed(transform)).take(anchors)
    problem, frame, sample = pose_beside(key, moved, rows, known, k, transform)
    kept = agree(make_room(problem, anchors))
    if Y is not None:
        return kept, None, k
    table = table or Table(moved.project(frame), X.split)
    return *agree(find_background(table, problem, (sample, anchors), kept)), count_present(problem)


@stage()
def _mended(faults: Faults, anchors: Array) -> Array:
    return jnp.any(
        (arange(len(faults.mended))[None, :] == anchors[:, None]) & faults.mended[None, :], axis=1
    )


def _own_rows(matrix: Matrix, anchors: Array, screened: Array, mended: Array) -> Array:
    """The anchors as X has them, noisy columns and all, unless they had faulty entries."""
    return jnp.where(mended[:, None], screened, matrix.take(anchors))
