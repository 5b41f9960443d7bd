"""From X's own extremes to anchors in Y: pose a small problem and solve it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, renumber
from qimch_jax.hull.check import Pass, Proposal
from qimch_jax.hull.library.problem import pose
from qimch_jax.hull.library.select import RESTARTS, select
from qimch_jax.hull.library.shortlist import shortlist
from qimch_jax.hull.library.starts import without_repeats
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.hull.progress import Hints, Progress
from qimch_jax.hull.repair import Repaired
from qimch_jax.hull.stages.fit import SPARE
from qimch_jax.hull.stages.verify import bound_distances
from qimch_jax.linalg.decompositions import qr_triangle
from qimch_jax.linalg.products import arange, dot, finite, inner, nonzero, normalize
from qimch_jax.linalg.reductions import sums
from qimch_jax.linalg.sketch import Sketch, embed, fit_sketch, probes_off
from qimch_jax.matrix.base import Matrix, Runs
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.subset import subset
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, blanks, unless, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import put_rows, spread_rows

_CANDIDATES = 1024  # a longer Y is shortlisted
_FRAME, _FRAME_ENTRIES = 256, 2**25  # wider rows are embedded at random off X's span
_TARGETS = 96  # besides X's extremes, and the rows that earlier passes missed
_PROBES = 16  # where they only rank the rows of Y by their distance from X's span


class Library(NamedTuple):
    key: Array
    Y: Matrix
    separate: Array  # whether it is another matrix than X


class Selected(NamedTuple):
    """What is known of a proposal from a library, until it has been checked."""

    separate: Array
    extremes: Array  # (slots,), X's own anchors
    owners: Array  # (slots,), for each of them, the row of Y that it is mostly made of
    promising: Array  # as in `Hints`
    nonfinite: Array  # whether Y holds NaN or inf
    empty: Array


def widen(X: Matrix, library: Library, sample: Array, plan: Plan, random: Randomness) -> Array:
    """The sample of a pass. If Y is X it holds the rows that it would without a Y."""
    if len(sample) == plan.sampled:
        return sample
    return _either(library.separate, spread_rows(X, random.sample[: plan.sharp]), sample)


@stage()
def _either(separate: Array, sharp: Array, sample: Array) -> Array:
    return jnp.where(
        separate, sharp, jnp.pad(sample, (0, len(sharp) - len(sample)), constant_values=-1)
    )


def propose(
    this: Pass,
    library: Library,
    found: Repaired,
    own: Proposal,
    sketched: tuple[Array, Array, Runs | None],
    last: Progress,
    random: Randomness,
) -> tuple[Proposal, Selected]:
    """Rows of Y that cover X's extremes, in place of X's `own` anchors; or those, if Y is X.

    `sketched` is the sample of the pass, its embedding, and the columns which that is of.
    """
    X, Y, plan, slots = this.X, library.Y, this.plan, this.plan.slots
    assert last.hints is not None
    missed = last.hints.missed

    def from_library(_: tuple[Proposal, Selected]) -> tuple[Proposal, Selected]:
        (sample, embedding, runs), sketch, columns = sketched, this.sketch, X.shape[1]
        wide = max(min(_FRAME, _FRAME_ENTRIES // columns) - slots, 2 * slots, _PROBES)
        normals = {"probes": (wide if columns > _FRAME else _PROBES, columns)}
        more = draw(library.key, Stream.LIBRARY, {"words": (2, RESTARTS, slots)}, normals, X.dtype)
        if runs is not None:  # the small problem needs X's span in all columns
            sample = spread_rows(X, random.sample[: plan.sharp])
            if plan.sharp < X.shape[0]:
                sample = put_rows(sample, last.best.suspects, own.anchors)
            fitted = X.take(sample), random.sample, more["probes"], plan.k, slots, plan.tolerance
            embedding, sketch = agree(fit_sketch(*fitted))
        frame, basis = _frame(embedding, more["probes"], sketch)

        numbers, nonfinite = None, NO
        if Y.shape[0] > (size := max(_CANDIDATES, 8 * slots)):
            ranking = _ranking(embedding, more["probes"], sketch) if runs is None else sketched[1]
            extremes = subset(X, own.anchors).project(ranking, runs)
            table = Table(Y.project(ranking, runs), Y.split)
            numbers, nonfinite = shortlist(
                table, this.sketch, extremes[:slots], size, plan.tolerance
            )
        targets = _targets(own, missed, this.survey.leaders, sample, X.shape[0], X.split)
        candidates, rows = _in_frame(Y, numbers, frame), _in_frame(X, targets, frame)

        problem = pose(candidates, rows, basis, sketch)
        previous = _positions(last.best.anchors, numbers)
        chosen = agree(select(problem, basis, sketch, previous, more["words"], plan.tolerance))
        seen = chosen.picks, chosen.owners, chosen.covered, numbers, candidates, nonfinite
        anchors, selected = _selected(own, *seen, has_more=len(targets) < X.shape[0])
        proposal = own._replace(anchors=anchors, of_library=selected.separate)
        if runs is not None:
            return proposal, selected

        def with_bounds(proposal: Proposal) -> Proposal:
            vertices, w = agree(_vertices(Y.take(anchors), embedding, sketch, found.cone.w))
            bounds = bound_distances(this.table, vertices, w, sketch.size)
            covered = _all_within(bounds, plan.tolerance, X.split)
            return proposal._replace(vertices=vertices, bounds=bounds, covered=covered)

        return unless(sketch.noisy, lambda: with_bounds(proposal), lambda: proposal), selected

    none = Selected(NO, blanks(slots), blanks(slots), NO, NO, NO)
    return when(library.separate, from_library, (own, none))


@stage()
def _frame(embedding: Array, gaussian: Array, sketch: Sketch) -> tuple[Array | None, Array]:
    """Coordinates for the small problem, or None for the columns; and X's unit basis in them."""
    basis = embedding[: sketch.size] * (1 / sketch.unit)
    if embedding.shape[1] <= _FRAME:
        return None, basis
    frame = jnp.vstack([basis, probes_off(basis, gaussian)])
    axes = jnp.eye(sketch.size, len(frame), dtype=frame.dtype)
    return frame, jnp.sign(sketch.whitening)[:, None] * axes


