"""Fill a matrix's unobserved entries from a low-rank model, so that the search can read it."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.clean.ppca import Model, fit_model
from qimch_jax.linalg.observed import LEAST_RIDGE, regress
from qimch_jax.linalg.products import (
    arange,
    count,
    default_tolerance,
    epsilon,
    finite,
    nonzero,
)
from qimch_jax.linalg.sketch import NEGLIGIBLE
from qimch_jax.matrix.base import hide_columns
from qimch_jax.matrix.execute import drive
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.runtime.buckets import bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, YES, ZERO, blanks, constant, detached, repeat, unless
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

# Directions beyond k, and the fewest in all. They carry the variation within each material.
_SPARE, _LEAST_SIZE = 6, 16
_SAMPLE_ROWS, _SAMPLE_ENTRIES, _ROWS_PER_DIRECTION = 512, 2**18, 8
_COVARIANCE_ENTRIES = 2**27  # the fit holds a covariance matrix for each row of the sample
_SUSPECTS, _MAX_PASSES = 32, 3

# A row may be an anchor if the variance of its coefficients is at most this many times that of the
# best tenth of the rows, or this share of the k-th direction's own.
_INFLATION, _BEST, _SLIGHT = 4.0, 0.1, 0.3**2
_RESOLVED = 1e-2  # the largest share of a coefficient that the least ridge may hold back


class Evidence(NamedTuple):
    """What the model was fitted to, and how that went."""

    sample: Array  # the rows that were drawn uniformly, and then the suspects
    stands_for: Array  # how many rows of the matrix each of them represents
    converged: Array


class _Completion(NamedTuple):
    """The imputed entries are `coefficients @ basis`."""

    coefficients: Array  # (n, r)
    determined: Array  # (n,), whether a row's observed entries settle the rest
    basis: Array  # (r, m)
    evidence: Evidence


class _Pass(NamedTuple):
    completion: _Completion
    suspects: Array  # rows that hold a direction that the sample lacked
    number: Array
    goes_on: Array


class _Rows(NamedTuple):
    """What the model says of each row."""

    coefficients: Array
    variance: Array  # of all its coefficients together
    counts: Array  # of its observed entries
    size: Array  # their root mean square
    misfit: Array  # the root mean square of their residuals


def complete(key: Array, matrix: Matrix, k: int, slots: int) -> tuple[Matrix, Evidence]:
    """`matrix` filled in, with a mask on the rows whose entries are too few to tell the rest."""
    per_row = _Completion(True, True, False, False)  # type: ignore[arg-type]
    found = drive(_complete, key, matrix, np.int32(k), per_row=per_row, slots=slots)
    filled = matrix.viewed(coefficients=found.coefficients, basis=found.basis)
    return filled.masked(found.determined), found.evidence


def _complete(key: Array, matrix: Matrix, k: Array, slots: int) -> _Completion:
    matrix = detached(matrix)
    rows, columns = bucket_shape(matrix.shape)
    size = min(max(bucket_slots(slots) + _SPARE, _LEAST_SIZE), *matrix.shape)
    wanted = max(min(_SAMPLE_ENTRIES // columns, _SAMPLE_ROWS), bucket(_ROWS_PER_DIRECTION * size))
    wanted = min(wanted, rows, max(_COVARIANCE_ENTRIES // size**2, 3 * size))
    suspects = 0 if wanted >= matrix.shape[0] else (_MAX_PASSES - 1) * _SUSPECTS
    words = draw(
        key, Stream.MISSING, {"rows": (wanted,), "start": (wanted + suspects,)}, {}, matrix.dtype
    )
    drawn = spread_rows(matrix, words["rows"])

    sample = len(drawn) + suspects
    blank = _Completion(
        coefficients=constant((matrix.local_rows, size), 0, matrix.dtype),
        determined=constant(matrix.local_rows, False, bool),
        basis=constant((size, matrix.shape[1]), 0, matrix.dtype),
        evidence=Evidence(blanks(sample), constant(sample, 0, matrix.dtype), YES),
    )
    one_pass = partial(_pass, matrix, drawn, words["start"], k, slots)
    first = _Pass(blank, blanks(suspects), ZERO, YES)
    return repeat(lambda p: p.goes_on & (p.number < _MAX_PASSES), one_pass, first).completion


def _pass(matrix: Matrix, drawn: Array, words: Array, k: Array, slots: int, last: _Pass) -> _Pass:
    """Fit the model to the sample and the suspects, and every row to the model."""
    sample = _join(drawn, last.suspects)
    size = len(last.completion.basis)
    model = agree(fit_model(*matrix.observe(sample), words, size))
    # A row takes time in the square of the directions, and most matrices need no spare ones.
    fit = partial(_fit_matrix, matrix, model)
    rows = unless(model.rank <= slots, partial(fit, size), partial(fit, min(slots, size)))
    return _judge(
        rows, model, sample, last.suspects, last.number, matrix.column_mask, k, matrix.split
    )


@stage()
def _join(drawn: Array, suspects: Array) -> Array:
    return jnp.concatenate([drawn, suspects])


def _fit_matrix(matrix: Matrix, model: Model, directions: int) -> _Rows:
    rows, _ = matrix.sweep(Partial(_fit_rows, _leading(model, directions)))
    return rows._replace(coefficients=_widened(rows.coefficients, len(model.basis)))


@stage("size")
def _leading(model: Model, size: int) -> Model:
    return model._replace(basis=model.basis[:size], variances=model.variances[:size])


@stage("size")
def _widened(coefficients: Array, size: int) -> Array:
    return jnp.pad(coefficients, ((0, 0), (0, size - coefficients.shape[1])))


def _fit_rows(model: Model, block: Array, seen: Array) -> tuple[_Rows, None]:
    unit = nonzero(model.typical)  # the gains are as large as the noise is small
    block, seen = block * (model.gains / unit)[None, :], seen.astype(block.dtype)
    c, variances, misfits, lengths = regress(
        block, seen, model.basis, 1 / model.variances, model.rank
    )
    counts = jnp.sum(seen, axis=1)
    size, misfit = (a / jnp.sqrt(nonzero(counts)) for a in (lengths, misfits))
    return _Rows(
        finite(c), jnp.sum(variances, axis=1), counts.astype(jnp.int32), size, misfit
    ), None


@stage("split")
def _judge(
    rows: _Rows,
    model: Model,
    sample: Array,
    suspects: Array,
    number: Array,
    columns: Any,
    k: Array,
    split: Split,
) -> _Pass:
    """Which rows are determined, and whether any of those call for another pass."""
    dtype, unit = model.gains.dtype, nonzero(model.typical)
    kth = model.variances[jnp.clip(k, 1, jnp.maximum(model.rank, 1)) - 1]
    counts, variance = (split.take(a, sample) for a in (rows.counts, rows.variance))
    best = (count(counts > 0).astype(dtype) * _BEST).astype(jnp.int32)
    usual = jnp.sort(jnp.where(counts > 0, variance, jnp.inf))[best]
    slight = jnp.minimum(_SLIGHT * kth, _RESOLVED / (LEAST_RIDGE * epsilon(model.gains)))
    enough = jnp.minimum(jnp.where(model.exact, model.rank, k), -jnp.sort(-counts)[best])
    determined = rows.counts >= jnp.maximum(enough, 1)
    determined &= rows.variance <= jnp.maximum(_INFLATION * usual, slight)
    # Undeclared NaN must stay in sight, for the search to report.
    determined |= ~jnp.isfinite(rows.size)

    basis = hide_columns(columns, model.basis / (model.gains / unit)[None, :])
    drawn = len(sample) - len(suspects)
    each = jnp.maximum(split.total(count(rows.counts > 0)).astype(dtype) / drawn, 1)
    stands_for = jnp.where(arange(len(sample)) < drawn, each, 1)
    evidence = Evidence(sample, stands_for, model.converged)
    completion = _Completion(rows.coefficients, determined, basis, evidence)
    if not len(suspects):
        return _Pass(completion, suspects, number + 1, NO)

    # A row's misfit, as the singular value that it would add to the sample's residual. It must
    # outweigh the noise, and the k-th direction if there is one.
    least = jnp.where(model.exact, 0, 1).astype(dtype)
    share = finite(rows.misfit / nonzero(jnp.maximum(rows.size, least)))
    height, width = (count(a).astype(dtype) for a in (counts > 0, columns))
    noise = jnp.sqrt(height) + jnp.sqrt(width)
    weakest = jnp.where(model.rank >= k, jnp.sqrt(height * kth), 0)
    limit = jnp.maximum(noise, weakest) / nonzero(model.typical * jnp.sqrt(width))
    limit = jnp.maximum(limit, NEGLIGIBLE * default_tolerance(dtype))
    limit = jnp.where(model.rank > 0, limit, 0)
    found = top_rows(jnp.where(determined & (share > limit), share, 0), _SUSPECTS, split)
    found = jnp.where(jnp.any(found[:, None] == sample[None, :], axis=1), -1, found)
    suspects = jnp.concatenate([found, suspects])[: len(suspects)]
    return _Pass(completion, suspects, number + 1, jnp.any(found >= 0))
