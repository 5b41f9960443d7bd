"""Weights on a few rows of a basis: the best set of each size, and then the size that pays.

The size is chosen by the extended Bayesian information criterion (Chen and Chen, 2008). Each basis
row must raise twice the log-likelihood by log(m k), for m entries and k rows to choose from. The
noise is taken to be unknown, and each row's own.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.beam import WIDTH, best_sets
from qimch_jax.linalg.poisson import even_weights, fit_counts
from qimch_jax.linalg.products import argmax, count, dot, epsilon, nonzero, norms
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.loops import map_chunks
from qimch_jax.runtime.staging import stage

_ROUNDING = 32  # units of a row's length, within which no fit is better than another
_SMOOTHING = 1 / 16  # of an even mixture; a column that the fit leaves empty has some variance


@stage("most", "sum_to_one", heavy=True, sweeps=256)
def fit_few(
    basis: Array,
    rows: Array,
    scales: Array | None,
    off: Array | None,
    entries: Array | int,
    most: int,
    sum_to_one: bool,
) -> Array:
    """Least-squares weights, of which at most `most` in a row are not zero.

    Args:
        basis: (k, d).
        rows: (b, d). One that is not finite gets NaN.
        scales: (b, d), as in `nnls`.
        off: (b,), each row's distance from the d coordinates that are given.
        entries: a number or (b,), how many the rows had.
        most: at least 1.
        sum_to_one: whether each row's weights must sum to one.
    """

    def fit(rows: Array, scales: Array | None, off: Array | None, entries: Array) -> Array:
        sets = best_sets(basis, rows, scales, _slots(basis, most, sum_to_one), sum_to_one)
        sets = jnp.concatenate([jnp.zeros_like(sets[:, :1]), sets], axis=1)
        residuals = rows[:, None, :] - dot(sets, basis)
        distances = norms(residuals if scales is None else residuals * scales[:, None, :])
        distances = distances if off is None else jnp.hypot(distances, off[:, None])
        shares = distances / nonzero(distances[:, :1])
        losses = 2 * entries[:, None] * jnp.log(jnp.maximum(shares, _ROUNDING * epsilon(rows)))
        first = int(sum_to_one)  # a hull has no empty mixture
        weights = sets[:, first:][_best_size(losses[:, first:], entries, len(basis))]
        return jnp.where(jnp.isfinite(distances[:, :1]), weights, jnp.nan)

    sizes = jnp.broadcast_to(entries, len(rows)).astype(rows.dtype)
    return _in_chunks(fit, basis, most, rows, scales, off, sizes)


def fit_few_counts(
    basis: Array, rows: Array, seen: Array, most: int, sum_to_one: bool
) -> tuple[Array, Array]:
    """`fit_counts`, with at most `most` weights in a row that are not zero.

    Sets are sought by least squares, in the units that the fit by the whole basis gives the noise.
    """

    def fit(rows: Array, seen: Array) -> tuple[Array, Array]:
        whole = fit_counts(basis, rows, seen, sum_to_one=sum_to_one)[0]
        even = dot(even_weights(basis, rows, seen, None, sum_to_one), basis)
        fitted, seen = dot(whole, basis), seen & (even > 0)
        scales = jnp.where(seen, 1 / jnp.sqrt(nonzero(fitted + _SMOOTHING * even)), 0)
        slots = _slots(basis, most, sum_to_one)
        allowed = best_sets(basis, rows, scales, slots, sum_to_one) > 0
        weights, converged = fit_counts(
            basis,
            *(jnp.repeat(a, slots, axis=0) for a in (rows, seen)),
            allowed=allowed.reshape(-1, len(basis)),
            sum_to_one=sum_to_one,
            steps=0,
        )
        weights, entries = weights.reshape(allowed.shape), count(seen).astype(rows.dtype)

        pearson = jnp.sum(
            jnp.where(seen, (rows - fitted) * ((rows - fitted) / nonzero(fitted)), 0), 1
        )
        dispersion = pearson / jnp.maximum(entries - count(whole > 0).astype(rows.dtype), 1)
        dispersion += epsilon(rows) * jnp.sum(rows, axis=1)
        # A count that a set cannot explain at all must cost much, but not infinitely much.
        models = dot(weights, basis) + epsilon(rows) ** 2 * even[:, None, :]
        counts = rows[:, None, :]
        terms = counts * jnp.log(nonzero(counts / models)) - counts + models
        deviances = 2 * jnp.sum(jnp.where(seen[:, None, :], terms, 0), axis=2)
        losses = jnp.where(jnp.any(allowed, 2), deviances / nonzero(dispersion)[:, None], jnp.inf)
        best = _best_size(losses, entries, len(basis))
        return weights[best], converged.reshape(-1, slots)[best]

    return _in_chunks(fit, basis, most, rows, jnp.broadcast_to(seen, rows.shape))


def _slots(basis: Array, most: int, sum_to_one: bool) -> int:
    return min(most, len(basis), basis.shape[1] + sum_to_one)


def _best_size(losses: Array, entries: Array, k: int) -> tuple[Array, Array]:
    """The index of each row's choice, from twice the negative log-likelihood at each size."""
    sizes = jnp.arange(losses.shape[1], dtype=losses.dtype)
    scores = losses + jnp.log(nonzero(entries) * k)[:, None] * sizes[None, :]
    return jnp.arange(len(losses)), argmax(jnp.where(jnp.isnan(scores), -jnp.inf, -scores))


def _in_chunks(fit: Callable[..., Any], basis: Array, most: int, *per_row: Array | None) -> Any:
    each = max(WIDTH * min(most, len(basis)) * max(basis.shape), basis.size)
    return map_chunks(fit, tuning().chunk_entries // each, *per_row)
