"""The rows among which averaging looks for the members of each material.

A common material shows in a uniform sample, and a rare one among the rows that the search's table
puts nearest to its anchor. So averaging needs no pass over the matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.factor.shift import leading
from qimch_jax.linalg.products import arange, argmax, count, finite, inner, nonzero, normalize
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.buckets import bucket, bucket_slots
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

_DRAWN = 2**14  # rows; with a quarter of them, a noisy basis is a tenth less accurate
_MOST_ENTRIES = 2**26  # about; the rows are held in memory
_NEAREST = 64  # rows for each anchor; their mean has an eighth of the noise of one


class Candidates(NamedTuple):
    matrix: Matrix
    rows: Array | None  # their numbers in the whole, unless they are all
    anchors: Array  # their places in it
    stands_for: Array | None  # how many rows of the whole each represents, unless that is one


def find_candidates(
    key: Array, matrix: Matrix, table: Callable[[], Table], anchors: Array, k: Array
) -> Candidates:
    """Rows of `matrix`, which a file then has to give only once, the same on every shard.

    `table()` holds all of its rows in k coordinates or more.
    """
    if matrix.is_sparse:  # a sample would be dense, and cost more
        return Candidates(matrix, None, anchors, None)
    drawn = min(_DRAWN, bucket(_MOST_ENTRIES // matrix.shape[1]))
    if matrix.shape[0] <= drawn + bucket_slots(len(anchors)) * _NEAREST:
        at_hand = matrix.in_memory and not matrix.split.axes
        held = matrix if at_hand else matrix.subset(arange(matrix.shape[0]))
        return Candidates(held, None, anchors, None)
    words = draw(key, Stream.MEMBERS, {"rows": (drawn,)}, {}, matrix.dtype)["rows"]
    rows, places, stands_for = agree(_choose(table(), anchors, k, spread_rows(matrix, words)))
    return Candidates(matrix.subset(rows), rows, places, stands_for)


@stage(heavy=True, by_rows=True)
def _choose(table: Table, anchors: Array, k: Array, drawn: Array) -> tuple[Array, Array, Array]:
    rays, split = normalize(leading(table.take(anchors), k))[0], table.split
    directions, lengths = normalize(leading(finite(table.values), k))
    present = (anchors >= 0)[:, None] & (lengths > 0)[None, :]
    closeness = jnp.where(present, 2 + inner(rays, directions), 0)
    nearest = jax.vmap(partial(top_rows, count=_NEAREST - 1, split=split))(closeness)
    certain = jnp.concatenate([anchors, nearest.ravel()])
    rows, taken = split.total(count(lengths > 0)), nonzero(count(drawn >= 0))
    each = jnp.maximum(rows.astype(rays.dtype) / taken.astype(rays.dtype), 1)
    stands_for = jnp.concatenate([jnp.ones(len(certain), each.dtype), jnp.full(len(drawn), each)])
    # A row that comes twice keeps its first place, in which it stands for itself alone.
    rows, stands_for = lax.sort((jnp.concatenate([certain, drawn]), stands_for), num_keys=2)
    rows = jnp.where(jnp.diff(rows, prepend=rows[:1] - 1) > 0, rows, -1)
    return rows, jnp.where(anchors >= 0, argmax(anchors[:, None] == rows[None, :]), -1), stands_for
