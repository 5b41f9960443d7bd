"""What all kinds of storage share: types, masks and slices of rows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.products import arange
from qimch_jax.runtime.backend import has_float64
from qimch_jax.runtime.records import record, static

MAX_ROWS = 2**31 - 2**16  # row numbers are int32, and blocks of rows may overhang the last

SHARES = 4, 2, 1
"""Of `Runs`, the first quarter may be used, the first half, or all."""


@record
class Runs:
    """Runs of adjacent columns, which cost far less to read than scattered ones."""

    starts: Array
    used: Array  # how many of them; directions are zero on the rest, which need not be read
    width: int = static()

    @property
    def columns(self) -> Array:
        return (self.starts[:, None] + arange(self.width)[None, :]).ravel()


def working_dtype(dtype: Any) -> np.dtype:
    """float64 for float64 input where JAX and the device allow it, and otherwise float32."""
    wide = has_float64() and jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize >= 8
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def height(array: Any) -> int:
    """The number of rows of a matrix or a cube."""
    return math.prod(array.shape[:-1])


def part(per_row: Any, start: Array | int, size: int) -> Any:
    """A block's rows of each array in a pytree."""
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), per_row)


def both(one: Any, other: Any) -> Any:
    """The mask that shows what both show. None shows everything."""
    return other if one is None else one if other is None else one & other


def hide(mask: Any, results: Any) -> Any:
    """Zero the rows of `results` where `mask` is false."""

    def hidden(a: Array) -> Array:
        return jnp.where(lax.expand_dims(mask, range(1, a.ndim)), a, np.zeros((), a.dtype))

    return results if mask is None else jax.tree.map(hidden, results)


def hide_columns(mask: Array | None, rows: Array) -> Array:
    """Zero the columns of `rows` where `mask` is false."""
    return rows if mask is None else jnp.where(mask[None, :], rows, np.zeros((), rows.dtype))
