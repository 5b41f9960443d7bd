"""Decompositions of small matrices, in a form that is safe under a caller's `vmap`.

jaxlib spreads a batched LAPACK call over its thread pool and blocks until the parts are done. When
several CPU devices do so at once, no thread is left to do them. So with several CPU devices a batch
is factored one matrix at a time. None of these is meant to be differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.backend import tuning
from qimch_jax.linalg.products import PRECISION, epsilon


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD: left vectors as columns, values in falling order, right vectors as rows."""
    rows, columns = matrix.shape[-2:]
    if rows == columns or not tuning().square_svd:
        return _unbatched(partial(jnp.linalg.svd, full_matrices=False), matrix)
    if rows < columns:
        right, values, left = svd(matrix.mT)
        return left.mT, values, right.mT
    frame, triangle = qr(matrix)
    left, values, right = svd(triangle)
    return jnp.matmul(frame, left, precision=PRECISION), values, right


def singular_values(matrix: Array) -> Array:
    """In falling order. `svdvals` would set aside memory for a square factor of the longer side."""
    rows, columns = matrix.shape[-2:]
    if rows != columns and tuning().square_svd:
        matrix = qr_triangle(matrix if rows > columns else matrix.mT)
    return _unbatched(partial(jnp.linalg.svd, full_matrices=False, compute_uv=False), matrix)


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factors."""
    return _unbatched(jnp.linalg.qr, matrix)


def qr_triangle(matrix: Array) -> Array:
    """The second of them alone."""
    return _unbatched(partial(jnp.linalg.qr, mode="r"), matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in rising order, and eigenvectors as columns, from the lower triangle."""
    return _unbatched(partial(jnp.linalg.eigh, symmetrize_input=False), matrix)


def pinv(matrix: Array) -> Array:
    """The pseudo-inverse, with JAX's default cut-off for the shape of `matrix`."""
    rows, columns = matrix.shape[-2:]
    cut = 10 * max(rows, columns) * epsilon(matrix)
    invert = partial(_unbatched, partial(jnp.linalg.pinv, rtol=cut))
    if rows == columns or not tuning().square_svd:
        return invert(matrix)
    frame, triangle = qr(matrix if rows > columns else matrix.mT)
    inverse = jnp.matmul(invert(triangle), frame.mT, precision=PRECISION)
    return inverse if rows > columns else inverse.mT


def _unbatched(decompose: Callable[[Array], Any], matrix: Array) -> Any:
    if jax.default_backend() != "cpu" or jax.local_device_count() == 1:
        return decompose(matrix)
    return jax.custom_batching.sequential_vmap(lambda a: decompose(a))(matrix)
