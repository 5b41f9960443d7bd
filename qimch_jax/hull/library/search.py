"""From X's own extremes to anchors in Y: pose a small problem, solve it, check it on all of X."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, keep_better, no_answer, renumber
from qimch_jax.hull.library.check import check
from qimch_jax.hull.library.problem import pose
from qimch_jax.hull.library.select import RESTARTS, select
from qimch_jax.hull.library.shortlist import shortlist
from qimch_jax.hull.library.starts import without_repeats
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.hull.sketching import sketch_rows
from qimch_jax.linalg.products import arange, dot, inner, nonzero, normalize, squares
from qimch_jax.linalg.sketch import Sketch, fit_sketch, sharp_sample_size
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.subset import subset
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.loops import NO, YES, blanks, repeat
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import put_rows, spread_rows, take_spread

_CANDIDATES = 1024  # a longer Y is shortlisted
_FRAME, _FRAME_ENTRIES = 256, 2**25  # wider rows are embedded at random off X's span
_TARGETS = 96  # besides X's extremes
_PROBES = 16  # where they only rank the rows of Y by their distance from X's span


class _Setting(NamedTuple):
    """What stays the same from round to round."""

    sample: Array  # row numbers of X
    sketch: Sketch  # of those
    frame: Array  # (d, m), the coordinates of the small problem
    basis: Array  # (r, d), of X's span
    numbers: Array  # of the candidates in Y
    candidates: Array  # (count, d)
    probes: Array  # Gaussian, for the check
    restarts: Array  # random words


class _Round(NamedTuple):
    targets: Array  # the rows of X that the small problem must cover
    picks: Array  # positions among the candidates
    best: Answer


def search_library(
    key: Array,
    X: Matrix,
    Y: Matrix,
    own: Answer,
    plan: Plan,
    random: Randomness,
    importance: Array | None,
) -> Answer:
    """Find rows of Y that cover X, given the answer of X's `own` search."""
    setting, nonfinite = _prepare(key, X, Y, own, plan, random)
    targets = _first_targets(own.anchors, take_spread(X, setting.sample), setting)
    one_round = partial(_round, X, Y, own, plan, random, importance, setting)
    best = repeat(
        lambda state: state.best.unfinished & (state.best.passes < plan.max_passes),
        one_round,
        _Round(targets, blanks(plan.slots), no_answer(plan)),
    ).best
    return best._replace(
        nonfinite=best.nonfinite | nonfinite,
        empty=~jnp.any(setting.candidates != 0),
        suspects=own.suspects,
    )


