"""The best non-negative weights for each row's observed entries."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import norms
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.matrix import Matrix


class ObservedFit(NamedTuple):
    """A row that holds NaN or inf has NaN weights and distance. One with no entries has zeros."""

    weights: Array  # (rows, k)
    distances: Array  # (rows,), the lengths of the residuals
    lengths: Array  # (rows,), of the observed entries


def fit_observed(matrix: Matrix, basis: Array, scale: Array, sum_to_one: bool) -> ObservedFit:
    """The fit of this shard's rows by `basis`, with the columns of both times `scale`."""
    return matrix.sweep(Partial(_fit_in_hull if sum_to_one else _fit_in_cone, basis, scale))[0]


def _fit_in_cone(basis: Array, scale: Array, block: Array, seen: Array) -> tuple[ObservedFit, None]:
    return fit_block(block, seen, basis, scale, sum_to_one=False), None


def _fit_in_hull(basis: Array, scale: Array, block: Array, seen: Array) -> tuple[ObservedFit, None]:
    return fit_block(block, seen, basis, scale, sum_to_one=True), None


def fit_block(
    block: Array, seen: Array, basis: Array, scale: Array, sum_to_one: bool
) -> ObservedFit:
    """`fit_observed`, for a `block` that is zero where it is not `seen`."""
    block, basis = block * scale[None, :], basis * scale[None, :]
    fit = nnls(basis, block, scales=seen.astype(block.dtype), sum_to_one=sum_to_one)
    return ObservedFit(hide(jnp.any(seen, axis=1), fit.weights), norms(fit.residuals), norms(block))
