"""Anchors, near-anchor averaging and weights, in one call."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qimch_jax.factor.averaging import average_near_anchors
from qimch_jax.factor.weights import find_weights
from qimch_jax.hull.methods import Method
from qimch_jax.hull.solution import Status, show_status
from qimch_jax.hull.solve import solve_with_transform
from qimch_jax.loops import is_traced
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.checks import check_key
from qimch_jax.matrix.execute import drive, execute
from qimch_jax.matrix.finite import raise_nonfinite
from qimch_jax.records import describe, record
from qimch_jax.sampling.index import as_source, matrix_of
from qimch_jax.transfers import allow_transfers


@record
class Factorization:
    """X ≈ weights @ basis.

    Attributes:
        basis: (k, m). A row is zero where its anchor is -1.
        weights: (n, k), or (..., k) for a cube; non-negative.
        anchors: int32[k], the row of X, or of Y, from which each basis row came.
        residual: ‖X − weights @ basis‖_F / ‖X‖_F, over all rows.
        status: that of the search for anchors; also `NOT_CONVERGED` if a weight is not optimal.
    """

    basis: Array
    weights: Array
    anchors: Array
    residual: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, status=show_status(self.status))


@allow_transfers
def factorize(
    key: Array,
    X: Any,
    k: int,
    *,
    Y: Any = None,
    method: str | Method = "verified",
    where: Any = None,
    average: bool = True,
    sum_to_one: bool = False,
    progress: bool = False,
) -> Factorization:
    """Factor X into k basis rows and non-negative weights.

    Args:
        key: a PRNG key.
        X: (n, m) or a cube (..., m), of any kind that `solve` takes.
        k: the most basis rows.
        Y: a library. If given, the basis is rows of it, unchanged.
        method: how to find the anchors, as in `solve`.
        where: a boolean for each row of X. A row where it is false is ignored and has no weights.
        average: whether to replace each anchor by the mean of the rows near it. How near is chosen
            from the data, for each anchor; if k anchors fit X exactly, they are the basis.
        sum_to_one: whether each row's weights must sum to one. The anchors are then vertices of
            the convex hull, as in `solve`.
        progress: whether to show a bar while a matrix streams from the host or from disk.

    Returns:
        The basis and weights, with the anchors, the residual and a status.
    """
    key, source = check_key(key), as_source("X", X, where, progress)
    library = None if Y is None else as_source("Y", Y, None, progress)
    solution, transform = solve_with_transform(
        key, source, library, k, method, sum_to_one=sum_to_one
    )
    matrix, anchors = matrix_of(source), solution.anchors
    if library is None and average:
        basis = drive(average_near_anchors, key, matrix, anchors, transform)
    else:
        basis = execute(_take, matrix_of(source if library is None else library), anchors)
    basis = basis.astype(matrix.dtype)
    # For weights that sum to one, a zero row would be the origin; a copy adds nothing.
    filled = jnp.where(anchors[:, None] >= 0, basis, basis[:1]) if sum_to_one else basis
    fit = find_weights(matrix, filled, sum_to_one, residual=True)
    found = fit.weights
    if sum_to_one:
        unused = jnp.expand_dims(anchors < 0, range(found.ndim - 1))
        spilled = jnp.sum(jnp.where(unused, found, 0), axis=-1)
        found = jnp.where(unused, 0, found.at[..., 0].add(spilled))

    if not is_traced(fit.residual) and not jnp.isfinite(fit.residual):
        raise_nonfinite("X", matrix)  # in a row that the method did not read
    status = jnp.where(
        jnp.all(fit.converged),
        solution.status,
        jnp.maximum(solution.status, Status.NOT_CONVERGED.value),
    )
    status = jnp.where(jnp.isfinite(fit.residual), status, Status.NONFINITE.value)
    return Factorization(basis, found, anchors, fit.residual, status)


def _take(matrix: Matrix, rows: Array) -> Array:
    return matrix.take(rows)
