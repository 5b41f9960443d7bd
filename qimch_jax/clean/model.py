"""What sound rows look like: a low-rank fit to a sample, which its faults cannot bend.

Entry (i, j) has noise of size uᵢ vⱼ. Each step clips the residuals at a few times that, measures
both scales again, and takes a step of subspace iteration on the clipped, whitened rows. Directions
come in as they rise above the edge of the noise, so a rare fault never gets one of its own.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.clean.fill import find_ceiling, find_step, find_ties
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    einsum,
    finite,
    inner,
    median,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.sketch import noise_edge, random_mixtures
from qimch_jax.linalg.subspace import frame_of_long, reject, tall_svd
from qimch_jax.matrix.mending import is_fill
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.staging import stage

LEAST_FAULT = 0.01
"""Of a row's length. A smaller misfit cannot turn an anchor by as much as a degree."""

_STEPS = 8
_CLIP = 4.0  # deviations
_LEAST_SCALE = 0.25  # of the median, so that no row or column takes the fit over
_LEAST_NOISE = 1e-3  # of the entries; what is smaller matters to nobody
_LEAST_FREEDOM = 0.1  # a floor on 1 - leverage, by which residuals are divided
_NOISY = 3.0  # times the median column's noise
_STIFF = 4  # directions that hold most of any row, whatever k is
_RARE = 10  # zeros are rare in a column if fewer than one in this many of its entries are zero
_MINORITY = 0.25  # of the rows; a plateau in more of them is a feature of the data


class Model(NamedTuple):
    """A row x is whitened as x / noise."""

    basis: Array  # (r, m), orthonormal in whitened columns, and zero past those in use
    spectra: Array  # (r, m), the same in the given units
    gram: Array  # (r, r), of the basis in the given units
    typical: Array  # the size of a row's entries
    spreads: Array  # (r,), the usual size of each coefficient, for a row of unit length
    stiff: Array  # (r,), whether a direction is among those that every row may need
    probes: Array  # (p, m), random directions off it
    noise: Array  # (m,), with median 1; zero for a column that is masked or all fill
    gains: Array  # (m,), below 1 for a column that is far noisier than the rest
    free: Array  # (m,), whether a column has a signal of its own, and so cannot be judged
    fill: Array  # (2,), as from `find_fill`
    rare_zeros: Array  # (m,), whether a zero in that column may be a dead element
    signed: Array  # whether any entry is negative
    rank: Array  # the directions that stand above the noise
    relative: Array  # the noise of a typical row, as a share of its length
    rounding: Array  # the deviation that comes of the grid on which the entries lie
    plateaus: Array  # whether sound rows have a plateau too
    ceiling: Array  # from this height on, a wide plateau is saturation
    valid: Array  # whether there are rows and columns enough to judge any by the rest

    @property
    def whitening(self) -> Array:
        return jnp.where(self.noise > 0, 1 / nonzero(self.noise), 0)


class _Fit(NamedTuple):
    values: Array  # (s, m)
    rows: Array  # (s,), u
    columns: Array  # (m,), v
    left: Array  # (s, r), all directions
    right: Array  # (r, m), those in use
    strengths: Array  # (r,), their singular values
    rank: Array


class _Sample(NamedTuple):
    values: Array  # (s, m), with rows of one size; zero where not `valued`
    valued: Array  # (s, m), whether an entry has a value, though perhaps a filled one
    seen: Array  # (s, m), whether it was observed, too
    height: Array
    width: Array
    typical: Array  # this and the rest as in `Model`
    rare_zeros: Array
    plateaus: Array
    ceiling: Array


def typical_size(values: Array, counted: Array) -> Array:
    """Along the last axis, a standard deviation on which a few huge entries have little pull."""
    roots = jnp.sum(jnp.where(counted, jnp.sqrt(jnp.abs(values)), 0), axis=-1)
    return from_roots(roots, count(counted).astype(values.dtype))


def from_roots(roots: Array, entries: Array) -> Array:
    """The standard deviation of so many normal `entries`, given the sum `roots` of their √|x|."""
    return (roots / nonzero(0.8222 * entries)) ** 2


