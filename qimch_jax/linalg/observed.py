"""Least squares on each row's observed entries, where every row has a Gram matrix of its own.

Rows lie along the last axis of those matrices, so that each step is elementwise on long arrays.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.products import arange, dot, einsum, epsilon, inner, squares
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import map_chunks

_PAIR_ENTRIES = 2**24  # of the products of all pairs of basis rows
_FAINT = 2.0**-30  # the least scale of a row, which may have nothing in common with the basis
_UNROLLED = 32  # terms that are added one by one, which is five times as fast as XLA's sum

LEAST_RIDGE = 16
"""Rounding units that are added to a Gram matrix's diagonal, so that a singular one inverts."""


def grams(basis: Array, seen: Array) -> Array:
    """(r, r, rows): for each row of the 0/1 matrix `seen`, that of `basis` in its columns."""
    first, second = np.tril_indices(len(basis))
    if len(first) * basis.shape[1] > _PAIR_ENTRIES:
        return lax.map(lambda row: inner(basis * row[None, :], seen), basis)
    return _inner_by_row(basis[first] * basis[second], seen)[_places(len(basis))]


def sum_by_column(matrices: Array, seen: Array) -> Array:
    """(r, r, m): for each column, the sum of the symmetric `matrices` of the rows that have it."""
    return dot(matrices[np.tril_indices(len(matrices))], seen)[_places(len(matrices))]


def _places(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix is among those of its lower triangle."""
    first, second = np.tril_indices(size)
    places = np.zeros((size, size), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def _inner_by_row(few: Array, many: Array) -> Array:
    """`inner(few, many)`. A product repacks its second factor, so that should be the smaller."""
    return lax.optimization_barrier(inner(many, few)).T


def invert(matrices: Array, size: Array | int) -> Array:
    """Gauss–Jordan inverses of the leading `size` rows and columns of (r, r, rows) matrices.

    They are positive definite, and the rest of each is diagonal.
    """
    order = arange(len(matrices))

    def with_pivot(j: Array | int, a: Array) -> tuple[Array, Array, Array]:
        """As part of the loop's state, the division is made once and not for every entry."""
        column = jnp.where((order == j)[:, None], -1, a[j])
        return a, column, column * (1 / a[j, j])[None, :]

    def sweep(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, column, row = state
        crossed = (order == j)[:, None, None] | (order == j)[None, :, None]
        return with_pivot(j + 1, jnp.where(crossed, 0, a) - column[:, None, :] * row[None, :, :])

    return fori_loop(0, size, sweep, with_pivot(0, -matrices))[0]  # sweeps negate the inverse


def apply(matrices: Array, vectors: Array) -> Array:
    """Each of the symmetric (r, r, rows) `matrices` times its column of `vectors`."""
    if len(vectors) > _UNROLLED:
        return jnp.sum(matrices * vectors[None], axis=1)
    terms = (a * v[None, :] for a, v in zip(matrices, vectors, strict=True))
    return lax.optimization_barrier(reduce(jnp.add, terms))  # or each user would add them again


class Regression(NamedTuple):
    coefficients: Array  # (rows, r)
    variances: Array  # (rows, r), theirs if the noise has variance 1
    misfits: Array  # (rows,), the lengths of the residuals
    lengths: Array  # (rows,), of the observed entries; only roughly, where the ridge is felt


def regress(values: Array, seen: Array, basis: Array, ridge: Array, rank: Array) -> Regression:
    """For each row x, the c that minimises ‖seen ∘ (x − c @ basis)‖² + Σ ridge ∘ c².

    Args:
        values: (rows, m), zero where not seen; a typical row is within a few digits of 1.
        seen: (rows, m), of 0 and 1.
        basis: (r, m), rows of length about 1, and zero from `rank` on.
        ridge: (r,), zero or more.
        rank: the number of basis rows in use.
    """
    floor = jnp.maximum(ridge, LEAST_RIDGE * epsilon(basis))
    order, used = arange(len(basis)), arange(len(basis)) < rank

    def fit(values: Array, seen: Array) -> Regression:
        inverses = invert(grams(basis, seen) + jnp.diag(floor)[:, :, None], rank)
        products = _inner_by_row(basis, values)
        c = apply(inverses, products).T
        # A second step removes the rounding of the first.
        residuals = values - seen * dot(c, basis)
        slopes = _inner_by_row(basis, residuals) - ridge[:, None] * c.T
        steps = apply(inverses, slopes)
        variances = jnp.where(used[:, None], inverses[order, order], 0)
        # What the step takes off the residual, and what the basis explains, follow by Pythagoras.
        scale = jnp.maximum(jnp.max(jnp.abs(products), axis=0), _FAINT)
        taken, explained = (
            einsum("r,rb->b", jnp.ones_like(ridge), (a / scale[None, :]) * (b / scale[None, :]))
            for a, b in ((steps, slopes), (c.T + steps, products))
        )
        missed = jnp.maximum(squares(residuals * (1 / scale)[:, None]) - taken, 0)
        lengths = scale * jnp.sqrt(missed + jnp.maximum(explained, 0))
        return Regression(c + steps.T, variances.T, scale * jnp.sqrt(missed), lengths)

    return map_chunks(fit, max(tuning().gram_entries // len(basis) ** 2, 16), values, seen)
