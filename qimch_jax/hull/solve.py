"""The entry point: check the arguments, run a method, and raise what `jit` could only flag."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qimch_jax.buckets import bucket_slots
from qimch_jax.hull.methods import DCA, Method, Paper, Tuned, Verified, as_method
from qimch_jax.hull.published.run import solve_published
from qimch_jax.hull.solution import Solution, Status
from qimch_jax.hull.tuned import solve_tuned
from qimch_jax.loops import compiling, is_traced
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.checks import check_count, check_key, check_widths
from qimch_jax.matrix.execute import drive, execute
from qimch_jax.matrix.finite import raise_nonfinite
from qimch_jax.matrix.padded import pad
from qimch_jax.matrix.transformed import Transform
from qimch_jax.sampling.index import Index, as_source, matrix_of
from qimch_jax.staging import stage
from qimch_jax.transfers import allow_transfers

MAX_ANCHORS = 512
"""The largest k. Parts of the search take time in k³, and memory in k² for each audited row."""


@allow_transfers
def solve(
    key: Array,
    X: Any,
    Y: Any,
    k: int,
    method: str | Method = "verified",
    where: Any = None,
    *,
    sum_to_one: bool = False,
    progress: bool = False,
) -> Solution:
    """Find at most k rows of Y, the anchors, whose cone holds every row of X.

    That is, X ≈ F @ Y[anchors] with F ≥ 0. With Y = X this is separable NMF. It works under `jit`,
    `vmap` and `scan`, with `k` and `method` static. No gradient flows into the search.

    Args:
        key: a PRNG key, typed or raw.
        X: (n, m), or a cube (..., m) whose rows are numbered in C order. A JAX, NumPy or sparse
            array, an array on disk, a data frame, nested lists, or an `Index`.
        Y: the rows to choose from, of any of the same kinds; None for X itself.
        k: the most anchors to return, from 1 to the number of rows of Y, and at most 512.
        method: "verified", "sketched", "sampled", "paper" or "dca", or the settings of one.
        where: a boolean for each row of X. A row where it is false is ignored, whatever it holds.
            It also masks Y if Y is None.
        sum_to_one: whether the rows of F must also sum to one. The anchors are then vertices of a
            convex hull, a row of zeros is a point like any other, and the status is about that.
        progress: whether to show a bar while a matrix streams from the host or from disk.

    Returns:
        The anchors, with their votes, the residual, and a `Status` that says what was checked.

    Raises:
        TypeError: for an argument of the wrong kind.
        ValueError: for a wrong shape or value; and, outside `jit`, for NaN or inf.
    """
    task = make_task(key, X, Y, k, method, where, sum_to_one, progress)
    return crop_solution(run_task(task)[0], task.k)


class Task(NamedTuple):
    """The checked arguments of `solve`. Outside `jit`, sizes are rounded up where that is cheap."""

    key: Array
    X: Matrix | Index  # perhaps padded
    Y: Matrix | Index | None
    k: int
    slots: int  # the length of the results
    method: Method
    convex: bool


def make_task(
    key: Array,
    X: Any,
    Y: Any,
    k: int,
    method: str | Method,
    where: Any = None,
    sum_to_one: bool = False,
    progress: bool = False,
) -> Task:
    """Check the arguments of `solve`."""
    key, settings = check_key(key), as_method(method)
    source = as_source("X", X, where, progress)
    library = None if Y is None or (Y is X and where is None) else as_source("Y", Y, None, progress)
    k = slots = check_anchor_count(k, source, library)
    if library is not None and library.dtype != source.dtype:  # the coarser sets the precision
        source, library = source.narrowed(), library.narrowed()
    eager = not (compiling() or is_traced(key, source))
    if eager and library is None and isinstance(settings, Verified):
        source, slots = pad(matrix_of(source)), bucket_slots(k)
    return Task(key, source, library, k, slots, settings, bool(sum_to_one))


def run_task(task: Task) -> tuple[Solution, Transform]:
    """The solution, with `task.slots` anchors, and the coordinates in which their cone holds X."""
    run = drive if isinstance(task.method, Tuned) else execute
    solution, transform = run(
        _solve,
        task.key,
        task.X,
        task.Y,
        np.int32(task.k),
        slots=task.slots,
        method=task.method,
        convex=task.convex,
    )
    raise_if_nonfinite(solution.status, task.X, task.Y)
    return solution, transform


@stage("k")
def crop_solution(solution: Solution, k: int) -> Solution:
    """Without the slots past k, which are empty."""
    return dataclasses.replace(solution, anchors=solution.anchors[:k], votes=solution.votes[:k])


def check_anchor_count(k: Any, X: Matrix | Index, Y: Matrix | Index | None) -> int:
    """k as an int, if X and Y fit each other and it."""
    k = check_count("k", k)
    name, (rows, columns) = ("X", X.shape) if Y is None else ("Y", Y.shape)
    check_widths("X", X.shape[1], name, columns)
    if k > rows:
        raise ValueError(
            f"k={k} is more than the {rows} rows of {name}; pass k ≤ {rows}. (Anchors are rows: "
            "transpose data that is stored by column.)"
        )
    if k > MAX_ANCHORS:
        raise ValueError(f"k={k} is above the limit of {MAX_ANCHORS} anchors; pass a smaller k.")
    return k


def raise_if_nonfinite(status: Array, X: Matrix | Index, Y: Matrix | Index | None) -> None:
    """Turn `Status.NONFINITE` into an error that names the row, where that is possible."""
    if is_traced(status) or int(status) != Status.NONFINITE:
        return
    raise_nonfinite("X", matrix_of(X))
    if Y is not None:
        remedy = "where= masks Y only when Y is None, so drop that row or set it to zero"
        raise_nonfinite("Y", matrix_of(Y), remedy)


def _solve(
    key: Array,
    X: Matrix | Index,
    Y: Matrix | Index | None,
    k: Array,
    slots: int,
    method: Tuned | Paper | DCA,
    convex: bool,
) -> tuple[Solution, Transform]:
    if is_traced(X, Y):
        X, Y = jax.lax.stop_gradient((X, Y))
    if isinstance(method, Tuned):
        return solve_tuned(key, X, Y, k, slots, method, convex)
    return solve_published(key, X, Y, slots, method, convex)
