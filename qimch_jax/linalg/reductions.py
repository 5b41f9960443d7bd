"""Sums and maxima that compile to one kernel each.

On a CPU, XLA stores the terms of a plain reduction before it reduces them, in up to three kernels.
A reduction with several results is one loop, into which the terms are fused. That loop adds in
order, on one core, so it suits short axes and small arrays.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA fuses a plain reduction of so few terms too, unless the array is large, as `vmap` may make it.
_FEW_TERMS, _FEW_ENTRIES = 32, 512
_MOST_TERMS = 1024  # of a sum of floats, whose rounding grows with their number
_LIBRARY_ENTRIES = 4096  # from which XLA hands floats to a library, which needs no compiling
_MOST_ENTRIES = 2**17  # beyond, the run costs more than the compilation


def sums(*arrays: Array, axis: int = -1) -> tuple[Array, ...]:
    """The sum of each of several arrays of one shape. It is not meant to be differentiated."""
    if len(arrays) == 1:
        return (_paired(arrays[0], jnp.sum, axis % arrays[0].ndim),)
    zeros = tuple(np.zeros((), a.dtype) for a in arrays)
    return lax.reduce(arrays, zeros, _add, (axis % arrays[0].ndim,))


def best(scores: Array, axis: int = -1) -> tuple[Array, Array]:
    """The highest of `scores`, which are floats, and the first place where it stands."""
    axis %= scores.ndim
    places = lax.broadcasted_iota(jnp.int32, scores.shape, axis)
    lowest = np.array(-np.inf, scores.dtype), np.int32(0)
    return lax.reduce((scores, places), lowest, _higher, (axis,))


def _higher(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, Array]:
    first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
    return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])


def total(a: Array, axis: int = -1) -> Array:
    """`jnp.sum` along one axis, in the type of `a`."""
    exact = not jnp.issubdtype(a.dtype, jnp.floating)
    if not _is_small(a, axis) or not (exact or a.shape[axis] <= _MOST_TERMS):
        return jnp.sum(a, axis, a.dtype)
    return _paired(a, jnp.sum, axis % a.ndim)


def largest(a: Array, axis: int = -1) -> Array:
    """`jnp.max` along one axis, of floats that are not negative or of booleans."""
    return _paired(a, jnp.max, axis % a.ndim) if _is_small(a, axis) else jnp.max(a, axis)


def _is_small(a: Array, axis: int) -> bool:
    if not isinstance(a.size, int):  # a symbolic size
        return False
    if a.shape[axis] <= _FEW_TERMS:
        return a.size > _FEW_ENTRIES and axis % a.ndim == a.ndim - 1
    return a.size < (_LIBRARY_ENTRIES if jnp.issubdtype(a.dtype, jnp.floating) else _MOST_ENTRIES)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _paired(a: Array, plain: Callable[..., Array], axis: int) -> Array:
    """`plain(a, axis)`, beside a reduction of zeros, which XLA would drop if it were not used."""
    combine, zero = _add if plain is jnp.sum else _max, np.zeros((), a.dtype)
    result, nothing = lax.reduce((a, jnp.zeros_like(a)), (zero, zero), combine, (axis,))
    return combine((result,), (nothing,))[0]


@_paired.defjvp
def _paired_slope(
    plain: Callable[..., Array], axis: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return jax.jvp(lambda a: plain(a, axis).astype(a.dtype), primals, tangents)


def _add(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, a, b))


def _max(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.bitwise_or if a[0].dtype == bool else lax.max, a, b))
