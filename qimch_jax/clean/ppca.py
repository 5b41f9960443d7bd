"""A low-rank model of rows with unobserved entries, fitted to a sample.

The model is probabilistic PCA without a mean: a row is c @ basis plus noise, with Gaussian c. Its
prior shrinks the coefficients that a row's entries hardly determine, and fades with the noise, so
that rows of low rank are completed exactly.

With little noise the likelihood has poor local maxima, in which spare directions fit the pattern of
the gaps. So it is annealed: the fit assumes a noise variance, the temperature, that starts high and
falls. A direction grows once the temperature is below its variance. Cooling ends where white noise
would start to grow directions of its own, and those that have grown by then are the rank.

All columns count alike at first, whatever their units. If noise remains, they then count as their
units say, except that one with more noise than the median counts for less.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.clean.scoring import score
from qimch_jax.linalg.products import (
    arange,
    count,
    default_tolerance,
    dot,
    einsum,
    epsilon,
    finite,
    median,
    nonzero,
    norms,
)
from qimch_jax.linalg.sketch import NEGLIGIBLE, noise_edge, random_mixtures
from qimch_jax.linalg.subspace import tall_svd
from qimch_jax.runtime.carries import fori_loop, while_loop
from qimch_jax.runtime.loops import NO, ZERO
from qimch_jax.runtime.staging import stage

# The factor by which the temperature may fall, by the iterations that the last step needed. Few do
# for scattered gaps. Long runs of them couple the columns, and need slow cooling.
_COOLING = 0.05, 0.05, 0.1, 0.3, 0.4, 0.5
_COLDEST = 0.5  # of a negligible variance. Below that, rounding would grow directions
_SEED = 0.25  # of the temperature: the least variance of a direction, from which it can grow
# The fit has settled when a step changes the temperature's logarithm by less than the first, and
# the fitted entries, in the mean square, by less than this share of the temperature.
_STEADY, _SLIGHT = 0.07, 0.01
_REWEIGHTED_STEPS = 20  # with few columns, their noise and a direction can trade places for ever
_MAX_STEPS = 100


class Model(NamedTuple):
    """A typical row times `gains` is c @ basis, plus noise of variance 1."""

    gains: Array  # (m,)
    basis: Array  # (r, m), orthonormal up to `rank`, and zero from there on
    variances: Array  # (r,), of c, in falling order
    rank: Array
    typical: Array  # the median over rows of the root mean square of entries times `gains`
    exact: Array  # whether the noise is no more than rounding
    converged: Array


class _Sample(NamedTuple):
    values: Array  # (s, m), in balanced units, zero where not seen
    seen: Array  # (s, m), of 0 and 1
    counts: Array  # (s,), of observed entries
    columns: Array  # (m,), whether each has an observed entry that is not zero
    scale: Array  # (m,), from the given units
    edge: Array  # the least temperature at which white noise of variance 1 grows no direction


class _State(NamedTuple):
    loadings: Array  # (r, m): the rows' second moment is loadings.T @ loadings, plus noise
    temperature: Array  # (m,)
    noise: Array  # (m,), the variances that the residual shows
    level: Array  # their mean
    reweighted: Array  # steps for which each column has had noise of its own
    steps: Array
    done: Array


@stage("size", heavy=True)
def fit_model(values: Array, seen: Array, words: Array, size: int) -> Model:
    """A model of at most `size` directions.

    Args:
        values: (s, m), zero where not `seen`. NaN and inf count as unobserved.
        seen: (s, m), boolean.
        words: random, at least s of them.
        size: at most s and m.
    """
    seen = (seen & jnp.isfinite(values)).astype(values.dtype)
    values = finite(values)
    sample = _balance(values, seen)
    mixtures = random_mixtures(words[: len(values)], size, values.dtype)
    level = nonzero(jnp.sum(sample.values**2) / nonzero(jnp.sum(seen)))
    # Random mixtures of the rows, which together are as long as a row.
    loadings = einsum("sr,sm->rm", mixtures, sample.values)
    length = jnp.sqrt(level * count(sample.columns).astype(level.dtype))
    loadings *= length / nonzero(norms(loadings.ravel()))
    noise = jnp.full_like(sample.scale, level)
    start = _State(loadings, noise, noise, level, ZERO, ZERO, NO)
    state = while_loop(lambda s: ~s.done & (s.steps < _MAX_STEPS), partial(_step, sample), start)

    basis, variances = _directions(state)
    rank = count(variances > _SEED)
    basis = jnp.where((arange(size) < rank)[:, None], basis, 0)
    excess = jnp.exp(_mean(jnp.log(state.temperature / state.noise), sample))
    gains = sample.scale * jnp.sqrt(excess / state.temperature)
    typical = median(_row_sizes(values * gains[None, :], sample.counts))
    exact = _is_exact(state.level)
    return Model(gains, basis, variances * excess, rank, typical, exact, state.done | exact)


def _balance(values: Array, seen: Array) -> _Sample:
    """Columns of one size, and rows of size 1, except that faint rows stay faint."""
    counts, in_column = jnp.sum(seen, axis=1), dot(jnp.ones_like(seen[:, 0]), seen)

    def step(_: Array, scale: Array) -> Array:
        rows = values * scale[None, :]
        rows = rows * (1 / nonzero(_row_sizes(rows, counts)))[:, None]
        return scale / nonzero(_row_sizes(rows.T, in_column))

    scale = fori_loop(0, 3, step, jnp.ones_like(values[0]))
    values = values * scale[None, :]
    columns = norms(values.T) > 0
    sizes = _row_sizes(values, counts)
    typical = nonzero(median(sizes))
    values = values * (1 / jnp.maximum(sizes, typical))[:, None]
    return _Sample(values, seen, counts, columns, scale / typical, _edge(seen, columns))


def _row_sizes(rows: Array, counts: Array) -> Array:
    return norms(rows) / jnp.sqrt(nonzero(counts))


def _negligible(level: Array) -> float:
    return (NEGLIGIBLE * default_tolerance(level.dtype)) ** 2


def _is_exact(level: Array) -> Array:
    return level <= _negligible(level)


def _mean(values: Array, sample: _Sample) -> Array:
    """Over the columns that hold anything."""
    width = count(sample.columns).astype(values.dtype)
    return jnp.sum(jnp.where(sample.columns, values, 0)) / nonzero(width)


def _directions(state: _State) -> tuple[Array, Array]:
    """The principal directions of the loadings where the temperature is 1, and their variances."""
    left, values, _ = tall_svd(finite(state.loadings / jnp.sqrt(state.temperature)[None, :]).T)
    return left.T, jnp.maximum(values**2, _SEED)


def _step(sample: _Sample, last: _State) -> _State:
    """Improve the loadings, estimate the noise from what they leave, and cool."""
    deviation = jnp.sqrt(last.temperature)
    fit = score(sample.values / deviation[None, :], sample.seen, *_directions(last))
    missed, free = (
        jnp.where(sample.columns, a, 0) for a in (fit.missed * last.temperature, fit.free)
    )
    level = jnp.sum(missed) / nonzero(jnp.sum(free))
    least = (2 * epsilon(level)) ** 2

    # A direction can absorb a noisy column. Its leverage then is near 1, and this undoes that.
    unshared = (1 - _mean(fit.leverage, sample)) / (1 - fit.leverage)
    own = _column_noise(missed / nonzero(free) * unshared, sample)
    noise = jnp.maximum(jnp.where(last.reweighted > 0, own, level), least)
    cooling = jnp.asarray(_COOLING, level.dtype).at[fit.iterations].get(mode="clip")
    coldest = jnp.maximum(sample.edge * noise, _COLDEST * _negligible(level))
    temperature = jnp.maximum(coldest, cooling * last.temperature)

    change = fit.change / nonzero(count(sample.columns).astype(level.dtype))
    cooled = _mean(jnp.abs(jnp.log(temperature / last.temperature)), sample)
    settled = (cooled < _STEADY) & (change < _SLIGHT)
    assumed = _mean(last.temperature, sample)
    stalled = _is_exact(assumed) & _is_exact(level) & (level > last.level / 2)
    at_rounding = stalled | ((level < least) & _is_exact(change * assumed))
    # With one noise for all columns, directions that fit the noisy ones may creep on for ever.
    overdue = last.steps >= _MAX_STEPS - _REWEIGHTED_STEPS
    reweighted = last.reweighted + (settled | overdue | (last.reweighted > 0)).astype(jnp.int32)
    return _State(
        loadings=fit.loadings * deviation[None, :],
        temperature=temperature,
        noise=noise,
        level=level,
        reweighted=reweighted,
        steps=last.steps + 1,
        done=at_rounding | (reweighted > jnp.where(settled, 1, _REWEIGHTED_STEPS)),
    )


def _edge(seen: Array, columns: Array) -> Array:
    """The largest squared singular value of noise in the `seen` entries, once its columns have unit
    length (Marchenko and Pastur)."""
    in_column = dot(jnp.ones_like(seen[:, 0]), seen)
    energies = dot(seen, jnp.where(columns, 1 / nonzero(in_column), 0))
    rows, width = (nonzero(count(a).astype(seen.dtype)) for a in (energies > 0, columns))
    uneven = rows * jnp.sum(energies**2) / width**2
    return noise_edge(rows, width * nonzero(uneven)) / rows


def _column_noise(variances: Array, sample: _Sample) -> Array:
    """`variances`, raised to what is the median in the given units."""
    scale = sample.scale / jnp.max(sample.scale)
    deviations = jnp.where(sample.columns, jnp.sqrt(variances), 0)
    usual = median(deviations / scale) * scale
    # A column that is far below the others' noise is all noise, and no more than that.
    return jnp.minimum(jnp.maximum(deviations, usual), 1 / epsilon(scale)) ** 2
