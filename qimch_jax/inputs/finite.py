"""The error for NaN and inf that nobody declared, which can be raised only outside `jit`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.checks import check_markers, show_markers
from qimch_jax.inputs.masks import count_entries
from qimch_jax.linalg.products import argmax, count
from qimch_jax.matrix.base import MAX_ROWS, hide
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix


def raise_nonfinite(
    name: str, matrix: Matrix, remedy: str | None = None, missing: Any = None
) -> None:
    """Raise `ValueError` if an observed entry is NaN or inf. This reads the matrix.

    The default remedy adds to the caller's `missing`.
    """
    first, rows, columns, scattered, infinite = map(int, execute(_find_pattern, matrix))
    if first == MAX_ROWS:
        return
    what = f"NaN or inf (or values too large for {matrix.dtype})" if infinite else "NaN"
    kind = " and ".join(["whole rows"] * (rows > 0) + ["whole columns"] * (columns > 0))
    kind = "scattered entries" if scattered else kind
    declare = show_markers((*check_markers(missing), np.nan, *(np.inf, -np.inf) * infinite))
    if matrix.is_sparse:  # which can only be masked, and by rows or columns
        masks = {
            "whole rows": f"where=np.isfinite({name} @ np.ones({matrix.shape[1]}))",
            "whole columns": f"where=np.isfinite(np.ones((1, {matrix.shape[0]})) @ {name})",
        }
        declare = masks.get(kind, f"{name}.todense() with {declare}")
    remedy = remedy or f"where= can mask them, or pass {declare}"
    raise ValueError(f"{name} holds {what} in {kind}, first in row {first}; {remedy}.")


def _find_pattern(matrix: Matrix) -> tuple[Array, ...]:
    """The first row that is not finite, or `MAX_ROWS`, and how that kind of entry is spread.

    That is the number of rows with nothing else, the number of columns that hold one in other rows,
    whether some of those rows are finite there, and whether any is inf.
    """
    split, shown = matrix.split, matrix.column_mask
    counts = count_entries(matrix, lambda x: ~jnp.isfinite(x))
    in_row, in_column = (a.astype(jnp.int32) for a in counts)
    whole = in_row == (matrix.shape[1] if shown is None else count(shown))
    rows = split.total(count(whole))
    columns = count(in_column > rows)
    first = jnp.where(jnp.any(in_row > 0), argmax(in_row > 0) + split.offset(len(whole)), MAX_ROWS)
    scattered = split.any(hide(matrix.mask, ~whole & (in_row != columns)))
    infinite = jnp.any(count_entries(matrix, jnp.isinf)[1] > 0)
    return jnp.min(split.gather(first)), rows, columns, scattered, infinite