def _prepare(
    key: Array, X: Matrix, Y: Matrix, own: Answer, plan: Plan, random: Randomness
) -> tuple[_Setting, Array]:
    """The setting, and whether Y holds NaN or inf."""
    k, columns = plan.slots, X.shape[1]
    samples = sharp_sample_size(X.shape, k)
    rank = min(k, samples, columns)
    wide = max(min(_FRAME, _FRAME_ENTRIES // columns) - rank, 2 * k, _PROBES)
    words = {"sample": (samples,), "restarts": (2, RESTARTS, k)}
    normals = {
        "probes": (wide if columns > _FRAME else _PROBES, columns),
        "check": (plan.probes, columns),
    }
    more = draw(key, Stream.LIBRARY, words, normals, plan.dtype)

    sample = spread_rows(X, more["sample"])
    if len(sample) < X.shape[0]:
        sample = put_rows(sample, own.suspects, own.anchors)
    embedding, sketch = fit_sketch(
        take_spread(X, sample), more["sample"], more["probes"], plan.k, k, plan.tolerance
    )
    frame, basis = _frame(embedding, rank)

    numbers, nonfinite = arange(Y.shape[0]), NO
    size = max(_CANDIDATES, 8 * k)
    if len(numbers) > size:
        few = random._replace(sample=more["sample"], probes=more["probes"][:_PROBES, : plan.width])
        narrow, view, runs = sketch_rows(X, sample, own, plan, few)
        extremes = subset(X, own.anchors).project(narrow, runs)
        table = Table(Y.project(narrow, runs), Y.split)
        numbers, nonfinite = shortlist(table, view, extremes, size, plan.tolerance)
    candidates = subset(Y, numbers).project(frame / jnp.max(jnp.abs(frame)))
    setting = _Setting(
        sample, sketch, frame, basis, numbers, candidates, more["check"], more["restarts"]
    )
    return setting, nonfinite | ~jnp.all(jnp.isfinite(candidates))


def _round(
    X: Matrix,
    Y: Matrix,
    own: Answer,
    plan: Plan,
    random: Randomness,
    importance: Array | None,
    setting: _Setting,
    last: _Round,
) -> _Round:
    rows = inner(X.take(without_repeats(last.targets)), setting.frame)
    problems = pose(setting.candidates, rows, setting.basis, setting.sketch)
    chosen = select(
        problems, setting.basis, setting.sketch, last.picks, setting.restarts, plan.tolerance
    )
    answer = own._replace(
        anchors=renumber(chosen.picks, setting.numbers),
        votes=_pass_on_votes(chosen.picks, chosen.owners, own.votes),
        # Covering the targets but not X will mean that the targets were too few.
        unfinished=chosen.covered & (len(last.targets) - plan.slots < X.shape[0]),
    )
    anchors = Y.take(answer.anchors)
    if plan.runs:  # no pass over whole rows: the sample stands for X
        sampled = subset(X, setting.sample)
        answer = check(sampled, anchors, answer, setting.probes, random.audit, None, plan)
        answer = answer._replace(suspects=renumber(answer.suspects, setting.sample))
    else:
        answer = check(X, anchors, answer, setting.probes, random.audit, importance, plan)
    targets = _add_targets(last.targets, answer.suspects, plan.slots)
    return _Round(targets, chosen.picks, keep_better(last.best, answer, YES))


@stage("rank")
def _frame(embedding: Array, rank: int) -> tuple[Array, Array]:
    """Coordinates for the small problem, in the sketch's unit, and X's unit basis in them."""
    columns = embedding.shape[1]
    basis, lengths = normalize(embedding[:rank])
    if columns > _FRAME:
        axes = jnp.eye(rank, len(embedding), dtype=embedding.dtype)
        return embedding, jnp.sign(lengths)[:, None] * axes
    return lengths[0] * jnp.eye(columns, dtype=embedding.dtype), basis


@stage()
def _first_targets(extremes: Array, rows: Array, setting: _Setting) -> Array:
    """X's extremes, then all of its rows if they are few, or else outlying and ordinary ones."""
    size, sample, sketch = _TARGETS + 2 * len(extremes), setting.sample, setting.sketch
    if len(sample) <= size:
        return jnp.concatenate([extremes, sample])
    whitened = sketch.whiten(inner(rows, dot(setting.basis, setting.frame)))
    divisor = jnp.abs(dot(whitened, sketch.w)) + sketch.softness
    outlying = top_rows(jnp.sqrt(squares(whitened)) / nonzero(divisor), size // 2, Split())
    ordinary = sample[:: len(sample) // (size // 2)][: size // 2]
    return jnp.concatenate([extremes, renumber(outlying, sample), ordinary])


@stage("kept")
def _add_targets(targets: Array, rows: Array, kept: int) -> Array:
    """Put `rows` after the first `kept` targets, and let the last ones go."""
    return jnp.concatenate([targets[:kept], rows, targets[kept:]])[: len(targets)]


@stage()
def _pass_on_votes(picks: Array, owners: Array, votes: Array) -> Array:
    """Each of X's extremes gives its votes to the pick that it is mostly made of."""
    shares = votes / nonzero(jnp.sum(votes))  # a cover is beyond X in every projection
    return jnp.sum(jnp.where(picks[:, None] == owners[None, :], shares[None, :], 0), axis=1)
