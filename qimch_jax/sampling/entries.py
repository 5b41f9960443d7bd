"""Length-square sampling within a row.

Prefix sums over every entry would double the memory and cost thirty reads to build. So the index
keeps the norm of each segment of a row, and a draw reads only the segment that it lands in.
"""

import math

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import arange, finite, peak, squares
from qimch_jax.matrix.base import Matrix
from qimch_jax.sampling.prefix import pick

_MIN_SEGMENT = 32  # keeps the norms to about 3% of the matrix


def segment_width(columns: int) -> int:
    """About the root of the row's length, which makes the two steps of a draw cost the same."""
    most = max(_MIN_SEGMENT, math.isqrt(columns))
    return -(-columns // max(columns // most, 1))


def measure_rows(block: Array) -> tuple[Array, Array]:
    """Each row's norm, and its segments' norms relative to its peak (none for a single segment)."""
    rows, columns = block.shape
    width = segment_width(columns)
    scale = peak(block)
    scaled = jnp.pad(block * (1 / scale)[:, None], ((0, 0), (0, -columns % width)))
    parts = squares(scaled.reshape(rows, -1, width))
    return scale * jnp.sqrt(parts.sum(axis=1)), jnp.sqrt(
        parts[:, :0] if width == columns else parts
    )


def sample_within(matrix: Matrix, segments: Array, rows: Array, words: Array) -> Array:
    """A column for each of `rows`, given two `words` for each; -1 for a zero row."""
    width = segment_width(matrix.shape[1])
    start = jnp.zeros_like(rows)
    if segments.shape[1]:
        start = width * pick(finite(matrix.split.take(segments, rows)), words[0])
    columns = start[:, None] + arange(width)[None, :]
    values = matrix.entries(jnp.broadcast_to(rows[:, None], columns.shape), columns)
    within = pick(finite(values), words[1])
    return jnp.where(within >= 0, start + within, -1)