@stage("size", heavy=True)
def fit_model(
    rows: Array, seen: Array, fill: Array, words: Array, gaussian: Array, k: Array, size: int
) -> Model:
    """At least k directions and at most `size`, from a uniform sample of `rows`.

    `words` are random, one for each row, and `gaussian` becomes the probes.
    """
    sample = _prepare(rows, seen, fill)
    height, width = sample.height, sample.width
    sizes = typical_size(sample.values.T, (sample.seen & (sample.values != 0)).T)
    start = _Fit(
        values=jnp.zeros_like(rows),
        rows=jnp.any(sample.valued, axis=1).astype(rows.dtype),
        columns=jnp.maximum(sizes, _LEAST_NOISE * jnp.sign(sizes)),
        left=random_mixtures(words[: len(rows)], size, rows.dtype),
        right=jnp.zeros((size, rows.shape[1]), rows.dtype),
        strengths=jnp.zeros(size, rows.dtype),
        rank=jnp.int32(0),
    )
    fit = fori_loop(0, _STEPS, partial(_step, sample, k), start)

    live = jnp.any(sample.seen, axis=0)
    level = nonzero(median(jnp.where(live, fit.columns, 0)))
    noise = jnp.where(live, jnp.maximum(fit.columns / level, _LEAST_SCALE), 0)
    # With anchors to spare, a few columns that vary by themselves may each mark a material. Several
    # such materials can share one background, which the rank has counted.
    gains, room = _gains(sample, fit, noise), k - fit.rank
    free = (gains < 1) & (count(gains < 1) <= room + (room > 1).astype(room.dtype))
    gains = jnp.where(free, 1, gains)
    # A noisy column keeps only those of its loadings that stand out of its noise.
    loadings = (fit.strengths[:, None] * fit.right) ** 2
    trust = jnp.where(gains[None, :] < 1, jnp.maximum(1 - _NOISY**2 / nonzero(loadings), 0), 1)
    spectra = fit.right * trust * noise[None, :]
    lengths = jnp.sqrt(squares(fit.values / nonzero(noise)[None, :]))
    relative = median(fit.rows * level * jnp.sqrt(width.astype(rows.dtype)) / nonzero(lengths))
    probes = reject(jnp.where(live[None, :], gaussian[:, : rows.shape[1]], 0), fit.right)
    stiff = arange(size) < jnp.maximum(k, _STIFF)
    valid = (height >= 2 * k + 4) & (width >= k + 3)
    return Model(
        basis=fit.right,
        spectra=spectra,
        gram=inner(fit.right * noise[None, :], fit.right * noise[None, :]),
        typical=sample.typical,
        spreads=normalize(fit.strengths)[0],
        stiff=stiff,
        probes=probes,
        noise=noise,
        gains=gains,
        free=free,
        fill=fill,
        rare_zeros=sample.rare_zeros,
        signed=jnp.any(sample.values < 0),
        rank=fit.rank,
        relative=relative,
        rounding=find_step(rows, sample.seen) / 12**0.5,
        plateaus=sample.plateaus,
        ceiling=sample.ceiling,
        valid=valid,
    )


def _gains(sample: _Sample, fit: _Fit, noise: Array) -> Array:
    """A column is noisy if it is so in its own units and for its signal, and enough to matter.

    Most of its entries must show it. A few wrong ones in rows that fit well can inflate `noise`.
    """
    usual = typical_size((sample.values - fit.values).T, sample.seen.T)
    signal = jnp.sqrt(squares(fit.values.T))
    relative = noise * nonzero(median(signal / nonzero(noise)))
    excess = jnp.minimum(noise, relative / jnp.maximum(signal, 1e-6 * relative))
    matters = fit.columns > LEAST_FAULT * median(jnp.sqrt(squares(fit.values)))
    matters &= usual > _NOISY * median(usual)
    return jnp.where(matters & (excess > _NOISY), 1 / nonzero(excess), 1)


