"""The methods that verify and repair: which rows they search, and what they may claim."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.library.search import search_library
from qimch_jax.hull.methods import Sampled, Tuned, Verified
from qimch_jax.hull.outcome import Outcome, renumber
from qimch_jax.hull.plan import make_plan
from qimch_jax.hull.pool import Pool, draw_pool
from qimch_jax.hull.search import search
from qimch_jax.hull.solution import Solution, make_solution, make_status
from qimch_jax.loops import NO, ZERO, when
from qimch_jax.matrix.base import Matrix
from qimch_jax.sampling.draws import draw
from qimch_jax.sampling.index import Index, matrix_of
from qimch_jax.sampling.prefix import WORDS
from qimch_jax.sampling.uniform import spread_rows

_COMPARED_ROWS = 64  # by the methods that may not read everything


def solve_tuned(
    key: Array, X: Matrix | Index, Y: Matrix | Index | None, k: int, method: Tuned
) -> Solution:
    """`solve`, for checked arguments."""
    pool = _rows_to_search(key, X, k, method)
    plan = make_plan(pool.matrix.shape, pool.matrix.dtype, k, method)
    own = search(key, pool.matrix, plan, pool.importance)
    outcome = _in_whole(own, pool)
    if Y is not None:

        def in_library(_: Outcome) -> Outcome:
            library = _rows_to_search(key, Y, k, method)
            found = search_library(key, pool.matrix, library.matrix, own, plan, pool.importance)
            return _in_whole(found, library)

        needed = ~outcome.nonfinite
        if X.shape == Y.shape:  # under jit, solve(key, X, X, k) cannot know that they are one
            needed &= _differ(key, matrix_of(X), matrix_of(Y), outcome.anchors, method)
        outcome = when(needed, in_library, outcome)
        outcome = outcome._replace(empty=outcome.empty | own.empty)
    return _report(outcome, isinstance(method, Verified))


def _rows_to_search(key: Array, source: Matrix | Index, k: int, method: Tuned) -> Pool:
    if isinstance(method, Sampled):
        return draw_pool(key, source, k, method)
    return Pool(matrix_of(source), None, None, NO)


def _in_whole(outcome: Outcome, pool: Pool) -> Outcome:
    if pool.rows is None:
        return outcome
    return renumber(outcome, pool.rows)._replace(nonfinite=outcome.nonfinite | pool.nonfinite)


def _differ(key: Array, X: Matrix, Y: Matrix, anchors: Array, method: Tuned) -> Array:
    """Whether X and Y differ, in so far as `method` may look."""
    normals = {"probe": (1, X.shape[1])}
    random = draw(key, ZERO - 1, {"rows": (WORDS, _COMPARED_ROWS)}, normals, X.dtype)
    rows = jnp.concatenate([anchors, spread_rows(Y, random["rows"])])
    differ = jnp.any(X.take(rows) != Y.take(rows))
    if not isinstance(method, Verified):
        return differ
    if X.split != Y.split:
        return ~NO

    def compare(_: Array) -> Array:
        return X.split.any(X.project(random["probe"]) != Y.project(random["probe"]))

    return when(~differ, compare, differ)


@jax.jit(static_argnames="read_all")
def _report(outcome: Outcome, read_all: bool) -> Solution:
    status = make_status(
        nonfinite=outcome.nonfinite,
        empty=outcome.empty,
        certified=outcome.certified & read_all,
        settled=outcome.settled & ~outcome.again,
    )
    return make_solution(outcome.anchors, outcome.votes, outcome.residual, status)
