"""From X's own extremes to anchors in Y: pose a small problem and solve it."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, Hints, renumber, without_repeats
from qimch_jax.hull.certificate import SPARE, Cone, bound_by_least_squares
from qimch_jax.hull.library.problem import Selection, pose
from qimch_jax.hull.library.select import RESTARTS, select
from qimch_jax.hull.library.shortlist import shortlist
from qimch_jax.hull.plan import Plan, Problem
from qimch_jax.hull.sketching import Embedded
from qimch_jax.linalg.decompositions import qr_triangle
from qimch_jax.linalg.products import arange, finite, inner, nonzero, normalize
from qimch_jax.linalg.sketch import embed, fit_sketch, probes_off
from qimch_jax.linalg.subspace import reject
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, YES, fetched, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import put_rows, spread_rows

_CANDIDATES = 1024  # a longer Y is shortlisted
_FRAME, _FRAME_ENTRIES = 256, 2**25  # wider rows are embedded at random off X's span
_TARGETS = 96  # besides X's extremes, and the rows that earlier passes missed
_PROBES = 16  # where they only rank the rows of Y by their distance from X's span


def propose(
    problem: Problem,
    last: Answer,
    table: Table,
    embedded: Embedded,
    leverage: Array,
    so_far: tuple[Cone, Hints],
) -> tuple[Cone, Hints]:
    """Rows of Y that cover the cone `so_far`, of X's own anchors, and X's rows of most leverage."""
    (X, Y, _, key, _, plan), (own, hints) = problem, so_far
    assert Y is not None
    slots, columns, sharp = plan.slots, X.shape[1], embedded
    wide = max(min(_FRAME, _FRAME_ENTRIES // columns) - slots, 2 * slots, _PROBES)
    normals = {"probes": (wide if columns > _FRAME else _PROBES, columns)}
    more = draw(key, Stream.LIBRARY, {"words": (2, RESTARTS, slots)}, normals, X.dtype)
    if plan.runs:  # the small problem needs X's span in all columns
        sample = spread_rows(X, plan.random.sample[: plan.sharp])
        if plan.sharp < X.shape[0]:
            sample = put_rows(sample, last.suspects, own.anchors)
        fitted = X.take(sample), plan.random.sample, more["probes"], plan.k, slots, plan.tolerance
        sharp = Embedded(sample, *agree(fit_sketch(*fitted)), None)
    frame, basis, ranking = _frames(sharp, more["probes"])

    numbers, nonfinite = None, NO
    if Y.shape[0] > (size := max(_CANDIDATES, 8 * slots)):
        by = embedded.embedding if plan.runs else ranking, embedded.runs
        of_Y, extremes = Table(Y.project(*by), Y.split), X.subset(own.anchors).project(*by)[:slots]
        numbers, nonfinite = shortlist(of_Y, embedded.sketch, extremes, size, plan.tolerance)
    targets = _targets(own, hints.missed, leverage, sharp.sample, X.shape[0], X.split)
    candidates, rows = _in_frame(Y, numbers, frame), _in_frame(X, targets, frame)

    small = pose(candidates, rows, basis, sharp.sketch), basis, sharp.sketch
    chosen = agree(select(*small, _positions(last.anchors, numbers), more["words"], plan.tolerance))
    hints = hints._replace(promising=YES & (len(targets) < X.shape[0]), nonfinite=nonfinite)
    cone, hints = _selected(own, hints, chosen, numbers, candidates)
    if plan.runs:
        return cone, hints

    def with_bounds(cone: Cone) -> Cone:
        vertices = agree(_vertices(Y.take(cone.anchors), embedded))
        return bound_by_least_squares(table, cone.anchors, vertices, plan.size, plan.tolerance)

    return when(~fetched(embedded.sketch.noisy), with_bounds, cone), hints


@stage()
def _frames(embedded: Embedded, gaussian: Array) -> tuple[Array | None, Array, Array]:
    """Three sets of directions.

    They are the coordinates of the small problem, or None for the columns; X's basis in those; and
    the embedding by which the rows of a long Y are ranked.
    """
    basis, sketch = embedded.basis, embedded.sketch
    ranking = embed(basis, probes_off(basis, gaussian[:_PROBES])) * sketch.unit
    if basis.shape[1] <= _FRAME:
        return None, basis, ranking
    frame = jnp.vstack([basis, probes_off(basis, gaussian)])
    axes = jnp.eye(sketch.size, len(frame), dtype=frame.dtype)
    return frame, jnp.sign(sketch.whitening)[:, None] * axes, ranking


def _in_frame(matrix: Matrix, rows: Array | None, frame: Array | None) -> Array:
    """These `rows`, or all."""
    if frame is None:
        return matrix.take_all() if rows is None else matrix.take(rows)
    rows = arange(matrix.shape[0]) if rows is None else rows
    if matrix.is_sparse:  # whose rows may be too long to make dense
        return matrix.split.take(matrix.project(frame), rows)
    return matrix.subset(rows).project(frame)


@stage("rows", "split")
def _targets(
    own: Cone, missed: Array, leverage: Array, sample: Array, rows: int, split: Split
) -> Array:
    """X's extremes, then all of its rows if they are few, or else outlying and ordinary ones."""
    extremes, half = own.anchors[:-SPARE], max(_TARGETS // 2, 1)
    outer = top_rows(leverage, 2 * len(extremes), split)
    if rows <= len(missed) + len(outer) + 2 * half:
        return without_repeats(jnp.concatenate([extremes, arange(rows)]))
    ordinary = sample[:: max(len(sample) // half, 1)][:half]
    outlying = top_rows(own.bounds, half, split)
    return without_repeats(jnp.concatenate([extremes, missed, outer, outlying, ordinary]))


@stage()
def _positions(rows: Array, numbers: Array | None) -> Array:
    """Where `rows` of Y are among the candidates, or -1."""
    if numbers is None:
        return rows
    matches = (rows[:, None] == numbers[None, :]) & (rows[:, None] >= 0)
    return jnp.max(jnp.where(matches, arange(len(numbers))[None, :], -1), axis=1)


@stage()
def _selected(
    own: Cone, hints: Hints, chosen: Selection, numbers: Array | None, candidates: Array
) -> tuple[Cone, Hints]:
    """Both, with the `candidates` that were `chosen`. Those have these row `numbers` in Y."""
    picks, owners = (a if numbers is None else renumber(a, numbers) for a in chosen[:2])
    anchors = -jnp.sort(-jnp.pad(picks[:-1], (0, SPARE), constant_values=-1))
    return own._replace(anchors=anchors, holds=NO), hints._replace(
        extremes=own.anchors[:-SPARE],
        owners=owners,
        promising=hints.promising & chosen.covered,
        nonfinite=hints.nonfinite | ~jnp.all(jnp.isfinite(candidates)),
        empty=jnp.all(candidates == 0),
    )


@stage()
def _vertices(rows: Array, embedded: Embedded) -> Array:
    """Those of a `Cone`, for whole `rows` that may leave X's span."""
    rays, slots = normalize(finite(rows))[0], len(rows) - SPARE
    beyond = qr_triangle(reject(rays, embedded.basis).T).T[:, :slots]
    beyond = jnp.pad(beyond, ((0, 0), (0, slots - beyond.shape[1])))
    return jnp.hstack([beyond, inner(rays, embedded.embedding * (1 / embedded.sketch.unit))])


@stage()
def credit(answer: Answer, hints: Hints, plan: Plan) -> tuple[Answer, Hints]:
    """The checked `answer` with what only the library knows, and the hints for a next pass.

    If the table is of a few columns only, a cover is judged by its residual.
    """
    # Each of X's extremes gives its votes to the anchor that it is mostly made of.
    shares = answer.votes / nonzero(jnp.sum(answer.votes))  # a cover is beyond X in any projection
    owns = answer.anchors[:, None] == hints.owners[None, :]
    certified = answer.certified | ((plan.runs > 0) & (answer.misfit <= plan.tolerance))
    answer = answer._replace(
        votes=jnp.sum(jnp.where(owns, shares[None, :], 0), axis=1),
        certified=certified,
        nonfinite=answer.nonfinite | hints.nonfinite,
        empty=answer.empty | hints.empty,
        # Covering the targets but not X means that the targets were too few.
        unfinished=(answer.unfinished | hints.promising) & ~certified & ~hints.empty,
    )
    missed = jnp.concatenate([answer.suspects, hints.missed])[: len(hints.missed)]
    return answer, hints._replace(missed=missed)
