"""Non-negative least squares for many rows: the one entry to the one solver.

Splitting, which needs only matrix products, takes a chunk of rows toward their optimum and tests
them. An active-set method finishes those that fail the test, from the weights that they have.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.active_set import finish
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

# For each byte of the type. By then the rays in use are mostly right, and the finish is short.
_STEPS_PER_BYTE = 64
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
        steps = _STEPS_PER_BYTE * basis.dtype.itemsize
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
    """Finish the targets that have not `passed`, a batch at a time."""
    k, d = problem.rays.shape
    size = min(tuning().finish_rows, max(tuning().finish_entries // (k * d), 1))
    if len(weights) <= size:  # no queue, and so fewer waits on an accelerator
        return _finish_batch(problem, weights, passed, most)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """A target's stage is 1 while it waits, 0 once it has converged, and -1 if it failed to."""
        weights, stages = state
        waits, places = lax.top_k(stages, size)
        targets, allowed, scales, start = jax.tree.map(
            lambda a: a.at[places].get(**IN_BOUNDS), (*problem[1:4], weights)
        )
        batch = problem._replace(targets=targets, allowed=allowed, scales=scales)
        found, done = _finish_batch(batch, start, waits <= 0, most)
        reached = jnp.where(waits > 0, done.astype(stages.dtype) - 1, waits)
        return (
            weights.at[places].set(found, **IN_BOUNDS),
            stages.at[places].set(reached, **IN_BOUNDS),
        )

    start = weights, (~passed).astype(jnp.float32)
    weights, stages = while_loop(lambda state: jnp.any(state[1] > 0), step, start)
    return weights, stages == 0


def _finish_batch(
    problem: Problem, weights: Array, passed: Array, most: int | None
) -> tuple[Array, Array]:
    rays, targets, allowed, scales, sum_to_one, enough = problem
    allowed = jnp.ones(weights.shape, bool) if allowed is None else allowed
    lengths = jnp.ones((1, 1), rays.dtype)
    if scales is not None or sum_to_one:
        rays = rays if scales is None else rays[None] * scales[:, None, :]
        rays, targets, lengths = as_cones(rays, targets, allowed, sum_to_one)
    found, done = finish(rays, targets, allowed, finite(weights * lengths), passed, enough, most)
    found = found / nonzero(lengths)
    found = found / nonzero(jnp.sum(found, axis=1))[:, None] if sum_to_one else found
    return jnp.where(passed[:, None], weights, found), done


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
