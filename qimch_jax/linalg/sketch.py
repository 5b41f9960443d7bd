"""The sketch: a whitened basis of the row space from a sample of rows, and probes off it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.carries import fori_loop, while_loop
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    einsum,
    finite,
    inner,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.subspace import orthonormalize, reject, tall_svd
from qimch_jax.loops import NO, ZERO

LANES = 16
"""A product is fastest when its width is a multiple of this, so embeddings are padded to one."""

# A direction counts toward the rank if some row has this share of the tolerance along it.
_LIVE = 1 / 8
# Steps of subspace iteration. Two find the rank and a third the basis; noise needs more.
_RANK_STEPS, _EXACT_STEPS, _NOISY_STEPS = 2, 3, 5
_OVERSAMPLING = 6
_SHARP_ROWS, _SHARP_ENTRIES = 8192, 2**22
_MAX_EXPONENT = 90  # of the power of two that brings rows near 1; the basis must not underflow


class Sketch(NamedTuple):
    """What the search needs to know of the projected rows z.

    A row z holds coordinates in an orthonormal basis, then probes, whose length estimates the
    distance from its span. Both are scaled by a power of two, so that squares are safe to take.
    """

    rank: Array  # the coordinates past this are zero
    whitening: Array  # for each coordinate: makes it about 1 on a typical row
    center: Array  # whitened w with w·z about 1 on a typical row
    noisy: Array  # whether the sample has more directions than are kept
    noise: Array  # its typical size in the weakest whitened coordinate
    typical: Array  # the length of a typical z
    weakest: Array  # the weighted sample's singular value in the last coordinate

    @property
    def spread(self) -> Array:
        """Undoes `whitening`."""
        return jnp.where(self.whitening > 0, 1 / nonzero(self.whitening), 0)

    def whiten(self, rows: Array) -> Array:
        """The whitened coordinates of projected rows: their rows of the paper's Ṽ, up to scale."""
        return rows[..., : len(self.whitening)] * jnp.expand_dims(
            self.whitening, range(rows.ndim - 1)
        )

    def length_of(self, w: Array) -> Array:
        """The length of a whitened functional as a functional of z."""
        return jnp.sqrt(squares(w * self.whitening))


def sharp_sample_size(shape: tuple[int, int], k: int) -> int:
    """Rows enough to see the weakest of k directions through noise, as far as memory allows."""
    return min(max(min(_SHARP_ENTRIES // shape[1], _SHARP_ROWS), 4 * k + 16), shape[0])


def start_columns(kept: int, rows: int, columns: int) -> int:
    """The number of directions that subspace iteration carries."""
    return min(kept + _OVERSAMPLING, rows, columns)


def row_weights(lengths: Array, typical: Array, noisy: Array) -> Array:
    """How much each row's direction counts.

    Without noise a row's length means nothing. With noise a faint row's direction means little.
    """
    return jnp.where(noisy, jnp.minimum(lengths / nonzero(typical), 1), jnp.sign(lengths))


@jax.jit(static_argnames=("kept", "tolerance"))
def fit_sketch(
    sample: Array, start: Array, probes: Array, kept: int, tolerance: float
) -> tuple[Array, Sketch]:
    """The embedding, with z = x @ embedding.T, that keeps `kept` coordinates of `sample`'s rows.

    `start`, (rows, `start_columns`), and `probes`, (probes, columns), are Gaussian.
    """
    directions, lengths = normalize(finite(sample))
    exponent = jnp.clip(jnp.frexp(jnp.max(lengths))[1], -_MAX_EXPONENT, _MAX_EXPONENT)
    unit = jnp.exp2(-exponent.astype(sample.dtype))
    lengths = lengths * unit
    present = nonzero(count(lengths > 0).astype(sample.dtype))
    typical = jnp.sqrt(squares(lengths) / present)

    found = _principal(directions, lengths, typical, start, kept, tolerance)
    values, rank, noisy = found.values[:kept], jnp.minimum(found.rank, kept), found.noisy
    live = arange(kept) < rank
    basis = dot(jnp.where(live[:, None], found.rotation[:kept], 0), found.basis)
    coordinates = jnp.where(live[None, :], found.coordinates[:, :kept], 0)
    weights = row_weights(lengths, typical, noisy)
    mass = jnp.sqrt(nonzero(squares(weights)))
    whitening = jnp.where(live, mass / nonzero(values * typical), 0)

    # Twice, so that what is left in the span is rounding of the result and not of the input.
    probes = fori_loop(0, 2, lambda _, p: reject(p, basis), probes * len(probes) ** -0.5)
    off = jnp.sqrt(squares(weights * jnp.sqrt(squares(inner(directions, probes)))))
    noise = off / max(sample.shape[1] - kept, 1) ** 0.5 / nonzero(values[-1])

    # The mean direction has a positive product with every non-negative row.
    mean = dot(weights, coordinates)
    center = mean * values / mass * typical / nonzero(squares(mean) / nonzero(jnp.sum(weights)))
    padding = jnp.zeros((-(kept + len(probes)) % LANES, sample.shape[1]), sample.dtype)
    return jnp.concatenate([basis, probes, padding]) * unit, Sketch(
        rank=rank,
        whitening=whitening,
        center=center / nonzero(typical),
        noisy=noisy,
        noise=jnp.where(noisy, jnp.minimum(noise, 1), 0),
        typical=typical,
        weakest=jnp.where(live[-1], values[-1], 0),
    )


class _Iterate(NamedTuple):
    steps: Array
    left: Array  # singular vectors of the weighted sample
    basis: Array
    rotation: Array  # from `basis` to the right singular vectors
    coordinates: Array
    values: Array
    rank: Array
    noisy: Array


def _principal(
    directions: Array, lengths: Array, typical: Array, start: Array, kept: int, tolerance: float
) -> _Iterate:
    """Subspace iteration on the sample, weighted as noisy once it shows more than `kept` ranks."""
    size = start.shape[1]
    order = arange(size)

    def left_to_do(state: _Iterate) -> Array:
        return jnp.where(state.noisy, _NOISY_STEPS, _EXACT_STEPS) - state.steps

    def step(state: _Iterate) -> _Iterate:
        weights = row_weights(lengths, typical, state.noisy)[:, None]
        # The last step drops the spare directions, which would tilt the others.
        keep = (left_to_do(state) > 1) | (order < jnp.minimum(state.rank, kept))
        mixing = jnp.where(keep[None, :], state.left * weights, 0)
        basis = orthonormalize(einsum("sr,sm->rm", mixing, directions))
        products = inner(directions, basis)
        left, values, rotation = tall_svd(products * weights)
        # An SVD's signs are arbitrary; fix them, so that rounding cannot flip a projection.
        rotation *= jnp.where(dot(start[:, 0], left) < 0, -1, 1).astype(left.dtype)[:, None]
        coordinates = inner(products, rotation)
        live = jnp.max(jnp.abs(coordinates), axis=0) > _LIVE * tolerance
        steps = state.steps + 1
        rank = jnp.where(steps <= _RANK_STEPS, jnp.max(jnp.where(live, order + 1, 0)), state.rank)
        noisy = (steps >= _RANK_STEPS) & (rank > kept)
        return _Iterate(steps, left, basis, rotation, coordinates, values, rank, noisy)

    square = jnp.zeros((size, size), start.dtype)
    basis = jnp.zeros((size, directions.shape[1]), start.dtype)
    first = _Iterate(ZERO, start, basis, square, start, square[0], ZERO, NO)
    return while_loop(lambda state: left_to_do(state) > 0, step, first)
