"""Non-negative least squares for many rows: the one entry to the one solver.

Splitting, which needs only matrix products, takes a chunk of rows toward their optimum and tests
them. An active-set method finishes those that fail the test, from the weights that they have.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.active_set import Progress, begin, step
from qimch_jax.linalg.products import (
    IN_BOUNDS,
    arange,
    argmax,
    dot,
    epsilon,
    finite,
    nonzero,
    normalize,
    norms,
    peak,
    squares,
)
from qimch_jax.linalg.splitting import Problem, spectrum_of, split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import map_chunks
from qimch_jax.runtime.staging import stage

# For each byte of the type, or a third as many as there are rays, whose finish then costs more. By
# then the rays in use are mostly right, and the finish takes a step or two.
_STEPS_PER_BYTE = 20
_LEAST_CHUNK = 256  # rows; with fewer, a product's time goes to reading its other factor
_MOST_INVERTED = 128  # basis rows; beyond, the finish alone is faster than an inverse for each row


class Effort(NamedTuple):
    """How `nnls` divides its work. The defaults suit many rows, and give each its optimum."""

    steps: int | None = None
    """The most steps of splitting. With none it spares an SVD, which pays if rows are few."""
    exact: bool = True
    """Whether to test and finish. If not, the program is far smaller, and no row converges."""
    balance: bool = True
    """Whether to spend a second SVD on making the steps count."""
    most: int | None = None
    """A limit on the basis rows that the finish uses at a time, at which it may stop short."""


ROUGH = Effort(steps=40, exact=False, balance=False)
"""Stops where a residual is mostly right to a hundredth of its row."""


class Fit(NamedTuple):
    """A row that is not finite gets NaN, and so do all rows if the basis is not."""

    weights: Array  # (..., k)
    residuals: Array  # (..., m)
    converged: Array  # (...,)


@stage("sum_to_one", "unit", "effort", heavy=True, sweeps=16)
def nnls(
    basis: Array,
    rows: Array,
    *,
    allowed: Array | None = None,
    scales: Array | None = None,
    start: Array | None = None,
    slack: Array | None = None,
    sum_to_one: bool = False,
    enough: float = 0.0,
    unit: bool = False,
    effort: Effort = Effort(),  # noqa: B008
) -> Fit:
    """For each row x, the w ≥ 0 that minimises ‖scales ∘ (x − w @ basis)‖.

    Args:
        basis: (k, m). Its rows may be in any units, dependent or zero.
        rows: (..., m), in any units. The leading axes of the next four broadcast with these.
        allowed: (..., k), the basis rows that each row may use.
        scales: (..., m), zero for an entry that does not count.
        start: (..., k), weights from which to begin.
        slack: (..., 1). Weights may be those of a point this near the row, relative to its length.
        sum_to_one: whether each row's weights must sum to one.
        enough: a share of a row's length at which its residual may stop short of the optimum.
            Unless it does, the basis rows that get weight are independent.
        unit: whether this is a plain cone whose rays and rows are known to be finite, and of length
            about 1 or zero. They are then taken as they are.
        effort: how the work is divided.
    """
    k, m = basis.shape
    steps = effort.steps
    if steps is None:
        steps = max(_STEPS_PER_BYTE, k // 3) * basis.dtype.itemsize
        steps *= scales is None or k <= min(m + sum_to_one, _MOST_INVERTED)
    per_row = rows, allowed, scales, start, slack
    leading = jnp.broadcast_shapes(*(a.shape[:-1] for a in per_row if a is not None))
    flat = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (*leading, a.shape[-1])).reshape(-1, a.shape[-1]), per_row
    )
    present = jnp.ones(k, bool) if allowed is None else jnp.any(allowed.reshape(-1, k), axis=0)
    rays, lengths, origin = _rays_of(basis, present, sum_to_one)
    rays = basis if unit else rays
    spectrum = spectrum_of(rays, effort.balance) if steps and scales is None else None

    def solve(targets: Array, allowed: Any, scales: Any, start: Any, slack: Any) -> Any:
        problem = Problem(rays, targets, allowed, scales, sum_to_one, enough)
        weights = jnp.zeros((len(targets), k), rays.dtype) if start is None else start
        passed = jnp.zeros(len(targets), bool)
        if steps:
            weights, passed = split(problem, spectrum, start, slack, steps, effort.exact)
        return (
            _finish_rest(problem, weights, passed, effort.most)
            if effort.exact
            else (weights, passed)
        )

    def in_any_units(rows: Array, allowed: Any, scales: Any, start: Any, slack: Any) -> Any:
        targets, sizes, scales = _targets_of(rows, scales, origin, lengths[0])
        scales = None if scales is None else finite(scales)
        sound = jnp.isfinite(sizes) & jnp.all(jnp.isfinite(basis))
        if start is not None:
            start = finite(start * lengths[None, :] / nonzero(sizes)[:, None])
        weights, passed = solve(
            jnp.where(sound[:, None], targets, 0), allowed, scales, start, slack
        )
        if not sum_to_one:
            weights = weights * sizes[:, None] / nonzero(lengths)[None, :]
        weights = jnp.where(lengths[None, :] > 0, weights, 0)
        return jnp.where(sound[:, None], weights, jnp.nan), passed & sound

    size = max(tuning().nnls_entries // k, _LEAST_CHUNK)
    if scales is not None:
        size = min(size, max(tuning().gram_entries // (8 * k**2), 16))
    weights, converged = map_chunks(solve if unit else in_any_units, size, *flat)
    residuals = flat[0] - dot(weights, basis)
    residuals = residuals if scales is None else residuals * flat[2]
    return Fit(
        weights.reshape(*leading, k), residuals.reshape(*leading, m), converged.reshape(leading)
    )


def _rays_of(basis: Array, present: Array, sum_to_one: bool) -> tuple[Array, Array, Array | None]:
    """Rays of length about 1, their units, and the origin of a hull.

    A hull may be far smaller than its distance from zero. So it is seen from a vertex, and a last
    column of ones keeps its vertices independent.
    """
    basis = jnp.where(present[:, None], basis, 0)
    if not sum_to_one:
        rays, lengths = normalize(basis)
        return finite(rays), lengths, None
    origin = basis[argmax(jnp.where(present, -norms(basis), -jnp.inf))]
    offsets = jnp.where(present[:, None], basis - origin[None, :], 0)
    # Not `norms`: a difference that is zero in one kernel may be a rounding error in the next.
    unit = peak(offsets.ravel()) + epsilon(basis) * peak(origin)
    radius = unit * jnp.sqrt(jnp.max(squares(offsets * (1 / unit))))
    radius = jnp.where(radius == 0, 1, radius)
    rays = jnp.concatenate([offsets * (1 / radius), present[:, None].astype(basis.dtype)], axis=1)
    return finite(rays), jnp.full(len(basis), radius), origin


def _targets_of(
    rows: Array, scales: Array | None, origin: Array | None, radius: Array
) -> tuple[Array, Array, Array | None]:
    """The rows as the rays' targets; their units, not finite if they are not; and the scales."""
    scales = None if scales is None else scales * (1 / peak(scales))[:, None]
    factors = 1 if scales is None else scales
    targets, sizes = normalize(rows * factors)
    if origin is None:
        return targets, sizes, scales
    targets = (rows - origin[None, :]) * factors * (1 / radius)
    lift = partial(jnp.pad, pad_width=((0, 0), (0, 1)), constant_values=1)
    unit = jnp.where(jnp.isfinite(sizes), radius, jnp.nan)
    return lift(targets), unit, None if scales is None else lift(scales)


