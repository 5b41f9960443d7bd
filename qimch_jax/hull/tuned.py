"""Around the search: which rows it reads, and what its answer may claim.

The "tuned" methods are those that verify and repair, as opposed to the published ones.
"""

from functools import partial

from jax import Array

from qimch_jax.hull.answer import Answer, renumber
from qimch_jax.hull.methods import Sampled, Tuned, Verified
from qimch_jax.hull.passes import run_passes
from qimch_jax.hull.plan import Problem, make_plan
from qimch_jax.hull.pool import Pool, draw_pool
from qimch_jax.hull.same import differ
from qimch_jax.hull.solution import Outcome, Solution, make_solution, make_status
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.loops import NO, choose, detached, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.index import Index, matrix_of


def solve_tuned(
    key: Array,
    X: Matrix | Index,
    Y: Matrix | Index | None,
    k: Array,
    slots: int,
    method: Tuned,
    convex: bool,
) -> Outcome:
    """At most k anchors, in arrays of `slots`."""
    (X, Y), reads_all = detached((X, Y)), isinstance(method, Verified)
    pool = _rows_to_search(key, X, slots, method, convex)
    library = None if Y is None else _rows_to_search(key, Y, slots, method, convex)
    plan = make_plan(key, pool.matrix, k, slots, method, convex)

    separate = NO if Y is None else differ(key, matrix_of(X), matrix_of(Y), read_all=reads_all)
    problem = Problem(pool.matrix, library and library.matrix, separate, key, pool.importance, plan)
    own, transform, values, separate = run_passes(problem)
    answer = _in_whole(own, pool)
    if library is not None:
        of_library = _in_whole(own._replace(nonfinite=answer.nonfinite), library)
        answer = choose(separate, of_library, answer)
    if not reads_all:
        answer = when(answer.empty, partial(_confirm_empty, matrix_of(X)), answer)
    table = Table(values, pool.matrix.split) if pool.rows is None else None
    return Outcome(_report(answer, reads_all), transform, answer.passes, table)


def _rows_to_search(
    key: Array, source: Matrix | Index, slots: int, method: Tuned, convex: bool
) -> Pool:
    if not isinstance(method, Sampled):
        return Pool(matrix_of(source), None, None, NO)
    pool = draw_pool(key, source, slots, method)
    if not convex or pool.rows is None:
        return pool
    # The zeros of a masked row must be told from those of the origin.
    return pool._replace(matrix=pool.matrix.masked(matrix_of(source).visible(pool.rows) >= 0))


def _in_whole(answer: Answer, pool: Pool) -> Answer:
    if pool.rows is None:
        return answer
    anchors = renumber(answer.anchors, pool.rows)
    return answer._replace(anchors=anchors, nonfinite=answer.nonfinite | pool.nonfinite)


def _confirm_empty(matrix: Matrix, answer: Answer) -> Answer:
    """All that was read is zero. Only a pass can tell whether all of X is."""
    empty = ~matrix.split.any(matrix.row_norms() != 0)
    return answer._replace(empty=empty, residual=(~empty).astype(answer.residual.dtype))


@stage("reads_all")
def _report(answer: Answer, reads_all: bool) -> Solution:
    status = make_status(
        nonfinite=answer.nonfinite,
        empty=answer.empty,
        certified=answer.certified & reads_all,
        settled=answer.settled & ~answer.unfinished,
    )
    return make_solution(answer.anchors, answer.votes, answer.residual, status)
