"""The entry point."""

from typing import Any

from jax import Array

from qimch_jax.hull.methods import Method
from qimch_jax.hull.order import as_start, follow_start
from qimch_jax.hull.solution import Solution, take_rows
from qimch_jax.hull.task import crop_solution, make_task, run_task
from qimch_jax.runtime.entry import entry_point
from qimch_jax.sampling.index import matrix_of


@entry_point
def solve(
    key: Array,
    X: Any,
    Y: Any = None,
    k: int | None = None,
    method: str | Method = "verified",
    where: Any = None,
    *,
    missing: Any = None,
    robust: bool = False,
    sum_to_one: bool = False,
    progress: bool = False,
    start: Any = None,
) -> Solution:
    """Find at most k rows of Y, the anchors, whose cone contains every row of X.

    That is, `X ≈ F @ solution.take(Y)` with F ≥ 0. With Y = X this is separable NMF. It works
    under `jit`, `vmap` and `scan`, with `k` and `method` static. No gradient flows into the search.

    Args:
        key: a JAX PRNG key, typed or raw.
        X: the data, of shape (n, m), with one point in each row. An array of shape (..., m), such
            as an image cube, is read as rows numbered in C order. X may be a JAX, NumPy or sparse
            array, an array on disk, a data frame, nested lists, or an `Index`. Entries that the
            container itself marks as missing, as a masked array does, count as unobserved.
        Y: the rows from which to choose the anchors, in any form that X may take. By default they
            are chosen among the rows of X.
        k: the largest number of anchors to return, which has no default. It must be at least 1,
            at most the number of rows of Y, and at most 512.
        method: "verified", "sketched", "sampled", "paper" or "dca". To change a method's settings,
            pass an instance of `Verified`, `Sketched`, `Sampled`, `Paper` or `DCA`.
        where: a boolean mask that is true where X is observed. The rest of X is ignored, whatever
            it holds. A mask with one axis fewer than X selects rows. A mask with as many axes as X
            selects entries and is broadcast, so one of shape (1, m) selects columns. If Y is None,
            a masked row cannot be an anchor.
        missing: a value that marks unobserved entries of X, such as `np.nan` or -9999, or a tuple
            of such values. It applies in addition to `where`. For the search, unobserved entries
            that do not form whole rows or columns are imputed from a low-rank model, and a row
            with too few observed entries cannot be an anchor.
        robust: whether to screen X for corrupt entries, outlying rows and noisy columns, so that
            they do not decide the anchors. This reads all of X once more, whatever the method. If
            the screen finds anything, the status is not `CERTIFIED`, and the residual is that of
            the cleaned data. `factorize` reports which rows were affected.
        sum_to_one: whether each row of F must also sum to one. The anchors are then the vertices
            of a convex hull, to which the residual and the status refer, and a row of zeros is a
            data point like any other.
        progress: whether to show a progress bar while a matrix streams from host memory or from
            disk. It needs the `progress` extra.
        start: a basis of shape (k, m) from an earlier call, such as `solution.take(X)`. Slot j of
            the result then holds the anchor that `match` pairs with row j, so an empty slot may
            stand anywhere. With `sum_to_one`, the pairing is by distance. A start sets only the
            order, and so a poor one costs no accuracy.

    Returns:
        A `Solution` with the anchors, their votes, the relative residual and a `Status`. The
        residual and the status refer to the observed entries only.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if an argument has a wrong shape or value, or if the search reads NaN or inf
            that was not declared missing. Under `jit`, the latter gives `Status.NONFINITE` instead.
    """
    if k is None:
        raise TypeError("solve needs k, the largest number of anchors: solve(key, X, k=...).")
    task = make_task(key, X, Y, k, method, where, missing, sum_to_one, progress, robust)
    start = as_start(start, task.k, task)
    solution = crop_solution(run_task(task).solution, task.k)
    if start is None:
        return solution
    basis = take_rows(matrix_of(task.X if task.Y is None else task.Y), solution.anchors)
    return follow_start(task, solution, basis, start)[0]
