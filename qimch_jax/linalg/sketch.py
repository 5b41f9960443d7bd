"""The sketch: a whitened basis of the row space from a sample of rows, and probes off it.

It stands for the paper's Algorithm 1. A row's whitened coordinates are its row of Ṽ, up to scale.
"""

from functools import partial
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    einsum,
    finite,
    inner,
    nonzero,
    norms,
    scramble,
    squares,
)
from qimch_jax.linalg.subspace import frame_of_long, reject, tall_svd
from qimch_jax.runtime.buckets import LANES, bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import NO, ZERO, when
from qimch_jax.runtime.staging import stage

OVERSAMPLING = 6
"""Directions that subspace iteration carries beyond k. They show noise, and speed it up."""

NEGLIGIBLE = 1 / 8
"""A share of the tolerance. A direction in which no row has more does not count toward the rank."""

_NOISY_STEPS = 3  # of subspace iteration. Without noise the first is exact, but for rounding
_SOFTNESS = 2.0  # rows count as no fainter than this many times the noise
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
    typical: Array  # the root mean square length of z
    weakest: Array  # the k-th singular value of the sample's unit rows, or 0 if the rank is below k
    clear: Array  # whether there are exactly k directions, each well above the tolerance
    columns: Array  # the number in which the sample is not all zero
    deviation: Array  # of the noise in one entry of a unit row; 0 unless `noisy`
    noise: Array  # `deviation` over the root mean square of the weakest coordinate; at most 1

    @property
    def size(self) -> int:
        """r, the static number of coordinates. Only the first `rank` of them are in use."""
        return len(self.w)

    @property
    def softness(self) -> Array:
        """What is added to u·w before a row is divided by it, so that noise is not blown up."""
        return _SOFTNESS * self.noise

    @property
    def spread(self) -> Array:
        """Undoes `whitening`."""
        return jnp.where(self.whitening > 0, 1 / nonzero(self.whitening), 0)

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
    polish: bool = False,
) -> tuple[Array, Sketch]:
    """The top k right singular vectors of a sample of rows, by subspace iteration.

    Args:
        sample: (s, m). NaN and inf make the result meaningless, but not slow.
        words: random, at least s of them.
        probes: Gaussian, (q, at least m). With none, noise is not measured.
        k: the most directions to keep.
        slots: a static bound on k. There are r = min(slots, s, m) coordinates.
        tolerance: the distance from the cone that counts as none, as a share of a row's length.
        polish: whether to take a second step without noise, which leaves a tenth of the rounding.

    Returns:
        The embedding, (r + q rounded up to whole lanes, m), and what it does to the sample.
    """
    chex.assert_rank([sample, words, probes], [2, 1, 2])
    rows, columns = sample.shape
    kept = min(slots, rows, columns)
    carried = min(slots + OVERSAMPLING, rows, columns)
    start = random_mixtures(words[:rows], carried, sample.dtype)

    lengths, unit, typical = _measure(sample)
    step = partial(_iterate, sample, lengths, unit, typical, k, k + OVERSAMPLING, tolerance, polish)
    found = while_loop(lambda state: ~state.done, step, _first_iterate(start, columns))

    rank = jnp.minimum(found.rank, k)
    live = arange(kept) < rank
    values = jnp.where(live, found.values[:kept], 0)
    # An SVD's signs are arbitrary; fix them, so that rounding cannot flip a projection.
    signs = jnp.where(dot(start[:, 0], found.left)[:kept] < 0, -1, 1) * jnp.sign(values)
    basis = found.right[:kept] * signs[:, None]
    probes = probes_off(basis, probes[:, :columns])

    embedding = embed(basis, probes) * unit

    weights = row_weights(lengths, typical, found.noisy)
    mass = jnp.sqrt(nonzero(squares(weights)))

    def measure_noise(_: Array) -> Array:
        off = inner(sample, probes * unit) * (weights / nonzero(lengths))[:, None]
        free = jnp.maximum(found.columns - k, 1).astype(sample.dtype)
        return jnp.sqrt(jnp.sum(off * off) / free) / mass

    deviation = jnp.zeros_like(mass)
    if len(probes):
        deviation = when(found.noisy, measure_noise, deviation)
    weakest = jnp.sum(jnp.where(arange(kept) == k - 1, values, 0))
    # The mean direction has a positive product with every non-negative row.
    mean = jnp.sum(found.left, axis=0)[:kept] * signs * values
    reach = nonzero(squares(mean) / nonzero(jnp.sum(weights)))
    return embedding, Sketch(
        rank=rank,
        noisy=found.noisy,
        whitening=jnp.where(live, mass / nonzero(values * typical), 0),
        w=mean * values / (mass * reach),
        typical=typical,
        weakest=weakest,
        clear=~found.noisy & (weakest > _CLEAR * tolerance * values[0]),
        columns=found.columns,
        deviation=deviation,
        noise=jnp.minimum(deviation * mass / nonzero(weakest), 1),
    )


