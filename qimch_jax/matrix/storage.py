"""Where rows are kept. Every pass over them is one loop over blocks."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from qimch_jax.linalg.products import arange
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.gaps import Gaps, masked_columns
from qimch_jax.matrix.reader import Reader
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.staging import stage

# Rows in a block, if memory allows. With fewer, a product's time goes to reading its other factor.
_LEAST_ROWS = 256


class Job(NamedTuple):
    """What a sweep does with each block."""

    function: Partial
    per_row: tuple[Any, ...]
    gaps: Gaps
    mask: Array | None  # of rows


class Storage(Matrix):
    """A kind of storage provides `block` for a pass, and `take` and `entries` for samples."""

    @abstractmethod
    def block(self, start: Array | int, size: int) -> Array:
        """So many adjacent rows of this shard, in the working type. They need not be masked."""

    @property
    def block_rows(self) -> int:
        """The size of blocks that divide the rows evenly, but for an overlap of the last two."""
        most = tuning().chunk_entries // self.layout[-1]
        return even_blocks(self.local_rows, max(most, min(_LEAST_ROWS, 8 * most)))

    def blocks(self) -> Iterator[tuple[int, Array]]:
        """Each block and its first row, for a pass that Python steers."""
        rows, size = self.local_rows, self.block_rows
        for start in np.minimum(np.arange(0, rows, size), rows - size).tolist():
            yield start, self.block(start, size)

    def observe(self, rows: Array) -> tuple[Array, Array]:
        return observe_rows(
            masked_columns(self.column_mask), self.take(rows), self.visible(rows), None
        )

    def observe_block(self, start: Array | int, size: int) -> tuple[Array, Array]:
        return masked_columns(self.column_mask).observe_rows(
            self.block(start, size), part(self.mask, start, size), None
        )

    def sweep(self, function: Partial, *per_row: Any) -> tuple[Any, Any]:
        return self.run(Job(function, per_row, masked_columns(self.column_mask), self.mask))

    def run(self, job: Job, blocks: Iterator[tuple[int, Array]] | None = None) -> tuple[Any, Any]:
        """`sweep`, with the gaps of a view; from the host, perhaps over other `blocks`."""
        if not self.traced:
            return _from_host(self, job, blocks or self.blocks())
        joined, totals = _on_device(self, job)
        return joined, jax.tree.map(self.split.total, totals)


def even_blocks(rows: int, most: int) -> int:
    """The least size that needs no more blocks than one of `most` rows does."""
    return -(-rows // -(-rows // max(most, 1)))


def part(per_row: Any, start: Array | int, size: int) -> Any:
    """A block's rows of each array in a pytree."""
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), per_row)


@stage()
def observe_rows(
    gaps: Gaps, block: Array, rows: Array, entries: Array | None
) -> tuple[Array, Array]:
    """`Gaps.observe_rows`, for these row numbers or -1."""
    return gaps.observe_rows(block, rows >= 0, entries)


@stage(heavy=True, by_rows=True)
def _on_device(source: Storage, job: Job) -> tuple[Any, Any]:
    rows, size = source.local_rows, source.block_rows

    @jax.jit  # traced once, for the shapes and the loop
    def apply(start: Array, done: Array) -> tuple[Any, Any]:
        entries = job.gaps.mask_block(source.layout, start, size)
        return _apply(job, source.block(start, size), entries, start, done)

    def step(i: Array, state: Any) -> Any:
        done = (i * size).astype(jnp.int32)
        start = jnp.minimum(done, rows - size)
        return _add(state, apply(start, done), start)

    first = np.int32(0), np.int32(0)
    if size == rows:
        return apply(*first)
    return fori_loop(0, -(-rows // size), step, _zeros(apply.eval_shape(*first), rows))


def _from_host(source: Storage, job: Job, blocks: Iterator[tuple[int, Array]]) -> tuple[Any, Any]:
    gaps = job.gaps
    reader = None if gaps.mask is None else Reader("where", gaps.mask_on_host(source.layout))
    job, state, done = job._replace(gaps=gaps._replace(mask=None)), None, 0
    for start, block in blocks:
        entries = None
        if reader is not None:
            reader.read(start, entries := np.empty(block.shape, bool))
        if state is None:
            state = _allocate(job, block, entries, source.local_rows)
        # The step before this one is then done with the buffer that is filled next.
        jax.block_until_ready(state)
        state = _add_block(state, job, block, entries, np.int32(start), np.int32(done))
        done = start + len(block)
    assert state is not None
    return jax.block_until_ready(state)


@partial(jax.jit, static_argnums=3)
def _allocate(job: Job, block: Array, entries: Array | None, rows: int) -> tuple[Any, Any]:
    return _zeros(jax.eval_shape(_apply, job, block, entries, np.int32(0), np.int32(0)), rows)


@partial(jax.jit, donate_argnums=0)
def _add_block(
    state: Any, job: Job, block: Array, entries: Array | None, start: Array, done: Array
) -> tuple[Any, Any]:
    return _add(state, _apply(job, block, entries, start, done), start)


def _apply(
    job: Job, block: Array, entries: Array | None, start: Array, done: Array
) -> tuple[Any, Any]:
    """The last block overlaps the one before it, so rows before `done` count as masked."""
    mask, per_row = part((job.mask, job.per_row), start, len(block))
    counted = start + arange(len(block)) >= done
    counted = counted if mask is None else counted & mask
    observed = job.gaps.observe_rows(block, counted, entries)
    joined, totals = job.function(*observed, *hide(counted, per_row))
    return hide(counted, joined), totals


def _add(state: Any, results: Any, start: Array) -> tuple[Any, Any]:
    def add_rows(whole: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part(whole, start, len(new)) + new, start, 0)

    return jax.tree.map(add_rows, state[0], results[0]), jax.tree.map(jnp.add, state[1], results[1])


def _zeros(shapes: Any, rows: int) -> tuple[Any, Any]:
    joined = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), shapes[0])
    return joined, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes[1])
