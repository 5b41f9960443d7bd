"""Non-negative least squares by Douglas–Rachford splitting, with a test of optimality.

With G the Gram matrix of the rays and ρ a penalty, a step is one product with ρ (G + ρ I)⁻¹. It
moves a point whose positive part is the weights, and whose negative part is the multipliers of the
constraints, over ρ. Targets lie along the last axis, where a step is fastest.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import svd
from qimch_jax.linalg.observed import LEAST_RIDGE, apply, grams, invert
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    einsum,
    epsilon,
    inner,
    nonzero,
    squares,
)
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop, scan, while_loop

_RELAXATION = 1.8
_ROUND = 16  # steps between two tests
# For each direction of dependent rays. They clear only the targets that are `enough` inside the
# cone, but shorten the finish of the others.
_DEPENDENT_STEPS = 64
_STRAGGLERS = 1 / 64  # the share of targets that costs less to finish than a round for all
# Weights pass if they are optimal for a target that is this many rounding units of its length away,
# plus so many of its residual's. That raises a squared residual by less than one unit.
_OF_TARGET, _OF_RESIDUAL = 8, 1024
_RESOLVED = 256  # rounding units in the least singular value, or eigenvalue, that can be inverted
_FLOOR = 1e-5  # of the largest eigenvalue; dependent rays must not bring the penalty to zero
_OWN_PENALTY = 2.0  # beside a Gram matrix whose inverse has ones on its diagonal


class Problem(NamedTuple):
    """Minimise ‖target − scales ∘ (w @ rays)‖ over w ≥ 0, for each target."""

    rays: Array  # (k, d), of length about 1, or zero
    targets: Array  # (b, d); for a cone, of length 1 or zero
    allowed: Array | None  # (b, k), the rays that each may use
    scales: Array | None  # (b, d), at most 1
    sum_to_one: bool  # if so, the last column of rays and targets is one
    enough: float  # a residual at which a target may stop short of its optimum


class Spectrum(NamedTuple):
    """The singular value decomposition of rays that all targets share, each times its gain."""

    gains: Array  # (k,)
    vectors: Array  # (k, min(k, d))
    values: Array  # in falling order
    live: Array  # which of them belong to rays that are not zero
    rank: Array  # how many of them are clear of rounding
    resolved: Array  # whether those rays are clearly independent


class _Gram(NamedTuple):
    """What the iteration needs of the rays. Each is taken times its gain, and G is of those."""

    gains: Array  # (k, 1 or b)
    mix: Callable[[Array], Array]  # weights ↦ their fit of the targets
    match: Callable[[Array], Array]  # residuals ↦ their products with the rays
    penalty: Callable[[Array], Array]  # from the weights so far
    resolvent: Callable[[Array], Callable[[Array], Array]]  # ρ ↦ the product with ρ (G + ρ I)⁻¹
    energy: Callable[[Array, Array], Array]  # e, f ↦ e G⁻¹ f
    resolved: Array  # whether G⁻¹ can be trusted, and with it the test
    patience: Array | int  # if not, the steps that are worth a better start to the finish


class _State(NamedTuple):
    point: Array  # (k, b)
    slopes: Array  # (k, b), the residual's product with each ray
    penalty: Array
    passed: Array
    steps: Array


def spectrum_of(rays: Array, balance: bool) -> Spectrum:
    """If `balance`, independent rays get the gains that make the diagonal of G⁻¹ one.

    A few nearly parallel rays then no longer set the pace for all.
    """
    size, present = min(rays.shape), count(squares(rays) > 0)
    live = arange(size) < present

    def decompose(gains: Array) -> Spectrum:
        vectors, values, _ = svd(rays * gains[:, None])
        clear = values > _RESOLVED * epsilon(rays) * values[0]
        return Spectrum(gains, vectors, values, live, count(clear), count(clear) == present)

    def step(_: Array, last: Spectrum) -> Spectrum:
        lengths = jnp.sqrt(squares(last.vectors * _reciprocals(last)[None, :]))
        return decompose(jnp.where(last.resolved, jnp.maximum(lengths, 1), 1))

    ones = jnp.ones_like(rays[:, 0])
    if not balance:
        return decompose(ones)
    blank = Spectrum(ones, jnp.zeros_like(rays[:, :size]), ones[:size], live, present, present < 0)
    return fori_loop(0, 2, step, blank)


def split(
    problem: Problem,
    spectrum: Spectrum | None,
    start: Array | None,
    slack: Array | None,
    steps: int,
    tested: bool,
) -> tuple[Array, Array]:
    """Weights, (b, k), after at most `steps`, and which are optimal for a target within `slack`.

    Unless they are `tested`, all steps are taken and none passes.
    Dependent rays have no one optimum, so only a residual that is small enough passes there.
    `spectrum` is that of the rays, or None if the problem has scales.
    """
    sum_to_one, enough = problem.sum_to_one, problem.enough
    targets, eps = problem.targets.T, epsilon(problem.rays)
    gram = _own_grams(problem) if spectrum is None else _shared_gram(problem, spectrum)
    gains = gram.gains
    allowed = True if problem.allowed is None else problem.allowed.T
    length = jnp.sqrt(_total(targets[:-1] ** 2)) if sum_to_one else 1

    def reflect(point: Array) -> Array:
        return jnp.where(allowed, jnp.abs(point), -point)

    def clip(point: Array) -> Array:
        return (point + reflect(point)) / 2

    def weights_at(point: Array) -> Array:
        weights = clip(point)
        return weights / nonzero(_total(weights * gains))[None, :] if sum_to_one else weights

    def advance(state: _State, steps: int) -> tuple[Array, Array]:
        here, anchor = clip(state.point), weights_at(state.point)
        penalty = gram.penalty(here)
        resolvent = gram.resolvent(penalty)
        free = anchor + resolvent(state.slopes / penalty - anchor)
        lean = resolvent(gains) if sum_to_one else gains

        def step(point: Array, _: Array) -> tuple[Array, None]:
            best = free + resolvent(reflect(point))
            if sum_to_one:
                best += lean * ((1 - _total(gains * best)) / _total(gains * lean))[None, :]
            return lax.optimization_barrier(point + _RELAXATION * (best - clip(point))), None

        point = here + (state.point - here) * state.penalty / penalty
        return scan(step, point, arange(steps), small=True)[0], penalty

    def round_(state: _State) -> _State:
        point, penalty = advance(state, _ROUND)
        # The slopes come from the residual itself, so each round undoes the rounding of the last.
        residuals = targets - gram.mix(weights_at(point))
        slopes, distance = gram.match(residuals), jnp.sqrt(_total(residuals**2))
        error = slopes + penalty * (clip(point) - point)
        if sum_to_one:  # the sum has a multiplier too
            error -= gains * (gram.energy(error, gains) / gram.energy(gains, gains))[None, :]
        bound = eps * (_OF_TARGET * length + _OF_RESIDUAL * distance)
        bound += 0 if slack is None else slack[:, 0]
        passed = (gram.resolved & (gram.energy(error, error) <= bound**2)) | (distance <= enough)
        if sum_to_one:
            passed &= _total(clip(point)) > 0
        return _State(point, slopes, penalty, passed, state.steps + _ROUND)

    def goes_on(state: _State) -> Array:
        waiting = ~state.passed & (gram.resolved | (state.steps + _ROUND <= gram.patience))
        return (count(waiting) > int(_STRAGGLERS * len(waiting))) & (state.steps < steps)

    if start is None:
        slopes = gram.match(targets)
        point = jnp.zeros_like(slopes)
    else:
        point = start.T / gains
        slopes = gram.match(targets - gram.mix(weights_at(point)))
        point = jnp.where(point > 0, point, jnp.minimum(slopes, 0))
    none = jnp.zeros(len(problem.targets), bool)
    state = _State(point, slopes, jnp.ones((), targets.dtype), none, jnp.int32(0))
    if tested:
        state = while_loop(goes_on, round_, state)
    else:
        state = state._replace(point=advance(state, steps)[0])
    return (weights_at(state.point) * gains).T, state.passed


def _total(a: Array) -> Array:
    """The sum down each column. On a CPU, a product is the fastest way."""
    return einsum("k,kb->b", jnp.ones(len(a), a.dtype), a)


def _reciprocals(spectrum: Spectrum) -> Array:
    return jnp.where(spectrum.live & spectrum.resolved, 1 / spectrum.values, 0)


def _shared_gram(problem: Problem, spectrum: Spectrum) -> _Gram:
    gains, vectors, values, live, rank, resolved = spectrum
    rays = problem.rays * gains[:, None]
    k, size = vectors.shape
    root = (vectors * _reciprocals(spectrum)[None, :]).T
    floor = jnp.where(resolved, 0, _FLOOR * values[0] ** 2)
    logs = jnp.where(live, jnp.log(nonzero(jnp.maximum(values**2, floor))), 0)
    present = nonzero(jnp.sum(live.astype(values.dtype)))
    middle = jnp.exp(jnp.sum(logs) / present)

    def penalty(weights: Array) -> Array:
        """Between the extreme eigenvalues on a log scale, and higher if few rays are in use."""
        used = _total(jnp.sign(weights))
        share = jnp.sum(used) / (present * nonzero(jnp.sum(jnp.sign(used))))
        return middle * jnp.where(share > 0, 2 * share, 1) ** -1.5

    def resolvent(penalty: Array) -> Callable[[Array], Array]:
        damped = vectors * (values**2 / (values**2 + penalty))[None, :]
        if k > 2 * size:
            return lambda a: a - dot(damped, dot(vectors.T, a))
        matrix = jnp.eye(k, dtype=values.dtype) - inner(damped, vectors)
        if k > tuning().unroll:
            return partial(dot, matrix)
        # An accelerator then takes a whole step in one kernel, and so moves half as many bytes.
        return lambda a: reduce(jnp.add, map(jnp.outer, matrix.T, a))

    def energy(first: Array, second: Array) -> Array:
        return _total(dot(root, first) * dot(root, second))

    mix, match = partial(einsum, "kd,kb->db", rays), partial(dot, rays)
    return _Gram(
        gains[:, None],
        mix,
        match,
        penalty,
        resolvent,
        energy,
        resolved,
        _DEPENDENT_STEPS * rank,
    )


def _own_grams(problem: Problem) -> _Gram:
    assert problem.scales is not None
    rays, scales, eps = problem.rays, problem.scales.T, epsilon(problem.rays)
    order, identity = arange(len(rays)), jnp.eye(len(rays), dtype=rays.dtype)[:, :, None]
    matrices = grams(rays, problem.scales**2)
    diagonal = matrices[order, order]
    ridge = jnp.where(diagonal > 0, LEAST_RIDGE * eps * diagonal, 1)
    inverses = invert(matrices + identity * ridge[None], len(rays))
    inflation = inverses[order, order] * nonzero(diagonal)
    clear = (inflation > 0) & (inflation < 1 / (_RESOLVED * eps))
    gains = jnp.sqrt(jnp.where(clear, inflation, 1 / (_RESOLVED * eps)) / nonzero(diagonal))
    matrices = matrices * gains[:, None, :] * (gains / _OWN_PENALTY)[None, :, :]
    resolvents = invert(matrices + identity, len(rays))
    return _Gram(
        gains,
        lambda weights: scales * einsum("kd,kb->db", rays, weights * gains),
        lambda residuals: gains * dot(rays, scales * residuals),
        lambda _: jnp.asarray(_OWN_PENALTY, rays.dtype),
        lambda _: partial(apply, resolvents),
        lambda e, f: _total(e / gains * apply(inverses, f / gains)),
        jnp.all(clear, axis=0),
        0,
    )
