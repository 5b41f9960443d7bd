"""A rare material is not a fault. It differs from one in that other rows are near it or hold it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.buckets import bucket
from qimch_jax.carries import fori_loop
from qimch_jax.linalg.products import (
    argmax,
    count,
    default_tolerance,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    squares,
)

_ALIKE = 0.8  # the least cosine between residuals of one material
_SAME_SHAPE = 0.9  # the same, between their power spectra, which a shift leaves as they are
_DEVIATIONS = 5.0  # by which company must exceed what chance brings


class Company(NamedTuple):
    """For each row."""

    stuck: Array  # whether its misfit is that of a dead or hot element
    vouched: Array  # whether enough other rows hold what the model misses in it


def find_company(
    rows: Array, residuals: Array, odd: Array, barred: Array, columns: Array
) -> Company:
    """Compare the whitened `residuals` of `rows`, which have so many `columns` in use.

    Only `odd` rows need company, and `barred` ones can neither have nor give it.
    """
    directions = normalize(finite(residuals))[0]
    energy = directions * directions
    largest = energy == jnp.max(energy, axis=1, keepdims=True)
    stuck = barred | (jnp.sum(jnp.where(largest | (rows == 0), energy, 0), axis=1) > 0.5)
    alike = (inner(directions, directions) > _ALIKE) & ~stuck[None, :] & ~stuck[:, None]

    # Bursts of one shape, such as cosmic rays, also meet by chance. Their number is Poisson.
    spectra = jnp.abs(jnp.fft.rfft(directions, bucket(rows.shape[1]), axis=1))
    shifts = count(jnp.fft.irfft(spectra**2, axis=1) > _ALIKE).astype(rows.dtype)
    shapes = normalize(spectra)[0]
    rivals = (inner(shapes, shapes) > _SAME_SHAPE) & ~alike & (odd & ~barred)[None, :]
    chance = count(rivals).astype(rows.dtype) * shifts / nonzero(columns).astype(rows.dtype)
    others = (count(alike) - 1).astype(rows.dtype)
    witnesses = odd & (others >= 1 + chance + _DEVIATIONS * jnp.sqrt(chance))
    return Company(stuck, jnp.any(alike & witnesses[None, :], axis=1))


def has_rank(rows: Array, k: Array) -> Array:
    """Whether k of the `rows` span them all, to float32's tolerance. NaN and inf count as zero."""

    def deflate(_: Array, rest: Array) -> Array:
        pivot = normalize(rest[argmax(squares(rest))])[0]
        return rest - dot(rest, pivot)[:, None] * pivot[None, :]

    rest = fori_loop(0, k, deflate, normalize(finite(rows))[0])
    return jnp.max(squares(rest)) <= default_tolerance(jnp.dtype(jnp.float32)) ** 2
