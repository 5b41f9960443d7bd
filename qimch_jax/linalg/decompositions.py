"""Decompositions of small matrices, in a form that is safe under a caller's `vmap`.

jaxlib spreads a batched LAPACK call over its thread pool and blocks until the parts are done. When
as many calls do so as there are threads, none is left to do them. Two cores need only two
independent calls in one program. So on a CPU, a batch that jaxlib would spread is factored a few
matrices at a time. Only `invert` is meant to be differentiated.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import PRECISION, dot, epsilon, finite, nonzero
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import scan
from qimch_jax.runtime.loops import when

_LEAST_SPREAD = 200_000  # operations; jaxlib does a smaller batch on the calling thread
_DIRECT, _ITERATIVE = 2, 32  # costs of a QR or a triangle, and of an SVD or eigenvalues


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD: left vectors as columns, values in falling order, right vectors as rows."""
    rows, columns = matrix.shape[-2:]
    if not tuning().square_svd:
        return _unbatched(partial(jnp.linalg.svd, full_matrices=False), matrix)
    if rows == columns:
        return _square_svd(matrix)
    if rows < columns:
        right, values, left = svd(matrix.mT)
        return left.mT, values, right.mT
    frame, triangle = qr(matrix)
    left, values, right = svd(triangle)
    return jnp.matmul(frame, left, precision=PRECISION), values, right


def _square_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """CUDA's Jacobi method gives NaN if it does not converge, as it may with a rank that is short.

    Noise of one rounding unit then completes the rank. CUDA's other algorithm would be the plain
    remedy, but a program that names it cannot be exported for a TPU.
    """

    def again(_: tuple[Array, ...]) -> tuple[Array, ...]:
        size, sound = matrix.shape[-1], finite(matrix)
        noise = jnp.sin(jnp.arange(size**2, dtype=matrix.dtype) ** 2).reshape(size, size)
        noise = jnp.broadcast_to(noise * epsilon(matrix) * size**-0.5, matrix.shape)
        unit = jnp.max(jnp.abs(sound), axis=(-2, -1), keepdims=True)
        return tuple(_unbatched(jnp.linalg.svd, sound + unit * noise))

    first = tuple(_unbatched(jnp.linalg.svd, matrix))
    return when(jnp.any(jnp.isnan(first[1])), again, first)


def singular_values(matrix: Array) -> Array:
    """In falling order. `svdvals` would set aside memory for a square factor of the longer side."""
    if tuning().square_svd:
        return svd(matrix)[1]
    return _unbatched(partial(jnp.linalg.svd, full_matrices=False, compute_uv=False), matrix)


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factors."""
    return _unbatched(jnp.linalg.qr, matrix, cost=_DIRECT)


def qr_triangle(matrix: Array) -> Array:
    """The second of them alone."""
    packed = _unbatched(partial(jnp.linalg.qr, mode="raw"), matrix, cost=_DIRECT)[0]
    return jnp.triu(packed.mT[..., : min(matrix.shape[-2:]), :])


def qr_reflectors(matrix: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The second factor, and the product of the first with a vector. That saves half the work.

    LAPACK's own product with reflectors, `ormqr`, cannot be exported.
    """
    packed, factors = _unbatched(partial(jnp.linalg.qr, mode="raw"), matrix, cost=_DIRECT)
    size = min(matrix.shape)
    normals = jnp.triu(packed[:size], 1) + jnp.eye(size, len(matrix), dtype=matrix.dtype)

    def reflect(vector: Array, reflector: tuple[Array, Array]) -> tuple[Array, None]:
        normal, factor = reflector
        return vector - factor * dot(normal, vector) * normal, None

    def times(vector: Array) -> Array:
        padded = jnp.pad(vector, (0, len(matrix) - size))
        return scan(reflect, padded, (normals, factors), reverse=True)[0]

    return jnp.triu(packed.T[:size]), times


def solve_triangle(triangle: Array, right: Array) -> Array:
    """x with `triangle` @ x = `right`. Nothing below the diagonal is read."""
    solve = partial(lax.linalg.triangular_solve, left_side=True)
    return _unbatched(solve, triangle, right, cost=_DIRECT)


def inverse_root(matrix: Array) -> Array:
    """The inverse L⁻¹ of the Cholesky factor of a positive definite `matrix` = L Lᵀ."""
    lower = _unbatched(partial(jnp.linalg.cholesky, symmetrize_input=False), matrix, cost=_DIRECT)
    return solve_triangle(lower.T, jnp.eye(len(matrix), dtype=matrix.dtype)).T


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in rising order, and eigenvectors as columns, from the lower triangle."""
    return _unbatched(partial(jnp.linalg.eigh, symmetrize_input=False), matrix)


def pinv(matrix: Array) -> Array:
    """The pseudo-inverse, with JAX's default cut-off for the shape of `matrix`."""
    left, values, right = svd(matrix)
    kept = values > 10 * max(matrix.shape) * epsilon(matrix) * values[0]
    return dot(right.T * jnp.where(kept, 1 / nonzero(values), 0)[None, :], left.T)


@jax.custom_jvp
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and the logarithm of the determinant's size. Neither need be finite."""
    frame, triangle = qr(finite(matrix))
    return solve_triangle(triangle, frame.T), jnp.sum(jnp.log(jnp.abs(jnp.diagonal(triangle))))


@invert.defjvp
def _slope_of_inverse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverse, volume = invert(*primals)
    change = dot(inverse, tangents[0])
    return (inverse, volume), (-dot(change, inverse), jnp.trace(change))


def _unbatched(decompose: Callable[..., Any], *matrices: Array, cost: int = _ITERATIVE) -> Any:
    """`decompose(*matrices)`, which takes at most `cost` operations for each term of a product."""
    call = jax.custom_batching.custom_vmap(lambda *matrices: decompose(*matrices))

    @call.def_vmap
    def over_batch(size: int, batched: Any, *matrices: Array) -> tuple[Any, Any]:
        stacks = [
            a if has_axis else jnp.broadcast_to(a, (size, *a.shape))
            for a, has_axis in zip(matrices, batched, strict=True)
        ]
        again = partial(_unbatched, decompose, cost=cost)
        work = cost * stacks[0].size * min(stacks[0].shape[-2:])
        at_once = isinstance(work, int) and (size == 1 or work < _LEAST_SPREAD)
        if at_once:
            results = again(*stacks)
        else:  # under jit, the device is known only when the program is lowered
            fits = (_LEAST_SPREAD - 1) * size // work if isinstance(work, int) else 1
            group = math.gcd(size, 2 ** (fits.bit_length() - 1)) if fits > 1 else None
            in_turn = partial(lax.map, lambda a: again(*a), batch_size=group)
            results = lax.platform_dependent(stacks, cpu=in_turn, default=lambda a: again(*a))
        return results, jax.tree.map(lambda _: True, results)

    return call(*matrices)
