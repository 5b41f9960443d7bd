"""Sets of anchors compete by their residual on an audit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.stages.audit import Audit
from qimch_jax.hull.stages.fit import SPARE, Batch, Misfit, lay_out
from qimch_jax.hull.stages.verify import PROBE_MARGIN
from qimch_jax.linalg.distance import span_of
from qimch_jax.linalg.products import arange, argmax, dot, inner, nonzero
from qimch_jax.linalg.reductions import largest, sums, total
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.linalg.volume import successive_projection
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.loops import choose
from qimch_jax.runtime.staging import stage

CONE, AFFINE, SPA, AGAIN, DONE = range(5)
"""The turns. If columns were rescaled, the last measures the winner again in the given units."""

# A row earns another pass if it would outweigh the sketch's weakest direction by this factor.
_OUTWEIGHS = 1.5


class Comparison(NamedTuple):
    best: Answer
    turn: Array


class LineUp(NamedTuple):
    """The sets that compete with the cone's."""

    rivals: Array  # (2, slots), of the affine geometry and of SPA
    waiting: Array  # (DONE + 1,), whether each turn is taken
    settled: Array  # (DONE,)


@stage("slots")
def picks_of_spa(audit: Audit, k: Array, slots: int) -> Array:
    """Noise can hide the weaker directions from a sketch while the anchors still stand out."""
    picks = successive_projection(audit.directions, audit.lengths, k, slots)
    return jnp.where(picks >= 0, audit.numbers[picks], -1)


@stage()
def line_up(sets: Array, settled: Array, spa: Array, competes: Array, scale: Array) -> LineUp:
    """The `sets` are those of both geometries. One that repeats an earlier one has no turn."""
    sets = jnp.vstack(
        [jnp.pad(sets, ((0, 0), (0, len(spa) - sets.shape[1])), constant_values=-1), spa]
    )
    within = jnp.any(sets[:, None, :, None] == sets[None, :, None, :], axis=3)
    repeats = jnp.all(within | (sets[:, None, :] < 0), axis=2)
    new = ~jnp.any(repeats & (arange(3)[None, :] < arange(3)[:, None]), axis=1)
    waiting = jnp.hstack([new & competes, largest(scale != 1), True])
    return LineUp(sets[1:], waiting, jnp.pad(settled, (0, 2), constant_values=True))


@stage()
def contender(state: Comparison, cone: Array, rivals: Array, spare: Array, k: Array) -> Array:
    """The set whose turn it is, filled up to the size of the `spare` one with anchors of that."""
    slots = len(spare)
    first = jnp.where(arange(slots) < k, cone[:slots], -1)
    anchors = lax.select_n(jnp.minimum(state.turn, AGAIN), first, *rivals, state.best.anchors)
    new = (spare >= 0) & jnp.all(spare[:, None] != anchors[None, :], axis=1)
    earlier = new[None, :] & (arange(slots)[None, :] < arange(slots)[:, None])
    places = total(earlier.astype(jnp.int32) + (anchors >= 0)[None, :].astype(jnp.int32))
    taken = new[None, :] & (spare >= 0)[:, None] & (arange(slots)[:, None] == places[None, :])
    return jnp.maximum(anchors, jnp.max(jnp.where(taken, spare[None, :], -1), axis=1))


@stage("rows", "d", "q", heavy=True)
def pose_audit(
    audit: Audit,
    numbers: Array,
    anchors: Array,
    turn: Array,
    scale: Array,
    rows: int,
    d: int,
    q: int,
) -> Batch:
    """The audit in the span of the `anchors`, which have these row `numbers`.

    Its one probe is the exact distance from that span.
    """
    units = Transform(scale).given_units(anchors.shape[1])
    units = jnp.where(turn == AGAIN, units, 1)[None, :]
    basis, rays = span_of(anchors * units)
    coordinates = inner(audit.directions, basis * units)
    off = jnp.sqrt(*sums((audit.directions * units - dot(coordinates, basis)) ** 2))[:, None]
    slots = len(anchors) + SPARE
    both = lay_out(coordinates, off / PROBE_MARGIN, rows, d, q)
    numbers = jnp.pad(numbers, (0, SPARE), constant_values=-1)
    return Batch(
        numbers, lay_out(rays, rays[:, :0], slots, d, q), jnp.pad(both, ((slots, 0), (0, 0)))
    )


@stage("samples", "tolerance")
def judge(
    state: Comparison,
    audit: Audit,
    line: LineUp,
    batch: Batch,
    misfit: Misfit,
    sketch: Sketch,
    of_library: Array,
    may_return: Array | bool,
    samples: int,
    tolerance: float,
) -> Comparison:
    """Keep the anchors of `batch` if their loss is the least so far, and turn to the next.

    loss = residual² + max(weighted distance from the cone)² / samples. The second term keeps a
    lone anchor, which adds little to the residual, as heavy as one row is in the sketch's sample.
    """
    last, rows = state.best, slice(len(batch.rays), len(batch.rays) + len(audit.numbers))
    off_span, off_cone = misfit.off[rows], (misfit.off + misfit.within)[rows]
    lengths = misfit.lengths[rows]
    missed, whole = sums(audit.energies * off_cone, audit.energies * lengths)
    share = missed / nonzero(whole)
    new = last._replace(
        anchors=batch.anchors[:-SPARE],
        settled=line.settled[state.turn],
        misfit=jnp.sqrt(share),
        loss=share + largest(off_cone * audit.weights**2) / samples,
    )
    # The rows that a library's anchors miss need not be off their span.
    scores, wanted = (
        jnp.where(of_library, off_cone, off_span) * audit.weights**2,
        len(last.suspects),
    )
    scores, places = lax.top_k(jnp.pad(scores, (0, max(wanted - len(scores), 0))), wanted)
    enough = jnp.maximum(_OUTWEIGHS * sketch.weakest, tolerance / PROBE_MARGIN)
    new = new._replace(
        suspects=jnp.where(may_return & (scores > 0), audit.numbers[places], -1),
        unfinished=may_return & (jnp.max(scores) > enough**2),
    )
    again = state.turn == AGAIN
    wins = (state.turn == CONE) | ((new.loss < last.loss) & ~again)
    best = choose(wins, new, last)._replace(
        residual=jnp.where(wins | again, new.misfit, last.residual),
        nonfinite=audit.nonfinite,
        empty=audit.empty,
    )
    return Comparison(best, argmax(line.waiting & (arange(DONE + 1) > state.turn)))
