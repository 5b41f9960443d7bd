"""Length-square sampling within a row.

Prefix sums over every entry would double the memory and cost thirty reads to build. So the index
keeps the norm of each segment of a row, and a draw reads only the segment that it lands in.
"""

import math

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import arange, finite, norms, peak, squares
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.sparse import SLAB, Sparse
from qimch_jax.runtime.carries import while_loop
from qimch_jax.sampling.draws import uniform
from qimch_jax.sampling.prefix import pick

# A row up to the longer length is one segment. The shorter keeps the norms under 2% of the matrix.
_SHORT, _LONG = 64, 256


def segment_width(columns: int) -> int:
    """A width that divides the row if there is one, since padding doubles the time to build."""
    if columns <= _LONG:
        return columns
    longest = max(_LONG, math.isqrt(columns))
    return next((w for w in range(longest, _SHORT - 1, -1) if columns % w == 0), longest)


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
    if matrix.is_sparse:
        return _sample_stored(matrix.storage, matrix.split.local(rows, matrix.local_rows), words)
    width = segment_width(matrix.shape[1])
    start = jnp.zeros_like(rows)
    if segments.shape[1]:
        start = width * pick(finite(matrix.split.take(segments, rows)), words[0])
    columns = start[:, None] + arange(width)[None, :]
    values = matrix.entries(jnp.broadcast_to(rows[:, None], columns.shape), columns)
    within = pick(finite(values), words[1])
    return jnp.where(within >= 0, start + within, -1)


def _sample_stored(matrix: Sparse, rows: Array, words: Array) -> Array:
    """Sparse rows need no table: walk their few entries to the slab that the draw lands in."""
    first, end = matrix.starts[rows], matrix.starts[rows + 1]

    def walk(target: Array, scale: Array) -> tuple[Array, ...]:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            position, length, landed = state
            here = norms(finite(matrix.slab(position, end)[0]))
            lands = (here > 0) & (length <= target * scale)
            return position + SLAB, jnp.hypot(length, here), jnp.where(lands, position, landed)

        start = first, jnp.zeros_like(target), end
        return while_loop(lambda state: jnp.any(state[0] < end), step, start)

    target = jnp.sqrt(uniform(words[0], matrix.dtype))
    lengths = walk(target, target)[1]
    values, columns = matrix.slab(walk(target, lengths)[2], end)
    within = pick(finite(values), words[1])
    return jnp.where(within >= 0, columns[arange(len(rows)), within], -1)
