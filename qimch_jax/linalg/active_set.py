"""The exact finish: Lawson and Hanson's active-set method, from the weights found so far.

Each step factors the rays in use afresh, and those alone. So it costs little where they are few, no
error is carried over, and errors grow with their condition number and not with its square.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import qr_reflectors, solve_triangle
from qimch_jax.linalg.products import IN_BOUNDS, arange, count, dot, epsilon, nonzero, squares
from qimch_jax.runtime.carries import while_loop

# A ray nearer than this many rounding units to the span of those before it may not join them.
_DEPENDENT = 32
_LEAST_SLOTS = 32  # for the rays in use; there are twice as many each time that they run out


class _State(NamedTuple):
    weights: Array
    seniority: Array  # positive for the rays in use; of dependent ones, the most senior stay
    tried: Array  # rays that have entered since the residual last fell; bars cycles
    lowest: Array
    done: Array


def finish(
    rays: Array,
    targets: Array,
    allowed: Array,
    weights: Array,
    done: Array,
    enough: float,
    limit: int | None,
) -> tuple[Array, Array]:
    """The w ≥ 0 that minimises ‖target − w @ rays‖ for each target, and whether it was reached.

    The rays that get weight are independent.

    Args:
        rays: (k, d) or (b, k, d), of length 1 or zero.
        targets: (b, d), the same.
        allowed: (b, k), the rays that each target may use.
        weights: (b, k), not negative, and zero where not allowed.
        done: (b,), the targets that need no step.
        enough: a residual at which a target stops short of its optimum.
        limit: on the rays in use, which may then stop it short too.
    """
    most = min(*rays.shape[-2:], limit or rays.shape[-1])
    sizes = [_LEAST_SLOTS << i for i in range(most.bit_length()) if _LEAST_SLOTS << i < most]
    sizes = [most] if limit else [*sizes, most]

    def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, steps = carry
        axes = (0 if rays.ndim == 3 else None, 0, 0)
        solvers = [jax.vmap(partial(_solve, size), axes) for size in sizes]
        needed = jnp.max(jnp.where(state.done, 0, count(state.seniority > 0)))
        tier = count(jnp.asarray(sizes, jnp.int32) < needed)
        solutions = lax.switch(tier, solvers, rays, targets, state.seniority)
        junior = 1 / (steps + 2).astype(weights.dtype)  # below every ray in use
        return jax.vmap(partial(_move, enough, junior))(state, allowed, *solutions), steps + 1

    lowest = jnp.full(len(targets), jnp.inf, weights.dtype)
    seniority = jnp.where(weights > 0, 1 + weights, 0)
    start = _State(weights, seniority, jnp.zeros_like(allowed), lowest, done)
    end, _ = while_loop(
        lambda carry: ~jnp.all(carry[0].done) & (carry[1] < 2 * (most + 8) ** 2),
        step,
        (start, jnp.int32(0)),
    )
    return end.weights, end.done


def _solve(size: int, rays: Array, target: Array, seniority: Array) -> tuple[Array, Array, Array]:
    """Least squares on the `size` most senior rays in use.

    Returns their weights, with NaN for all other rays and for dependent ones; the residual's
    product with every ray; and its length.
    """
    highest, chosen = lax.top_k(seniority, size)
    used = highest > 0
    # Factored with them, the target leaves a residual that is orthogonal to them, however tiny.
    both = jnp.vstack([rays.at[chosen].get(**IN_BOUNDS), target])
    triangle, turn = qr_reflectors(both.T)
    spanned = jnp.pad(used, (0, len(triangle) - size))
    coordinates = jnp.where(spanned, triangle[:, -1], 0)
    left = triangle[:, -1] - coordinates

    identity = jnp.eye(size, dtype=rays.dtype)
    triangle = jnp.where(used[None, :], triangle[:size, :size], identity)
    solved = solve_triangle(triangle, jnp.hstack([identity, coordinates[:size, None]]))
    # A column of the inverse is as long as its ray is near the span of those before.
    clear = used & (squares(solved[:, :-1].T) < (_DEPENDENT * epsilon(rays)) ** -2)
    best = jnp.where(clear, jnp.nan_to_num(solved[:, -1]), jnp.nan)
    best = jnp.full_like(seniority, jnp.nan).at[chosen].set(best, **IN_BOUNDS)
    return best, dot(rays, turn(left)), jnp.sqrt(squares(left))


def _move(
    enough: float,
    junior: Array,
    state: _State,
    allowed: Array,
    best: Array,
    slopes: Array,
    distance: Array,
) -> _State:
    """Drop dependent rays; or go toward `best` until a weight is zero; or let one more ray in."""
    weights, used, eps = state.weights, state.seniority > 0, epsilon(best)
    dependent = used & jnp.isnan(best)
    room = jnp.where(best < 0, weights / nonzero(weights - best), 2)
    room = jnp.where(dependent, -1, room)
    reach = jnp.min(room)
    settled = reach > 1
    # Until the first optimum on some rays there is no progress to lose, so all leave at once.
    limit = jnp.where(jnp.isinf(state.lowest) & (reach >= 0), 1, reach)
    stays = used & (settled | (room > limit))
    moved = jnp.where(reach > 0, jnp.maximum(weights + reach * (best - weights), 0), weights)
    moved = jnp.where(settled, best, moved)

    fell = settled & (distance < state.lowest * (1 - 4 * eps))
    tried = state.tried & ~fell
    slopes = jnp.where(allowed & ~used & ~tried, slopes, 0)
    steepest, first = lax.top_k(slopes, 1)
    offers = settled & (steepest[0] > 4 * eps * distance) & (distance > enough + eps)
    enters = offers & (arange(len(best)) == first[0])
    return _State(
        weights=jnp.where(state.done, weights, jnp.where(stays, moved, 0)),
        seniority=jnp.where(enters, junior, jnp.where(stays, state.seniority, 0)),
        tried=tried | enters,
        lowest=jnp.where(fell, distance, state.lowest),
        done=state.done | (settled & ~offers),
    )
