"""The order of components, which means nothing unless an earlier basis sets it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.solution import Solution
from qimch_jax.hull.task import Task
from qimch_jax.inputs.checks import check_widths
from qimch_jax.inputs.convert import as_small_array, unpack_basis
from qimch_jax.linalg.assignment import pair_rows
from qimch_jax.linalg.products import arange
from qimch_jax.matrix.execute import execute
from qimch_jax.runtime.entry import entry_point
from qimch_jax.sampling.index import matrix_of


@entry_point
def match(basis: Any, reference: Any) -> Array:
    """Find the order of the rows of `basis` that lines them up with those of `reference`.

    `basis[order]` has the least sum of angles from `reference`, row by row, and its weights are
    `weights[..., order]`. Zero rows, such as empty slots, are matched last. NaN and inf are taken
    for unobserved entries. The function works under `jit`, `vmap` and `scan`.

    Args:
        basis: the components, of shape (k, m).
        reference: the components in the order that is wanted, of the same shape.

    Returns:
        The order, as int32[k].
    """
    contents = unpack_basis("reference", reference)
    basis = as_small_array("basis", unpack_basis("basis", basis, contents.column_labels()))[0]
    reference = as_small_array("reference", contents)[0]
    if basis.ndim != 2 or basis.shape != reference.shape:
        raise ValueError(
            f"basis and reference must have the same shape (k, m), got {basis.shape} and "
            f"{reference.shape}; pad the one with fewer rows with zeros, or use jax.vmap for many."
        )
    return execute(_match, basis, reference)


def _match(basis: Array, reference: Array) -> Array:
    return pair_rows(basis, reference.astype(basis.dtype))


def as_start(start: Any, k: int, task: Task) -> Array | None:
    """`start` as (k, m), in the order of X's columns."""
    if start is None:
        return None
    if dataclasses.is_dataclass(start) and hasattr(start, "anchors"):
        remedy = "solution.take(Y)" if isinstance(start, Solution) else "its .basis"
        raise TypeError(f"start must be an array, got a {type(start).__name__}; pass {remedy}.")
    rows = as_small_array("start", unpack_basis("start", start, task.labels, task.missing))[0]
    if rows.shape[:-1] != (k,):
        raise ValueError(
            f"start must have shape (k, m) with k={k}, got {rows.shape}; a row of zeros leaves a "
            "slot free."
        )
    check_widths("X", task.layout[-1], "start", rows.shape[1])
    return rows


def follow_start(
    task: Task, solution: Solution, basis: Array, start: Array, held: int = 0
) -> tuple[Solution, Array]:
    """Both with their slots in the order of `start`. The first `held` stay where they are."""
    if held == len(start):
        return solution, basis
    columns = task.origins, matrix_of(task.X).column_mask
    return execute(_follow, solution, basis, start, *columns, held=held, convex=task.convex)


def _follow(
    solution: Solution,
    basis: Array,
    start: Array,
    origins: Array | None,
    shown: Array | None,
    held: int,
    convex: bool,
) -> tuple[Solution, Array]:
    start = (start if origins is None else start[:, origins]).astype(basis.dtype)
    start = start if shown is None else jnp.where(shown[None, :], start, jnp.nan)
    free = slice(held, len(start))
    vertices = solution.anchors[free] >= 0 if convex else None
    order = arange(len(basis)).at[free].set(held + pair_rows(basis[free], start[free], vertices))
    moved = {"anchors": solution.anchors[order], "votes": solution.votes[order]}
    return dataclasses.replace(solution, **moved), basis[order]