def _finish_rest(
    problem: Problem, weights: Array, passed: Array, most: int | None
) -> tuple[Array, Array]:
    """Finish the targets that have not `passed`.

    Some need many more steps than others, so each step takes a new batch of those that wait. Those
    with the most rays in use come first, which leaves the other batches smaller systems to solve.
    """
    k, d = problem.rays.shape
    most = min(k, d, most or k)
    size = min(tuning().finish_rows, max(tuning().finish_entries // (most * d), 1))

    def waits(state: Progress) -> Array:
        return ~state.done & (state.steps < 2 * (most + 8) ** 2)

    def of_batch(state: Progress) -> Progress:
        urgency = jnp.where(waits(state), 1 + state.in_use, 0)
        places = lax.top_k(urgency.astype(jnp.float32), size)[1]
        per_target = problem.targets, problem.allowed, problem.scales, state
        targets, allowed, scales, last = jax.tree.map(
            lambda a: a.at[places].get(**IN_BOUNDS), per_target
        )
        new = _step(problem._replace(targets=targets, allowed=allowed, scales=scales), most, last)
        return jax.tree.map(lambda a, b: a.at[places].set(b, **IN_BOUNDS), state, new)

    # With no queue there are fewer waits on an accelerator.
    one_step = partial(_step, problem, most) if len(weights) <= size else of_batch
    end = while_loop(lambda state: jnp.any(waits(state)), one_step, begin(finite(weights), passed))
    sums = nonzero(jnp.sum(end.weights, axis=1, keepdims=True))
    return end.weights / sums if problem.sum_to_one else end.weights, end.done


def _step(problem: Problem, most: int, last: Progress) -> Progress:
    rays, targets, allowed, scales, sum_to_one, enough = problem
    allowed = jnp.ones(last.weights.shape, bool) if allowed is None else allowed
    if scales is None and not sum_to_one:
        return step(rays, targets, allowed, last, enough, most)
    rays = rays if scales is None else rays[None] * scales[:, None, :]
    rays, targets, lengths = as_cones(rays, targets, allowed, sum_to_one)
    new = step(rays, targets, allowed, last._replace(weights=last.weights * lengths), enough, most)
    return new._replace(
        weights=jnp.where(last.done[:, None], last.weights, new.weights / nonzero(lengths))
    )


def as_cones(
    rays: Array, targets: Array, allowed: Array | bool, sum_to_one: bool
) -> tuple[Array, Array, Array]:
    """Unit rays, targets and the rays' former lengths, for a cone with the same weights in effect.

    The nearest point of a hull is the point nearest the origin in the hull of rays − target. Lifted
    to any height, the ray through that point is the nearest to the vertical axis. Its weights then
    have only to be divided by their sum.

    Args:
        rays: (k, d) or (b, k, d). For a hull, the last column is spare, and becomes the height.
        targets: (b, d).
        allowed: (b, k), the rays that each target may use.
        sum_to_one: whether the problem is that of a hull.
    """
    height = jnp.ones((1, 1), rays.dtype)
    if sum_to_one:
        axis = (arange(targets.shape[1]) == targets.shape[1] - 1)[None, :]
        rays = jnp.where(axis[None], 0, rays.reshape(-1, *rays.shape[-2:]) - targets[:, None, :])
        nearest = jnp.min(jnp.where(allowed, norms(rays), jnp.inf), axis=1, keepdims=True)
        least = epsilon(rays) * peak(targets[:, :-1])[:, None] + jnp.finfo(rays.dtype).tiny ** 0.95
        height = jnp.maximum(finite(nearest), least)
        rays = jnp.where(axis[None], height[:, :, None], rays)
        targets = jnp.broadcast_to(axis, targets.shape).astype(rays.dtype)
    rays, lengths = normalize(rays)
    return finite(rays), targets, jnp.atleast_2d(lengths) / height
