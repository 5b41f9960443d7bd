"""Without a certificate, sets of anchors compete by their residual on some whole rows, the audit.

A few rows often hold most of a residual, and a plain sample would miss them. So the table says
where to look, and each row is weighted by the inverse of its chance to be drawn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.answer import Answer, same_set, without_repeats
from qimch_jax.hull.certificate import PROBE_MARGIN
from qimch_jax.hull.divide import Lengths
from qimch_jax.hull.plan import Plan, Problem
from qimch_jax.hull.sketching import Embedded
from qimch_jax.linalg.distance import close_distances
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    finite,
    nonzero,
    normalize,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import Sketch, row_weights
from qimch_jax.linalg.subspace import reject
from qimch_jax.linalg.volume import successive_projection
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import ZERO, choose, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.prefix import draw_by_mass

# A row earns another pass if it would outweigh the sketch's weakest direction by this factor.
_OUTWEIGHS = 1.5
# From this softness on, noise is a quarter of the weakest direction, which a sketch may then miss.
_DROWNED = 0.5


class Audit(NamedTuple):
    """Whole rows that stand for all of X."""

    numbers: Array  # (count,)
    directions: Array  # (count, m), of unit length or zero
    lengths: Array  # as shares of the longest
    energies: Array  # of the rows of X that each stands for, in that unit
    weights: Array  # `row_weights`
    nonfinite: Array


class Rivals(NamedTuple):
    """The sets that compete."""

    sets: Array  # (2, slots), of the cone geometry and of the affine one
    settled: Array  # (2,), whether the rounds of each ended before their limit
    spare: Array  # (slots,); a set is filled up to the size of this one, with its anchors
    separate: Array  # whether the sets are rows of a Y that is not X
    rays: Array | None  # (slots, m), the first set's rows of Y, if there is one


@stage(heavy=True, by_rows=True)
def draw_audit(
    problem: Problem, sketch: Sketch, lengths: Lengths, bounds: Array, rivals: Rivals
) -> Audit:
    """All of X if it is small. Otherwise draws, with outlying rows and the `rivals` for certain.

    The rows of the table have these `lengths`, and `bounds` on their distance from a rough cone.
    """
    X, *_, importance, plan = problem
    if X.shape[0] <= plan.random.audit.shape[1]:
        return _as_audit(X.take_all(), arange(X.shape[0]), importance, sketch)
    numbers, stands_for = _choose_rows(X.split, sketch, lengths, bounds, rivals, plan)
    if importance is not None:
        stands_for *= X.split.take(importance, numbers)
    return _as_audit(X.take(numbers), numbers, stands_for, sketch)


@stage("split", heavy=True)
def _choose_rows(
    split: Split, sketch: Sketch, lengths: Lengths, bounds: Array, rivals: Rivals, plan: Plan
) -> tuple[Array, Array]:
    """Their numbers, and how many rows each stands for."""
    sizes = finite(lengths.sizes)
    angles = finite(lengths.off / nonzero(sizes)) * row_weights(sizes, sketch.typical, sketch.noisy)
    sets = jnp.where(rivals.separate, -1, rivals.sets.ravel())
    scores = jnp.stack([angles, finite(lengths.leverage)])
    outlying = jax.vmap(lambda score: top_rows(score, plan.suspects, split))(scores)
    certain = without_repeats(jnp.concatenate([outlying.ravel(), sets, rivals.spare]))

    sizes = sizes.at[split.local(certain, len(sizes))].set(0, mode="drop")
    energies = (sizes * (1 / split.max(peak(sizes)))) ** 2
    # Half of the chances go by length, and half by misfit.
    parts = energies, energies * jnp.minimum(bounds, 1) ** 2
    chances = jnp.add(*(part * (0.5 / nonzero(split.total(jnp.sum(part)))) for part in parts))
    drawn = draw_by_mass(chances, plan.random.audit, split)
    shares = 1 / nonzero(len(drawn) * split.take(chances, drawn))
    return jnp.concatenate([certain, drawn]), jnp.pad(shares, (len(certain), 0), constant_values=1)


@stage()
def _as_audit(rows: Array, numbers: Array, stands_for: Array | None, sketch: Sketch) -> Audit:
    stands_for = jnp.ones(len(rows), rows.dtype) if stands_for is None else stands_for
    directions, given = normalize(rows)
    lengths = finite(given) * (1 / peak(finite(given)))
    energies = stands_for * lengths**2
    typical = jnp.sqrt(jnp.sum(energies) / nonzero(dot(stands_for, jnp.sign(lengths))))
    weights = row_weights(lengths, typical, sketch.noisy)
    nonfinite = ~jnp.all(jnp.isfinite(given))
    return Audit(numbers, finite(directions), lengths, energies, weights, nonfinite)


@stage(heavy=True, sweeps=16)
def compare(
    audit: Audit, rivals: Rivals, embedded: Embedded, scale: Array, plan: Plan, answer: Answer
) -> Answer:
    """`answer`, with the set of least loss and the rows that the next pass should take in.

    loss = residual² + max(weighted distance from the cone)² / samples. The second term keeps a
    lone anchor, which adds little to the residual, as heavy as one row is in the sketch's sample.
    If the columns have a `scale`, a last turn measures the winner again in the given units.
    """
    sketch = embedded.sketch
    sets, waiting = _line_up(audit, rivals, sketch, plan)
    # A turn scores one set, or all of them if the device has the room to do that in the same time.
    width = len(sets) if tuning().scores_at_once else 1
    sets, settled = sets.reshape(-1, width, plan.slots), jnp.append(rivals.settled, True)
    waiting = jnp.hstack([waiting.reshape(-1, width).any(axis=1), jnp.any(scale != 1), True])
    given_units = Transform(scale).given_units(audit.directions.shape[1])

    # Another pass can take in rows that the sketch missed. If that is of a few columns, or the
    # anchors are from a library, rows that the anchors miss are wanted instead.
    by_anchors, off = rivals.separate | (plan.runs > 0), jnp.zeros_like(audit.lengths)
    if not plan.runs:
        off = squares(reject(audit.directions, embedded.basis)) * audit.weights**2

    def score(state: tuple[Answer, Array, Array, Array]) -> tuple[Answer, Array, Array, Array]:
        best, misses, rows, turn = state
        again = turn == len(sets)
        anchors = jnp.where(again, best.anchors[None, :], sets[turn])
        places = argmax(anchors[:, :, None] == audit.numbers[None, None, :])
        rays = jnp.where(anchors[:, :, None] >= 0, rows[places], 0)
        rays = rays if rivals.rays is None else jnp.where(rivals.separate, rivals.rays[None], rays)
        units = jnp.where(again, given_units, 1)[None, :]
        rows *= units
        importance = audit.energies / nonzero(dot(audit.energies, squares(rows)))
        to_beat = jnp.where((turn == 0) | again, jnp.inf, best.loss)
        distances = close_distances(rows, rays * units[None], importance, to_beat)
        shares, distances = dot(distances, importance), distances * audit.weights[None, :] ** 2
        losses = shares + jnp.max(distances, axis=1) / plan.samples
        i = argmax(-losses)
        new = best._replace(anchors=anchors[i], misfit=jnp.sqrt(shares[i]), loss=losses[i])
        new = new._replace(settled=settled[turn + i])
        wins = (turn == 0) | ((new.loss < best.loss) & ~again)
        best, misses = choose(wins, new, best), jnp.where(wins & by_anchors, distances[i], misses)
        best = best._replace(residual=jnp.where(wins | again, new.misfit, best.residual))
        return best, misses, rows, argmax(waiting & (arange(len(waiting)) > turn))

    start = answer, off, audit.directions, ZERO
    best, misses, *_ = while_loop(lambda state: state[3] <= len(sets), score, start)
    best = best._replace(nonfinite=audit.nonfinite, empty=~jnp.any(audit.lengths > 0))

    misses = jnp.where(jnp.diff(audit.numbers, prepend=-1) == 0, 0, misses)  # draws are sorted
    scores, places = lax.top_k(jnp.pad(misses, (0, plan.suspects)), plan.suspects)
    enough = jnp.maximum(_OUTWEIGHS * sketch.weakest, plan.tolerance / PROBE_MARGIN)
    suspects = jnp.where(scores > 0, audit.numbers[places], -1)
    unfinished = (jnp.max(misses) > enough**2) & (plan.max_rounds > 0)
    return best._replace(suspects=suspects, unfinished=unfinished)


def _line_up(audit: Audit, rivals: Rivals, sketch: Sketch, plan: Plan) -> tuple[Array, Array]:
    """The rivals and the picks of SPA, and whether each differs from those before it.

    Noise can hide the weaker directions from a sketch while the anchors still stand out.
    """

    def picks_of_spa(_: Array) -> Array:
        picks = successive_projection(audit.directions, audit.lengths, plan.k, plan.slots)
        return jnp.where(picks >= 0, audit.numbers[picks], -1)

    def filled(anchors: Array) -> Array:
        both = without_repeats(jnp.concatenate([anchors, rivals.spare]))
        both = both[jnp.argsort(both < 0)[: plan.slots]]
        return jnp.where(arange(plan.slots) < count(rivals.spare >= 0), both, -1)

    drowned = (sketch.softness > _DROWNED) & ~rivals.separate & (plan.max_rounds > 0)
    sets = jnp.vstack([rivals.sets, when(drowned, picks_of_spa, rivals.sets[0])])
    sets = when(jnp.any(rivals.spare >= 0), jax.vmap(filled), sets)
    same = jax.vmap(jax.vmap(same_set, (None, 0)), (0, None))(sets, sets)
    return sets, ~jnp.any(jnp.tril(same, -1), axis=1)
