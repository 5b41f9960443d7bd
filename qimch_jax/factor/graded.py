"""Weights for a basis whose columns are in very different units.

Beside a large column, the directions that only small ones show are lost in rounding, and with them
the weights, though the residual is tiny. A row that the basis fits exactly has the same weights in
any units, so it is fitted again with the columns at one size. Any other row keeps its first fit.
"""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.factor.fitting import fit_rows
from qimch_jax.linalg.balance import equilibrate
from qimch_jax.linalg.decompositions import singular_values
from qimch_jax.linalg.products import (
    count,
    default_tolerance,
    dot,
    epsilon,
    finite,
    inner,
    normalize,
    norms,
)
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.transformed import Transform

_PROBES = 8  # random directions along which a fit is checked
_EXACT = 0.1  # tolerances


def is_graded(basis: Array) -> Array:
    """Whether balancing its columns would show directions of `basis` that are otherwise faint."""
    basis = finite(basis)
    both = jnp.stack([basis, basis * equilibrate(basis, 1.0)[None, :]])
    given, balanced = count(
        jax.lax.map(singular_values, normalize(both)[0]) > epsilon(basis) ** 0.5
    )
    return balanced > given


def refit_exact_rows(
    matrix: Matrix, basis: Array, sum_to_one: bool, weights: Array
) -> tuple[Array, Array]:
    """`weights`, with better ones for the rows that `basis` fits exactly. It makes one pass.

    It also returns the scale of the columns in which to differentiate: ones unless all rows fit.
    """
    transform = Transform(equilibrate(basis, 1.0))
    basis = transform.apply(basis)
    frame = frame_of(normalize(basis)[0])
    probes = jax.random.normal(jax.random.key(0), (_PROBES, basis.shape[1]), basis.dtype)
    products = transform.of(matrix).project(jnp.concatenate([frame, probes * _PROBES**-0.5]))
    rows, probed = products[:, : len(frame)], products[:, len(frame) :]
    found = fit_rows(rows, inner(basis, frame), sum_to_one, matrix.split).weights
    missed = norms(probed - dot(found, inner(basis, probes)) * _PROBES**-0.5)
    exact = missed <= _EXACT * default_tolerance(basis.dtype) * norms(rows)
    exact = exact if matrix.mask is None else exact | ~matrix.mask
    scale = jnp.where(matrix.split.any(~exact), 1, transform.scale)
    return jnp.where(exact[:, None], found, weights), scale
