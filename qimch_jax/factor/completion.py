"""Given some known components, choose the anchors that complete the basis.

The search of X ignores them, and returns up to k anchors. Three sets then compete on a row sample:

1. The search's own anchors, less those that the known components make redundant.
2. The picks of the successive projection algorithm (SPA), started from the known components. On
   separable data these are exact, even where the search spent its anchors on mixtures that are rich
   in a known component.
3. The same, with rows scaled by their unknown part alone. This finds rows that are pure but for the
   known components, which is the best there is if one of those is in every row, as a solvent is.

The first set has the search's guards against noise, so it stands unless another is clearly better.
With a separate Y, only the first set is formed.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.factor.known import are_present
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.nnls import ROUGH, nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    default_tolerance,
    dot,
    finite,
    inner,
    median,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.linalg.sketch import sharp_sample_size
from qimch_jax.linalg.subspace import frame_of, reject, span_of_rays
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.matrix.transform import Transform
from qimch_jax.matrix.view import transformed
from qimch_jax.runtime.buckets import bucket_shape
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import YES, constant, count_to, each, is_traced, repeat
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

_JUDGES = 512  # rows whose squared residual is the loss
_FAINT = 4.0  # times the noise; a shorter row's direction counts less than the others'
_TRIED = 8  # anchors whose removal is tried, each time that one must be dropped
# The second set wins only if its loss is below this share of the first's. Extreme rows fit a real
# scene up to four times better than typical ones, and are worse spectra.
_HANDICAP = 0.125
# The third set wins only if weights of either sign on the known rows cut the loss to this share.
_LEAST_WANT = 0.01  # a background's squared negative weights, over those of the strongest
_RELIEF = 0.25
# What the known part of a row counts toward its scale in the third set. It only has to break ties
# between rows whose unknown parts are alike, by more than rounding.
_KNOWN_SHARE = 0.002


class Completion(NamedTuple):
    anchors: Array  # (slots,): -1 for each of the j known rows, at most k − j others, then -1
    background: Array  # (j,), known rows to subtract: all that X holds, if the third set won
    noise: Array  # the length of a typical row's noise


class _Problem(NamedTuple):
    """In d orthonormal coordinates that hold the known components and the search's anchors."""

    known: Array  # (j, d), unit rows
    span: Array  # (j, d), an orthonormal basis of those, and zero rows
    present: Array  # (j,), which of them X holds
    background: Array  # (j, d), like `span`, but of the present rows only
    noise: Array  # the median distance of a sampled row from that d-dimensional subspace
    sample: Array  # (rows, d)
    wanted: Array  # the most anchors, k − j


class _Pruning(NamedTuple):
    kept: Array  # (slots,), boolean
    goes_on: Array


def complete_basis(
    key: Array,
    X: Matrix,
    Y: Matrix | None,
    anchors: Array,
    known: Array,
    k: Array,
    transform: Transform,
) -> Completion:
    """The anchors to use beside the `known` rows, given the search's own `anchors`.

    They are rows of Y if there is one. Distances are measured under `transform`.
    """
    if is_traced(X, Y, known, transform):
        X, Y, known, transform = lax.stop_gradient((X, Y, known, transform))
    moved = transformed(X, transform)
    size = min(_JUDGES, sharp_sample_size(bucket_shape(X.shape), len(anchors)))
    words = draw(key, Stream.COMPLETION, {"sample": (size,)}, {}, X.dtype)["sample"]
    rows = (moved if Y is None else transformed(Y, transform)).take(anchors)
    sample = moved.take(spread_rows(moved, words))
    frame, rows, problem = agree(_pose(known, rows, sample, k, transform))

    start = _Pruning(_are_rows(anchors), YES)
    kept = repeat(lambda s: s.goes_on, partial(_prune, problem, rows, Y is None), start).kept
    own = _pack(anchors, kept, len(known))
    if Y is not None:
        return Completion(own, constant(len(known), False, bool), problem.noise)

    table = Table(moved.project(frame), X.split)
    sets = _with_picks(own, table.values, problem, rows, X.split)
    candidates = table.take(sets)
    judges, bases = _trials(problem, candidates)
    losses = each(lambda trial: _loss(nnls(*trial).residuals), (bases, judges))
    return agree(_winner(sets, losses, judges, bases, problem))


