"""All rows of a matrix in a few coordinates: what a pass leaves, and what a search sweeps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import arange, argmax, finite
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.loops import map_chunks
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage

# A maximum for each block, then an argmax inside the winner, is many times faster in XLA than
# one argmax over all rows.
BLOCK = 256


@record
class Table:
    """This shard's projected rows. Zero rows stand for masked ones and for padding."""

    values: Array
    split: Split = static(default=Split())

    @property
    def num_blocks(self) -> int:
        chunks, size = self._chunks()
        return chunks * size // BLOCK

    @stage()
    def take(self, rows: Array) -> Array:
        """These rows, from whichever shard holds them; zero for -1, NaN and inf."""
        return finite(self.split.take(self.values, rows))

    def map_rows(self, function: Callable[[Array], Any]) -> Any:
        """A row-wise `function` of all rows, a chunk at a time."""
        return map_chunks(function, tuning().sweep_rows, self.values)

    def map_blocks(self, function: Callable[[Array], Any]) -> Any:
        """Results for all blocks, from a `function` of whole blocks with a last axis of blocks."""
        chunks, size = self._chunks()
        values = jnp.pad(self.values, ((0, max(size - len(self.values), 0)), (0, 0)))
        results = lax.map(
            lambda i: function(lax.dynamic_slice_in_dim(values, i * size, size)), arange(chunks)
        )
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), results)

    def blocks(self, numbers: Array) -> tuple[Array, Array]:
        """The row numbers and values of these blocks of `map_blocks`."""
        rows = len(self.values)
        size = self._chunks()[1]
        chunk, within = jnp.divmod(numbers, size // BLOCK)
        starts = jnp.minimum(chunk * size, max(rows - size, 0)) + within * BLOCK
        local = starts[:, None] + arange(BLOCK)[None, :]
        values = finite(jnp.take(self.values, local, axis=0, mode="fill", fill_value=0))
        return jnp.where(local < rows, local + self.split.offset(rows), -1), values

    def argmax(self, score: Callable[[Array], Array]) -> Array:
        """The row with the highest `score`."""
        peaks = self.map_blocks(lambda rows: score(rows).reshape(-1, BLOCK).max(axis=1))
        rows, values = self.blocks(argmax(peaks)[None])
        return self.split.best(jnp.max(peaks), rows[0, argmax(score(values[0]))])

    def _chunks(self) -> tuple[int, int]:
        rows = len(self.values)
        chunks = -(-rows // tuning().sweep_rows)
        return chunks, -(-rows // (chunks * BLOCK)) * BLOCK


def top_rows(scores: Array, count: int, split: Split) -> Array:
    """The `count` rows with the highest positive scores, highest first, then -1."""
    offset = split.offset(len(scores))
    rows = arange(len(scores))
    if len(scores) > 4 * count * BLOCK:
        blocks = jnp.pad(scores, (0, -len(scores) % BLOCK)).reshape(-1, BLOCK)
        best = lax.top_k(blocks.max(axis=1), count)[1]
        scores, rows = blocks[best].ravel(), (best[:, None] * BLOCK + arange(BLOCK)[None]).ravel()
    scores, position = lax.top_k(jnp.pad(scores, (0, max(count - len(scores), 0))), count)
    rows = jnp.take(rows, position, mode="clip") + offset
    if split.axes:
        scores, position = lax.top_k(split.gather(scores).ravel(), count)
        rows = split.gather(rows).ravel()[position]
    return jnp.where(scores > 0, rows, -1)
