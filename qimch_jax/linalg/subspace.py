"""Orthonormal bases of a few long rows."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import eigh, inverse_root, qr, qr_triangle, svd
from qimch_jax.linalg.products import (
    arange,
    default_tolerance,
    dot,
    einsum,
    epsilon,
    inner,
    nonzero,
    normalize,
)
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop, while_loop
from qimch_jax.runtime.loops import ZERO

_CHOLESKY_STEPS = 3  # two lengthen the weakest directions, and the last leaves them orthogonal
_UNROLLED = 2  # blocks, up to which a loop over them takes longer to compile than they do


def orthonormalize(rows: Array, rounds: int = 1) -> Array:
    """Orthonormal rows with the span of `rows`, and then as many zero rows as those have.

    It needs only matrix products along the long axis, which is several times faster than a QR
    factorisation. Each round divides the condition number by up to 1 / sqrt(8 eps). The rows
    are left along the Gram matrix's axes: turning them back would spread the magnified rounding of
    the weakest over all.
    """

    def step(_: Array, rows: Array) -> Array:
        gram = inner(rows, rows)
        length = jnp.diagonal(gram)
        scale = lax.rsqrt(nonzero(length))
        gram = gram * scale[:, None] * scale[None, :] - jnp.diag((length == 0).astype(rows.dtype))
        values, vectors = eigh(-gram)  # the largest first, and the zero rows last
        gain = lax.rsqrt(jnp.maximum(-values, 8 * epsilon(rows) * jnp.abs(values[0])))
        return dot(vectors.T * jnp.where(values < 0.5, gain, 0)[:, None] * scale[None, :], rows)

    return fori_loop(0, rounds, step, rows)


def frame_of(rays: Array) -> Array:
    """Orthonormal rows whose span holds `rays`, which have unit length or are zero."""
    return qr(rays.T)[0].T


def span_of_rays(rays: Array) -> Array:
    """Orthonormal rows with just the span of `rays`, and then zero rows."""
    frame = frame_of(rays)
    _, values, directions = svd(inner(rays, frame))
    return jnp.where(values[:, None] > default_tolerance(rays.dtype), dot(directions, frame), 0)


def frame_of_long(rays: Array) -> Array:
    """`frame_of`, by products alone if the rows are long. Past their rank, its rows may be short.

    In either case the first j rows of the result span the first j `rays`.
    """
    if len(rays) >= rays.shape[1]:
        return frame_of(rays)
    if rays.size > tuning().lapack_entries:
        return _cholesky_frame(rays)
    if rays.shape[1] <= tuning().batched_qr_rows:
        return frame_of(rays)
    either = jax.custom_batching.custom_vmap(frame_of)
    either.def_vmap(lambda _, __, batch: (jax.vmap(_cholesky_frame)(batch), True))
    return either(rays)


def _cholesky_frame(rays: Array) -> Array:
    """Shifted Cholesky QR (Fukaya and others). A step lengthens a weak direction by shift^-½."""

    least, identity = 4 * len(rays) * epsilon(rays), jnp.eye(len(rays), dtype=rays.dtype)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Long sums of like terms can round by more than the shift, which is then raised."""
        rows, shift, done = state
        root = inverse_root(inner(rows, rows) + shift * identity)
        fails = jnp.any(jnp.isnan(root)) & (shift < 1)
        rows = dot(jnp.where(fails, identity, root), rows)
        return rows, jnp.where(fails, 16 * shift, least), jnp.where(fails, done, done + 1)

    start = normalize(rays)[0], jnp.asarray(least, rays.dtype), ZERO
    return while_loop(lambda state: state[2] < _CHOLESKY_STEPS, step, start)[0]


def tall_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of a tall matrix, from the QR factors of blocks of its rows."""
    rows, columns = matrix.shape
    blocks = -(-rows // max(tuning().lapack_entries // columns, 4 * columns))
    if blocks == 1:
        return svd(matrix)
    padded = jnp.pad(matrix, ((0, -rows % blocks), (0, 0)))
    first, triangles = lax.map(qr, padded.reshape(blocks, -1, columns))
    second, values, right = svd(triangles.reshape(-1, columns))
    left = einsum("brc,bcd->brd", first, second.reshape(blocks, columns, columns))
    return left.reshape(-1, columns)[:rows], values, right


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """The singular values and right vectors of a tall matrix, at a third of the cost of all."""
    rows, columns = matrix.shape
    blocks = -(-rows // max(tuning().lapack_entries // columns, 4 * columns))
    padded = jnp.pad(matrix, ((0, -rows % blocks), (0, 0))).reshape(blocks, -1, columns)
    if blocks <= _UNROLLED:
        return svd(jnp.vstack([qr_triangle(block) for block in padded]))[1:]
    return svd(lax.map(qr_triangle, padded).reshape(-1, columns))[1:]


def gram_schmidt(rows: Array, count: int) -> tuple[Array, Array]:
    """The first `count` rows made orthonormal and the rest freed of them, and the map to all."""
    order = arange(len(rows))

    def step(j: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        products = einsum("km,m->k", both[0], both[0][j])
        gain = lax.rsqrt(nonzero(products[j]))
        keeps = jnp.where(order == j, gain, 1)[:, None]
        loses = jnp.where(order > j, products * gain * gain, 0)[:, None]
        return jax.tree.map(lambda a: keeps * a - loses * a[j][None, :], both)

    return fori_loop(0, count, step, (rows, jnp.eye(len(rows), dtype=rows.dtype)))


def solve_gram(rows: Array, right: Array) -> Array:
    """x with (rows @ rows.T) @ x = right, without the Gram matrix, which would lose digits."""
    root = gram_schmidt(rows, len(rows))[1]
    return dot(dot(root, right), root)


def reject(rows: Array, basis: Array) -> Array:
    """What is left of `rows` off the span of the orthonormal rows of `basis`."""
    return rows - dot(inner(rows, basis), basis)