@stage()
def _pose(
    known: Array, anchors: Array, sample: Array, k: Array, transform: Transform
) -> tuple[Array, Array, _Problem]:
    """The frame of the d coordinates, the anchors in it, and the problem."""
    known, anchors, sample = finite(transform.apply(known)), finite(anchors), finite(sample)
    both = normalize(jnp.concatenate([known, anchors]))[0]
    frame = frame_of(both)
    rays = inner(normalize(known)[0], frame)
    # The frame also has an arbitrary direction for each empty slot, which would hide noise.
    noise = median(norms(reject(sample, span_of_rays(both))))
    present = are_present(known, anchors, sample)
    spans = span_of_rays(rays), present, span_of_rays(hide(present, rays))
    problem = _Problem(rays, *spans, noise, inner(sample, frame), k - len(known))
    return frame, inner(anchors, frame), problem


def _judges(problem: _Problem, more: Array) -> Array:
    """The sample and `more` rows, of unit length unless they are so faint as to be mostly noise."""
    directions, lengths = normalize(jnp.concatenate([problem.sample, more]))
    return directions * _trust(problem, lengths)[:, None]


def _trust(problem: _Problem, lengths: Array) -> Array:
    """Near 1 for a row that is far longer than its noise, and near 0 for one that is not."""
    return lengths / nonzero(jnp.hypot(lengths, _FAINT * problem.noise))


@stage()
def _are_rows(anchors: Array) -> Array:
    return anchors >= 0


def _prune(problem: _Problem, anchors: Array, in_x: bool, last: _Pruning) -> _Pruning:
    """Drop the anchor that would be missed least, if there are too many or it is not needed."""
    rays, targets, others = _against_the_rest(problem, anchors, last.kept)
    apart = nnls(rays, targets, allowed=others).residuals
    return agree(_drop(problem, anchors, rays, apart, last.kept, in_x))


