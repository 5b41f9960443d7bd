"""What `solve` returns."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.unpack import unpack
from qimch_jax.matrix.base import hide, hide_columns
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.records import describe, record, show
from qimch_jax.sampling.index import as_source, matrix_of


class Status(enum.IntEnum):
    """How a search ended, and what was checked.

    The `status` of a result is an integer array that compares equal to one of these, under `jit`
    too. Outside `jit`, `Status(int(result.status))` converts it.
    """

    CERTIFIED = 0
    """Every row of X was checked, and lies in the anchors' cone within the method's tolerance."""
    APPROXIMATE = 1
    """The search finished, but did not show that the cone contains every row.

    This is the usual status for noisy data, for too small a k, and for every method other than
    "verified". The result's `residual` says how large the error is.
    """
    NOT_CONVERGED = 2
    """An iteration limit, such as `max_rounds`, was reached. The result is the best so far."""
    NONFINITE = 3
    """NaN or inf was read that was not declared missing. `solve` sets all anchors to -1."""
    EMPTY = 4
    """Every row of X, or every row of Y, is zero or masked. All anchors are -1."""

    @property
    def message(self) -> str:
        """What this status means, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CERTIFIED: "Every row of X lies in the cone of the anchors, within the tolerance.",
    Status.APPROXIMATE: "The search settled without a certificate. If the residual is above the "
    "noise in X, raise k or use method='verified'.",
    Status.NOT_CONVERGED: "The search was cut short. Raise the method's max_rounds or max_passes.",
    Status.NONFINITE: "NaN or inf was read. Declare it with missing=, or mask it with where=.",
    Status.EMPTY: "Every row is zero or masked. Check the input and where=.",
}


@record
class Solution:
    """The result of `solve`: the anchors, and how well they fit the data.

    Attributes:
        anchors: int32[k], the anchors' row numbers in Y, in decreasing order of votes or in that
            of `start`. If fewer than k are needed, the other entries are -1. `Y[anchors]` would
            read those as the last row, so use `take`.
        votes: float[k], the fraction of the search's random projections in which each anchor was
            the extreme row. Votes rank the anchors, but do not measure confidence.
        residual: an estimate of the relative error, the minimum over F ≥ 0 of
            `‖X − F @ take(Y)‖_F / ‖X‖_F`. It is NaN if the status is `NONFINITE`.
        status: an int32 scalar that compares equal to a member of `Status`.
    """

    anchors: Array
    votes: Array
    residual: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, status=show_status(self.status))

    @entry_point
    def take(self, Y: Any) -> Array:
        """Return the anchors' rows, of shape (k, m), with zeros for empty slots.

        The result is differentiable with respect to Y. It has Y's own columns and no labels, so
        first put those of a labelled library in X's order. Entries that a container marks as
        missing are NaN, or zero if it marks their whole column.

        Args:
            Y: the matrix from which the anchors were chosen, in any form that `solve` takes. That
                is X if `solve` was given None.
        """
        if np.ndim(self.anchors) != 1:
            raise ValueError(
                f"take needs one solution, got anchors of shape {np.shape(self.anchors)}; for a "
                "batch, use jax.vmap(Solution.take)(solutions, Y)."
            )
        matrix = matrix_of(as_source("Y", unpack("Y", Y, library=True)))
        if not is_traced(self.anchors) and np.max(np.asarray(self.anchors)) >= matrix.shape[0]:
            raise ValueError(
                f"Y has {matrix.shape[0]} rows, but the anchors are {show(self.anchors)}; pass the "
                "matrix from which they were chosen."
            )
        return take_rows(matrix, self.anchors)


def take_rows(matrix: Matrix, rows: Array) -> Array:
    """Zero for row -1, and NaN in gaps and past the last row."""
    return execute(_take_rows, matrix, rows, height=matrix.shape[0])


def _take_rows(matrix: Matrix, rows: Array, height: int) -> Array:
    values, seen = matrix.observe(rows) if matrix.has_gaps else (matrix.take(rows), True)
    marked = jnp.where(seen & (rows < height)[:, None], values, jnp.nan)
    return hide(rows >= 0, hide_columns(matrix.column_mask, marked))


class Outcome(NamedTuple):
    """What a search hands on."""

    solution: Solution
    transform: Transform  # the coordinates in which the anchors' cone holds X
    passes: Array  # that the search made in those coordinates
    table: Table | None = None  # of all rows of X in those coordinates, if the search made one


def show_status(status: object) -> str:
    """A status by name, where it has one value."""
    single = isinstance(status, Array | np.ndarray) and not is_traced(status) and status.ndim == 0
    return Status(np.asarray(status).item()).name if single else show(status)


def make_solution(anchors: Array, votes: Array, residual: Array, status: Array) -> Solution:
    """Put the anchors in order of votes, then of row number, and blank them if the input is bad."""
    usable = (anchors >= 0) & (status < Status.NONFINITE.value)
    votes = jnp.where(usable, votes, 0)
    order = jnp.lexsort((anchors, jnp.where(usable, -votes, 1)))
    return Solution(
        jnp.where(usable, anchors, -1)[order],
        votes[order],
        jnp.where(status == Status.NONFINITE.value, jnp.nan, residual),
        status,
    )


def make_status(*, nonfinite: Array, empty: Array, certified: Array, settled: Array) -> Array:
    """The first status that applies."""
    status = jnp.where(settled, Status.APPROXIMATE.value, Status.NOT_CONVERGED.value)
    status = jnp.where(certified, Status.CERTIFIED.value, status)
    status = jnp.where(empty, Status.EMPTY.value, status)
    return jnp.where(nonfinite, Status.NONFINITE.value, status).astype(jnp.int32)
