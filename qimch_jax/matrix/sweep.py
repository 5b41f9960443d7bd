"""One pass over a dense matrix and its gaps, a block at a time, on the device or from the host."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from qimch_jax.linalg.products import arange
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gaps import Gaps
from qimch_jax.matrix.host import Host
from qimch_jax.matrix.reader import Reader
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.staging import stage

# Rows in a block, if memory allows. With fewer, a product's time goes to reading its other factor.
_LEAST_ROWS = 256


class _Job(NamedTuple):
    """What is the same for every block."""

    function: Partial
    gaps: Gaps
    mask: Array | None  # of rows
    per_row: tuple[Array, ...]


def sweep(
    source: Dense | Host, gaps: Gaps, function: Partial, per_row: tuple[Array, ...]
) -> tuple[Any, Any]:
    """`function(block, seen, *its rows of per_row)` returns two pytrees for each block.

    The first has an entry for each row; these are joined, with zero for a masked row. The second
    is added up over blocks and shards.
    """
    if isinstance(source, Host):
        return _from_host(source, gaps, function, per_row)
    joined, totals = _on_device(source, _Job(function, gaps, source.mask, per_row))
    return joined, jax.tree.map(source.split.total, totals)


@stage(heavy=True)
def _on_device(source: Dense, job: _Job) -> tuple[Any, Any]:
    rows, most = source.local_rows, tuning().chunk_entries // source.layout[-1]
    count = -(-rows // max(most, min(_LEAST_ROWS, 8 * most), 1))
    size = -(-rows // count)

    @jax.jit  # traced once, for the shapes and the loop
    def apply(start: Array, done: Array) -> tuple[Any, Any]:
        block = lax.dynamic_slice_in_dim(source.flat, start, size).astype(source.dtype)
        return _apply(job, block, job.gaps.mask_block(source.layout, start, size), start, done)

    def step(i: Array, state: Any) -> Any:
        done = (i * size).astype(jnp.int32)
        start = jnp.minimum(done, rows - size)
        return _add(state, apply(start, done), start)

    first = np.int32(0), np.int32(0)
    if count == 1:
        return apply(*first)
    return fori_loop(0, count, step, _zeros(apply.eval_shape(*first), rows))


def _from_host(
    source: Host, gaps: Gaps, function: Partial, per_row: tuple[Array, ...]
) -> tuple[Any, Any]:
    reader = None if gaps.mask is None else Reader("where", gaps.mask_on_host(source.layout))
    job = _Job(function, gaps._replace(mask=None), source.mask, per_row)
    state, done = None, 0
    for start, block in source.blocks():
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
def _allocate(job: _Job, block: Array, entries: Array | None, rows: int) -> tuple[Any, Any]:
    return _zeros(jax.eval_shape(_apply, job, block, entries, np.int32(0), np.int32(0)), rows)


@partial(jax.jit, donate_argnums=0)
def _add_block(
    state: Any, job: _Job, block: Array, entries: Array | None, start: Array, done: Array
) -> tuple[Any, Any]:
    return _add(state, _apply(job, block, entries, start, done), start)


def _apply(
    job: _Job, block: Array, entries: Array | None, start: Array, done: Array
) -> tuple[Any, Any]:
    """The last block overlaps the one before it, so rows before `done` count as masked."""
    size = len(block)
    mask, per_row = jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, start, size), (job.mask, job.per_row)
    )
    counted = start + arange(size) >= done
    counted = counted if mask is None else counted & mask
    observed = job.gaps.observe_rows(block, counted, entries)
    joined, totals = job.function(*observed, *hide(counted, per_row))
    return hide(counted, joined), totals


def _add(state: Any, results: Any, start: Array) -> tuple[Any, Any]:
    def add_rows(whole: Array, part: Array) -> Array:
        before = lax.dynamic_slice_in_dim(whole, start, len(part))
        return lax.dynamic_update_slice_in_dim(whole, before + part, start, 0)

    return jax.tree.map(add_rows, state[0], results[0]), jax.tree.map(jnp.add, state[1], results[1])


def _zeros(shapes: Any, rows: int) -> tuple[Any, Any]:
    joined = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), shapes[0])
    return joined, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes[1])