@stage()
def _against_the_rest(problem: _Problem, anchors: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The arguments of an NNLS fit of each kept anchor by the others and the known rows."""
    own = hide(kept, normalize(anchors)[0])
    rays = jnp.concatenate([own, problem.known])
    return rays, own, ~jnp.eye(len(own), len(rays), dtype=bool)


@stage("in_x", heavy=True)
def _drop(
    problem: _Problem, anchors: Array, rays: Array, apart: Array, kept: Array, in_x: bool
) -> _Pruning:
    """Drop an anchor that is inside the others' cone, or else one too many, if there is either.

    `apart` holds each anchor's residual from that cone. For the second case, the anchors nearest to
    it are left out in turn, and the one whose absence raises the sample's loss least is dropped.
    """
    distances = jnp.sqrt(squares(apart))
    spare = kept & (distances <= default_tolerance(apart.dtype))
    distances = jnp.where(kept, distances * _trust(problem, norms(anchors)), jnp.inf)
    slots = lax.top_k(-distances, min(_TRIED, len(kept)))[1]
    allowed = slots[:, None, None] != arange(len(rays))[None, None, :]
    judges = _judges(problem, anchors if in_x else anchors[:0])
    losses = jnp.sum(
        squares(nnls(rays, judges[None], allowed=allowed, effort=ROUGH).residuals), axis=1
    )
    least_missed = slots[argmax(jnp.where(kept[slots], -losses, -jnp.inf))]
    leaver = jnp.where(jnp.any(spare), argmax(spare), least_missed)
    drops = jnp.any(spare) | (count(kept) > problem.wanted)
    return _Pruning(kept & ~(drops & (arange(len(kept)) == leaver)), drops)


@stage("first")
def _pack(anchors: Array, kept: Array, first: int) -> Array:
    """The `kept` anchors in their order, from slot `first` on."""
    order = jnp.argsort(~kept, stable=True)
    return jnp.roll(jnp.where(kept, anchors, -1)[order], first)


@stage("split", heavy=True)
def _with_picks(own: Array, table: Array, problem: _Problem, anchors: Array, split: Split) -> Array:
    """The three sets, (3, slots)."""
    judges = _judges(problem, anchors)
    directions, lengths = normalize(finite(table))
    whole, unknown = (
        jnp.maximum(dot(directions, _linear_length(rows)), 0)
        for rows in (judges, reject(judges, problem.background))
    )
    softness = problem.noise / nonzero(lengths)
    scales = jnp.stack([whole + softness, unknown + _KNOWN_SHARE * whole + softness])
    rest = reject(reject(directions, problem.span), problem.span)
    picks = lax.map(partial(_project_successively, rest, problem.wanted, len(own), split), scales)
    return jnp.concatenate([own[None], jnp.roll(picks, len(problem.known), axis=1)])


def _linear_length(rows: Array) -> Array:
    """The w for which `rows @ w` best fits the rows' lengths; it normalises the cone for SPA."""
    return dot(pinv(rows), jnp.sqrt(squares(rows)))


def _project_successively(
    rest: Array, wanted: Array, slots: int, split: Split, scales: Array
) -> Array:
    """SPA on `rest`, what is left of unit rows, over their `scales`. -1 fills the spare slots."""
    tolerance = default_tolerance(rest.dtype)

    def step(slot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        picks, rest = state
        heights = jnp.sqrt(squares(rest))
        scores = jnp.where(heights > tolerance, heights / jnp.maximum(scales, tolerance), 0)
        pick = top_rows(scores, 1, split)
        return picks.at[slot].set(pick[0]), reject(rest, normalize(split.take(rest, pick))[0])

    return count_to(wanted, slots, step, (jnp.full(slots, -1, jnp.int32), rest))[0]


@stage()
def _trials(problem: _Problem, candidates: Array) -> tuple[Array, Array]:
    """Six NNLS problems, as the rows to fit and the rays to fit them by: two for each set.

    In the last three, the span of the known rows that X holds is projected out. That amounts to
    letting those rows take weights of either sign.
    """
    sets, _, width = candidates.shape
    judges = _judges(problem, candidates.reshape(-1, width))
    rays = normalize(candidates)[0].at[:, : len(problem.known)].set(problem.known[None])
    unknown = reject(rays.reshape(-1, width), problem.background)
    unknown = hide(squares(unknown) > default_tolerance(rays.dtype) ** 2, normalize(unknown)[0])
    both = jnp.stack([judges, reject(judges, problem.background)])
    return jnp.repeat(both, sets, axis=0), jnp.concatenate([rays, unknown.reshape(rays.shape)])


@stage()
def _loss(residuals: Array) -> Array:
    return jnp.sum(squares(residuals)) + default_tolerance(residuals.dtype) ** 2


@stage()
def _winner(
    sets: Array, losses: Array, judges: Array, bases: Array, problem: _Problem
) -> Completion:
    plain, signed = losses.reshape(2, len(sets))
    best = jnp.where(plain[1] < _HANDICAP * plain[0], 1, 0)
    # The third set is for data that would fit far better with negative weights on the known rows.
    diluted = signed[2] < _RELIEF * jnp.minimum(plain[0], plain[2])
    diluted &= (signed[2] < plain[1]) & (signed[2] < 2 * jnp.min(signed))
    # Only the known rows that want such weights are a background.
    j = len(problem.known)
    rays = bases[2].at[:j].set(hide(problem.present, problem.known))
    wanting = squares(jnp.minimum(dot(judges[2], pinv(rays))[:, :j], 0).T)
    background = diluted & (wanting > _LEAST_WANT * jnp.max(wanting))
    return Completion(sets[jnp.where(diluted, 2, best)], background, problem.noise)
