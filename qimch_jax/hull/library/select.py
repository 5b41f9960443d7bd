"""The best k candidates: local searches from several starts, and every subset if there are few."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.carries import while_loop
from qimch_jax.hull.library.exchange import exchange
from qimch_jax.hull.library.problem import Problem, Score, score
from qimch_jax.hull.library.starts import first_starts, shake, without_repeats
from qimch_jax.linalg.products import arange, argmax, count, inner, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.loops import NO, ZERO, choose, repeat, when

SHAKES = 48
"""Random restarts, tried only where X has no noise and so a cover may exist."""
_MAX_SUBSETS = 4096


class Choice(NamedTuple):
    picks: Array  # positions among the candidates, or -1
    loss: Array
    covered: Array


def select(
    problems: tuple[Problem, Problem],
    basis: Array,
    sketch: Sketch,
    previous: Array,
    words: Array,
    tolerance: float,
) -> Choice:
    """Choose as many candidates as `previous` has slots. It is the first start, unless all -1."""
    problem, plain = problems
    k = len(previous)
    starts, close = first_starts(problem, basis, sketch, k, tolerance)
    fixed = len(starts) + 2

    def attempt(state: tuple[Array, Choice]) -> tuple[Array, Choice]:
        turn, best = state
        picks, cone_weight = _next_start(turn, starts, previous, best.picks, close, words)

        def visit(inner_state: tuple[Array, Array, Choice]) -> tuple[Array, Array, Choice]:
            stage, picks, best = inner_state  # as it is, since it may have more rows than rank
            picks = when(stage > 0, lambda p: exchange(problem, p, cone_weight, tolerance), picks)
            return stage + 1, picks, _better(best, picks, score(problem, picks, tolerance))

        return turn + 1, repeat(lambda s: (s[0] < 2) & ~s[2].covered, visit, (ZERO, picks, best))[2]

    def goes_on(state: tuple[Array, Choice]) -> Array:
        turn, best = state
        return ~best.covered & (turn < jnp.where(sketch.noisy, fixed, fixed + SHAKES))

    worst: Any = problem.margin.dtype.type(np.inf)
    best = repeat(goes_on, attempt, (ZERO, Choice(previous, worst, NO)))[1]
    # No cover has fewer rows than X has rank.
    best = when(_improvable(best, sketch), lambda b: _polish(plain, b, close, tolerance), best)
    if sum(math.comb(len(close), size) for size in range(1, k + 1)) <= _MAX_SUBSETS:
        needed = sketch.noisy | _improvable(best, sketch)
        best = when(needed, lambda b: _try_all(plain, b, tolerance), best)
    return best


@jax.jit
def _next_start(
    turn: Array, starts: Array, previous: Array, best: Array, close: Array, words: Array
) -> tuple[Array, Array]:
    """First the span alone is fitted, then the cone from there, then the other starts."""
    resumes = jnp.any(previous >= 0)
    queue = jnp.concatenate([jnp.where(resumes, previous, starts[0])[None], best[None], starts])
    shaken = shake(best, close, words[:, turn % words.shape[1]])
    picks = jnp.where(turn < len(queue), queue[jnp.minimum(turn, len(queue) - 1)], shaken)
    return without_repeats(picks), ((turn > 0) | resumes).astype(close.dtype)


@jax.jit
def _better(best: Choice, picks: Array, result: Score) -> Choice:
    wins = result.covered | (result.loss < best.loss)
    return choose(wins, Choice(picks, result.loss, result.covered), best)


@jax.jit
def _improvable(best: Choice, sketch: Sketch) -> Array:
    return ~sketch.noisy & ~(best.covered & (count(best.picks >= 0) <= sketch.rank))


@jax.jit
def _polish(problem: Problem, start: Choice, close: Array, tolerance: float) -> Choice:
    """Add the row that the residuals lean toward, and drop the one that is missed least.

    This works on the true residual, so it also handles more anchors than rank.
    """
    k = len(start.picks)
    slots = arange(k + 1)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        picks, barred, best, steps, _ = state
        # Each pick left out in turn, then none.
        sets = jnp.where(arange(k + 2)[:, None] == slots[None, :], -1, picks[None, :])
        scores = lax.map(lambda picks: score(problem, picks, tolerance), sets)
        loss, covered, size = scores.loss[-1], scores.covered[-1], count(picks >= 0)

        price = jnp.where(scores.covered[:-1], -1, scores.loss[:-1])
        cheapest = argmax(jnp.where(picks >= 0, -price, -jnp.inf))
        drops = (size > k) | ((size > 0) & (price[cheapest] <= jnp.where(covered, -1, loss)))

        lean = squares(jnp.maximum(inner(problem.candidates, scores.residuals[-1]), 0))
        lean = jnp.where(barred, 0, lean * close)
        newcomer = argmax(lean)
        adds = ~drops & ~covered & (lean[newcomer] > 0)

        wins = (size <= k) & (covered | (~best.covered & (loss < best.loss)))
        best = choose(wins, Choice(jnp.sort(picks)[1:], loss, covered), best)
        picks = jnp.where(drops & (slots == cheapest), -1, picks)
        picks = jnp.where(adds & (slots == argmax(picks < 0)), newcomer, picks)
        barred = barred | (adds & (arange(len(barred)) == newcomer))
        return picks, barred, best, steps + 1, drops | adds

    picks = jnp.append(start.picks, jnp.int32(-1))
    unscored = start._replace(loss=jnp.full_like(start.loss, jnp.inf))
    state = picks, jnp.zeros(len(close), bool), unscored, jnp.int32(0), jnp.asarray(True)
    return while_loop(lambda s: s[4] & (s[3] < 8 * k + 16), step, state)[2]


@jax.jit
def _try_all(problem: Problem, best: Choice, tolerance: float) -> Choice:
    """The smallest subset that covers, or else the one with the least residual."""
    k, size = len(best.picks), len(problem.candidates)
    subsets = [
        (*subset, *[-1] * (k - length))
        for length in range(1, k + 1)
        for subset in itertools.combinations(range(size), length)
    ]
    sets = jnp.asarray(subsets, jnp.int32)
    losses, covered = lax.map(lambda picks: score(problem, picks, tolerance)[:2], sets)
    # Subsets come smallest first, so a row that adds only rounding is left out.
    least = losses <= jnp.min(losses) * (1 + 1e-5)
    winner = jnp.where(jnp.any(covered), argmax(covered), argmax(least))
    return Choice(sets[winner], losses[winner], covered[winner])
