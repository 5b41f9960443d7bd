"""Read whole rows of a matrix, and compare sets of anchors by their residual on them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.plan import Plan
from qimch_jax.hull.spare import fill_slots
from qimch_jax.hull.stages.residual import (
    Audit,
    choose_rows,
    farthest,
    make_audit,
    relative_residual,
)
from qimch_jax.hull.stages.verify import PROBE_MARGIN
from qimch_jax.linalg.distance import distances
from qimch_jax.linalg.products import arange, argmax
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, YES, choose, repeat
from qimch_jax.runtime.staging import stage

# A row earns another pass if it would outweigh the sketch's weakest direction by this factor.
_OUTWEIGHS = 1.5


def draw_audit(
    X: Matrix,
    table: Table,
    vertices: Array,
    wanted: tuple[Array, ...],
    sketch: Sketch | None,
    importance: Array | None,
    words: Array,
    plan: Plan,
) -> Audit:
    """All rows of X if they are few, and otherwise the rows that `choose_rows` draws."""
    noisy = NO if sketch is None else sketch.noisy
    if X.shape[0] <= len(words):
        return make_audit(X.take_all(), None, importance, noisy)
    size = min(plan.slots, X.shape[1]) if sketch is None else sketch.size
    numbers, stands_for = choose_rows(
        table, vertices, wanted, sketch, importance, words, size, plan.suspects
    )
    return make_audit(X.take(numbers), numbers, stands_for, noisy)


class _Comparison(NamedTuple):
    best: Answer
    sets: Array  # (3, slots), of anchors
    settled: Array  # (3,)
    waiting: Array  # (3,), whether each has yet to be measured
    current: Array  # (slots,), the first of those
    goes_on: Array


def least_residual(
    X: Matrix,
    audit: Audit,
    cone: Answer,
    affine: Answer,
    spa: Array,
    spare: Array,
    sketch: Sketch,
    plan: Plan,
) -> Answer:
    """The answer with the least loss. It says whether rows far off its span call for a new pass."""
    start = agree(_line_up(cone, affine, spa, spare, audit))
    return repeat(lambda state: state.goes_on, partial(_step, X, audit, sketch, plan), start).best


@stage()
def _line_up(cone: Answer, affine: Answer, spa: Array, spare: Array, audit: Audit) -> _Comparison:
    """A set that repeats an earlier one is not measured again."""
    # SPA stops where its distances are lost in rounding, which may be short of k.
    sets = jnp.stack([cone.anchors, affine.anchors, fill_slots(spa, cone.anchors)])
    sets = jax.vmap(fill_slots, (0, None))(sets, spare)
    ordered = jnp.sort(sets, axis=1)
    repeated = jnp.any(jnp.tril(jnp.all(ordered[:, None] == ordered[None], axis=2), -1), axis=1)
    unmeasured = cone._replace(
        loss=jnp.full_like(cone.loss, jnp.inf),
        nonfinite=audit.nonfinite,
        empty=jnp.max(audit.lengths) == 0,
    )
    settled = jnp.stack([cone.settled, affine.settled, YES])
    return _Comparison(unmeasured, sets, settled, ~repeated, sets[0], YES)


def _step(X: Matrix, audit: Audit, sketch: Sketch, plan: Plan, state: _Comparison) -> _Comparison:
    off_span, off_cone = distances(audit.directions, X.take(state.current))
    may_return = plan.max_rounds > 0 and not plan.sees_all
    settings = plan.samples, plan.tolerance, may_return
    return agree(_judge(state, audit, off_span, off_cone, sketch, *settings))


@stage("samples", "tolerance", "may_return")
def _judge(
    state: _Comparison,
    audit: Audit,
    off_span: Array,
    off_cone: Array,
    sketch: Sketch,
    samples: int,
    tolerance: float,
    may_return: bool,
) -> _Comparison:
    """Keep the current set if its loss is the least so far, and turn to the next.

    loss = residual² + max(weighted distance from the cone)² / samples. The second term keeps a
    lone anchor, which adds little to the residual, as heavy as one row is in the sketch's sample.
    """
    turn, residual = argmax(state.waiting), relative_residual(audit, off_cone)
    new = state.best._replace(
        anchors=state.current,
        settled=state.settled[turn],
        residual=residual,
        loss=residual**2 + jnp.max(off_cone * audit.weights**2) / samples,
    )
    if may_return:
        suspects, distance = farthest(audit, off_span, len(new.suspects))
        enough = jnp.maximum(_OUTWEIGHS * sketch.weakest, tolerance / PROBE_MARGIN)
        new = new._replace(suspects=suspects, unfinished=distance > enough)
    waiting = state.waiting & (arange(len(state.sets)) != turn)
    return state._replace(
        best=choose(new.loss < state.best.loss, new, state.best),
        waiting=waiting,
        current=state.sets[argmax(waiting)],
        goes_on=jnp.any(waiting),
    )
