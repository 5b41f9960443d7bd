"""Weights for a basis whose columns are in very different units.

Beside a large column, the directions that only small ones show are lost in rounding, and with them
the weights, though the residual is tiny. A row that the basis fits exactly has the same weights in
any units, so it is fitted again with the columns at one size. Any other row keeps its first fit.
"""

from functools import partial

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
from qimch_jax.loops import when
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.gapped import Gapped
from qimch_jax.matrix.transformed import Transform
from qimch_jax.missing.fit import fit_observed
from qimch_jax.staging import stage

_PROBES = 8  # random directions along which a fit is checked
_EXACT = 0.1  # a row is fitted exactly if its relative misfit is below this share of the tolerance


@stage()
def has_faint_directions(basis: Array) -> Array:
    """Whether rounding may blur the difference between some rows of `basis` and the rest."""
    return _clear_rank(basis) < count(norms(basis) > 0)


def refit_if_graded(
    matrix: Matrix, basis: Array, sum_to_one: bool, fit: tuple[Array, Array]
) -> tuple[Array, Array]:
    """`_refit_exact_rows`, if balancing the columns would reveal more of the basis; else `fit`.

    `fit` holds the weights so far, and a column scale of ones.
    """
    weights, _ = fit
    refit = partial(_refit_exact_rows, matrix, basis, sum_to_one, weights)
    return when(_is_graded(basis), lambda _: refit(), fit)


def _clear_rank(basis: Array) -> Array:
    return count(singular_values(normalize(finite(basis))[0]) > epsilon(basis) ** 0.5)


@stage()
def _is_graded(basis: Array) -> Array:
    """Whether balancing its columns would show directions of `basis` that are otherwise faint."""
    return _clear_rank(basis * equilibrate(finite(basis), 1.0)[None, :]) > _clear_rank(basis)


def _refit_exact_rows(
    matrix: Matrix, basis: Array, sum_to_one: bool, weights: Array
) -> tuple[Array, Array]:
    """`weights`, with better ones for the rows that `basis` fits exactly. It makes one pass.

    It also returns the scale of the columns in which to differentiate: ones unless all rows fit.
    """
    transform = Transform(equilibrate(basis, 1.0))
    if isinstance(matrix, Gapped):
        found, missed, lengths, _ = fit_observed(matrix, basis, transform.scale, sum_to_one)
    else:
        found, missed, lengths = _fit_with_probes(matrix, basis, transform, sum_to_one)
    exact = missed <= _EXACT * default_tolerance(basis.dtype) * lengths
    exact = exact if matrix.mask is None else exact | ~matrix.mask
    scale = jnp.where(matrix.split.any(~exact), 1, transform.scale)
    return jnp.where(exact[:, None], hide(matrix.mask, found), weights), scale


def _fit_with_probes(
    matrix: Matrix, basis: Array, transform: Transform, sum_to_one: bool
) -> tuple[Array, Array, Array]:
    """Under `transform`: each row's weights, an estimate of its misfit, and its length."""
    basis = transform.apply(basis)
    frame = frame_of(normalize(basis)[0])
    probes = jax.random.normal(jax.random.key(0), (_PROBES, basis.shape[1]), basis.dtype)
    products = transform.of(matrix).project(jnp.concatenate([frame, probes * _PROBES**-0.5]))
    rows, probed = products[:, : len(frame)], products[:, len(frame) :]
    found = fit_rows(rows, inner(basis, frame), sum_to_one, matrix.split).weights
    missed = norms(probed - dot(found, inner(basis, probes)) * _PROBES**-0.5)
    return found, missed, norms(rows)
