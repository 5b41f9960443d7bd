"""The error for NaN and inf that nobody declared, which can be raised only outside `jit`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.checks import check_markers, show_markers
from qimch_jax.linalg.products import argmax
from qimch_jax.matrix.base import MAX_ROWS
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix


def raise_nonfinite(
    name: str, matrix: Matrix, remedy: str | None = None, missing: Any = None
) -> None:
    """Raise `ValueError` if an observed entry is NaN or inf. This reads the matrix.

    The default remedy adds to the caller's `missing`.
    """
    first, infinite = map(int, execute(_find_first, matrix))
    if first == MAX_ROWS:
        return
    what = f"NaN or inf (or values too large for {matrix.dtype})" if infinite else "NaN"
    declare = show_markers((*check_markers(missing), np.nan, *(np.inf, -np.inf) * infinite))
    declare = f"{name}.todense() with {declare}" if matrix.is_sparse else declare
    remedy = remedy or f"mask its rows or columns with where=, or pass {declare}"
    raise ValueError(f"{name} holds {what}, first in row {first}; {remedy}.")


def _find_first(matrix: Matrix) -> tuple[Array, Array]:
    """The first row that is not finite, or `MAX_ROWS`; and whether any entry is inf."""
    if matrix.is_sparse:
        rows, tests = matrix.storage.rows, _in_rows(matrix.storage.values[:, None])
        nans, infs = (jnp.zeros(matrix.local_rows, bool).at[rows].max(a) for a in tests)
    else:
        nans, infs = matrix.map_rows(_in_rows)
    bad, split = nans | infs, matrix.split
    first = jnp.where(jnp.any(bad), argmax(bad) + split.offset(len(bad)), MAX_ROWS)
    return jnp.min(split.gather(first)), split.any(infs)


def _in_rows(block: Array) -> tuple[Array, Array]:
    return jnp.isnan(block).any(axis=1), jnp.isinf(block).any(axis=1)
