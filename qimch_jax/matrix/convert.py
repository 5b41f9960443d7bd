"""From what callers hold to a `Matrix`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.checks import check_layout
from qimch_jax.matrix.dense import Dense


def as_matrix(name: str, data: Any) -> Matrix:
    """Wrap `data`, which errors call `name`."""
    if not isinstance(data, Array):
        data = np.asarray(data)
    check_layout(name, data.shape, data.dtype)
    return Dense(jnp.asarray(data))


def as_small_array(name: str, data: Any) -> Array:
    """`data` as a dense JAX array."""
    return data if isinstance(data, Array) else jnp.asarray(np.asarray(data))
