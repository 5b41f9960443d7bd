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
    einsum,
    finite,
    inner,
    nonzero,
    norms,
    scramble,
    squares,
)
from qimch_jax.linalg.reductions import largest, sums, total
from qimch_jax.linalg.subspace import frame_of_long, principal_axes, reject
from qimch_jax.runtime.buckets import LANES, bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import NO, ZERO, constant, when
from qimch_jax.runtime.staging import stage

OVERSAMPLING = 6
"""Directions that subspace iteration carries beyond k. They show noise, and speed it up."""

NEGLIGIBLE = 1 / 8
"""A share of the tolerance. A direction in which no row has more does not count toward the rank."""

_NOISY_STEPS = 3  # of subspace iteration. Without noise the first is exact, but for rounding
_GAP = 0.2  # if the next singular value is below this share of the k-th, one step fewer will do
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
        probes: Gaussian, (q, at least m).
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
    start = random_mixtures(words[:rows], min(slots + OVERSAMPLING, rows, columns), sample.dtype)
    measured = lengths, unit, typical = _measure(sample)
    found = _converge(sample, measured, start, k, k + OVERSAMPLING, tolerance, polish)

    rank, noisy = jnp.minimum(found.rank, k), found.rank > k
    values = jnp.where(arange(kept) < rank, found.values[:kept], 0)
    # An SVD's signs are arbitrary; fix them, so that rounding cannot flip a projection.
    coordinates = found.coordinates[:, :kept]
    mean, lean = sums(coordinates, coordinates * start[:, :1], axis=0)
    signs = jnp.where(lean < 0, -1, 1) * jnp.sign(values)
    basis = found.right[:kept] * signs[:, None]
    embedding = embed(basis, probes_off(basis, probes[:, :columns])) * unit

    weights = row_weights(lengths, typical, noisy)
    heft, mass = sums(weights, weights**2)
    mass = jnp.sqrt(nonzero(mass))

    def measure_noise(_: Array) -> Array:
        off = inner(sample, embedding[kept:]) * (weights / nonzero(lengths))[:, None]
        free = jnp.maximum(found.columns - k, 1).astype(sample.dtype)
        return jnp.sqrt(squares(off.ravel()) / free) / mass

    deviation = when(noisy, measure_noise, jnp.zeros_like(mass))
    weakest = total(jnp.where(arange(kept) == k - 1, values, 0))
    # The mean direction has a positive product with every non-negative row.
    mean *= signs
    return embedding, Sketch(
        rank=rank,
        noisy=noisy,
        whitening=jnp.where(values > 0, mass / nonzero(values * typical), 0),
        w=mean * values * heft / (mass * nonzero(squares(mean))),
        unit=unit,
        typical=typical,
        weakest=weakest,
        clear=~noisy & (weakest > _CLEAR * tolerance * values[0]),
        columns=found.columns,
        deviation=deviation,
        softness=SOFTNESS * jnp.minimum(deviation * mass / nonzero(weakest), 1),
    )


def blank_sketch(size: int, dtype: DTypeLike) -> Sketch:
    """A sketch of nothing, with which a loop can begin."""
    zero, zeros = constant((), 0, dtype), constant(size, 0, dtype)
    return Sketch(ZERO, NO, zeros, zeros, zero, zero, zero, NO, ZERO, zero, zero)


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
    found = _converge(sample, _measure(sample), start, k, size, tolerance, False)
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
    found = _converge(sample, measured, start, k, start.shape[1], tolerance, True)
    return found.coordinates, found.values, found.right


def _measure(sample: Array) -> tuple[Array, Array, Array]:
    """The rows' lengths times a unit that brings the longest to 1, that unit, and their RMS."""
    lengths = finite(norms(sample))
    unit = jnp.clip(1 / nonzero(largest(lengths)), 1 / _MAX_UNIT, _MAX_UNIT)
    lengths *= unit
    energy, rows = sums(lengths**2, jnp.sign(lengths))
    return lengths, unit, jnp.sqrt(energy / nonzero(rows))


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

    coordinates: Array  # of those rows along `right`
    values: Array
    right: Array
    columns: Array
    rank: Array  # above k from the first step on that has shown more than k directions
    steps: Array


def _converge(
    sample: Array,
    measured: tuple[Array, Array, Array],
    start: Array,
    k: Array,
    most: Array | int,
    tolerance: float,
    polish: bool,
) -> _Iterate:
    """Subspace iteration with up to `most` directions, from the mixtures of rows in `start`."""
    (lengths, unit, typical), order = measured, arange(start.shape[1])

    def step(last: _Iterate) -> _Iterate:
        noisy = last.rank > k
        # The small factor of each product takes the scales, which spares a copy of the sample.
        scales = (row_weights(lengths, typical, noisy) / nonzero(lengths))[:, None]
        # The polishing step drops the spare directions, whose rounding would tilt the others.
        carried = (order < jnp.where((last.steps > 0) & ~noisy, last.rank, most))[:, None]
        left = last.coordinates / nonzero(last.values)[None, :]
        mixtures = einsum("sr,sm->rm", left * scales * unit, sample)
        basis = jnp.where(carried, frame_of_long(jnp.where(carried, finite(mixtures), 0)), 0)
        inside = finite(inner(sample, basis * unit) * scales)
        values, rotation = principal_axes(inside)
        coordinates = inner(inside, rotation)
        shown = largest(jnp.abs(coordinates), axis=0) > NEGLIGIBLE * tolerance
        rank = jnp.max(jnp.where(shown, order + 1, jnp.where(noisy, k + 1, 0)))
        columns = jnp.maximum(last.columns, count(mixtures[0] != 0))  # the first are random
        return _Iterate(coordinates, values, dot(rotation, basis), columns, rank, last.steps + 1)

    def goes_on(state: _Iterate) -> Array:
        last, spare = (total(jnp.where(order == j, state.values, 0)) for j in (k - 1, k))
        noisy_steps = jnp.where(spare < _GAP * last, _NOISY_STEPS - 1, _NOISY_STEPS)
        return state.steps < jnp.where(state.rank > k, noisy_steps, jnp.where(polish, 2, 1))

    right = jnp.zeros((len(order), sample.shape[1]), sample.dtype)
    return while_loop(goes_on, step, _Iterate(start, right[:, 0], right, ZERO, ZERO, ZERO))
