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

# A ray nearer than this many rounding units to the span of those before it may not join them.
_DEPENDENT = 32
# For the rays in use, beside the target. There are twice as many each time that they run out, up
# to half of all.
_LEAST_SLOTS = 7


class Progress(NamedTuple):
    """Of each target."""

    weights: Array  # (b, k), not negative, and zero where not allowed
    seniority: Array  # positive for the rays in use; of dependent ones, the most senior stay
    in_use: Array  # their number
    tried: Array  # rays that have entered since the residual last fell; bars cycles
    lowest: Array
    done: Array
    steps: Array


def begin(weights: Array, done: Array) -> Progress:
    """From any `weights`. The targets that are `done` need no step."""
    lowest, steps = jnp.full(len(done), jnp.inf, weights.dtype), jnp.zeros(len(done), jnp.int32)
    seniority, tried = jnp.where(weights > 0, 1 + weights, 0), jnp.zeros(weights.shape, bool)
    return Progress(weights, seniority, count(weights > 0), tried, lowest, done, steps)


def step(
    rays: Array, targets: Array, allowed: Array, state: Progress, enough: float, most: int
) -> Progress:
    """One step for each target, toward the w ≥ 0 that minimises ‖target − w @ rays‖.

    The rays that get weight in the end are independent.

    Args:
        rays: (k, d) or (b, k, d), of length 1 or zero.
        targets: (b, d), the same.
        allowed: (b, k), the rays that each target may use.
        state: its progress so far.
        enough: a residual at which a target stops short of its optimum.
        most: a limit on the rays in use, which may stop it short too.
    """
    sizes = [_LEAST_SLOTS << i for i in range((most // (2 * _LEAST_SLOTS)).bit_length())]
    axes = (0 if rays.ndim == 3 else None, 0, 0)
    solvers = [jax.vmap(partial(_solve, size), axes) for size in (*sizes, most)]
    needed = jnp.max(jnp.where(state.done, 0, state.in_use))
    tier = count(jnp.asarray(sizes, jnp.int32) < needed)
    solutions = lax.switch(tier, solvers, rays, targets, state.seniority)
    return jax.vmap(partial(_move, enough))(state, allowed, *solutions)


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
    enough: float, state: Progress, allowed: Array, best: Array, slopes: Array, distance: Array
) -> Progress:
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
    junior = 1 / (state.steps + 2).astype(weights.dtype)  # below every ray in use
    return Progress(
        weights=jnp.where(state.done, weights, jnp.where(stays, moved, 0)),
        seniority=jnp.where(enters, junior, jnp.where(stays, state.seniority, 0)),
        in_use=count(stays | enters),
        tried=tried | enters,
        lowest=jnp.where(fell, distance, state.lowest),
        done=state.done | (settled & ~offers),
        steps=state.steps + 1,
    )