@stage()
def _ranking(embedding: Array, gaussian: Array, sketch: Sketch) -> Array:
    basis = embedding[: sketch.size] * (1 / sketch.unit)
    return embed(basis, probes_off(basis, gaussian[:_PROBES])) * sketch.unit


def _in_frame(matrix: Matrix, rows: Array | None, frame: Array | None) -> Array:
    """These `rows`, or all."""
    if frame is None:
        return matrix.take_all() if rows is None else matrix.take(rows)
    return subset(matrix, arange(matrix.shape[0]) if rows is None else rows).project(frame)


@stage("rows", "split")
def _targets(
    own: Proposal, missed: Array, leaders: Array, sample: Array, rows: int, split: Split
) -> Array:
    """X's extremes, then all of its rows if they are few, or else outlying and ordinary ones."""
    extremes, half = own.anchors[:-SPARE], max(_TARGETS // 2, 1)
    if rows <= len(missed) + len(leaders) + 2 * half:
        return without_repeats(jnp.concatenate([extremes, arange(rows)]))
    ordinary = sample[:: max(len(sample) // half, 1)][:half]
    outlying = top_rows(own.bounds, half, split)
    return without_repeats(jnp.concatenate([extremes, missed, leaders, outlying, ordinary]))


@stage()
def _positions(rows: Array, numbers: Array | None) -> Array:
    """Where `rows` of Y are among the candidates, or -1."""
    if numbers is None:
        return rows
    matches = (rows[:, None] == numbers[None, :]) & (rows[:, None] >= 0)
    return jnp.max(jnp.where(matches, arange(len(numbers))[None, :], -1), axis=1)


@stage("has_more")
def _selected(
    own: Proposal,
    picks: Array,
    owners: Array,
    covered: Array,
    numbers: Array | None,
    candidates: Array,
    nonfinite: Array,
    has_more: bool,
) -> tuple[Array, Selected]:
    """The anchors, as in a `Proposal`, and the rest."""
    if numbers is not None:
        picks, owners = renumber(picks, numbers), renumber(owners, numbers)
    flaws, sizes = (jnp.sum(a) for a in sums(0 * candidates, jnp.sign(candidates) ** 2))
    anchors = -jnp.sort(-jnp.pad(picks[:-1], (0, SPARE), constant_values=-1))
    flags = covered & has_more, nonfinite | (flaws != 0), sizes == 0
    return anchors, Selected(jnp.asarray(True), own.anchors[:-SPARE], owners, *flags)


@stage()
def _vertices(rows: Array, embedding: Array, sketch: Sketch, w: Array) -> tuple[Array, Array]:
    """Those of `Cover`, for whole `rows` that may leave X's span; and w for the table."""
    rays, embedding = normalize(finite(rows))[0], embedding * (1 / sketch.unit)
    projected, slots = inner(rays, embedding), len(rows) - SPARE
    rest = rays - dot(projected[:, : sketch.size], embedding[: sketch.size])
    beyond = qr_triangle(rest.T).T[:, :slots]
    beyond = jnp.pad(beyond, ((0, 0), (0, slots - beyond.shape[1])))
    return jnp.hstack([beyond, projected]), sketch.on_table(w, len(embedding))


@stage("tolerance", "split")
def _all_within(bounds: Array, tolerance: float, split: Split) -> Array:
    return ~split.any(bounds > tolerance)


@stage()
def own_anchors(selected: Selected, anchors: Array) -> Array:
    """The rows of X that the projections vote for."""
    return jnp.where(selected.separate, selected.extremes, anchors)


@stage("by_residual", "tolerance")
def _credit(
    selected: Selected, answer: Answer, last: Hints, by_residual: bool, tolerance: float
) -> tuple[Answer, Hints]:
    # Each of X's extremes gives its votes to the anchor that it is mostly made of.
    shares = answer.votes / nonzero(jnp.sum(answer.votes))  # a cover is beyond X in any projection
    owns = answer.anchors[:, None] == selected.owners[None, :]
    votes = jnp.sum(jnp.where(owns, shares[None, :], 0), axis=1)
    certified = answer.certified | (by_residual & selected.separate & (answer.misfit <= tolerance))
    answer = answer._replace(
        votes=jnp.where(selected.separate, votes, answer.votes),
        certified=certified,
        nonfinite=answer.nonfinite | selected.nonfinite,
        empty=answer.empty | selected.empty,
        # Covering the targets but not X means that the targets were too few.
        unfinished=(answer.unfinished | selected.promising) & ~certified & ~selected.empty,
    )
    missed = jnp.concatenate([answer.suspects, last.missed])[: len(last.missed)]
    return answer, Hints(selected.extremes, missed, selected.separate, selected.promising)


def credit(
    selected: Selected, answer: Answer, last: Progress, by_residual: bool, tolerance: float
) -> tuple[Answer, Hints]:
    """The checked `answer` with what only the library knows, and the hints for a next pass.

    If the table is of a few columns only, a cover is judged `by_residual`.
    """
    assert last.hints is not None
    return _credit(selected, answer, last.hints, by_residual, tolerance)
