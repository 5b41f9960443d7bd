"""All rows of a matrix in a few coordinates: what a pass leaves, and what a search sweeps."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import IN_BOUNDS, arange, epsilon, finite
from qimch_jax.linalg.reductions import best
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.loops import map_chunks
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage

# Among many rows, the best are looked for only in the runs of this length with the best maxima.
_RUN, _MANY_ROWS = 256, 2**16


@record
class Table:
    """This shard's projected rows. Zero rows stand for masked ones and for padding."""

    values: Array
    split: Split = static(default=Split())

    @stage()
    def take(self, rows: Array) -> Array:
        """These rows, from whichever shard holds them; zero for -1, NaN and inf."""
        return finite(self.split.take(self.values, rows))

    def map_rows(self, function: Callable[[Array], Any]) -> Any:
        """A row-wise `function` of all rows, a chunk at a time."""
        return map_chunks(function, tuning().sweep_rows, self.values)


def top_scores(scores: Array, count: int, split: Split) -> tuple[Array, Array]:
    """The `count` highest `scores`, highest first, and their rows; -1 unless positive."""
    offset, size = split.offset(len(scores)), len(scores)
    if size > max(4 * count * _RUN, _MANY_ROWS):
        runs = jnp.pad(scores, (0, -size % _RUN)).reshape(-1, _RUN)
        chosen = lax.top_k(runs.max(axis=1), count)[1]
        scores, places = lax.top_k(runs[chosen].ravel(), count)
        rows = chosen[places // _RUN] * _RUN + places % _RUN + offset
    else:
        scores, rows = lax.top_k(jnp.pad(scores, (0, max(count - size, 0))), count)
        rows += offset
    if split.axes:
        scores, places = lax.top_k(split.gather(scores).ravel(), count)
        rows = split.gather(rows).ravel()[places]
    return scores, jnp.where(scores > 0, rows, -1)


def top_rows(scores: Array, count: int, split: Split) -> Array:
    """The rows of `top_scores`."""
    return top_scores(scores, count, split)[1]


def top_of_each(scores: Array, labels: Array, count: int, split: Split) -> tuple[Array, Array]:
    """For each label below `count`, the highest of its rows' `scores` and that row, or else -1."""
    if len(scores) * count <= tuning().chunk_entries:
        tops, rows = best(jnp.where(labels[None, :] == arange(count)[:, None], scores[None, :], 0))
    else:
        tops = jnp.zeros(count, scores.dtype).at[labels].max(scores, **IN_BOUNDS)
        # Two kernels may round a score differently.
        leads = scores >= tops.at[labels].get(**IN_BOUNDS) * (1 - 2 * epsilon(tops))
        rows = jnp.full(count, len(scores), jnp.int32)
        places = jnp.where(leads, arange(len(scores)), len(scores))
        rows = rows.at[labels].min(places, **IN_BOUNDS)
    return tops, split.best(tops, jnp.where(tops > 0, rows + split.offset(len(scores)), -1))