class Principal(NamedTuple):
    """The leading directions of a sample, whose rows count as `row_weights` says."""

    basis: Array  # (r, m), orthonormal, and zero past the rank
    noisy: Array  # whether the sample has more than k directions
    columns: Array  # the number in which the sample is not all zero


def principal_directions(
    sample: Array, words: Array, k: Array, size: int, tolerance: float
) -> Principal:
    """`fit_sketch`'s iteration, with all of its r = min(size, s, m) directions kept."""
    start = random_mixtures(words[: len(sample)], min(size, *sample.shape), sample.dtype)
    step = partial(_iterate, sample, *_measure(sample), k, size, tolerance, False)
    found = while_loop(lambda state: ~state.done, step, _first_iterate(start, sample.shape[1]))
    basis = jnp.where((arange(len(found.right)) < found.rank)[:, None], found.right, 0)
    return Principal(basis, found.noisy, found.columns)


def _measure(sample: Array) -> tuple[Array, Array, Array]:
    """The rows' lengths times a unit that brings the longest to 1, that unit, and their RMS."""
    lengths = finite(norms(sample))
    unit = jnp.clip(1 / nonzero(jnp.max(lengths)), 1 / _MAX_UNIT, _MAX_UNIT)
    lengths *= unit
    return lengths, unit, jnp.sqrt(squares(lengths) / nonzero(jnp.sum(jnp.sign(lengths))))


def probes_off(basis: Array, gaussian: Array) -> Array:
    """Rows whose products with x have about the length of x's part off the orthonormal `basis`."""
    # Twice, so that what is left in the span is rounding of the result and not of the input.
    return reject(reject(gaussian, basis), basis) * max(len(gaussian), 1) ** -0.5


def embed(basis: Array, probes: Array) -> Array:
    """The basis, the probes, and zero rows up to a whole number of lanes."""
    padding = jnp.zeros((-(len(basis) + len(probes)) % LANES, basis.shape[1]), basis.dtype)
    return jnp.concatenate([basis, probes, padding])


class _Iterate(NamedTuple):
    """The SVD of the sample's unit rows times `row_weights`, within the directions carried."""

    left: Array
    values: Array
    right: Array
    columns: Array
    rank: Array
    noisy: Array
    steps: Array
    done: Array


def _first_iterate(start: Array, columns: int) -> _Iterate:
    right = jnp.zeros((start.shape[1], columns), start.dtype)
    return _Iterate(start, right[:, 0], right, ZERO, ZERO, NO, ZERO, NO)


def _iterate(
    sample: Array,
    lengths: Array,
    unit: Array,
    typical: Array,
    k: Array,
    most: Array | int,
    tolerance: float,
    polish: bool,
    last: _Iterate,
) -> _Iterate:
    """One step. Rows are weighted as noisy once they have shown more than k directions."""
    order = arange(len(last.values))
    # The small factor of each product takes the scales, which spares a copy of the sample.
    scales = (row_weights(lengths, typical, last.noisy) / nonzero(lengths))[:, None]
    # The polishing step drops the spare directions, whose rounding would tilt the others.
    polishing = (last.steps > 0) & ~last.noisy
    carried = (order < jnp.where(polishing, last.rank, most))[:, None]
    mixtures = einsum("sr,sm->rm", last.left * scales * unit, sample)
    basis = jnp.where(carried, frame_of_long(jnp.where(carried, finite(mixtures), 0)), 0)
    left, values, rotation = tall_svd(finite(inner(sample, basis * unit) * scales))

    columns = jnp.maximum(last.columns, count(mixtures[0] != 0))  # the first mixtures are random
    peaks = jnp.max(jnp.abs(left), axis=0) * values  # the largest coordinate of any row
    rank = jnp.max(jnp.where(peaks > NEGLIGIBLE * tolerance, order + 1, 0))
    noisy = last.noisy | (rank > k)
    steps = last.steps + 1
    done = steps >= jnp.where(noisy, _NOISY_STEPS, jnp.where(polish, 2, 1))
    return _Iterate(left, values, dot(rotation, basis), columns, rank, noisy, steps, done)
