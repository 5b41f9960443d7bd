"""All rows of a matrix in a few coordinates: what a pass leaves, and what a search sweeps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.products import IN_BOUNDS, finite
from qimch_jax.linalg.reductions import best
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import choose, map_chunks
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage

# Among many rows, the best are looked for only in the runs of this length with the best maxima.
_RUN, _MANY_ROWS = 256, 2**16
_FEW_RUNS = 4  # among which finding the best one costs more than it spares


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

    def extremes(self, function: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
        """`map_rows` for a `function` that gives each row a number and some scores, (rows, a).

        Returns:
            The numbers; this shard's highest scores and minus its lowest, (2a,); and the rows of
            any shard that have those, or -1 unless they are positive.
        """
        rows = len(self.values)
        chunks = -(-rows // tuning().sweep_rows)
        size = min(-(-rows // (chunks * _RUN)) * _RUN, rows)

        def step(i: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
            start = jnp.minimum(i * size, rows - size).astype(jnp.int32)
            numbers, scores = function(lax.dynamic_slice_in_dim(self.values, start, size))
            tops, places = _ends(scores)
            leaders = choose(tops > last[1], (tops, start + places), last[1:])
            return lax.dynamic_update_slice_in_dim(last[0], numbers, start, 0), *leaders

        if chunks == 1:
            numbers, scores = function(self.values)
            tops, places = _ends(scores)
        else:
            ends = 2 * jax.eval_shape(function, self.values)[1].shape[1]
            zeros = (jnp.zeros(count, self.values.dtype) for count in (rows, ends))
            numbers, tops, places = fori_loop(0, chunks, step, (*zeros, jnp.zeros(ends, jnp.int32)))
        places = jnp.where(tops > 0, places + self.split.offset(rows), -1)
        return numbers, tops, self.split.best(tops, places)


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


def _ends(scores: Array) -> tuple[Array, Array]:
    """The highest of each column and then minus the lowest, and their rows, if they are positive.

    A maximum with its place is not vectorised, so only the run that holds it is searched that way.
    """
    rows, columns = scores.shape
    if rows <= _FEW_RUNS * _RUN:
        return best(jnp.hstack([scores, -scores]), axis=0)
    runs = jnp.pad(scores, ((0, -rows % _RUN), (0, 0))).reshape(-1, _RUN, columns)
    tops, chosen = best(jnp.hstack([runs.max(axis=1), -runs.min(axis=1)]), axis=0)
    signs = np.repeat([1, -1], columns).astype(scores.dtype)[:, None]
    within = runs.at[chosen, :, np.arange(2 * columns) % columns].get(**IN_BOUNDS)
    return tops, chosen * _RUN + best(within * signs)[1]
