"""A call of `solve`: check the arguments, run a method, and raise what `jit` could only flag."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.clean.complete import Evidence, complete
from qimch_jax.clean.screen import Faults, screen
from qimch_jax.clean.warn import warn_of_fill
from qimch_jax.hull.certificate import certify
from qimch_jax.hull.convex import is_faithful
from qimch_jax.hull.methods import Method, Tuned, Verified, as_method
from qimch_jax.hull.observed import fit_to_anchors, is_inexact, recheck
from qimch_jax.hull.published.run import solve_published
from qimch_jax.hull.solution import Outcome, Solution, Status
from qimch_jax.hull.tuned import solve_tuned
from qimch_jax.inputs.checks import check_count, check_key, check_widths
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.inputs.labels import Labels
from qimch_jax.inputs.masks import refuse_gaps
from qimch_jax.inputs.unpack import unpack
from qimch_jax.linalg.products import default_tolerance
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.execute import drive, execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.padded import pad, store_if_small
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.buckets import bucket_slots
from qimch_jax.runtime.loops import (
    NO,
    YES,
    ZERO,
    choose,
    compiling,
    detached,
    fetched,
    is_traced,
    repeat,
    when,
)
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.index import Index, as_library, as_source, matrix_of

MAX_ANCHORS = 512
"""The largest k. Parts of the search take time in k³, and memory in k² for each audited row."""

# With a separate Y and at most this many rows of X for each anchor, X's gaps are filled again from
# the anchors and the search is repeated, up to this many times.
_FEW_ROWS, _REFILLS = 8, 5


class Task(NamedTuple):
    """The checked arguments of `solve`. Outside `jit`, sizes are rounded up where that is cheap."""

    key: Array
    X: Matrix | Index  # as it is searched: perhaps padded, filled and screened
    Y: Matrix | Index | None
    k: int
    slots: int  # the length of the results
    method: Method
    convex: bool
    layout: tuple[int, ...]  # of the caller's X
    labels: Labels | None  # of its columns
    observed: Matrix  # X with its gaps, padded if that is
    evidence: Evidence | None  # for the imputation, if there is one
    missing: Any
    whole: Matrix  # X before the screen
    faults: Faults | None  # if X was screened

    @property
    def tolerance(self) -> float:
        return getattr(self.method, "tolerance", None) or default_tolerance(self.X.dtype)

    @property
    def origins(self) -> Array | None:
        """If X is padded, the number that each of its columns has in the caller's."""
        return matrix_of(self.X).view.origins


class _Refill(NamedTuple):
    best: Outcome
    number: Array
    goes_on: Array


def make_task(
    key: Array,
    X: Any,
    Y: Any,
    k: int,
    method: str | Method,
    where: Any = None,
    missing: Any = None,
    sum_to_one: bool = False,
    progress: bool = False,
    robust: bool = False,
    at_most: bool = False,
    supplied: int = 0,
    unchanged: bool = False,
) -> Task:
    """Check the arguments of `solve`; then pad X, fill its gaps and screen it, as they require.

    With `at_most`, k is only an upper bound that may be far too high, and is lowered to the number
    of rows. `supplied` is the number of known components among the k. They need no row, so k may
    exceed the number of rows by that many, and the task's own k is then lowered too. With
    `unchanged`, the rows of a Y that is X are judged as they stand, not as the screen mends them.
    """
    key, settings = check_key(key), as_method(method)
    contents = unpack("X", X, missing)
    source = as_source("X", contents, where, progress=progress)
    layout, labels = matrix_of(source).layout, contents.column_labels(matrix_of(source).column_mask)
    # Rows that `where` hides from X can still be chosen from Y. Unobserved entries cannot.
    hides_rows_only = where is not None and missing is None and np.ndim(where) < len(layout)
    is_own = Y is None or (Y is X and not hides_rows_only)
    library = None if is_own else as_library(Y, labels, missing, progress)
    if is_own and Y is X and unchanged and robust and not matrix_of(source).has_gaps:
        library = source
    rows = (source if library is None else library).shape[0]
    if at_most or (supplied and k - supplied <= rows):
        k = min(k, rows)
    k = slots = check_anchor_count(k, source, library)
    if library is not None:
        source, library = _in_shared_columns(source, library)
    if library is not None and library.dtype != source.dtype:  # the coarser sets the precision
        source, library = source.narrowed(), library.narrowed()
    eager = not (compiling() or is_traced(key, source))
    if eager and library is None and isinstance(settings, Verified):
        source, slots = pad(matrix_of(source)), bucket_slots(k)
    evidence, observed = None, matrix_of(source)
    if observed.has_gaps:
        source, evidence = complete(key, observed, k, slots)
    convex, whole, faults = bool(sum_to_one), matrix_of(source), None
    if robust:
        counts = (1, min(k, layout[-1] - 1)) if at_most else (k, k)
        screened, faults = screen(key, whole, *counts, slots, convex)
        source = source if screened is whole else screened
        warn_of_fill(faults, missing, stacklevel=4)
    source = source if isinstance(source, Index) else store_if_small(source)
    seen = observed, evidence, missing, whole, faults
    return Task(key, source, library, k, slots, settings, convex, layout, labels, *seen)


