"""The sketch: a whitened basis of the row space from a sample of rows, and probes off it.

It stands for the paper's Algorithm 1. A row's whitened coordinates are its row of Ṽ, up to scale.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
    scramble,
    squares,
)
from qimch_jax.linalg.subspace import frame_of_long, principal_axes, reject
from qimch_jax.runtime.buckets import LANES, bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import NO, ZERO
from qimch_jax.runtime.staging import stage

OVERSAMPLING = 6
"""Directions that subspace iteration carries beyond k. They show noise, and speed it up."""

NEGLIGIBLE = 1 / 8
"""A share of the tolerance. A direction in which no row has more does not count toward the rank."""

_NOISY_STEPS = 3  # of subspace iteration. Without noise the first is exact, but for rounding
_GAP = 0.2  # if the last direction is below this share of the k-th, one step fewer will do
SOFTNESS = 2.0  # rows count as no fainter than this many times the noise, in the weakest direction
_CLEAR = 10  # a sketch is clear if its k-th singular value over its first is this many tolerances
_MAX_UNIT = 2.0**90  # by which rows are brought near 1; the basis must not underflow
_SHARP_ROWS, _SHARP_ENTRIES = 8192, 2**22
# White noise's largest singular value passes its edge by this many Tracy–Widom units one time in
# several thousand.
_DEVIATIONS = 4.0


class Sketch(NamedTuple):
    """What is known of the projected rows z = x @ embedding.T.

    A row z holds r coordinates in an orthonormal basis, then probes, whose length estimates its
    distance from the span. All are scaled so that the longest sampled row has length 1. The row's
    whitened coordinates are u = z[:r] * whitening.
    """

    rank: Array  # at most k; the coordinates past it are zero
    noisy: Array  # whether the sample has more than k directions
    whitening: Array  # (r,), makes each coordinate about 1 on a typical row
    w: Array  # (r,), u·w is a row's length along the mean direction; about 1 on a typical row
    center: Array  # (r,), the mean of u over the sample, as a share of its root mean square
    unit: Array  # the factor by which rows are scaled
    typical: Array  # the root mean square length of z
    weakest: Array  # the k-th singular value of the sample's unit rows, or 0 if the rank is below k
    clear: Array  # whether there are exactly k directions, each well above the tolerance
    columns: Array  # the number in which the sample is not all zero
    deviation: Array  # of the noise in one entry of a unit row; 0 unless `noisy`
    softness: Array  # added to u·w before a row is divided by it, so that noise is not blown up

    @property
    def size(self) -> int:
        """r, the static number of coordinates. Only the first `rank` of them are in use."""
        return len(self.w)

    @property
    def spread(self) -> Array:
        """Undoes `whitening`."""
        return jnp.where(self.whitening > 0, 1 / nonzero(self.whitening), 0)

    def on_table(self, form: Array | int, lanes: int) -> Array:
        """The vector whose product with a projected row is that of `form` with the whitened one."""
        return jnp.pad(form * self.whitening, (0, lanes - self.size))

    def whiten(self, rows: Array) -> Array:
        """The whitened coordinates, (count, r), of projected rows."""
        return rows[:, : len(self.whitening)] * self.whitening[None, :]


def sharp_sample_size(shape: tuple[int, int], k: int) -> int:
    """Rows enough to see the weakest of k directions through noise, as far as memory allows."""
    affordable = min(_SHARP_ENTRIES // bucket_shape(shape)[1], _SHARP_ROWS)
    return min(max(affordable, bucket(4 * bucket_slots(k) + 16)), shape[0])


def noise_edge(height: Array, width: Array) -> Array:
    """A bound on the squared singular values of white noise of this shape and of variance 1."""
    high, wide = jnp.sqrt(height), jnp.sqrt(width)
    return (high + wide + _DEVIATIONS / 2 * jnp.cbrt(1 / high + 1 / wide)) ** 2


def random_mixtures(words: Array, copies: int, dtype: DTypeLike) -> Array:
    """(count, copies) numbers from -1 to 1, with which to mix a row for each of the `words`."""
    return scramble(words, copies).astype(dtype) * 2.0**-31 - 1


def faintest(dtype: DTypeLike) -> float:
    """A row that is shorter than this share of the longest sampled one is read as zero.

    Its smaller entries are subnormal, and so are lost on a CPU and imprecise on a GPU.
    """
    limits = jnp.finfo(dtype)
    return 8 * float(limits.tiny / limits.eps)


def unit_of(lengths: Array) -> Array:
    """The factor that brings the largest of `lengths` to 1, as far as the type allows."""
    return jnp.clip(1 / nonzero(jnp.max(lengths)), 1 / _MAX_UNIT, _MAX_UNIT)


def row_weights(lengths: Array, typical: Array, noisy: Array) -> Array:
    """How much each row's direction counts.

    Without noise a row's length means nothing. With noise a faint row's direction means little.
    """
    return jnp.where(noisy, jnp.minimum(lengths / nonzero(typical), 1), jnp.sign(lengths))


@stage("slots", "tolerance")
def fit_sketch(
    sample: Array,
    words: Array,
    probes: Array,
    k: Array,
    slots: int,
    tolerance: float,
) -> tuple[Array, Sketch]:
    """The top k right singular vectors of a sample of rows, by subspace iteration.

    Args:
        sample: (s, m). NaN and inf make the result meaningless, but not slow.
        words: random, at least s of them.
        probes: Gaussian, (q, at least m).
        k: the most directions to keep.
        slots: a static bound on k. There are r = min(slots, s, m) coordinates.
        tolerance: the distance from the cone that counts as none, as a share of a row's length.

    Returns:
        The embedding, (r + q rounded up to whole lanes, m), and what it does to the sample.
    """
    chex.assert_rank([sample, words, probes], [2, 1, 2])
    rows, columns = sample.shape
    kept = min(slots, rows, columns)
    start = random_mixtures(words[:rows], min(slots + OVERSAMPLING, rows, columns), sample.dtype)
    measured = lengths, unit, typical = _measure(sample)
    found = _converge(sample, measured, start, k, k + OVERSAMPLING, tolerance)

    rank, noisy = jnp.minimum(found.rank, k), found.rank > k
    values = jnp.where(arange(kept) < rank, found.values[:kept], 0)
    # An SVD's signs are arbitrary; fix them, so that rounding cannot flip a projection.
    coordinates = found.coordinates[:, :kept]
    signs = jnp.where(jnp.sum(coordinates * start[:, :1], axis=0) < 0, -1, 1) * jnp.sign(values)
    coordinates, basis = coordinates * signs[None, :], found.right[:kept] * signs[:, None]
    embedding = embed(basis, probes_off(basis, probes[:, :columns])) * unit

    weights = found.weights
    factors, mass = weights / nonzero(lengths), jnp.sqrt(nonzero(squares(weights)))
    off = inner(sample, embedding[kept:]) * factors[:, None]
    free = jnp.maximum(found.columns - k, 1).astype(sample.dtype)
    deviation = jnp.where(noisy, jnp.sqrt(jnp.sum(off**2) / free) / mass, 0)
    weakest = jnp.sum(jnp.where(arange(kept) == k - 1, values, 0))
    whitening = jnp.where(values > 0, mass / nonzero(values * typical), 0)
    # The mean direction has a positive product with every non-negative row.
    mean = jnp.sum(coordinates, axis=0)
    return embedding, Sketch(
        rank=rank,
        noisy=noisy,
        whitening=whitening,
        w=mean * values * jnp.sum(weights) / (mass * nonzero(squares(mean))),
        center=dot(normalize(factors)[0], coordinates) / nonzero(values),
        unit=unit,
        typical=typical,
        weakest=weakest,
        clear=~noisy & (weakest > _CLEAR * tolerance * values[0]),
        columns=found.columns,
        deviation=deviation,
        softness=SOFTNESS * jnp.minimum(deviation * mass / nonzero(weakest), 1),
    )


class Principal(NamedTuple):
    """The leading directions of a sample, whose rows count as `row_weights` says."""

    basis: Array  # (r, m), orthonormal, and zero past the rank
    noisy: Array  # whether the sample has more than k directions
    columns: Array  # the number in which the sample is not all zero


@stage("size", "tolerance", heavy=True)
def principal_directions(
    sample: Array, words: Array, k: Array, size: int, tolerance: float
) -> Principal:
    """`fit_sketch`'s iteration, with all of its r = min(size, s, m) directions kept."""
    start = random_mixtures(words[: len(sample)], min(size, *sample.shape), sample.dtype)
    found = _converge(sample, _measure(sample), start, k, size, tolerance)
    basis = jnp.where((arange(len(found.right)) < found.rank)[:, None], found.right, 0)
    return Principal(basis, found.rank > k, found.columns)


