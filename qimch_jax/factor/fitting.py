"""The best non-negative weights for projected rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.backend import tuning
from qimch_jax.linalg import pivoting
from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    count,
    dot,
    finite,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.linalg.simplex import fit_simplex
from qimch_jax.loops import map_chunks, when
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.split import Split
from qimch_jax.staging import stage

# Past this many basis rows, pivoting loses to the active set on data with few zero weights.
_PIVOTED = 12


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


@stage("split", heavy=True)
def _fit_by_pivoting(rows: Array, basis: Array, split: Split) -> tuple[RowFit, Array]:
    """The fit, and whether any finite row has not converged."""
    rays, lengths = normalize(basis)

    def fit(chunk: Array) -> RowFit:
        directions, sizes = normalize(finite(chunk))
        weights, converged = pivoting.pivot(rays, directions)
        return _rescaled(chunk, weights, directions - dot(weights, rays), converged, sizes, lengths)

    result = map_chunks(fit, tuning().nnls_entries // len(basis) ** 2, rows)
    return result, split.any(~result.converged & ~jnp.isnan(result.distances))


@stage(heavy=True)
def _fit_by_active_set(rows: Array, basis: Array, known: RowFit | None) -> RowFit:
    """Rows that have converged in `known` keep that fit."""
    rays, lengths = normalize(basis)
    if known is not None:
        rows = hide(~known.converged, rows)

    def fit(chunk: Array) -> RowFit:
        directions, sizes = normalize(finite(chunk))
        return _rescaled(chunk, *nnls(rays, directions), sizes, lengths)

    size = tuning().nnls_entries // basis.size
    if len(rows) <= size:
        result = fit(rows)
    else:
        # A batch takes as many steps as its hardest row, so put rows of like difficulty together.
        inverse = pinv(rays)
        negatives = map_chunks(lambda chunk: count(dot(chunk, inverse) < 0), 16 * size, rows)
        order = jnp.argsort(negatives)
        result = jax.tree.map(
            lambda a: jnp.zeros_like(a).at[order].set(a, unique_indices=True),
            map_chunks(lambda numbers: fit(rows[numbers]), size, order),
        )
    if known is None:
        return result
    return RowFit(
        jnp.where(known.converged[:, None], known.weights, result.weights),
        jnp.where(known.converged, known.distances, result.distances),
        known.converged | result.converged,
    )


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
