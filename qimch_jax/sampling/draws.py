"""Random numbers, drawn apart from the deterministic code that uses them.

Each call to `jax.random` adds about 0.2 s of compile time on a CPU, so a stage draws all that
it needs in one.
"""

import enum
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.staging import stage

Shapes = Mapping[str, tuple[int, ...]]


@enum.unique
class Stream(enum.Enum):
    """The parts of a call that share its key. Each folds its own number into that key."""

    SEARCH = 0
    LIBRARY = 1
    POOL = 2
    SAME_MATRIX = -1
    AVERAGING = -2
    CHOICE_OF_K = -3
    CONVEX = -4
    PUBLISHED = -5
    MISSING = -6
    SCREEN = -7
    COMPLETION = -8
    LIBRARY_CHECK = -9
    PRESENCE = -10


def draw(
    key: Array, stream: Stream, words: Shapes, normals: Shapes, dtype: Any
) -> dict[str, Array]:
    """Independent arrays of the named shapes: uniform uint32 `words`, and standard `normals`."""
    number: Any = np.int32(stream.value)
    return _draw(key, number, tuple(words.items()), tuple(normals.items()), dtype)


@stage("words", "normals", "dtype")
def _draw(key: Array, number: Array, words: Any, normals: Any, dtype: Any) -> dict[str, Array]:
    cut = sum(math.prod(shape) for _, shape in words)
    total = cut + -(-sum(math.prod(shape) for _, shape in normals) // 2)
    bits = jax.random.bits(jax.random.fold_in(key, number), (total,), jnp.uint32)
    halves = lax.bitcast_convert_type(bits[cut:], jnp.int16).ravel()  # the generator is slow
    gaussian = math.sqrt(2) * lax.erf_inv((halves.astype(jnp.float32) + 0.5) / 2**15)
    return _cut_up(bits, words) | _cut_up(gaussian.astype(dtype), normals)


def uniform(words: Array, dtype: Any = jnp.float32) -> Array:
    """Numbers strictly between 0 and 1, from uniform words."""
    return ((words >> 9).astype(dtype) + 0.5) * 2.0**-23


def stratify(words: Array) -> Array:
    """From independent words, one from each of equal stretches of their range, in order.

    Draws made with these vary less: an item that is due twice or more is never missed.
    """
    stretch = (2**32 - 1) // len(words)
    return lax.iota(jnp.uint32, len(words)) * np.uint32(stretch) + words % np.uint32(stretch)


def golden_steps(word: Array, count: int) -> Array:
    """Words that are each uniform if `word` is, and of which any run is spread evenly."""
    return word + lax.iota(jnp.uint32, count) * np.uint32(2**32 * (math.sqrt(5) - 1) / 2)


def below(words: Array, limit: Array | int) -> Array:
    """Integers in [0, limit), from uniform words: floor(word · limit / 2³²).

    Any range of results has its due probability to within 2⁻³², which `word % limit` does not give.
    """
    span = jnp.asarray(limit).astype(jnp.uint32)
    word_high, word_low, span_high, span_low = (
        words >> 16,
        words & 0xFFFF,
        span >> 16,
        span & 0xFFFF,
    )
    first = word_high * span_low + ((word_low * span_low) >> 16)
    second = word_low * span_high + (first & 0xFFFF)
    return (word_high * span_high + (first >> 16) + (second >> 16)).astype(jnp.int32)


def _cut_up(values: Array, shapes: Any) -> dict[str, Array]:
    parts, start = {}, 0
    for name, shape in shapes:
        parts[name] = values[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    return parts


def first_copies(draws: Array) -> Array:
    """For each of the sorted `draws`, the place of the first that equals it."""
    return jnp.searchsorted(draws, draws, method=tuning().search_method)
