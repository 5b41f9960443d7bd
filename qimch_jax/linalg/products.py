"""Products at full precision, and norms that neither overflow nor underflow."""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.buckets import LANES

# The default is TF32 on a GPU and bfloat16 on a TPU, both too coarse for a certificate.
PRECISION = lax.Precision.HIGHEST
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For a gather or a scatter whose indices need no kernel to correct them."""
# By bytes. About a thousand rounding units in float32: clear of the errors of a long inner product.
_TOLERANCE = {4: 1e-4, 8: 1e-9}


def dot(a: Array, b: Array) -> Array:
    """`a @ b`."""
    return jnp.dot(a, b, precision=PRECISION)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    """`jnp.einsum` of two arrays."""
    return jnp.einsum(subscripts, a, b, precision=PRECISION)


def inner(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with each row of `b`."""
    return einsum("im,jm->ij", a, b)


def squares(a: Array) -> Array:
    """Squared lengths along the last axis, for values that are known to be near 1."""
    return jnp.sum(a * a, axis=-1)


def row_sums(*terms: Array) -> tuple[Array, ...]:
    """The row sums of several arrays of one shape, in loops that store none of them.

    XLA's CPU code for such a loop is vectorised only if it is short, so each takes a few columns.
    """
    zeros, add = tuple(np.zeros((), a.dtype) for a in terms), partial(jax.tree.map, jnp.add)
    parts = (tuple(a[:, i : i + LANES] for a in terms) for i in range(0, terms[0].shape[1], LANES))
    return reduce(add, (lax.reduce(part, zeros, add, [1]) for part in parts))


def nonzero(a: Array) -> Array:
    """A divisor: `a`, or 1 where `a` is not positive or is too small to have a reciprocal."""
    least = jnp.finfo(a.dtype).tiny if jnp.issubdtype(a.dtype, jnp.floating) else 1
    return jnp.where(a >= least, a, 1)


def peak(a: Array) -> Array:
    """The largest magnitude along the last axis, kept where its reciprocal is a normal number."""
    limits = jnp.finfo(a.dtype)
    return jnp.clip(jnp.max(jnp.abs(a), axis=-1), limits.tiny, 1 / limits.tiny)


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
    """For each row, a factor that keeps its squares in range, and its length times that."""
    factor = 1 / peak(a)
    return factor, jnp.sqrt(squares(a * factor[..., None]))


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
    return jnp.sum(mask, axis=-1, dtype=jnp.int32)


def search_sorted(sums: Array, values: Array, side: str = "right") -> Array:
    """`jnp.searchsorted`, as int32."""
    method = "scan_unrolled" if len(sums) <= tuning().unrolled_search else "scan"
    return jnp.searchsorted(sums, values, side, method=method).astype(jnp.int32)


def arange(size: int) -> Array:
    """0, 1, ..., size - 1 as int32."""
    return lax.iota(jnp.int32, size)


def epsilon(a: Array) -> float:
    """The rounding unit of `a`'s type."""
    return float(jnp.finfo(a.dtype).eps)


def default_tolerance(dtype: np.dtype) -> float:
    """The distance from a cone, as a share of a row's length, that counts as none."""
    return _TOLERANCE[dtype.itemsize]
