"""The error for NaN and inf that nobody declared, which can be raised only outside `jit`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.masks import check_markers
from qimch_jax.linalg.products import argmax, count, inner
from qimch_jax.matrix.base import MAX_ROWS, Matrix
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.sparse import Sparse

_CHECKSUMS = 3  # of a row's bad columns, by which rows are compared


class _Pattern(NamedTuple):
    """Where a matrix is not finite."""

    first: Array  # row; `MAX_ROWS` if there is none
    infinite: Array  # whether any entry is inf
    whole_rows: Array  # whether any row has nothing else
    columns: Array  # the most in any other row
    regular: Array  # whether all other rows have it in the same columns


def raise_nonfinite(
    name: str, matrix: Matrix, remedy: str | None = None, missing: Any = None
) -> None:
    """Raise `ValueError` if an observed entry is NaN or inf. This reads the matrix.

    The default remedy adds to the caller's `missing`.
    """
    pattern = execute(_find_pattern, matrix)
    if int(pattern.first) == MAX_ROWS:
        return
    what = f"NaN or inf (or values too large for {matrix.dtype})" if pattern.infinite else "NaN"
    if not pattern.regular:
        kind = "scattered entries"
    elif not pattern.columns:
        kind = "whole rows"
    else:
        kind = "whole rows and whole columns" if pattern.whole_rows else "whole columns"
    remedy = remedy or _remedy(name, matrix, kind, bool(pattern.infinite), missing)
    raise ValueError(f"{name} holds {what} in {kind}, first in row {pattern.first}; {remedy}.")


def _remedy(name: str, matrix: Matrix, kind: str, infinite: bool, missing: Any) -> str:
    values = [float(value) for value in check_markers(missing)]
    values += [np.nan, np.inf, -np.inf] if infinite else [np.nan]
    texts = dict.fromkeys(repr(v).replace("nan", "np.nan").replace("inf", "np.inf") for v in values)
    declare = "missing=" + (f"({', '.join(texts)})" if len(texts) > 1 else next(iter(texts)))
    rows, columns = matrix.shape
    if isinstance(matrix, Sparse):
        masks = {
            "whole rows": f"np.isfinite({name} @ np.ones({columns}))",
            "whole columns": f"np.isfinite(np.ones((1, {rows})) @ {name})",
        }
        if kind in masks and len(matrix.layout) == 2:
            return f"to leave them out, pass where={masks[kind]}"
        return f"to leave them out, pass {name}.todense() with {declare}"
    mask = f"np.isfinite({name})"
    return f"to leave them out, pass {declare}" + (f", or where={mask}" if matrix.in_memory else "")


def _find_pattern(matrix: Matrix) -> _Pattern:
    # Sums of small integers are exact in any order.
    columns, split = matrix.shape[1], matrix.split
    weights = np.random.default_rng(0).integers(16, size=(1 + _CHECKSUMS, columns))
    weights[0] = 1
    directions = jnp.asarray(weights, matrix.dtype)
    if not isinstance(matrix, Sparse):
        sums, infinite = matrix.map_rows(_describe, directions)
    else:
        sums = matrix.mapped(lambda x: (~jnp.isfinite(x)).astype(x.dtype)).project(directions)
        infinite = matrix.mapped(lambda x: jnp.isinf(x).astype(x.dtype)).row_norms() > 0

    bad = sums[:, 0].astype(jnp.int32)
    whole = bad == (columns if matrix.column_mask is None else count(matrix.column_mask))
    other = ~whole if matrix.mask is None else ~whole & matrix.mask
    highest, lowest = (
        jnp.max(split.gather(jnp.max(jnp.where(other[:, None], a, -jnp.inf), axis=0)), axis=0)
        for a in (sums, -sums)
    )
    first = jnp.where(jnp.any(bad > 0), argmax(bad > 0) + split.offset(len(bad)), MAX_ROWS)
    return _Pattern(
        first=jnp.min(split.gather(first)),
        infinite=split.any(infinite),
        whole_rows=split.any(whole),
        columns=jnp.maximum(highest[0], 0),
        regular=jnp.all(highest <= -lowest),
    )


def _describe(block: Array, directions: Array) -> tuple[Array, Array]:
    bad = (~jnp.isfinite(block)).astype(block.dtype)
    return inner(bad, directions), jnp.any(jnp.isinf(block), axis=1)