def _in_shared_columns(
    X: Matrix | Index, Y: Matrix | Index
) -> tuple[Matrix | Index, Matrix | Index]:
    """Both without the columns that either lacks."""
    first, second = matrix_of(X), matrix_of(Y)
    remedy = "drop the rows or the columns that hold them, or pass Y=None if Y is X"
    refuse_gaps("Y", second, "a search of a separate Y", remedy)
    return (
        X if second.column_mask is None else first.masked(None, second.column_mask),
        Y if first.column_mask is None else second.masked(None, first.column_mask),
    )


def run_task(task: Task) -> Outcome:
    """Search for `task.slots` anchors."""
    found = _search(task)
    if task.evidence is None or task.Y is None or task.X.shape[0] > _FEW_ROWS * task.k:
        return found
    # So few rows say little about one another's gaps. The rows of Y that fit them say more.
    start = _Refill(found, ZERO, is_inexact(found.solution.status))
    return repeat(lambda r: r.goes_on & (r.number < _REFILLS), partial(_refill, task), start).best


def _refill(task: Task, last: _Refill) -> _Refill:
    """Fill X's gaps from the anchors so far, and search again."""
    assert task.Y is not None
    X, anchors = task.observed, last.best.solution.anchors
    matrices = X, matrix_of(task.Y)
    fit = drive(fit_to_anchors, *matrices, anchors, per_row=(True, False), convex=task.convex)
    filled = store_if_small(X.viewed(coefficients=fit[0], basis=fit[1]))
    if task.faults is not None:
        filled = filled.masked(~task.faults.dropped & ~task.faults.mended)
    new = _search(task._replace(X=filled))
    better = new.solution.residual < last.best.solution.residual
    inexact = is_inexact(new.solution.status)
    return _Refill(choose(better | ~inexact, new, last.best), last.number + 1, better & inexact)


def _search(task: Task) -> Outcome:
    key, X, Y = task[:3]
    if isinstance(task.method, Tuned):
        run = partial(drive, solve_tuned, key, X, Y, np.int32(task.k), slots=task.slots)
    else:
        run = partial(execute, solve_published, key, X, Y, k=task.k)
    found = run(per_row=Outcome(False, False, False, True), method=task.method, convex=task.convex)  # type: ignore[arg-type]
    solution = found.solution
    if not is_traced(solution.status) and int(solution.status) == Status.NONFINITE:
        _raise_nonfinite(task)
    if task.evidence is not None:
        matrices = task.observed, matrix_of(X), Y and matrix_of(Y)
        arguments = *matrices, solution, task.evidence, found.transform.scale
        solution = drive(recheck, *arguments, tolerance=task.tolerance, convex=task.convex)
    if task.faults is not None:  # a certificate says nothing of what the screen set aside
        certified = fetched(solution.status) == Status.CERTIFIED.value
        solution = _with_certificate(solution, certified & fetched(task.faults.clean))
    return found._replace(solution=solution)


def restate(
    task: Task, solution: Solution, rows: Array, used: Array, transform: Transform
) -> Solution:
    """`solution`, with a status that says whether the cone of `rows[used]` contains X.

    That cone includes the known components, of which the search's own status says nothing.
    """
    certified = NO
    if isinstance(task.method, Verified):
        X = matrix_of(task.X)
        clean = YES if task.faults is None else task.faults.clean
        if X.mask is not None and task.observed.mask is not None:
            clean &= ~jnp.any(task.observed.mask & ~X.mask)  # rows of too few entries were not seen
        rays = hide(used, transform.apply(rows.astype(transform.scale.dtype)))
        arguments = detached((task.key, X, rays, transform, clean))
        certified = drive(_certify, *arguments, tolerance=task.tolerance, convex=task.convex)
    return _with_certificate(solution, certified)


def _certify(
    key: Array,
    X: Matrix,
    rays: Array,
    transform: Transform,
    clean: Array,
    tolerance: float,
    convex: bool,
) -> Array:
    holds = when(clean, lambda _: certify(key, X.transformed(transform), rays, tolerance), NO)
    return when(holds, lambda _: is_faithful(X, transform), NO) if convex else holds


@stage()
def _with_certificate(solution: Solution, certified: Array) -> Solution:
    status = jnp.maximum(solution.status, Status.APPROXIMATE.value)
    certified &= status < Status.NONFINITE.value
    status = jnp.where(certified, Status.CERTIFIED.value, status)
    return dataclasses.replace(solution, status=status)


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


def _raise_nonfinite(task: Task) -> None:
    """Turn `Status.NONFINITE` into an error that says where it is."""
    raise_nonfinite("X", task.observed, missing=task.missing)
    if task.Y is not None:
        remedy = (
            "where= and missing= speak of X, so pass Y=None if Y is X, and otherwise drop those "
            "rows or mask those columns"
        )
        raise_nonfinite("Y", matrix_of(task.Y), remedy)
