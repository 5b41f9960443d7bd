"""The search for anchors when some components are known."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.factor.known import are_present
from qimch_jax.hull.methods import Tuned
from qimch_jax.hull.solution import Outcome
from qimch_jax.hull.task import Task, run_task
from qimch_jax.linalg.products import count, norms
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import drive, execute
from qimch_jax.matrix.finite import raise_nonfinite
from qimch_jax.matrix.masks import mask_columns
from qimch_jax.matrix.transform import Transform
from qimch_jax.matrix.view import transformed
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import compiling, is_traced, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.index import matrix_of
from qimch_jax.sampling.uniform import spread_rows

_SAMPLE_ROWS = 256


def search_beside(task: Task, known: Array, k: int) -> tuple[Outcome, Array]:
    """The result of `run_task`, with at least k slots; and k less the known rows absent from X.

    A separate Y is searched together with the `known` rows, and any of those that are chosen come
    back as -1. X's own rows are searched without regard to them. If some are absent from X, that
    search has spent anchors on noise or variation, so a tuned method runs again with fewer.
    """
    first = 0
    present: Any = np.int32(k)
    if task.Y is not None:
        first, Y = len(known), _before_library(known, matrix_of(task.Y))
        task = task._replace(Y=Y, k=k, slots=k)
    found = run_task(task)
    if task.Y is None and isinstance(task.method, Tuned):
        arguments = task.key, matrix_of(task.X), found.solution.anchors, known, present
        present, too_many = drive(_count_present, *arguments, found.transform)
        found = when(too_many, lambda _: run_task(task, present), found)
    anchors = _renumber(found.solution.anchors, first, max(task.slots, k))
    return found._replace(solution=dataclasses.replace(found.solution, anchors=anchors)), present


def _count_present(
    key: Array, X: Matrix, anchors: Array, known: Array, k: Array, transform: Transform
) -> tuple[Array, Array]:
    if is_traced(X, known, transform):
        X, known, transform = lax.stop_gradient((X, known, transform))
    moved = transformed(X, transform)
    words = draw(key, Stream.PRESENCE, {"sample": (_SAMPLE_ROWS,)}, {}, X.dtype)["sample"]
    sample = moved.take(spread_rows(moved, words))
    return agree(_compare_spans(moved.take(anchors), sample, known, k, transform))


@stage()
def _compare_spans(
    anchors: Array, sample: Array, known: Array, k: Array, transform: Transform
) -> tuple[Array, Array]:
    """k less the absent components, and whether there are more anchors than that."""
    present = jnp.maximum(k - count(~are_present(transform.apply(known), anchors, sample)), 1)
    return present, count(norms(anchors) > 0) > present


@stage("first", "slots")
def _renumber(anchors: Array, first: int, slots: int) -> Array:
    return jnp.pad(jnp.maximum(anchors - first, -1), (0, slots - len(anchors)), constant_values=-1)


def _before_library(known: Array, Y: Matrix) -> Matrix:
    """The `known` rows and then those of Y, in memory."""
    if not is_traced(Y) and not compiling():  # while its rows have the caller's numbers
        raise_nonfinite("Y", Y, "drop those rows, or mask those columns")
    mask = None if Y.mask is None else jnp.concatenate([jnp.ones(len(known), bool), Y.mask])
    rows = jnp.concatenate([known.astype(Y.dtype), execute(_take_all, Y)])
    return mask_columns(Dense(rows, mask), Y.column_mask)


def _take_all(matrix: Matrix) -> Array:
    return matrix.take_all()
