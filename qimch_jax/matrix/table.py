"""All rows of a matrix in a few coordinates: what a pass leaves, and what a search sweeps."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import IN_BOUNDS, arange, argmax, finite, inner
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import choose, map_chunks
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

    def extremes(
        self, forms: Array, shift: Array, scales: Array, parts: int
    ) -> tuple[Array, Array]:
        """The ends of the scores (row @ `forms` + `shift`) * its scale, in so many `parts` of rows.

        Returns:
            For `forms` of shape (lanes, a), the highest scores and minus the lowest, (2, a, parts);
            and the rows that have those, or -1 unless they are positive.
        """
        rows, forms = len(self.values), forms.T
        chunks = -(-rows // tuning().sweep_rows)
        size = min(-(-rows // (chunks * parts * _RUN)) * parts * _RUN, rows)

        def step(i: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            start = jnp.minimum(i * size, rows - size).astype(jnp.int32)
            block, own = (lax.dynamic_slice_in_dim(a, start, size) for a in (self.values, scales))
            tops, places = _ends((inner(forms, block) + shift[:, None]) * own[None, :], parts)
            return choose(tops > last[0], (tops, start + places), last)

        none = jnp.zeros((2, len(shift), parts), shift.dtype)
        tops, places = fori_loop(0, chunks, step, (none, none.astype(jnp.int32)))
        places = jnp.where(tops > 0, places + self.split.offset(rows), -1)
        return jnp.max(self.split.gather(tops), axis=0), self.split.best(tops, places)


def top_rows(scores: Array, count: int, split: Split) -> Array:
    """The rows of the `count` highest `scores`, highest first; -1 unless positive."""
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
    return jnp.where(scores > 0, rows, -1)


def _ends(scores: Array, parts: int) -> tuple[Array, Array]:
    """The highest and minus the lowest in the `parts` of each row of `scores`, and their places.

    A maximum with its place is not vectorised, so only the run that holds it is searched that way.
    """
    forms, rows = scores.shape
    run = 2 ** ((rows // parts).bit_length() // 2)  # about as many as there are of them
    runs = jnp.pad(scores, ((0, 0), (0, -rows % (parts * run)))).reshape(forms, -1, run)
    tops = jnp.stack([runs.max(axis=2), -runs.min(axis=2)]).reshape(2, forms, parts, -1)
    chosen = argmax(tops) + arange(parts)[None, None, :] * tops.shape[-1]
    within = runs.at[arange(forms)[None, :, None], chosen].get(**IN_BOUNDS)
    return jnp.max(tops, axis=3), chosen * run + argmax(jnp.stack([within[0], -within[1]]))
