"""The methods that verify and repair: which rows they search, and what they may claim."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from qimch_jax.hull.convex import lift
from qimch_jax.hull.library.search import search_library
from qimch_jax.hull.methods import Sampled, Sketched, Tuned, Verified
from qimch_jax.hull.outcome import Outcome, renumber
from qimch_jax.hull.plan import Plan, make_plan
from qimch_jax.hull.pool import Pool, draw_pool
from qimch_jax.hull.same import differ
from qimch_jax.hull.search import search
from qimch_jax.hull.solution import Solution, make_solution, make_status
from qimch_jax.hull.units import Attempt, search_in_any_units
from qimch_jax.loops import NO, when
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.sample import Sample, take_sample
from qimch_jax.matrix.transformed import Transform
from qimch_jax.sampling.index import Index, matrix_of


def solve_tuned(
    key: Array, X: Matrix | Index, Y: Matrix | Index | None, k: int, method: Tuned, convex: bool
) -> tuple[Solution, Transform]:
    """`solve`, for checked arguments; and the transform under which the anchors were found."""
    read_all = isinstance(method, Verified)
    pool = _rows_to_search(key, X, k, method, convex)
    plan, blank = _plan(pool.matrix, k, method, convex)

    def attempt(scale: Array) -> Attempt:
        transform, growth, faithful = Transform(scale), blank.scale[0], ~NO
        if convex:
            transform, growth, faithful = lift(
                key, pool.matrix, scale, plan.tolerance, read_all=not plan.runs
            )
        matrix = transform.of(pool.matrix)
        own = search(key, matrix, plan, pool.importance)
        found = _in_whole(own, pool), take_sample(pool.matrix, own.anchors)
        if Y is not None:

            def in_library(_: tuple[Outcome, Sample]) -> tuple[Outcome, Sample]:
                library = _rows_to_search(key, Y, k, method, convex)
                rows = transform.of(library.matrix)
                outcome = search_library(key, matrix, rows, own, plan, pool.importance)
                return _in_whole(outcome, library), take_sample(library.matrix, outcome.anchors)

            separate = differ(key, matrix_of(X), matrix_of(Y), found[0].anchors, read_all=read_all)
            found = when(separate & ~found[0].nonfinite & ~own.empty, in_library, found)
        return Attempt(*found, transform, growth, faithful)

    outcome, transform = search_in_any_units(key, pool.matrix, plan, attempt, blank, read_all)
    if not read_all:
        outcome = when(outcome.empty, partial(_confirm_empty, matrix_of(X)), outcome)
    return _report(outcome, read_all), transform


def _plan(matrix: Matrix, k: int, method: Tuned, convex: bool) -> tuple[Plan, Transform]:
    """The plan for the transformed matrix, and a transform of the form that it will have."""
    (rows, columns), dtype = matrix.shape, matrix.dtype
    plan = make_plan(matrix.shape, dtype, k, method)
    ones: Any = np.ones(columns, dtype)
    if not convex:
        return plan, Transform(ones)
    if plan.runs:
        return plan, Transform(ones, 0 * ones)
    if isinstance(method, Sketched):  # it reads every column, and so must read the height too
        method = dataclasses.replace(method, num_columns=columns + 1)
    return make_plan((rows, columns + 1), dtype, k, method), Transform(ones, 0 * ones, ones[0])


def _rows_to_search(
    key: Array, source: Matrix | Index, k: int, method: Tuned, convex: bool
) -> Pool:
    if not isinstance(method, Sampled):
        return Pool(matrix_of(source), None, None, NO)
    pool = draw_pool(key, source, k, method)
    return pool.masked_as(matrix_of(source)) if convex else pool


def _in_whole(outcome: Outcome, pool: Pool) -> Outcome:
    if pool.rows is None:
        return outcome
    return renumber(outcome, pool.rows)._replace(nonfinite=outcome.nonfinite | pool.nonfinite)


def _confirm_empty(matrix: Matrix, outcome: Outcome) -> Outcome:
    """All that was read is zero. Only a pass can tell whether all of X is."""
    empty = ~matrix.split.any(matrix.row_norms() != 0)
    return outcome._replace(empty=empty, residual=(~empty).astype(outcome.residual.dtype))


@jax.jit(static_argnames="read_all")
def _report(outcome: Outcome, read_all: bool) -> Solution:
    status = make_status(
        nonfinite=outcome.nonfinite,
        empty=outcome.empty,
        certified=outcome.certified & read_all,
        settled=outcome.settled & ~outcome.again,
    )
    return make_solution(outcome.anchors, outcome.votes, outcome.residual, status)
