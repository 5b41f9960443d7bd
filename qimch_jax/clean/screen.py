"""The screen, from top to bottom: fit a sample, fit all rows, hear the worst on appeal, decide.

A method that seeks extreme rows seeks exactly what a fault looks like. So the search is given a
matrix in which faulty entries are replaced, faulty rows masked and noisy columns shrunk.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.clean.appeal import appeal
from qimch_jax.clean.fill import find_fill, find_marker
from qimch_jax.clean.model import Model, fit_model
from qimch_jax.clean.rows import RowFits, fit_block, fit_sparse
from qimch_jax.clean.suspicion import Suspicion, suspect
from qimch_jax.clean.verdict import Verdict, decide, has_rank
from qimch_jax.linalg.sketch import OVERSAMPLING
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import drive
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.mending import is_faulty, is_fill, mend
from qimch_jax.matrix.sparse import Sparse
from qimch_jax.runtime.buckets import bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import constant, detached, is_traced, unless, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_samples

_LEAST_SIZE, _PROBES = 16, 16
_SAMPLE_ROWS, _SAMPLE_ENTRIES, _ROWS_PER_DIRECTION = 512, 2**21, 4
_STORED_SIZE = 3  # numbers for each entry of a sparse matrix


class Faults(NamedTuple):
    """What the screen set aside."""

    dropped: Array  # (n,), rows that the search did not see
    mended: Array  # (n,), rows of which it saw some entries replaced
    clean: Array  # whether it saw the matrix as it is
    marker: Array  # a value that looks like undeclared fill, or NaN


def screen(
    key: Array, matrix: Matrix, least: int, most: int, slots: int, convex: bool
) -> tuple[Matrix, Faults]:
    """A view of `matrix` without its faults, and what they were. The matrix is read once.

    The number of anchors is taken to be between `least` and `most`.
    """
    given, matrix = matrix, _dense_if_smaller(matrix)
    of_rows = "dropped", "mended", "kept", "rows"
    per_row = Verdict._make(name in of_rows for name in Verdict._fields), False
    counts = np.int32(least), np.int32(most)
    found, marker = drive(
        _screen, key, matrix, *counts, per_row=per_row, slots=slots, convex=convex
    )
    faults = Faults(found.dropped, found.mended, found.clean, marker)
    if is_traced(found.clean) or not found.clean:
        given = _without_faults(matrix, found)
    return given, faults


def _without_faults(matrix: Matrix, verdict: Verdict) -> Matrix:
    matrix = matrix.masked(verdict.kept)
    if not is_traced(verdict.idle) and verdict.idle:
        return matrix
    if matrix.is_sparse:
        return dataclasses.replace(matrix, storage=_mend_sparse(matrix.storage, verdict))
    return matrix.viewed(row_rule=verdict.rows, column_rule=verdict.columns)


def _dense_if_smaller(matrix: Matrix) -> Matrix:
    """A sparse matrix as a dense one, if that takes no more memory.

    In so full a matrix a zero may be a dead sensor element, which only dense storage can mend.
    """
    if not matrix.is_sparse or _STORED_SIZE * len(matrix.storage.values) < np.prod(matrix.shape):
        return matrix
    return dataclasses.replace(matrix, storage=_densify(matrix))


@jax.jit
def _densify(matrix: Matrix) -> Dense:
    return Dense(matrix.take_all().reshape(matrix.layout))


def _screen(
    key: Array, matrix: Matrix, least: Array, most: Array, slots: int, convex: bool
) -> tuple[Verdict, Array]:
    """The verdict, and `Faults.marker`."""
    matrix, split = detached(matrix), matrix.split
    size = max(bucket_slots(slots) + OVERSAMPLING, _LEAST_SIZE)
    sample, random, others = _draw_sample(key, matrix, size)
    size = min(size, *sample[0].shape)
    fill = find_fill(*sample)
    model = agree(fit_model(*sample, fill, random["fitted"], random["probes"], least, size))

    fits = _fit_all(matrix, model)
    suspicion, suspects, exact = _accuse(matrix, fits, model, others, sample[0], most, convex)
    hearing = model, *suspects, suspicion.suspects, suspicion.bulk, least
    pardoned = when(
        suspicion.any_odd, lambda _: appeal(*hearing), constant(len(others), False, bool)
    )
    verdict = decide(fits, model, suspicion, *agree((pardoned, exact)), matrix.mask, split)

    def name_fill() -> Array:
        return find_marker((fill, find_fill(*suspects)), (sample, suspects), convex)

    return verdict, unless(verdict.clean, name_fill, lambda: constant((), np.nan, matrix.dtype))


@stage("size", sweeps=0)
def _draw_sample(
    key: Array, matrix: Matrix, size: int
) -> tuple[tuple[Array, Array], dict[str, Array], Array]:
    """Rows from which to fit `size` directions, random numbers for that, and as many other rows.

    Those that were fitted fit too well to say what is usual.
    """
    rows, columns = bucket_shape(matrix.shape)
    wanted = max(min(_SAMPLE_ENTRIES // columns, _SAMPLE_ROWS), bucket(_ROWS_PER_DIRECTION * size))
    words = dict.fromkeys(["fitted", "others"], (min(wanted, rows),))
    random = draw(key, Stream.SCREEN, words, {"probes": (_PROBES, columns)}, matrix.dtype)
    fitted, others = spread_samples(matrix, random["fitted"], random["others"])
    return matrix.observe(fitted), random, others


@stage("convex", heavy=True, sweeps=0)
def _accuse(
    matrix: Matrix,
    fits: RowFits,
    model: Model,
    others: Array,
    sample: Array,
    most: Array,
    convex: bool,
) -> tuple[Suspicion, tuple[Array, Array], Array]:
    """Also the suspects' rows, and whether the `most` anchors span both those and the `sample`."""
    suspicion = suspect(fits, model, others, convex, matrix.split)
    suspects = matrix.observe(suspicion.worst)
    return suspicion, suspects, has_rank(most, sample, suspects[0])


def _fit_all(matrix: Matrix, model: Model) -> RowFits:
    if matrix.is_sparse:
        return fit_sparse(model, matrix)
    return matrix.sweep(Partial(fit_block, model))[0]


@jax.jit
def _mend_sparse(matrix: Sparse, verdict: Verdict) -> Sparse:
    values, (coefficients, limit, floor), rule = matrix.values, verdict.rows, verdict.columns
    fit = matrix.at_entries(coefficients, rule.basis)
    limits = limit[matrix.rows] * rule.noise[matrix.columns], floor[matrix.rows]
    replaced = is_faulty(values - fit, fit, *limits) | is_fill(values, rule.fill)
    mended = mend(values, fit, replaced, rule.gains[matrix.columns])
    return dataclasses.replace(matrix, values=jnp.where(values != 0, mended, 0))
