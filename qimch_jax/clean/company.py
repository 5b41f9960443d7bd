"""Tell a rare material from a fault: other rows resemble a material, or contain some of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    default_tolerance,
    dot,
    finite,
    inner,
    median,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.staging import stage

_ALIKE = 0.8  # the least cosine between residuals of one material
_LOCAL = 0.6  # the largest share of a row that a burst and its flanks take up
_WIDER = 3.0  # the factor within which bursts count as of one width


class Company(NamedTuple):
    """For each row."""

    stuck: Array  # whether its misfit is that of a dead or hot element
    vouched: Array  # whether enough other rows hold what the model misses in it


class Residuals(NamedTuple):
    """Three views of what the model misses in each row, all (rows, m)."""

    plain: Array  # of least squares, which is linear and so treats all rows alike
    robust: Array  # of the fit without faulty entries, in which a burst keeps its shape
    stiff: Array  # off the first few directions, for a burst that the fit bent to


def find_company(rows: Array, residuals: Residuals, odd: Array, barred: Array) -> Company:
    """Which rows look like a stuck sensor element, and which share their residual with others.

    `odd` rows are those that the model fits badly. A `barred` row counts as stuck, so it neither
    vouches for another row nor is vouched for.
    """
    directions = normalize(finite(residuals.plain))[0]
    stuck = barred | _is_stuck(rows, directions) | _is_stuck(rows, residuals.robust)
    alike = (inner(directions, directions) > _ALIKE) & ~stuck[None, :] & ~stuck[:, None]

    # Cosmic rays also meet by chance. So a burst must outnumber those of its width elsewhere.
    (widths, bursts), (stiff_widths, stiff_bursts) = (
        _shape(residuals.robust),
        _shape(residuals.stiff),
    )
    widths, bursts = jnp.where(bursts, widths, stiff_widths), odd & (bursts | stiff_bursts)
    similar = widths[:, None] < _WIDER * widths[None, :]
    rivals = count(similar & similar.T & bursts[None, :] & ~alike)
    witnesses = odd & (2 * (count(alike) - 2) >= rivals)
    return Company(stuck, jnp.any(alike & witnesses[None, :], axis=1))


def _is_stuck(rows: Array, residuals: Array) -> Array:
    energy = normalize(finite(residuals))[0] ** 2
    largest = energy == jnp.max(energy, axis=1, keepdims=True)
    return jnp.sum(jnp.where(largest | (rows == 0), energy, 0), axis=1) > 0.5


def _shape(residuals: Array) -> tuple[Array, Array]:
    """The effective number of entries in each residual, and whether it is a burst.

    A burst has very few entries, or adjacent ones: a window of that width around the peak leaves
    out less than half as much energy as it would of white noise.
    """
    energy = normalize(finite(residuals))[0] ** 2
    widths = 1 / nonzero(squares(energy))
    away = jnp.abs(arange(energy.shape[1])[None, :] - argmax(energy)[:, None]).astype(energy.dtype)
    window = (away <= widths[:, None]) & (energy > 0)
    even = count(window).astype(energy.dtype) / nonzero(count(energy > 0)).astype(energy.dtype)
    compact = jnp.sum(jnp.where(window, energy, 0), axis=1) > (1 + even) / 2
    return widths, (compact & (even < _LOCAL)) | (widths < _WIDER)


@stage()
def has_rank(k: Array, *samples: Array) -> Array:
    """Whether k rows of the `samples` span them all, to float32's tolerance."""

    def deflate(_: Array, rest: Array) -> Array:
        pivot = normalize(rest[argmax(squares(rest))])[0]
        return rest - dot(rest, pivot)[:, None] * pivot[None, :]

    # A few huge columns must not hide the rest under the tolerance.
    rows = normalize(finite(jnp.concatenate(samples)))[0]
    sizes = norms(rows.T)
    rows *= jnp.minimum(median(sizes) / nonzero(sizes), 1)[None, :]
    rest = fori_loop(0, k, deflate, normalize(rows)[0])
    return jnp.max(squares(rest)) <= default_tolerance(jnp.dtype(jnp.float32)) ** 2
