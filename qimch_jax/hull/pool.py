"""The rows that the sampled method reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.methods import Sampled
from qimch_jax.linalg.products import arange, nonzero
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, below, draw
from qimch_jax.sampling.index import Index, matrix_of
from qimch_jax.sampling.prefix import WORDS, Sampler, build_sampler
from qimch_jax.sampling.uniform import spread_rows

# Either half misses an anchor that holds 1% of its mass once in five million times.
_ROWS, _ROWS_PER_ANCHOR = 3072, 128


class Pool(NamedTuple):
    matrix: Matrix
    rows: Array | None  # their numbers in the whole; None if they are the whole
    importance: Array | None  # how many rows of the whole each stands for
    nonfinite: Array  # whether the index knows of NaN or inf


def draw_pool(key: Array, source: Matrix | Index, k: int, method: Sampled) -> Pool:
    """Draw half of the rows in proportion to squared length, and half uniformly.

    The first half finds a lone row that holds mass; the second finds faint rows that are common.
    """
    matrix = matrix_of(source)
    rows = matrix.shape[0]
    half = -(-max(method.num_rows or max(_ROWS, _ROWS_PER_ANCHOR * k), k) // 2)
    nonfinite = (
        source.split.any(source.nonfinite) if isinstance(source, Index) else jnp.asarray(False)
    )
    if matrix.is_sparse and matrix.storage.values.size <= min(rows, 2 * half) * matrix.shape[1]:
        return Pool(matrix, None, None, nonfinite)  # all of it is smaller than dense rows would be
    if rows <= 2 * half:
        return Pool(matrix.subset(arange(rows)), arange(rows), None, nonfinite)

    words = draw(key, Stream.POOL, {"rows": (WORDS, 2 * half)}, {}, matrix.dtype)["rows"]
    if isinstance(source, Index):
        sampler = source.sampler
    elif matrix.in_memory:
        sampler = build_sampler(matrix.row_norms(), matrix.split)
        nonfinite = matrix.split.any(~jnp.isfinite(sampler.lengths))
    else:  # the norms would take a read of the whole file
        drawn = spread_rows(matrix, words[0])
        return Pool(matrix.subset(drawn), drawn, None, nonfinite)

    drawn, importance = _draw_halves(sampler, words, rows)
    return Pool(matrix.subset(drawn), drawn, importance, nonfinite)


@stage("rows", heavy=True)
def _draw_halves(sampler: Sampler, words: Array, rows: int) -> tuple[Array, Array]:
    half = words.shape[1] // 2
    drawn = jnp.concatenate([sampler.sample(words[:, :half]), below(words[0, half:], rows)])
    return drawn, 1 / nonzero(half * (sampler.probability(drawn) + 1 / rows))
