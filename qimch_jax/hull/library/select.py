"""The best k candidates: local searches from several starts, and every subset if there are few."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.hull.answer import without_repeats
from qimch_jax.hull.library.exchange import exchange
from qimch_jax.hull.library.problem import Reduced, Selection, score
from qimch_jax.hull.library.starts import first_starts, perturb
from qimch_jax.linalg.products import arange, argmax, count, inner, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.runtime.loops import NO, ZERO, blanks, choose, constant, repeat, when
from qimch_jax.runtime.staging import stage

RESTARTS = 48
"""Local searches from random starts, made only if X has no noise and so a cover may exist."""
_MAX_SUBSETS = 4096
_STARTING, _POLISHING, _DONE = range(3)


class _Search(NamedTuple):
    phase: Array
    steps: Array  # in that phase
    picks: Array  # (k + 1,); in the first phase the last is -1
    best: Selection  # of at most k picks, with the last slot empty
    prices: Array  # (k + 1,), the loss without each pick; -1 if the others are a cover; or inf
    barred: Array  # the candidates that have been added in the second phase


def select(
    problem: Reduced, basis: Array, sketch: Sketch, previous: Array, words: Array, tolerance: float
) -> Selection:
    """Choose as many candidates as `previous` has slots. It is the first start, unless all -1."""
    k, candidates = len(previous), problem.candidates
    starts, close = first_starts(problem, basis, sketch, k, tolerance)

    def try_start(state: _Search) -> _Search:
        """Without noise a start may be a cover of more rows than rank, so it is scored first."""
        start, cone_weight, improves = _next_start(
            state, starts, previous, close, words, sketch.noisy
        )
        improve = partial(exchange, problem, cone_weight=cone_weight, tolerance=tolerance)
        picks = jnp.append(when(improves, improve, start), blanks(1))
        new = score(candidates, (problem.denoised, picks), tolerance)[0]
        return _keep_better(sketch, len(starts), state, new)

    def polish(state: _Search) -> _Search:
        return _polish(problem, close, state, tolerance)

    none, worst = blanks(k + 1), constant((), np.inf, close.dtype)
    rest = constant(k + 1, 0, close.dtype), constant(len(close), 0, bool)
    first = _Search(ZERO, ZERO, none, Selection(none, previous, worst, NO), *rest)
    started = repeat(lambda state: state.phase == _STARTING, try_start, first)
    found = repeat(lambda state: state.phase == _POLISHING, polish, started).best

    if sum(math.comb(len(close), size) for size in range(1, k + 1)) <= _MAX_SUBSETS:
        needed = sketch.noisy | _improvable(found, sketch)
        found = when(needed, lambda _: _try_all(problem, k, tolerance), found)
    return found


@stage()
def _next_start(
    state: _Search, starts: Array, previous: Array, close: Array, words: Array, noisy: Array
) -> tuple[Array, Array, Array]:
    """First the span alone is fitted, then the cone from there, then the other starts."""
    turn, improves = state.steps >> 1, state.steps & 1 == 1
    resumes, leading = jnp.any(previous >= 0), state.best.picks[:-1]
    random = perturb(leading, close, words[:, turn % RESTARTS])
    queue = jnp.where(resumes, previous, starts[0]), leading, *starts, random
    picks = lax.select_n(jnp.minimum(turn, len(queue) - 1), *queue)
    picks = jnp.where(improves, state.picks[:-1], without_repeats(picks))
    return picks, ((turn > 0) | resumes).astype(close.dtype), improves | noisy


@stage("starts")
def _keep_better(sketch: Sketch, starts: int, state: _Search, new: Selection) -> _Search:
    steps = state.steps + 1 + sketch.noisy.astype(jnp.int32)
    leader = choose(new.covered | (new.loss < state.best.loss), new, state.best)
    ends = leader.covered | (steps >= 2 * (starts + 2 + jnp.where(sketch.noisy, 0, RESTARTS)))
    polishes = ends & _improvable(leader, sketch)
    return state._replace(
        phase=jnp.where(polishes, _POLISHING, jnp.where(ends, _DONE, state.phase)),
        steps=jnp.where(ends, 0, steps),
        picks=jnp.where(ends, leader.picks, new.picks),
        best=leader._replace(loss=jnp.where(polishes, jnp.inf, leader.loss)),  # of another goal
    )


@stage()
def _improvable(found: Selection, sketch: Sketch) -> Array:
    """No cover has fewer rows than X has rank."""
    return ~sketch.noisy & ~(found.covered & (count(found.picks >= 0) <= sketch.rank))


@stage("tolerance", heavy=True)
def _polish(problem: Reduced, close: Array, state: _Search, tolerance: float) -> _Search:
    """Add the row that the residuals lean toward, or drop the one that is missed least.

    This works on the true residual, so it also handles more anchors than rank.
    """
    picks, leader, k = state.picks, state.best, len(state.picks) - 1
    slots, size = arange(k + 1), count(picks >= 0)
    left_out = slots == lax.rem(state.steps, np.int32(k + 2))  # each slot in turn, and then none
    trial = problem.plain, jnp.where(left_out, -1, picks)
    new, residuals = score(problem.candidates, trial, tolerance)
    decides = ~jnp.any(left_out)
    savings = jnp.where(picks >= 0, -state.prices, -jnp.inf)
    price, cheapest = jnp.max(savings), argmax(savings)
    drops = decides & ((size > k) | (-price <= jnp.where(new.covered, -1, new.loss)))

    leans = jnp.maximum(inner(problem.candidates, residuals), 0) * problem.plain.lengths[None, :]
    leans = jnp.where(state.barred, 0, squares(leans) * close)
    lean, newcomer = jnp.max(leans), argmax(leans)
    adds = decides & ~drops & ~new.covered & (lean > 0)

    wins = decides & (size <= k) & (new.covered | (~leader.covered & (new.loss < leader.loss)))
    vacant = argmax(picks < 0)
    # A set that is kept has its last slot empty.
    packed = jnp.where(slots == k, -1, jnp.where(slots == vacant, picks[k], picks))
    # Prices take k + 1 steps, and matter only to a set that is too large or is a cover.
    unpriced_cover = decides & new.covered & (price == -jnp.inf)
    priced = ~decides | unpriced_cover | (adds & (size == k)) | (drops & (price > 0))
    steps = state.steps + 1 + jnp.where(priced, 0, k + 1)
    ends = (decides & ~drops & ~adds & ~unpriced_cover) | (steps >= (8 * k + 16) * (k + 2))
    prices = jnp.where(left_out, jnp.where(new.covered, -1, new.loss), state.prices)
    picks = jnp.where(drops & (slots == cheapest), -1, picks)
    return _Search(
        phase=jnp.where(ends, _DONE, state.phase),
        steps=steps,
        picks=jnp.where(adds & (slots == vacant), newcomer, picks),
        best=choose(wins, new._replace(picks=packed), leader),
        prices=jnp.where(priced, prices, jnp.inf),
        barred=state.barred | (adds & (arange(len(close)) == newcomer)),
    )


@stage("k", "tolerance", heavy=True)
def _try_all(problem: Reduced, k: int, tolerance: float) -> Selection:
    """The smallest subset that covers, or else the one with the least residual."""
    subsets = [
        (*subset, *[-1] * (k + 1 - length))
        for length in range(1, k + 1)
        for subset in itertools.combinations(range(len(problem.candidates)), length)
    ]
    every = lax.map(
        lambda picks: score(problem.candidates, (problem.plain, picks), tolerance)[0],
        np.asarray(subsets, np.int32),
    )
    # Subsets come smallest first, so a row that adds only rounding is left out.
    least = every.loss <= jnp.min(every.loss) * (1 + 1e-5)
    winner = argmax(jnp.where(jnp.any(every.covered), every.covered, least))
    return Selection(*(field[winner] for field in every))
