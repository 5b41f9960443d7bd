"""Random numbers, drawn apart from the deterministic code that uses them.

A word is a uniform uint32. Each call of `jax.random` adds about 0.2 s of compile time on a CPU, so
a step draws all that it needs at once.
"""

import enum
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.runtime.staging import stage

Shapes = Mapping[str, tuple[int, ...]]

_GOLDEN = np.uint32(2**32 * (math.sqrt(5) - 1) / 2)


@enum.unique
class Stream(enum.Enum):
    """The parts of a call that share its key. Each folds its own number into that key."""

    SEARCH = 0
    LIBRARY = 1
    POOL = 2
    SAME_MATRIX = 3
    AVERAGING = 4
    CHOICE_OF_K = 5
    CONVEX = 6
    PUBLISHED = 7
    MISSING = 8
    SCREEN = 9
    KNOWN = 10
    CERTIFICATE = 11
    MEMBERS = 12


def draw(
    key: Array, stream: Stream, words: Shapes, normals: Shapes, dtype: Any
) -> dict[str, Array]:
    """Independent arrays of the named shapes: uniform uint32 `words`, and standard `normals`."""
    number: Any = np.uint32(stream.value)
    return _draw(key, number, tuple(words.items()), tuple(normals.items()), dtype)


@stage("words", "normals", "dtype")
def _draw(key: Array, number: Array, words: Any, normals: Any, dtype: Any) -> dict[str, Array]:
    shapes = dict((*words, *normals))
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    bits = jax.random.bits(jax.random.fold_in(key, number), (ends[-1],), jnp.uint32)
    parts = zip(shapes.items(), jnp.split(bits, ends[:-1]), strict=True)
    arrays = {name: part.reshape(shape) for (name, shape), part in parts}
    for name, _ in normals:
        arrays[name] = (math.sqrt(2) * lax.erf_inv(2 * uniform(arrays[name]) - 1)).astype(dtype)
    return arrays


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
    return word + lax.iota(jnp.uint32, count) * _GOLDEN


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


def first_copies(draws: Array) -> Array:
    """For each of the sorted `draws`, the place of the first that equals it."""
    return lax.cummax(jnp.where(draws != jnp.roll(draws, 1), lax.iota(jnp.int32, len(draws)), 0))
