"""The best non-negative weights for projected rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.backend import tuning
from qimch_jax.carries import cond, fori_loop
from qimch_jax.linalg import pivoting
from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    finite,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.linalg.simplex import fit_simplex
from qimch_jax.loops import ZERO, map_chunks, when
from qimch_jax.matrix.split import Split
from qimch_jax.staging import stage

# Past this many basis rows, pivoting loses to the active set on data with few zero weights.
_PIVOTED = 12
_SWEEPS = 16  # for `stage`: a fit goes over its rows at least this many times


class RowFit(NamedTuple):
    weights: Array  # (rows, k)
    distances: Array  # (rows,), the lengths of the residuals
    converged: Array  # (rows,)


def fit_rows(rows: Array, basis: Array, sum_to_one: bool, split: Split) -> RowFit:
    """The best weights for this shard's `rows`, a bounded number at a time.

    Rows and basis may each have any scale. A row that is not finite gets NaN.
    """
    if sum_to_one:
        return _fit_hull(rows, basis)
    if len(basis) > _PIVOTED:
        return _fit_by_active_set(rows, basis, None)
    fit, unfinished = _fit_by_pivoting(rows, basis, split)
    return when(unfinished, partial(_fit_by_active_set, rows, basis), fit)


@stage("split", heavy=True, sweeps=_SWEEPS)
def _fit_by_pivoting(rows: Array, basis: Array, split: Split) -> tuple[RowFit, Array]:
    """The fit, and whether any finite row has not converged."""
    rays, lengths = normalize(basis)

    def fit(chunk: Array) -> RowFit:
        directions, sizes = normalize(finite(chunk))
        weights, converged = pivoting.pivot(rays, directions)
        return _rescaled(chunk, weights, directions - dot(weights, rays), converged, sizes, lengths)

    result = map_chunks(fit, tuning().nnls_entries // len(basis) ** 2, rows)
    return result, split.any(~result.converged & ~jnp.isnan(result.distances))


@stage(heavy=True, sweeps=_SWEEPS)
def _fit_by_active_set(rows: Array, basis: Array, known: RowFit | None) -> RowFit:
    """Rows that have converged in `known`, or are not finite, keep that fit and cost nothing."""
    rays, lengths = normalize(basis)
    batches = -(-len(rows) // max(tuning().nnls_entries // basis.size, 1))
    size = -(-len(rows) // batches)
    if known is None:
        zeros = jnp.zeros(len(rows), rows.dtype)
        known = RowFit(jnp.zeros((len(rows), len(basis)), rows.dtype), zeros, zeros > 0)
    waiting = ~known.converged & ~jnp.isnan(known.distances)
    queue = jnp.where(waiting, arange(len(rows)), len(rows))
    if batches > 1:
        queue = jnp.nonzero(waiting, size=len(rows), fill_value=len(rows))[0].astype(jnp.int32)
        queue = cond(count(waiting) > size, lambda _: _by_difficulty(rows, rays, waiting), queue)
        queue = jnp.pad(queue, (0, size), constant_values=len(rows))

    def step(i: Array, fit: RowFit) -> RowFit:
        numbers = lax.dynamic_slice_in_dim(queue, i * size, size)
        chunk = jnp.take(rows, numbers, axis=0, mode="fill", fill_value=0)
        directions, sizes = normalize(finite(chunk))
        new = _rescaled(chunk, *nnls(rays, directions), sizes, lengths)
        return jax.tree.map(lambda whole, part: whole.at[numbers].set(part, mode="drop"), fit, new)

    return (
        step(ZERO, known) if batches == 1 else fori_loop(0, -(-count(waiting) // size), step, known)
    )


def _by_difficulty(rows: Array, rays: Array, waiting: Array) -> Array:
    """The numbers of the `waiting` rows, and then one past the last row for each other.

    A batch takes as many steps as its hardest row, so rows of like difficulty come together.
    """
    inverse, size = pinv(rays), tuning().sweep_rows
    negatives = map_chunks(lambda chunk: count(dot(chunk, inverse) < 0), size, rows)
    order = jnp.argsort(jnp.where(waiting, negatives, len(rays) + 1)).astype(jnp.int32)
    return jnp.where(waiting[order], order, len(rows))


@stage(heavy=True)
def _fit_hull(rows: Array, basis: Array) -> RowFit:
    def fit(chunk: Array) -> RowFit:
        weights, converged = jax.vmap(partial(fit_simplex, basis))(finite(chunk))
        return _flagged(chunk, RowFit(weights, norms(chunk - dot(weights, basis)), converged))

    return map_chunks(fit, tuning().nnls_entries // basis.size, rows)


def _rescaled(
    rows: Array, weights: Array, residuals: Array, converged: Array, sizes: Array, lengths: Array
) -> RowFit:
    """From the fit of unit rows by unit rays to that of `rows`, whose lengths are `sizes`."""
    weights = weights * sizes[:, None] / nonzero(lengths)[None, :]
    return _flagged(rows, RowFit(weights, jnp.sqrt(squares(residuals)) * sizes, converged))


def _flagged(rows: Array, fit: RowFit) -> RowFit:
    good = jnp.all(jnp.isfinite(rows), axis=1)
    return RowFit(
        jnp.where(good[:, None], fit.weights, jnp.nan),
        jnp.where(good, fit.distances, jnp.nan),
        fit.converged & good,
    )
