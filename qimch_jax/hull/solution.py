"""What `solve` returns."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.loops import is_traced
from qimch_jax.records import describe, record, show


class Status(enum.IntEnum):
    """What was checked. A `Solution.status` compares equal to one of these, under `jit` too."""

    CERTIFIED = 0
    """Every row of X was checked, and lies in the cone within the tolerance."""
    APPROXIMATE = 1
    """The search settled; `residual` tells what noise, too small a k or unread data leaves."""
    NOT_CONVERGED = 2
    """A limit on rounds or passes was hit. This is the best answer so far."""
    NONFINITE = 3
    """NaN or inf was read. All anchors are -1."""
    EMPTY = 4
    """There is nothing but zero or masked rows. All anchors are -1."""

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
    """The anchors, and how far to trust them.

    Attributes:
        anchors: int32[k], rows of Y, strongest first. -1 fills the slots that are not needed.
        votes: float[k], each anchor's share of the divide step's votes.
        residual: an estimate of min ‖X − F · Y[anchors]‖_F / ‖X‖_F over F ≥ 0; NaN if `NONFINITE`.
        status: int32, comparable with `Status`.
    """

    anchors: Array
    votes: Array
    residual: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, status=show_status(self.status))


def show_status(status: object) -> str:
    """A status by name, where it has one value."""
    known = isinstance(status, Array | np.ndarray) and not is_traced(status) and status.ndim == 0
    return Status(np.asarray(status).item()).name if known else show(status)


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
