"""The one loop over blocks of rows: compiled if they are on a device, and in Python if they stream.

Blocks have one size, so the last overlaps the one before it. A step is `step(block, start, done)`,
where rows before `done` do not count. It returns two pytrees: the first has an entry for each row,
zero unless it counts, and the second is added up over the blocks.
"""

import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from qimch_jax.matrix.base import part
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import ZERO
from qimch_jax.runtime.staging import stage

_shapes = jax.jit(operator.call).eval_shape  # which, unlike `jax.eval_shape`, remembers its traces


def even_blocks(rows: int, most: int) -> int:
    """The least size that needs no more blocks than one of `most` rows does."""
    return -(-rows // -(-rows // max(most, 1)))


@stage("rows", "size", heavy=True, by_rows=True)
def sweep_device(step: Partial, read: Partial, rows: int, size: int) -> tuple[Any, Any]:
    """Over the blocks that `read(start, size)` gives."""

    @jax.jit  # traced once, for the shapes and the loop
    def apply(start: Array, done: Array) -> tuple[Any, Any]:
        return step(read(start, size), start, done)

    def add_block(i: Array, state: Any) -> Any:
        done = (i * size).astype(jnp.int32)
        start = jnp.minimum(done, rows - size)
        return _add(state, apply(start, done), start)

    if size == rows:
        return apply(ZERO, ZERO)
    return fori_loop(0, -(-rows // size), add_block, _zeros(apply.eval_shape(ZERO, ZERO), rows))


def sweep_host(step: Partial, blocks: Iterator[Any], rows: int, size: int) -> tuple[Any, Any]:
    """Over `blocks` that arrive in order."""
    state: Any = None
    for done, block in zip(range(0, rows, size), blocks, strict=True):
        state = state or _zeros(_shapes(step, block, ZERO, ZERO), rows)
        # The step before this one is then done with the buffer that is filled next.
        jax.block_until_ready(state)
        state = _add_block(state, step, block, np.int32(min(done, rows - size)), np.int32(done))
    return jax.block_until_ready(state)


@partial(jax.jit, donate_argnums=0)
def _add_block(state: Any, step: Partial, block: Any, start: Array, done: Array) -> tuple[Any, Any]:
    return _add(state, step(block, start, done), start)


def _add(state: Any, results: Any, start: Array) -> tuple[Any, Any]:
    def add_rows(whole: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part(whole, start, len(new)) + new, start, 0)

    return jax.tree.map(add_rows, state[0], results[0]), jax.tree.map(jnp.add, state[1], results[1])


def _zeros(shapes: Any, rows: int) -> tuple[Any, Any]:
    joined = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), shapes[0])
    return joined, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes[1])
