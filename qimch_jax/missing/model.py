"""A low-rank model of rows with unobserved entries, by alternating least squares on a sample.

The model is probabilistic PCA without a mean: a row is c @ basis plus noise, with Gaussian c. Its
prior shrinks the coefficients that a row's entries hardly determine, and fades with the noise, so
that rows of low rank are completed exactly.

Spare directions would fit the pattern of the gaps instead of the data. So the rank starts at zero,
and each time the fit stalls it gains the leading directions of the residual, as long as those stand
out from noise. All columns count alike at first, whatever their units. If noise remains, they then
count as their units say, except that one with more noise than the median counts for less.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.carries import fori_loop, while_loop
from qimch_jax.linalg.observed import regress
from qimch_jax.linalg.products import (
    arange,
    count,
    default_tolerance,
    dot,
    epsilon,
    finite,
    nonzero,
    norms,
    scramble,
    squares,
)
from qimch_jax.linalg.sketch import NEGLIGIBLE
from qimch_jax.linalg.subspace import frame_of_long, tall_svd
from qimch_jax.loops import NO, YES, ZERO, when
from qimch_jax.staging import stage

# The noise's variance falls by less than these factors in a step when the fit has stalled, and may
# gain directions; and when it has settled.
_STALLED, _SETTLED = 0.88, 0.93
_ALIKE = 0.7  # directions of the residual this close to the strongest are added with it
# Once steps are slow, each goes this many times as far. Long runs of gaps need a third fewer then.
_SLOW, _OVERRELAXATION = 0.2, 1.5
_SURPLUS = 1.5  # observed entries for each direction, without which a row has no say in the fit
_WEAKEST = 1e-2  # of the noise's variance: the least that a direction is given
_MARGIN = 2.0  # on the edge of white noise's singular values, which passes it once in thousands
_LEAKAGE = 1.25  # on that edge while all columns count alike, and noisy ones spill into the rest
_REWEIGHTED_STEPS = 3
_MAX_STEPS = 100  # besides two for each direction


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
    by_column: tuple[Array, Array]  # the same, transposed
    counts: Array  # (s,), of observed entries
    columns: Array  # (m,), whether each has an observed entry that is not zero
    scale: Array  # (m,), from the given units
    start: Array  # (s, r), random


class _State(NamedTuple):
    loadings: Array  # (r, m): the rows' second moment is loadings.T @ loadings, plus noise
    rank: Array
    noise: Array  # (m,), variances
    residual: Array  # (m, s), over `deviations`
    deviations: Array  # (m,), which would give its columns one length if they were noise
    edge: Array  # the largest singular value that it would then have
    level: Array  # the noise's mean variance
    fall: Array  # the factor by which the last step changed it
    may_grow: Array
    reweighted: Array  # steps since the columns have had noise of their own; -1 before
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
    sample = _balance(values, seen, words, size)
    level = nonzero(jnp.sum(sample.values**2) / nonzero(jnp.sum(seen)))
    zero = jnp.zeros_like(level)
    start = _State(
        loadings=jnp.zeros((size, values.shape[1]), values.dtype),
        rank=ZERO,
        noise=jnp.full_like(sample.scale, level),
        residual=sample.by_column[0] / jnp.sqrt(level),
        deviations=jnp.full_like(sample.scale, jnp.sqrt(level)),
        edge=zero,
        level=level,
        fall=zero,
        may_grow=YES,
        reweighted=ZERO - 1,
        steps=ZERO,
        done=NO,
    )
    limit = _MAX_STEPS + 2 * size
    state = while_loop(lambda s: ~s.done & (s.steps < limit), partial(_step, sample), start)

    basis, variances = _directions(state)
    gains = sample.scale / jnp.sqrt(state.noise)
    typical = _median(_row_sizes(values * gains[None, :], sample.counts))
    exact = _is_exact(state.level)
    return Model(gains, basis, variances, state.rank, typical, exact, state.done | exact)


def _balance(values: Array, seen: Array, words: Array, size: int) -> _Sample:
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
    typical = nonzero(_median(sizes))
    values = values * (1 / jnp.maximum(sizes, typical))[:, None]
    start = scramble(words[: len(values)], size).astype(values.dtype) * 2.0**-31 - 1
    return _Sample(values, seen, (values.T, seen.T), counts, columns, scale / typical, start)


def _row_sizes(rows: Array, counts: Array) -> Array:
    return norms(rows) / jnp.sqrt(nonzero(counts))


def _median(values: Array) -> Array:
    """Of those that are positive; 0 if there is none."""
    return -jnp.sort(-values)[count(values > 0) // 2]


def _is_exact(level: Array) -> Array:
    return level <= (NEGLIGIBLE * default_tolerance(level.dtype)) ** 2


def _directions(state: _State) -> tuple[Array, Array]:
    """The principal directions of the loadings where the noise is 1, and their variances."""
    left, values, _ = tall_svd(finite(state.loadings / jnp.sqrt(state.noise)[None, :]).T)
    used = arange(len(values)) < state.rank
    return jnp.where(used[:, None], left.T, 0), jnp.maximum(values**2, _WEAKEST)


def _step(sample: _Sample, last: _State) -> _State:
    grown = when(last.may_grow, partial(_grow, sample), last)
    state = _alternate(sample, grown)

    added, exact = state.rank > last.rank, _is_exact(state.level)
    reweighted = jnp.where(state.reweighted >= 0, state.reweighted + 1, -1)
    may_grow = (state.fall > _STALLED) & ~added & ~exact & (state.rank < len(state.loadings))
    no_more = ~may_grow | last.may_grow
    too_soon = added | ((reweighted >= 0) & (reweighted < _REWEIGHTED_STEPS))
    settled = (state.fall > _SETTLED) & no_more & ~too_soon
    at_rounding = state.level < (2 * epsilon(state.level)) ** 2
    return state._replace(
        fall=jnp.where(added, 0, state.fall),
        may_grow=may_grow,
        reweighted=jnp.where(settled & (reweighted < 0), 0, reweighted),
        steps=state.steps + 1,
        done=at_rounding | (settled & (exact | (reweighted >= 0))),
    )


def _grow(sample: _Sample, state: _State) -> _State:
    """Add the residual's leading directions, from two steps of subspace iteration."""
    residual = finite(state.residual)

    def iterate(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        frame = frame_of_long(dot(residual, pair[0]).T)
        return dot(frame, residual).T, frame

    left, frame = fori_loop(0, 2, iterate, (sample.start, state.loadings))
    _, values, rotation = tall_svd(left)
    edge = jnp.where(state.reweighted < 0, _LEAKAGE * state.edge, state.edge)
    wanted = count((values >= _ALIKE * values[0]) & (values > edge))
    rank = jnp.minimum(state.rank + wanted, len(values))

    rows, columns = (count(a).astype(values.dtype) for a in (sample.counts > 0, sample.columns))
    share = jnp.minimum(jnp.sum(sample.counts) / nonzero(rows * columns), 1)
    new = dot(rotation * values[:, None], frame) * state.deviations[None, :]
    new = jnp.roll(new / nonzero(share * jnp.sqrt(rows)), state.rank, axis=0)
    added = (arange(len(values)) >= state.rank) & (arange(len(values)) < rank)
    return state._replace(loadings=jnp.where(added[:, None], new, state.loadings), rank=rank)


def _alternate(sample: _Sample, state: _State) -> _State:
    """Fit each row's coefficients, then each column's loadings, and then the noise."""
    rank, deviation = state.rank.astype(state.noise.dtype), jnp.sqrt(state.noise)
    basis, variances = _directions(state)
    c, errors, *_ = regress(
        sample.values / deviation[None, :], sample.seen, basis, 1 / variances, state.rank
    )
    enough = jnp.minimum(_SURPLUS * rank + 1, jnp.maximum(_median(sample.counts), rank + 1))
    kept = sample.counts >= jnp.clip(enough, 1, jnp.maximum(jnp.max(sample.counts), 1))
    kept = kept.astype(c.dtype)
    c = c * kept[:, None]

    # In orthonormal coefficients, the loadings carry the whole second moment.
    left, values, rotation = tall_svd(finite(c))
    used = (arange(len(values)) < state.rank) & (values > 0)
    left = jnp.where(used[:, None], left.T, 0) * kept[None, :]
    before = dot(rotation * values[:, None], basis).T
    columns, seen = (a * kept[None, :] for a in sample.by_column)
    columns = columns / deviation[:, None]
    after, *_ = regress(columns, seen, left, jnp.zeros_like(values), state.rank, before)
    after = before + jnp.where(state.fall > _SLOW, _OVERRELAXATION, 1).astype(c.dtype) * (
        after - before
    )
    residual = columns - seen * dot(after, left)

    # What the fit has used up of each row's and each column's entries.
    fitted = (rank - dot(errors, 1 / variances)) * kept
    free = dot(seen, 1 - fitted / nonzero(sample.counts))
    width = nonzero(count(sample.columns).astype(c.dtype))
    rows = nonzero(jnp.sum(kept))
    free = jnp.maximum(free - rank * (1 - jnp.sum(fitted) / (rows * width)), free / 10)
    free = jnp.where(sample.columns, free, 0)

    missed = jnp.where(sample.columns, squares(residual), 0)
    level = dot(missed, state.noise) / nonzero(jnp.sum(free))
    least = (2 * epsilon(level)) ** 2
    own = jnp.maximum(_column_noise(missed * state.noise / nonzero(free), sample), least)
    noise = jnp.where(state.reweighted < 0, jnp.maximum(level, least), own)

    # A noisy column is no direction. Only what columns have in common may stand out.
    in_column = nonzero(jnp.sum(seen, axis=1))
    deviations = jnp.sqrt(own * in_column / rows)
    residual = residual * (deviation / deviations)[:, None]
    falls = jnp.where(sample.columns, jnp.log(noise / state.noise), 0)
    return state._replace(
        loadings=after.T * deviation[None, :] / jnp.sqrt(rows),
        noise=noise,
        residual=residual,
        deviations=deviations,
        edge=_edge(dot(jnp.where(sample.columns, 1 / in_column, 0), seen), rows, width),
        level=level,
        fall=jnp.exp(jnp.sum(falls) / width),
    )


def _edge(energies: Array, rows: Array, width: Array) -> Array:
    """The largest singular value of noise whose columns have the squared length `rows`, and whose
    rows have squared lengths in proportion to `energies`."""
    uneven = rows * jnp.sum(energies**2) / nonzero(jnp.sum(energies) ** 2)
    high, wide = jnp.sqrt(rows), jnp.sqrt(width * nonzero(uneven))
    return high + wide + _MARGIN * jnp.cbrt(1 / high + 1 / wide)


def _column_noise(variances: Array, sample: _Sample) -> Array:
    """`variances`, raised to what is the median in the given units."""
    scale = sample.scale / jnp.max(sample.scale)
    deviations = jnp.where(sample.columns, jnp.sqrt(variances), 0)
    median = _median(deviations / scale) * scale
    # A column that is far below the others' noise is all noise, and no more than that.
    return jnp.minimum(jnp.maximum(deviations, median), 1 / epsilon(scale)) ** 2
