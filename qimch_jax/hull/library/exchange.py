"""Local search by replacing one anchor at a time, with every replacement priced in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.library.problem import Reduced, rows_of
from qimch_jax.linalg.decompositions import svd
from qimch_jax.linalg.products import argmax, dot, epsilon, inner, nonzero, squares
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.staging import stage

_SWEEPS = 12  # over all slots
_PROGRESS = 1e-3  # the share of the cost that a replacement must save


class _Exchange(NamedTuple):
    picks: Array
    steps: Array
    idle: Array  # steps since a pick last changed


@stage(heavy=True)
def exchange(problem: Reduced, picks: Array, cone_weight: Array, tolerance: float) -> Array:
    """Improve linearly independent `picks` until no single replacement helps.

    The cost is the factor's squared distance from their span, plus `cone_weight` times the squared
    negative coordinates of the targets. It is zero just when the picks cover the targets.
    """
    k = len(picks)
    free = (tolerance / 8) ** 2

    def step(state: _Exchange) -> _Exchange:
        picks, steps, idle = state
        slot = steps % k
        costs, without = _price(problem, picks.at[slot].set(-1), cone_weight, tolerance)
        now = jnp.where(picks[slot] >= 0, costs[picks[slot]], without)
        best = argmax(-costs)
        gains = (costs[best] < (1 - _PROGRESS) * now) & (now > free)
        pick = jnp.where(gains, best, jnp.where(jnp.isfinite(now), picks[slot], -1))
        pick = jnp.where(without <= free, -1, pick)
        idle = jnp.where(pick == picks[slot], idle + 1, 0)
        return _Exchange(picks.at[slot].set(pick), steps + 1, idle)

    start = _Exchange(picks, jnp.int32(0), jnp.int32(0))
    return while_loop(lambda s: (s.idle < k) & (s.steps < _SWEEPS * k), step, start).picks


def _price(
    problem: Reduced, picks: Array, cone_weight: Array, tolerance: float
) -> tuple[Array, Array]:
    """The cost of `picks` with each candidate added, and with none."""
    left, values, right = svd(rows_of(problem.candidates, picks))
    goal, live = problem.denoised, values > tolerance / 8
    basis = jnp.where(live[:, None], right, 0)
    inverse = left * jnp.where(live, 1 / nonzero(values), 0)[None, :]

    def split(rows: Array) -> tuple[Array, Array]:
        inside = inner(rows, basis)
        rest = rows - dot(inside, basis)
        return inner(inside, inverse), rest - dot(inner(rest, basis), basis)

    own, fresh = split(problem.candidates)
    height = nonzero(squares(fresh))
    unspanned = split(goal.factor)[1]
    total = jnp.sum(squares(unspanned))
    off = total - squares(inner(fresh, unspanned)) / height
    off = jnp.where(off > 16 * epsilon(off) * total, off, 0)  # or rounding would break ties

    # A target's weight on the candidate, and what that takes from its weights on the others.
    old, rest = split(goal.directions * goal.lengths[:, None])
    new = inner(fresh, rest) / height[:, None]
    # Noise in a coordinate grows with the length of its dual vector.
    slack = goal.margin * jnp.sqrt(squares(inverse)[None, :] + own**2 / height[:, None])
    taken = new[:, :, None] * own[:, None, :] - old[None, :, :] - slack[:, None, :]
    negative = jnp.sum(jnp.maximum(taken, 0), axis=2)
    negative += jnp.maximum(-new - goal.margin * lax.rsqrt(height)[:, None], 0)
    costs = jnp.where(squares(fresh) > (tolerance / 4) ** 2, off, jnp.inf)

    alone = jnp.maximum(-old - goal.margin * jnp.sqrt(squares(inverse))[None, :], 0).sum(axis=1)
    return costs + cone_weight * squares(negative), total + cone_weight * squares(alone)