def weighted_directions(
    sample: Array, start: Array, k: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """The same iteration on rows that count as they stand, from these mixtures of them.

    Returns the rows' coordinates, the singular values and the directions. Entries must be near 1.
    """
    one = jnp.ones((), sample.dtype)
    measured = jnp.ones_like(start[:, 0]), one, one
    found = _converge(sample, measured, start, k, start.shape[1], tolerance)
    return found.coordinates, found.values, found.right


def _measure(sample: Array) -> tuple[Array, Array, Array]:
    """The rows' lengths times a unit that brings the longest to 1, that unit, and their RMS."""
    lengths = finite(norms(sample))
    unit = unit_of(lengths)
    lengths = jnp.where(lengths * unit < faintest(sample.dtype), 0, lengths * unit)
    rows = nonzero(jnp.sum(jnp.sign(lengths)))
    return lengths, unit, jnp.sqrt(squares(lengths) / rows)


def probes_off(basis: Array, gaussian: Array) -> Array:
    """Rows whose products with x have about the length of x's part off the orthonormal `basis`."""
    # Twice, so that what is left in the span is rounding of the result and not of the input.
    return reject(reject(gaussian, basis), basis) * max(len(gaussian), 1) ** -0.5


def embed(basis: Array, probes: Array) -> Array:
    """The basis, the probes, and zero rows up to a whole number of lanes."""
    padding = jnp.zeros((-(len(basis) + len(probes)) % LANES, basis.shape[1]), basis.dtype)
    return jnp.concatenate([basis, probes, padding])


class _Iterate(NamedTuple):
    """The SVD of the sample's unit rows times `weights`, within the directions carried."""

    coordinates: Array  # of those rows along `right`
    values: Array
    right: Array
    weights: Array
    columns: Array
    rank: Array  # above k if there are more than k directions


class _Step(NamedTuple):
    left: Array  # (r, s), the unit rows' coordinates in `basis`, each over its peak
    peaks: Array
    basis: Array
    used: Array  # the columns in which the sample is not all zero
    noisy: Array
    number: Array


def _converge(
    sample: Array,
    measured: tuple[Array, Array, Array],
    start: Array,
    k: Array,
    most: Array | int,
    tolerance: float,
) -> _Iterate:
    """Subspace iteration with up to `most` directions, from the mixtures of rows in `start`.

    It takes one step, or more if the rows reach even into the last direction carried.
    That is noise, and faint rows then count less.
    """
    (lengths, unit, typical), order = measured, arange(start.shape[1])
    carried, least = (order < most)[:, None], NEGLIGIBLE * tolerance
    reciprocals = jnp.where(lengths > 0, 1 / nonzero(lengths), 0)[None, :]
    height = count(lengths > 0)

    def mix(mixtures: Array) -> Array:
        """Of the unit rows. The small factor takes the scales, to spare a copy of the sample."""
        return finite(dot(mixtures * (reciprocals * unit), sample))

    def step(last: _Step) -> _Step:
        mixtures = mix(last.left * row_weights(lengths, typical, last.noisy)[None, :] ** 2)
        basis = jnp.where(carried, frame_of_long(jnp.where(carried, mixtures, 0)), 0)
        inside = finite(inner(basis * unit, sample) * reciprocals)
        peaks = jnp.max(jnp.abs(inside), axis=1)
        used = last.used | (mixtures[0] != 0)  # the first are random
        final = jnp.minimum(jnp.minimum(height, count(used)), jnp.minimum(most, len(order))) - 1
        noisy = (final >= k) & (peaks[final] > least)
        return _Step(inside / nonzero(peaks)[:, None], peaks, basis, used, noisy, last.number + 1)

    def goes_on(state: _Step) -> Array:
        apart = (k > 0) & (
            state.peaks[most - 1]
            < _GAP * jnp.max(state.peaks * (order >= k - 1).astype(sample.dtype))
        )
        return state.number < jnp.where(state.noisy, _NOISY_STEPS - apart.astype(jnp.int32), 1)

    basis = jnp.zeros((len(order), sample.shape[1]), sample.dtype)
    first = _Step(start.T, basis[:, 0], basis, basis[0] != 0, NO, ZERO)
    end = while_loop(goes_on, step, first)
    weights = row_weights(lengths, typical, end.noisy)
    inside = end.left * end.peaks[:, None] * weights[None, :]
    values, rotation = principal_axes(inside.T)
    coordinates = dot(rotation, inside)
    rank = jnp.max(jnp.where(jnp.max(jnp.abs(coordinates), axis=1) > least, order + 1, 0))

    # Without noise, one more product with the left vectors leaves a tenth of the rounding.
    right, exact = dot(rotation, end.basis), ((order < rank) & (rank <= k))[:, None]
    again = (
        mix(coordinates * weights[None, :] / nonzero(values)[:, None]) / nonzero(values)[:, None]
    )
    right += jnp.where(exact, reject(again - right, jnp.where(exact, right, 0)), 0)
    right = jnp.where(end.used[None, :], right, 0)  # reflectors leave rounding in the other columns
    return _Iterate(coordinates.T, values, right, weights, count(end.used), rank)
