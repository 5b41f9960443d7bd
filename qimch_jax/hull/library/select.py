"""The best k candidates: local searches from several starts, and every subset if there are few."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.hull.library.exchange import exchange
from qimch_jax.hull.library.problem import Problem, Selection, score
from qimch_jax.hull.library.starts import first_starts, perturb, without_repeats
from qimch_jax.linalg.products import arange, argmax, count, inner, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.runtime.loops import NO, YES, ZERO, choose, constant, repeat, when
from qimch_jax.runtime.staging import stage

RESTARTS = 48
"""Local searches from random starts, made only if X has no noise and so a cover may exist."""
_MAX_SUBSETS = 4096


class _Search(NamedTuple):
    picks: Array
    best: Selection
    steps: Array
    barred: Array  # the candidates that `_polish` has tried
    moved: Array


def select(
    problems: tuple[Problem, Problem],
    basis: Array,
    sketch: Sketch,
    previous: Array,
    words: Array,
    tolerance: float,
) -> Selection:
    """Choose as many candidates as `previous` has slots. It is the first start, unless all -1."""
    denoised, plain = problems
    k = len(previous)
    starts, close = first_starts(denoised, basis, sketch, k, tolerance)

    def step(state: _Search) -> _Search:
        """Each start is scored as it is, since it may have more rows than rank, then improved."""
        start, cone_weight, improves = _next_start(state, starts, previous, close, words)
        improve = partial(exchange, denoised, cone_weight=cone_weight, tolerance=tolerance)
        picks = when(improves, improve, start)
        return _keep_better(state, score(denoised, picks, k, tolerance)[0])

    worst = constant((), np.inf, close.dtype)
    unbarred = constant(len(close), 0, bool)
    first = _Search(previous, Selection(previous, previous, worst, NO), ZERO, unbarred, YES)
    steps = 2 * (len(starts) + 2 + jnp.where(sketch.noisy, 0, RESTARTS))
    best = repeat(lambda state: ~state.best.covered & (state.steps < steps), step, first).best

    best = when(_improvable(best, sketch), partial(_polish, plain, close, tolerance), best)
    if sum(math.comb(len(close), size) for size in range(1, k + 1)) <= _MAX_SUBSETS:
        needed = sketch.noisy | _improvable(best, sketch)
        best = when(needed, lambda _: _try_all(plain, k, tolerance), best)
    return best


@stage()
def _next_start(
    state: _Search, starts: Array, previous: Array, close: Array, words: Array
) -> tuple[Array, Array, Array]:
    """First the span alone is fitted, then the cone from there, then the other starts."""
    turn, improves = state.steps // 2, state.steps % 2 == 1
    resumes = jnp.any(previous >= 0)
    queue = jnp.stack([jnp.where(resumes, previous, starts[0]), state.best.picks, *starts])
    random = perturb(state.best.picks, close, words[:, turn % words.shape[1]])
    picks = jnp.where(turn < len(queue), queue[jnp.minimum(turn, len(queue) - 1)], random)
    picks = jnp.where(improves, state.picks, without_repeats(picks))
    return picks, ((turn > 0) | resumes).astype(close.dtype), improves


@stage()
def _keep_better(state: _Search, new: Selection) -> _Search:
    best = choose(new.covered | (new.loss < state.best.loss), new, state.best)
    return state._replace(picks=new.picks, best=best, steps=state.steps + 1)


@stage()
def _improvable(best: Selection, sketch: Sketch) -> Array:
    """No cover has fewer rows than X has rank."""
    return ~sketch.noisy & ~(best.covered & (count(best.picks >= 0) <= sketch.rank))


@stage(heavy=True)
def _polish(problem: Problem, close: Array, tolerance: float, start: Selection) -> Selection:
    """Add the row that the residuals lean toward, and drop the one that is missed least.

    This works on the true residual, so it also handles more anchors than rank.
    """
    k = len(start.picks)
    slots = arange(k + 1)

    def step(state: _Search) -> _Search:
        picks, best = state.picks, state.best
        # Each pick left out in turn, then none.
        sets = jnp.where(arange(k + 2)[:, None] == slots[None, :], -1, picks[None, :])
        scores, residuals = lax.map(lambda picks: score(problem, picks, k, tolerance), sets)
        loss, covered, size = scores.loss[-1], scores.covered[-1], count(picks >= 0)

        price = jnp.where(scores.covered[:-1], -1, scores.loss[:-1])
        cheapest = argmax(jnp.where(picks >= 0, -price, -jnp.inf))
        drops = (size > k) | ((size > 0) & (price[cheapest] <= jnp.where(covered, -1, loss)))

        lean = squares(jnp.maximum(inner(problem.candidates, residuals[-1]), 0))
        lean = jnp.where(state.barred, 0, lean * close)
        newcomer = argmax(lean)
        adds = ~drops & ~covered & (lean[newcomer] > 0)

        wins = (size <= k) & (covered | (~best.covered & (loss < best.loss)))
        current = Selection(jnp.sort(picks)[1:], scores.owners[-1], loss, covered)
        picks = jnp.where(drops & (slots == cheapest), -1, picks)
        return _Search(
            picks=jnp.where(adds & (slots == argmax(picks < 0)), newcomer, picks),
            best=choose(wins, current, best),
            steps=state.steps + 1,
            barred=state.barred | (adds & (arange(len(close)) == newcomer)),
            moved=drops | adds,
        )

    unscored = start._replace(loss=jnp.full_like(start.loss, jnp.inf))
    picks = jnp.append(start.picks, jnp.int32(-1))
    first = _Search(picks, unscored, ZERO, jnp.zeros(len(close), bool), YES)
    return repeat(lambda state: state.moved & (state.steps < 8 * k + 16), step, first).best


@stage("k", heavy=True)
def _try_all(problem: Problem, k: int, tolerance: float) -> Selection:
    """The smallest subset that covers, or else the one with the least residual."""
    subsets = [
        (*subset, *[-1] * (k - length))
        for length in range(1, k + 1)
        for subset in itertools.combinations(range(len(problem.candidates)), length)
    ]
    every = lax.map(
        lambda picks: score(problem, picks, k, tolerance)[0], np.asarray(subsets, np.int32)
    )
    # Subsets come smallest first, so a row that adds only rounding is left out.
    least = every.loss <= jnp.min(every.loss) * (1 + 1e-5)
    winner = argmax(jnp.where(jnp.any(every.covered), every.covered, least))
    return Selection(*(field[winner] for field in every))
