"""Products at full precision, and norms that neither overflow nor underflow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from qimch_jax.linalg.reductions import largest, sums, total

# The default is TF32 on a GPU and bfloat16 on a TPU, both too coarse for a certificate.
PRECISION = lax.Precision.HIGHEST
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For a gather or a scatter whose indices need no kernel to correct them."""
_FUSED_ENTRIES = 2**16
_SMALL_SIDE = 64
_SHORT_ROWS = 4096  # entries, of which a sum in order loses a digit or two
# By bytes. About a thousand rounding units in float32: clear of the errors of a long inner product.
_TOLERANCE = {4: 1e-4, 8: 1e-9}


def dot(a: Array, b: Array) -> Array:
    """`a @ b`. With a vector and a small matrix it is a sum, which XLA can fuse."""
    if a.ndim == 2 and b.ndim == 1 and a.size <= _FUSED_ENTRIES:
        return total(a * b[None, :])
    if a.ndim == 1 and b.ndim == 2 and b.size <= _FUSED_ENTRIES:
        return total(a[:, None] * b, axis=0)
    return jnp.dot(a, b, precision=PRECISION)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    """`jnp.einsum` of two arrays."""
    return jnp.einsum(subscripts, a, b, precision=PRECISION)


def inner(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with each row of `b`."""
    return einsum("im,jm->ij", a, b)


def squares(a: Array) -> Array:
    """Squared lengths along the last axis, for values that are known to be near 1."""
    return total(a * a)


def nonzero(a: Array) -> Array:
    """A divisor: `a`, or 1 where `a` is not positive."""
    return jnp.where(a > 0, a, 1)


def peak(a: Array) -> Array:
    """The largest magnitude along the last axis, kept where its reciprocal is a normal number."""
    limits = jnp.finfo(a.dtype)
    return jnp.clip(largest(jnp.abs(a)), limits.tiny, 1 / limits.tiny)


def norms(a: Array) -> Array:
    """Lengths along the last axis, in any unit. NaN or inf in a row gives NaN or inf."""
    factor, length = _scaled_lengths(a)
    return length / factor


def normalize(a: Array) -> tuple[Array, Array]:
    """Rows of unit length, and their lengths. Zero rows stay zero."""
    factor, length = _scaled_lengths(a)
    return a * factor[..., None] * (1 / nonzero(length))[..., None], length / factor


@jax.custom_jvp
def _scaled_lengths(a: Array) -> tuple[Array, Array]:
    """For each row, a factor that keeps its squares in range, and its length times that.

    Rows that are not long take one pass, with three factors at once, as in Blue's algorithm.
    """
    if not isinstance(a.shape[-1], int) or a.shape[-1] > _SHORT_ROWS:
        factor = 1 / peak(a)
        return factor, jnp.sqrt(squares(a * factor[..., None]))
    large = 2.0 ** (jnp.finfo(a.dtype).maxexp * 5 // 8)
    # The maximum keeps XLA from squaring the factors first.
    tiny, plain, huge = sums(*(jnp.maximum(jnp.abs(a) * f, 0) ** 2 for f in (large, 1, 1 / large)))
    low, high = plain < 1 / large, plain > large
    factor = jnp.where(low, large, jnp.where(high, 1 / large, jnp.ones_like(plain)))
    return factor, jnp.sqrt(jnp.where(low, tiny, jnp.where(high, huge, plain)))


@_scaled_lengths.defjvp
def _slope_of_lengths(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    factor, length = _scaled_lengths(*primals)
    directions = primals[0] * factor[..., None] * (1 / nonzero(length))[..., None]
    slope = jnp.sum(directions * tangents[0], axis=-1) * factor
    return (factor, length), (jnp.zeros_like(factor), slope)


def median(values: Array) -> Array:
    """The median of the positive entries of a non-negative vector; 0 if there are none."""
    return -jnp.sort(-values)[count(values > 0) // 2]


def finite(a: Array) -> Array:
    """`a` with zero for NaN and inf, on which LAPACK can hang."""
    return jnp.where(jnp.isfinite(a), a, 0)


def scramble(words: Array, copies: int) -> Array:
    """(count, copies) words from random `words`, by hashing, which costs far less than drawing."""
    multipliers = np.random.RandomState(0).randint(2**31, size=copies, dtype=np.uint32) * 2 + 1
    return words[:, None] * multipliers[None, :]


def argmax(a: Array, axis: int = -1) -> Array:
    """`jnp.argmax`, as int32 whether or not 64-bit types are on."""
    return lax.argmax(a, axis % a.ndim, jnp.int32)


def count(mask: Array) -> Array:
    """How many are true along the last axis, as int32."""
    return total(jnp.asarray(mask, jnp.int32))


def arange(size: int) -> Array:
    """0, 1, ..., size - 1 as int32."""
    return lax.iota(jnp.int32, size)


def eye(size: int, dtype: DTypeLike) -> Any:
    """The identity. Unless it is large it is a constant, where `jnp.eye` would be a kernel."""
    return (np if size <= _SMALL_SIDE else jnp).eye(size, dtype=dtype)


def epsilon(a: Array) -> float:
    """The rounding unit of `a`'s type."""
    return float(jnp.finfo(a.dtype).eps)


def default_tolerance(dtype: np.dtype) -> float:
    """The distance from a cone, as a share of a row's length, that counts as none."""
    return _TOLERANCE[dtype.itemsize]
