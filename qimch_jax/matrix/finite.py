"""The error for NaN and inf, which can be raised only outside `jit`."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.checks import MAX_ROWS
from qimch_jax.matrix.execute import execute


def raise_nonfinite(name: str, matrix: Matrix, remedy: str | None = None) -> None:
    """Raise `ValueError` if a row that is not masked holds NaN or inf. This reads the matrix."""
    row = int(execute(_first_nonfinite, matrix))
    if row < MAX_ROWS:
        remedy = remedy or f"mask such rows with where=np.isfinite({name}).all(axis=-1)"
        raise ValueError(
            f"{name} holds NaN or inf (or values too large for {matrix.dtype}), first in row "
            f"{row}; {remedy}."
        )


def _first_nonfinite(matrix: Matrix) -> Array:
    bad = ~jnp.isfinite(matrix.row_norms())
    first = jnp.argmax(bad).astype(jnp.int32) + matrix.split.offset(len(bad))
    return jnp.min(matrix.split.gather(jnp.where(jnp.any(bad), first, MAX_ROWS)))
