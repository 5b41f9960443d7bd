"""The entry point."""

from typing import Any

from jax import Array

from qimch_jax.hull.methods import Method
from qimch_jax.hull.solution import Solution
from qimch_jax.hull.task import crop_solution, make_task, run_task
from qimch_jax.transfers import allow_transfers


@allow_transfers
def solve(
    key: Array,
    X: Any,
    Y: Any,
    k: int,
    method: str | Method = "verified",
    where: Any = None,
    *,
    missing: Any = None,
    robust: bool = False,
    sum_to_one: bool = False,
    progress: bool = False,
) -> Solution:
    """Find at most k rows of Y, the anchors, whose cone holds every row of X.

    That is, X ≈ F @ Y[anchors] with F ≥ 0. With Y = X this is separable NMF. It works under `jit`,
    `vmap` and `scan`, with `k` and `method` static. No gradient flows into the search.

    Args:
        key: a PRNG key, typed or raw.
        X: (n, m), or a cube (..., m) whose rows are numbered in C order. A JAX, NumPy or sparse
            array, an array on disk, a data frame, nested lists, or an `Index`. Gaps that a
            container declares, as a masked array does, count as unobserved.
        Y: the rows to choose from, of any of the same kinds; None for X itself.
        k: the most anchors to return, from 1 to the number of rows of Y, and at most 512.
        method: "verified", "sketched", "sampled", "paper" or "dca", or the settings of one.
        where: a boolean mask, true where X is observed; the rest is ignored, whatever it holds.
            With one axis fewer than X it masks rows. With as many it masks entries and broadcasts,
            so that (1, m) masks columns. It also masks Y if Y is None.
        missing: a value that marks unobserved entries of X, such as `np.nan` or -9999, or a tuple
            of them. It adds to `where`. Gaps that are not whole rows or columns are filled from a
            low-rank model, and a row with too few observed entries cannot be an anchor.
        robust: whether to keep faulty entries, rows and columns of X from becoming anchors. That
            reads all of X once more, whatever the method. If anything is set aside, the status is
            not `CERTIFIED`, and the residual is that of the rest. `factorize` tells which rows.
        sum_to_one: whether the rows of F must also sum to one. The anchors are then vertices of a
            convex hull, a row of zeros is a point like any other, and the status is about that.
        progress: whether to show a bar while a matrix streams from the host or from disk.

    Returns:
        The anchors, with their votes, the residual, and a `Status` that says what was checked.
        The last two speak of observed entries.

    Raises:
        TypeError: for an argument of the wrong kind.
        ValueError: for a wrong shape or value; and, outside `jit`, for NaN or inf that
            nobody declared missing.
    """
    task = make_task(key, X, Y, k, method, where, missing, sum_to_one, progress, robust)
    return crop_solution(run_task(task)[0], task.k)
