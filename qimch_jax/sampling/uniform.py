"""Uniform samples of the rows that are not masked."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import arange, search_sorted
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import below, stratify


def spread_rows(matrix: Matrix, words: Array) -> Array:
    """A row for each of the random `words`, in order, from equal stretches of the visible rows.

    So no region of a scene is left out. If there are too few, each comes once, and then -1.
    """
    return _spread(matrix.mask, words, matrix.shape[0], matrix.split)


def spread_samples(matrix: Matrix, *words: Array) -> tuple[Array, ...]:
    """`spread_rows` for each of several arrays of one length, at the cost of one in kernels."""
    return _spread_each(matrix.mask, words, matrix.shape[0], matrix.split)


@stage("rows", "split")
def _spread_each(
    mask: Array | None, words: tuple[Array, ...], rows: int, split: Split
) -> tuple[Array, ...]:
    return tuple(jax.vmap(lambda a: _spread(mask, a, rows, split))(jnp.stack(words)))


@stage()
def put_rows(sample: Array, *rows: Array) -> Array:
    """`sample`, with `rows` in place of its first few, except where they are -1."""
    given = jnp.concatenate(rows)[: len(sample)]
    given = jnp.pad(given, (0, len(sample) - len(given)), constant_values=-1)
    return jnp.where(given >= 0, given, sample)


def take_spread(matrix: Matrix, rows: Array) -> Array:
    """`matrix.take` of a result of `spread_rows`, which needs no gather if that is every row."""
    return matrix.take_all() if len(rows) == matrix.shape[0] else matrix.take(rows)


@stage("rows", "split")
def _spread(mask: Array | None, words: Array, rows: int, split: Split) -> Array:
    wanted = len(words)
    if rows <= wanted:
        return arange(rows)
    if mask is None:
        return below(stratify(words), rows)
    sums = jnp.cumsum(mask, dtype=jnp.int32)
    counts = split.gather(sums[-1])
    total = jnp.sum(counts, dtype=jnp.int32)
    places = jnp.where(total > wanted, below(stratify(words), total), arange(wanted))
    earlier = arange(len(counts)) * len(mask) < split.offset(len(mask))
    places -= jnp.sum(jnp.where(earlier, counts, 0), dtype=jnp.int32)
    local = search_sorted(sums, places)
    mine = (places >= 0) & (places < sums[-1])
    numbers = local + split.offset(len(mask))
    return split.total(jnp.where(mine, numbers + 1, 0)) - 1
