"""The methods that verify and repair: which rows they search, and what they may claim."""

from functools import partial

import jax
from jax import Array

from qimch_jax.hull.library.search import search_library
from qimch_jax.hull.methods import Sampled, Tuned, Verified
from qimch_jax.hull.outcome import Outcome, renumber
from qimch_jax.hull.plan import make_plan
from qimch_jax.hull.pool import Pool, draw_pool
from qimch_jax.hull.same import differ
from qimch_jax.hull.search import search
from qimch_jax.hull.solution import Solution, make_solution, make_status
from qimch_jax.loops import NO, when
from qimch_jax.matrix.base import Matrix
from qimch_jax.sampling.index import Index, matrix_of


def solve_tuned(
    key: Array, X: Matrix | Index, Y: Matrix | Index | None, k: int, method: Tuned
) -> Solution:
    """`solve`, for checked arguments."""
    read_all = isinstance(method, Verified)
    pool = _rows_to_search(key, X, k, method)
    plan = make_plan(pool.matrix.shape, pool.matrix.dtype, k, method)
    own = search(key, pool.matrix, plan, pool.importance)
    outcome = _in_whole(own, pool)
    if not read_all:
        outcome = when(outcome.empty, partial(_confirm_empty, matrix_of(X)), outcome)
    if Y is not None:

        def in_library(_: Outcome) -> Outcome:
            library = _rows_to_search(key, Y, k, method)
            found = search_library(key, pool.matrix, library.matrix, own, plan, pool.importance)
            return _in_whole(found, library)

        separate = differ(key, matrix_of(X), matrix_of(Y), outcome.anchors, read_all=read_all)
        outcome = when(separate & ~outcome.nonfinite & ~own.empty, in_library, outcome)
    return _report(outcome, read_all)


def _rows_to_search(key: Array, source: Matrix | Index, k: int, method: Tuned) -> Pool:
    if isinstance(method, Sampled):
        return draw_pool(key, source, k, method)
    return Pool(matrix_of(source), None, None, NO)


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
