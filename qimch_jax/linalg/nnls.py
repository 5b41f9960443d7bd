"""Non-negative least squares for many rows: the one entry to the one solver.

Splitting, which needs only matrix products, takes a chunk of rows toward their optimum and tests
them. An active-set method finishes those that fail the test, from the weights that they have.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.active_set import finish
from qimch_jax.linalg.products import (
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
from qimch_jax.linalg.reductions import largest
from qimch_jax.linalg.splitting import Problem, Spectrum, spectrum_of, split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import map_chunks
from qimch_jax.runtime.staging import stage

_ROUGH_STEPS = 40
_STEPS_PER_BYTE = (
    64  # of the type. By then the rays in use are mostly right, and the finish is short
)
_LEAST_CHUNK = 256  # rows; with fewer, a product's time goes to reading its other factor
_MOST_INVERTED = 128  # basis rows; beyond, the finish alone is faster than an inverse for each row


class Fit(NamedTuple):
    """A row that is not finite gets NaN, and so do all rows if the basis is not."""

    weights: Array  # (..., k)
    residuals: Array  # (..., m)
    converged: Array  # (...,)


@stage("sum_to_one", "steps", "exact", heavy=True, sweeps=16)
def nnls(
    basis: Array,
    rows: Array,
    *,
    allowed: Array | None = None,
    scales: Array | None = None,
    start: Array | None = None,
    sum_to_one: bool = False,
    enough: float = 0.0,
    steps: int | None = None,
    exact: bool = True,
) -> Fit:
    """For each row x, the w ≥ 0 that minimises ‖scales ∘ (x − w @ basis)‖.

    Args:
        basis: (k, m). Its rows may be in any units, dependent or zero.
        rows: (..., m), in any units. The leading axes of the next three broadcast with these.
        allowed: (..., k), the basis rows that each row may use.
        scales: (..., m), zero for an entry that does not count.
        start: (..., k), weights from which to begin.
        sum_to_one: whether each row's weights must sum to one.
        enough: a share of a row's length at which its residual may stop short of the optimum.
            Unless it does, the basis rows that get weight are independent.
        steps: the most steps of splitting. With none, there is no factorisation of the whole basis,
            which pays if there is only one row.
        exact: whether to test and finish. If not, it takes just those `steps` and compiles to a
            far smaller program, and no row counts as converged.
    """
    k, m = basis.shape
    if steps is None:
        steps = _STEPS_PER_BYTE * basis.dtype.itemsize
        steps *= scales is None or k <= min(m + sum_to_one, _MOST_INVERTED)
    per_row = rows, allowed, scales, start
    leading = jnp.broadcast_shapes(*(a.shape[:-1] for a in per_row if a is not None))
    flat = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (*leading, a.shape[-1])).reshape(-1, a.shape[-1]), per_row
    )
    present = jnp.ones(k, bool) if allowed is None else jnp.any(allowed.reshape(-1, k), axis=0)
    rays, lengths, origin = _rays_of(basis, present, sum_to_one)
    spectrum = spectrum_of(rays, balance=exact) if steps and scales is None else None

    def fit(
        rows: Array, allowed: Array | None, scales: Array | None, start: Array | None
    ) -> tuple[Array, Array]:
        targets, sizes, scales = _targets_of(rows, scales, origin, lengths[0])
        scales = None if scales is None else finite(scales)
        sound = jnp.isfinite(sizes) & jnp.all(jnp.isfinite(basis))
        problem = Problem(rays, jnp.where(sound[:, None], targets, 0), allowed, scales)
        if start is not None:
            start = finite(start * lengths[None, :] / nonzero(sizes)[:, None])
        weights, passed = _solve(problem, spectrum, start, sum_to_one, enough, steps, exact)
        if not sum_to_one:
            weights = weights * sizes[:, None] / nonzero(lengths)[None, :]
        weights = jnp.where(lengths[None, :] > 0, weights, 0)
        return jnp.where(sound[:, None], weights, jnp.nan), passed & sound

    size = _chunk_rows(k)
    if scales is not None:
        size = min(size, max(tuning().gram_entries // (8 * k**2), 16))
    weights, converged = map_chunks(fit, size, *flat)
    residuals = flat[0] - dot(weights, basis)
    residuals = residuals if scales is None else residuals * flat[2]
    return Fit(
        weights.reshape(*leading, k), residuals.reshape(*leading, m), converged.reshape(leading)
    )


@stage("enough", "svds", heavy=True, sweeps=16)
def unit_nnls(
    rays: Array,
    targets: Array,
    allowed: Array | None,
    enough: float,
    slack: Array | None = None,
    svds: int = 2,
) -> Array:
    """The weights of `nnls`, for finite `rays` and `targets` of length about 1 or zero.

    They may be those of a point within each target's `slack` of it. Of the two `svds`, the second
    balances the rays, which few targets do not repay. With none, the finish does all the work.
    """
    spectrum = spectrum_of(rays, balance=svds > 1) if svds else None
    steps = _STEPS_PER_BYTE * rays.dtype.itemsize if svds else 0

    def fit(targets: Array, allowed: Array | None, slack: Array) -> Array:
        problem = Problem(rays, targets, allowed, None)
        return _solve(problem, spectrum, None, False, enough, steps, True, slack)[0]

    slack = jnp.zeros_like(targets[:, 0]) if slack is None else slack
    return map_chunks(fit, _chunk_rows(len(rays)), targets, allowed, slack)


def sparse_nnls(rays: Array, target: Array, most: int, enough: float) -> Array:
    """`unit_nnls` for one target and many rays, of which at most `most` are in use at a time."""
    none = jnp.zeros((1, len(rays)), rays.dtype)
    return finish(rays, target[None], none == 0, none, jnp.zeros(1, bool), enough, most)[0][0]


def rough_nnls(basis: Array, rows: Array, allowed: Array | None = None) -> Fit:
    """`nnls`, stopped where a residual is mostly right to a hundredth of its row."""
    return nnls(basis, rows, allowed=allowed, steps=_ROUGH_STEPS, exact=False)


def _chunk_rows(k: int) -> int:
    return max(tuning().nnls_entries // k, _LEAST_CHUNK)


def _solve(
    problem: Problem,
    spectrum: Spectrum | None,
    start: Array | None,
    sum_to_one: bool,
    enough: float,
    steps: int,
    exact: bool,
    slack: Array | None = None,
) -> tuple[Array, Array]:
    """The weights, and which of them are optimal."""
    rows, k = len(problem.targets), len(problem.rays)
    weights = jnp.zeros((rows, k), problem.rays.dtype) if start is None else start
    passed = jnp.zeros(rows, bool)
    if steps:
        weights, passed = split(problem, spectrum, start, sum_to_one, enough, steps, exact, slack)
    if exact:
        weights, passed = _finish_rest(problem, weights, passed, sum_to_one, enough)
    return weights, passed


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
    problem: Problem, weights: Array, passed: Array, sum_to_one: bool, enough: float
) -> tuple[Array, Array]:
    """Finish the targets that have not `passed`, a batch at a time."""
    k, d = problem.rays.shape
    size = min(tuning().finish_rows, max(tuning().finish_entries // (k * d), 1))
    if len(weights) <= size:  # no queue, and so fewer waits on an accelerator
        return _finish_batch(problem, weights, passed, sum_to_one, enough)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """A target's stage is 1 while it waits, 0 once it has converged, and -1 if it failed to."""
        weights, stages = state
        waits, places = lax.top_k(stages, size)
        targets, allowed, scales, start = jax.tree.map(
            lambda a: a.at[places].get(mode="promise_in_bounds"), (*problem[1:], weights)
        )
        batch = Problem(problem.rays, targets, allowed, scales)
        found, done = _finish_batch(batch, start, waits <= 0, sum_to_one, enough)
        reached = jnp.where(waits > 0, done.astype(stages.dtype) - 1, waits)
        return (
            weights.at[places].set(found, mode="promise_in_bounds"),
            stages.at[places].set(reached, mode="promise_in_bounds"),
        )

    start = weights, (~passed).astype(jnp.float32)
    weights, stages = while_loop(lambda state: largest(state[1] > 0), step, start)
    return weights, stages == 0


def _finish_batch(
    problem: Problem, weights: Array, passed: Array, sum_to_one: bool, enough: float
) -> tuple[Array, Array]:
    rays, targets, allowed, scales = problem
    allowed = jnp.ones(weights.shape, bool) if allowed is None else allowed
    lengths = jnp.ones((1, 1), rays.dtype)
    if scales is not None or sum_to_one:
        rays = rays if scales is None else rays[None] * scales[:, None, :]
        rays, targets, lengths = as_cones(rays, targets, allowed, sum_to_one)
    found, done = finish(rays, targets, allowed, finite(weights * lengths), passed, enough)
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
