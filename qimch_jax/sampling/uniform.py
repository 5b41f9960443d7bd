"""Uniform samples of the rows that are not masked."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.linalg.products import arange
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.split import Split
from qimch_jax.sampling.draws import below
from qimch_jax.sampling.prefix import build_sampler


def spread_rows(matrix: Matrix, words: Array) -> Array:
    """A row for each column of `words`, or each row once if there are no more than that."""
    return _spread(matrix.mask, words, matrix.shape[0], matrix.split)


@jax.jit(static_argnames=("rows", "split"))
def _spread(mask: Array | None, words: Array, rows: int, split: Split) -> Array:
    wanted = words.shape[1]
    if rows <= wanted:
        return arange(rows)
    if mask is not None:
        return build_sampler(mask.astype(jnp.float32), split).sample(words)
    # One row from each of equal stretches: no repeats, and no region of a scene left out.
    edges = (np.arange(wanted + 1, dtype=np.int64) * rows // wanted).astype(np.int32)
    return below(words[0], jnp.asarray(np.diff(edges))) + edges[:-1]
