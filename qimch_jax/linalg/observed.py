"""Least squares on each row's observed entries, where every row has a Gram matrix of its own.

Rows lie along the last axis of those matrices, so that each step is elementwise on long arrays.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.backend import tuning
from qimch_jax.carries import fori_loop
from qimch_jax.linalg.products import arange, dot, epsilon, inner
from qimch_jax.loops import map_chunks

_PAIR_ENTRIES = 2**24  # of the products of all pairs of basis rows

LEAST_RIDGE = 16
"""Rounding units that are added to a Gram matrix's diagonal, so that a singular one inverts."""


def batch_rows(rank: int) -> int:
    """How many rows' Gram matrices to hold at once."""
    return max(tuning().nnls_entries // rank**2, 16)


def grams(basis: Array, seen: Array) -> Array:
    """(r, r, rows): for each row of the 0/1 matrix `seen`, that of `basis` in its columns."""
    first, second = np.triu_indices(len(basis))
    if len(first) * basis.shape[1] > _PAIR_ENTRIES:
        return lax.map(lambda row: inner(basis * row[None, :], seen), basis)
    places = np.zeros((len(basis), len(basis)), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return inner(basis[first] * basis[second], seen)[places]


def invert(matrices: Array, size: Array | int) -> Array:
    """Gauss–Jordan inverses of the leading `size` rows and columns of (r, r, rows) matrices.

    They are positive definite, and the rest of each is diagonal.
    """
    order = arange(len(matrices))

    def step(j: Array, a: Array) -> Array:
        here = (order == j)[:, None]
        row = jnp.where(here, 1, a[j]) * (1 / a[j, j])[None, :]
        update = jnp.where(here[None], 0, a) - a[:, j][:, None, :] * row[None]
        return jnp.where(here[:, None], row[None], update)

    return fori_loop(0, size, step, matrices)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each of the (r, r, rows) `matrices` times its column of `vectors`."""
    return jnp.sum(matrices * vectors[None], axis=1)


def regress(
    values: Array, seen: Array, basis: Array, ridge: Array, rank: Array, start: Array | None = None
) -> tuple[Array, Array]:
    """For each row x, the c that minimises ‖seen ∘ (x − c @ basis)‖² + Σ ridge ∘ c².

    Args:
        values: (rows, m), zero where not seen.
        seen: (rows, m), of 0 and 1.
        basis: (r, m), rows of length about 1, and zero from `rank` on.
        ridge: (r,), zero or more.
        rank: the number of basis rows in use.
        start: a guess at c. Without one, a second step removes the rounding of the first.

    Returns:
        c, (rows, r); and the diagonal of each inverse Gram matrix, which is c's variance if the
        noise has variance 1.
    """
    floor = jnp.maximum(ridge, LEAST_RIDGE * epsilon(basis))
    order, used = arange(len(basis)), arange(len(basis)) < rank

    def fit(values: Array, seen: Array, start: Array | None = None) -> tuple[Array, Array]:
        inverses = invert(grams(basis, seen) + jnp.diag(floor)[:, :, None], rank)
        c = apply(inverses, inner(basis, values)).T if start is None else start
        slopes = inner(basis, values - seen * dot(c, basis)) - ridge[:, None] * c.T
        variances = jnp.where(used[:, None], inverses[order, order], 0)
        return c + apply(inverses, slopes).T, variances.T

    arrays = (values, seen) if start is None else (values, seen, start)
    return map_chunks(fit, batch_rows(len(basis)), *arrays)
