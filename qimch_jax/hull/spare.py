"""More slots than X has materials.

A volume counts all directions alike, however weak. So if the last of the k directions hold only
noise, rows that are extreme in those displace true anchors, and the fit is far worse than one with
fewer slots. No j rows fit better than the sketch's first j directions do, which tells when fewer
might win. The search then makes another pass, without the weakest directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, keep_better
from qimch_jax.linalg.products import arange, count, nonzero, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.runtime.loops import choose
from qimch_jax.runtime.staging import stage

# Directions within this factor of the weakest go together. Those of white noise differ by less.
_ALIKE = 4.0
_WORTH_A_PASS = 2.0  # the factor by which fewer directions must be able to lower the residual


class Progress(NamedTuple):
    """What one pass hands to the next."""

    best: Answer
    k: Array  # the directions to search in
    spare: Array  # (slots,); once those are fewer than the caller's k, the anchors found before


@stage("tolerance", "repairs")
def advance(
    last: Progress, new: Answer, sketch: Sketch, rows: Array, tolerance: float, repairs: bool
) -> Progress:
    """Keep the better answer, and narrow the search if that could beat it.

    `rows` are some of the table's. A pass that suspects call for comes first.
    """
    # Whether X is noisy or of low rank is a matter of the caller's k.
    facts = choose(last.spare[0] >= 0, last.best, new)
    new = new._replace(rank=facts.rank, noisy=facts.noisy, clear=facts.clear)
    # Without noise, a row off the span is a missing anchor.
    best = keep_better(last.best, new, persist=(sketch.rank < last.k) & ~sketch.noisy)

    weakest = jnp.min(jnp.where(sketch.spread > 0, sketch.spread, jnp.inf))
    fewer, energies = count(sketch.spread > _ALIKE * weakest), squares(rows.T)
    left = jnp.sum(jnp.where(arange(len(energies)) >= fewer, energies, 0))
    bound = jnp.sqrt(left / nonzero(jnp.sum(energies)))
    narrows = (fewer > 0) & (best.residual > jnp.maximum(_WORTH_A_PASS * bound, tolerance))
    narrows &= repairs & ~(best.unfinished | best.certified | best.nonfinite)
    best = best._replace(unfinished=best.unfinished | narrows)
    return Progress(best, *choose(narrows, (fewer, best.anchors), (last.k, last.spare)))


def fill_slots(anchors: Array, spare: Array) -> Array:
    """`anchors`, made as many as the `spare` ones with those of them that it lacks."""
    new = (spare >= 0) & jnp.all(spare[:, None] != anchors[None, :], axis=1)
    places = count(anchors >= 0) + jnp.cumsum(new, dtype=jnp.int32) - 1
    taken = new & (places < count(spare >= 0))
    return anchors.at[jnp.where(taken, places, len(anchors))].set(spare, mode="drop")
