"""Clustering of rows that come from several cones."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qimch_jax.clean.observed import fit_observed
from qimch_jax.factor.factorize import factorize
from qimch_jax.inputs.checks import check_count
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import arange, argmax, count, dot, inner, nonzero, normalize, norms
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import each
from qimch_jax.runtime.records import record
from qimch_jax.sampling.index import as_source, matrix_of


@record
class Cones:
    """The result of `cluster_cones`: the cone of each row and of each anchor.

    Attributes:
        labels: int32[n], the number of the cone that is nearest to each row. It is -1 for a row
            that is zero or has no observed entry. If X has shape (..., m), this has shape (...).
        anchors: int32[k], the anchors' row numbers in X, as in `factorize`; -1 if not needed.
        anchor_labels: int32[k], the cone to which each anchor belongs; -1 for an anchor of -1.
        basis: (k, m), the extreme rays of all the cones, as in `factorize`.
    """

    labels: Array
    anchors: Array
    anchor_labels: Array
    basis: Array


@entry_point
def cluster_cones(
    key: Array, X: Any, k: int, num_cones: int, *, where: Any = None, missing: Any = None
) -> Cones:
    """Cluster the rows of X into cones, assuming that each row mixes the anchors of one cone only.

    It first factors all of X with k anchors. Anchors that tend to have weight in the same rows are
    then merged into groups, by average linkage, and each row is assigned to the group whose cone
    fits it best.

    Args:
        key: a JAX PRNG key.
        X: the data, of shape (n, m) or (..., m), in any form that `solve` takes.
        k: the total number of anchors of all the cones.
        num_cones: the number of clusters, at most k.
        where: a boolean mask of the observed rows, columns or entries of X, as in `solve`.
        missing: the value that marks an unobserved entry of X, as in `solve`.

    Returns:
        A `Cones` with the cluster of each row and of each anchor.
    """
    if check_count("num_cones", num_cones) > check_count("k", k):
        raise ValueError(f"num_cones={num_cones} is more than k={k}; each cone needs an anchor.")
    source = as_source("X", X, where, missing)
    result = factorize(key, source, k, robust=False)
    groups = execute(_group, result.weights, result.basis, cones=int(num_cones))
    labels = execute(
        _label, matrix_of(source), result.basis, groups, per_row=True, cones=int(num_cones)
    )
    return Cones(labels, result.anchors, groups, result.basis)


def _group(weights: Array, basis: Array, cones: int) -> Array:
    """Merge groups by the mean cosine between their anchors' weights, until `cones` are left."""
    k = len(basis)
    lengths = normalize(basis)[1]
    usage = normalize(normalize(weights.reshape(-1, k) * lengths[None, :])[0].T)[0]
    affinity = inner(usage, usage)

    def merge(_: Array, groups: Array) -> Array:
        members = (arange(k)[:, None] == groups[None, :]).astype(basis.dtype)
        sizes = jnp.sum(members, axis=1)
        pairs = sizes[:, None] * sizes[None, :]
        mean = inner(dot(members, affinity), members) / nonzero(pairs)
        kept, gone = jnp.divmod(argmax(jnp.where(jnp.triu(pairs, 1) > 0, mean, -1).ravel()), k)
        return jnp.where(groups == gone, kept, groups)

    present = lengths > 0
    groups = fori_loop(0, count(present) - cones, merge, jnp.where(present, arange(k), -1))
    # A group is named for its first anchor; number them from 0.
    numbers = jnp.cumsum(groups == arange(k), dtype=jnp.int32) - 1
    return jnp.where(present, numbers[groups], -1)


def _label(matrix: Matrix, basis: Array, groups: Array, cones: int) -> Array:
    frame = frame_of(normalize(basis)[0])
    rows, rays = matrix.project(frame), inner(basis, frame)

    def distances(cone: Array) -> Array:
        if matrix.has_gaps:
            own = hide(groups == cone, basis)
            return fit_observed(matrix, own, jnp.ones_like(basis[0]), False).distances
        return norms(nnls(hide(groups == cone, rays), rows).residuals)

    labels = argmax(-each(distances, arange(cones)), 0)
    return jnp.where(jnp.any(rows != 0, axis=1), labels, -1).reshape(matrix.layout[:-1])