def _prepare(rows: Array, seen: Array, fill: Array) -> _Sample:
    """Leave out what is plainly not measured."""
    wrong = is_fill(rows, fill)
    seen &= ~wrong
    ties = find_ties(rows, seen)
    sizes = typical_size(rows, seen & (rows != 0))
    usable = (sizes > 0) & jnp.isfinite(sizes) & ~ties.flat
    plateaus = count(usable & ties.plateau) > (_MINORITY * count(usable).astype(rows.dtype)).astype(
        jnp.int32
    )
    usable &= plateaus | ~ties.plateau
    seen &= usable[:, None]
    # A rare zero may be a dead element, and those of one line are enough to make a direction.
    zeros = seen & (rows == 0)
    rare_zeros = count(zeros.T) * _RARE < count(seen.T)
    wrong |= zeros & rare_zeros[None, :]
    seen &= ~wrong
    live = jnp.any(seen, axis=0)
    valued = usable[:, None] & live[None, :] & ~wrong
    values = finite(jnp.where(valued, rows * (1 / nonzero(sizes))[:, None], 0))
    ceiling = jnp.where(plateaus, jnp.inf, find_ceiling(ties, usable))
    typical = nonzero(median(jnp.where(usable, sizes, 0)))
    shape = count(usable), count(live)
    return _Sample(values, valued, seen, *shape, typical, rare_zeros, plateaus, ceiling)


def _step(sample: _Sample, k: Array, number: Array, last: _Fit) -> _Fit:
    dtype, order = last.values.dtype, arange(len(last.right))
    # Where most entries are zero, the others stand far above the root mean square.
    density = count(sample.values != 0).astype(dtype) / nonzero(count(sample.valued)).astype(dtype)
    limit = _CLIP * (last.rows / jnp.sqrt(nonzero(density)))[:, None] * last.columns[None, :]
    residuals = jnp.where(sample.valued, jnp.clip(sample.values - last.values, -limit, limit), 0)
    rows, columns = _scales(sample, residuals, last)

    by_row, by_column = (jnp.where(a > 0, 1 / nonzero(a), 0) for a in (rows, columns))
    white = (last.values + residuals) * by_row[:, None] * by_column[None, :]
    frame = frame_of_long(einsum("sr,sm->rm", last.left, white))
    left, values, rotation = tall_svd(inner(white, frame))
    edge = noise_edge(*(nonzero(a).astype(dtype) for a in (sample.height, sample.width)))
    rank = count(values**2 > edge)
    # The weakest materials may not show in a sample. They come last, when the faults are clipped.
    least = jnp.where(2 * number >= _STEPS, k, 1)
    most = jnp.minimum(sample.height // 3, sample.width // 2)
    used = (order < jnp.maximum(jnp.minimum(rank, most), least)) & (values > 1e-6 * values[0])
    right = jnp.where(used[:, None], dot(rotation, frame), 0)
    fitted = dot(left * (values[None, :] * rows[:, None]), right * columns[None, :])
    return _Fit(fitted, rows, columns, left, right, values, rank)


def _scales(sample: _Sample, residuals: Array, last: _Fit) -> tuple[Array, Array]:
    """The noise of each row and column, as if each had been left out of the fit."""
    dtype, used = residuals.dtype, squares(last.right) > 0
    by_row, by_column = (
        jnp.maximum(1 - leverage, _LEAST_FREEDOM)
        for leverage in (squares(jnp.where(used[None, :], last.left, 0)), squares(last.right.T))
    )
    seen = sample.seen.astype(dtype)
    energy = seen * residuals**2
    rows = dot(energy, 1 / nonzero(last.columns) ** 2) / nonzero(dot(seen, by_column))
    rows = jnp.sqrt(rows) / by_row
    present = jnp.any(sample.seen, axis=1)
    rows = jnp.where(present, jnp.maximum(rows, _LEAST_SCALE * nonzero(median(rows))), 0)
    rows /= nonzero(median(rows))
    columns = dot(1 / nonzero(rows) ** 2, energy) / nonzero(dot(by_row, seen))
    columns = jnp.sqrt(columns) / by_column
    signal = jnp.sqrt(squares(last.values.T) / nonzero(sample.height).astype(dtype))
    columns = jnp.maximum(columns, _LEAST_NOISE * jnp.maximum(signal, 1))
    live = jnp.any(sample.seen, axis=0)
    columns = jnp.maximum(columns, _LEAST_SCALE * median(jnp.where(live, columns, 0)))
    return rows, jnp.where(live, columns, 0)
