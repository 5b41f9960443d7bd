"""From X's own extremes to anchors in Y: pose a small problem, solve it, check it on all of X."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.audit import judge, select_rows
from qimch_jax.hull.columns import sketch_sample
from qimch_jax.hull.cover import covers
from qimch_jax.hull.library.problem import Problem, pose, score
from qimch_jax.hull.library.select import SHAKES, Choice, select
from qimch_jax.hull.library.shortlist import shortlist
from qimch_jax.hull.library.starts import without_repeats
from qimch_jax.hull.methods import Verified
from qimch_jax.hull.outcome import Outcome, blank_outcome, keep_better, renumber
from qimch_jax.hull.plan import Plan, make_plan
from qimch_jax.hull.search import include
from qimch_jax.linalg.products import (
    arange,
    argmax,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.sketch import Sketch, fit_sketch, sharp_sample_size, start_columns
from qimch_jax.lockstep import agree
from qimch_jax.loops import NO, ZERO, blanks, repeat
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.subset import subset
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.sampling.draws import draw
from qimch_jax.sampling.prefix import WORDS
from qimch_jax.sampling.uniform import spread_rows

_CANDIDATES = 1024  # a longer Y is shortlisted
_FRAME, _FRAME_ENTRIES = 256, 2**25  # wider rows are embedded at random off X's span
_TARGETS = 96  # besides X's extremes
_SHORTLIST_PROBES = 16


class _Setting(NamedTuple):
    """What stays the same from round to round."""

    frame: Array
    basis: Array  # of X's span, in the frame
    sketch: Sketch
    ids: Array  # of the candidates
    candidates: Array  # in the frame
    sample: Array
    nonfinite: Array


def search_library(
    key: Array, X: Matrix, Y: Matrix, own: Outcome, plan: Plan, importance: Array | None
) -> Outcome:
    """Find rows of Y that cover X, given the outcome of X's `own` search."""
    k, columns = plan.k, plan.columns
    samples = sharp_sample_size(X.shape, k)
    rank = min(k, samples, columns)
    probes = max(min(_FRAME, _FRAME_ENTRIES // columns) - rank, 2 * k)
    words = {"sample": (WORDS, samples), "shakes": (2, SHAKES, k), "runs": ()}
    normals = {
        "start": (samples, start_columns(rank, samples, plan.width)),
        "probes": (probes if columns > _FRAME else _SHORTLIST_PROBES, columns),
    }
    # The search of X took the numbers below max_passes.
    random = draw(key, plan.max_passes + ZERO, words, normals, plan.dtype)
    setting = _prepare(X, Y, own, random, plan)
    targets = _first_targets(setting.sample, own.anchors, X.take(setting.sample), setting)
    if plan.runs:  # no pass over whole rows: the sample stands for X
        checked: Matrix = subset(X, setting.sample)
        importance = None
    else:
        checked = X
    check_plan = make_plan(checked.shape, plan.dtype, k, Verified(tolerance=plan.tolerance))

    def one_round(
        state: tuple[Array, Array, Array, Outcome],
    ) -> tuple[Array, Array, Array, Outcome]:
        number, targets, previous, best = state
        rows = inner(X.take(without_repeats(targets)), setting.frame)
        problems = pose(setting.candidates, rows, setting.basis, setting.sketch)
        choice = select(
            problems, setting.basis, setting.sketch, previous, random["shakes"], plan.tolerance
        )
        votes = _pass_on_votes(problems[0], choice, own.votes, plan.tolerance)
        outcome = renumber(blank._replace(anchors=choice.picks, votes=votes), setting.ids)
        outcome = _check(
            key, plan.max_passes + 1 + number, checked, Y, outcome, check_plan, importance
        )
        # Covering the targets but not X means that the targets were too few.
        again = choice.covered & ~outcome.certified & (len(targets) - k < X.shape[0])
        worst = setting.sample[outcome.suspects] if plan.runs else outcome.suspects
        best = keep_better(best, outcome._replace(again=again), ~NO)
        return number + 1, _add_targets(targets, worst, k), choice.picks, best

    blank = blank_outcome(check_plan)
    start = ZERO, targets, blanks(k), blank
    best = repeat(lambda s: s[3].again & (s[0] < plan.max_passes), one_round, start)[3]
    return best._replace(
        nonfinite=best.nonfinite | setting.nonfinite,
        empty=~jnp.any(setting.candidates != 0),
        noisy=own.noisy,
        suspects=own.suspects,
    )


def _prepare(X: Matrix, Y: Matrix, own: Outcome, random: dict[str, Array], plan: Plan) -> _Setting:
    sample = spread_rows(X, random["sample"])
    if len(sample) < X.shape[0]:
        sample = include(sample, own)
    rank = min(plan.k, len(sample), X.shape[1])
    start, probes = random["start"], random["probes"]
    embedding, sketch = fit_sketch(X.take(sample), start, probes, rank, plan.tolerance)
    frame, basis = _frame(embedding, rank)

    ids, nonfinite = arange(Y.shape[0]), NO
    size = max(_CANDIDATES, 8 * plan.k)
    if len(ids) > size:
        few = random | {"probes": probes[:_SHORTLIST_PROBES, : plan.width]}
        narrow, view, runs = agree(sketch_sample(X, sample, own.suspects, few, plan))
        extremes = subset(X, own.anchors).project(narrow, runs)
        table = Table(Y.project(narrow, runs), Y.split)
        ids, nonfinite = shortlist(table, view, extremes, size, plan.tolerance)
    candidates = subset(Y, ids).project(frame / jnp.max(jnp.abs(frame)))
    nonfinite = nonfinite | ~jnp.all(jnp.isfinite(candidates))
    return _Setting(frame, basis, sketch, ids, candidates, sample, nonfinite)


@jax.jit(static_argnums=1)
def _frame(embedding: Array, rank: int) -> tuple[Array, Array]:
    """Coordinates for the small problem, in the sketch's unit, and X's basis in them."""
    columns = embedding.shape[1]
    if columns > _FRAME:
        live = jnp.any(embedding[:rank] != 0, axis=1).astype(embedding.dtype)
        return embedding, live[:, None] * jnp.eye(rank, len(embedding), dtype=embedding.dtype)
    return normalize(embedding[0])[1] * jnp.eye(columns, dtype=embedding.dtype), embedding[:rank]


@jax.jit
def _first_targets(sample: Array, extremes: Array, rows: Array, setting: _Setting) -> Array:
    """X's extremes, then all of its rows if they are few, or else outlying and ordinary ones."""
    size = _TARGETS + 2 * len(extremes)
    if len(sample) <= size:
        return jnp.concatenate([extremes, sample])
    sketch = setting.sketch
    whitened = sketch.whiten(inner(inner(rows, setting.frame), normalize(setting.basis)[0]))
    divisor = jnp.abs(dot(whitened, sketch.center)) + 2 * sketch.noise
    outlying = top_rows(jnp.sqrt(squares(whitened)) / nonzero(divisor), size // 2, Split())
    ordinary = sample[:: len(sample) // (size // 2)][: size // 2]
    return jnp.concatenate([extremes, jnp.where(outlying >= 0, sample[outlying], -1), ordinary])


@jax.jit(static_argnums=2)
def _add_targets(targets: Array, rows: Array, kept: int) -> Array:
    """Put `rows` after the first `kept` targets, and let the last ones go."""
    return jnp.concatenate([targets[:kept], rows, targets[kept:]])[: len(targets)]


@jax.jit
def _pass_on_votes(problem: Problem, choice: Choice, votes: Array, tolerance: float) -> Array:
    """Each of X's extremes gives its votes to the anchor that it is mostly made of."""
    k = len(votes)
    weights = score(problem._replace(targets=problem.targets[:k]), choice.picks, tolerance).weights
    return dot((arange(k)[:, None] == argmax(weights)[None, :]).astype(votes.dtype), votes)


def _check(
    key: Array,
    number: Array,
    X: Matrix,
    Y: Matrix,
    outcome: Outcome,
    plan: Plan,
    importance: Array | None,
) -> Outcome:
    """Read X in the span of the anchors; certify them, or measure what they leave."""
    rank = min(plan.k, plan.columns)
    plan = dataclasses.replace(plan, rank=rank)
    normals = {
        "start": (plan.k, start_columns(rank, plan.k, plan.columns)),
        "probes": (plan.probes, plan.columns),
    }
    random = draw(key, number, {"audit": (WORDS, plan.audited)}, normals, plan.dtype)
    anchors = Y.take(outcome.anchors)
    rays = normalize(finite(anchors))[0]
    embedding, sketch = agree(
        fit_sketch(rays, random["start"], random["probes"], rank, plan.tolerance)
    )
    table = Table(X.project(embedding), X.split)
    vertices = inner(rays, embedding)
    certified = covers(table, vertices, rank, plan.tolerance)

    selection = select_rows(table, sketch, vertices, blanks(0), random["audit"], importance, plan)
    verdict = judge(X.take(selection.rows), selection, anchors, NO, plan.samples, plan.suspects)
    return outcome._replace(
        residual=verdict.residual,
        loss=jnp.where(certified, 0, verdict.residual),
        certified=certified,
        settled=~NO,
        nonfinite=verdict.nonfinite,
        suspects=verdict.worst,
    )
