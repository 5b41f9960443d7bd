"""The `known=` argument: components that the caller supplies, and that stay as they are."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.solution import Status
from qimch_jax.inputs.checks import check_count, check_widths
from qimch_jax.inputs.contents import Contents
from qimch_jax.inputs.convert import as_small_array, unpack_basis
from qimch_jax.inputs.labels import Labels
from qimch_jax.linalg.products import (
    arange,
    argmax,
    finite,
    inner,
    normalize,
)
from qimch_jax.matrix.base import hide_columns
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.staging import stage


def as_known(known: Any, k: int, missing: Any) -> Contents | None:
    """`known` as (j, m), in memory; None if it is empty."""
    if known is None:
        return None
    contents = unpack_basis("known", known, missing=missing).loaded()
    shape = tuple(contents.values.shape)
    if shape[:1] == (0,):
        return None
    if len(shape) not in (1, 2):
        raise ValueError(f"known must have shape (j, m), or (m,) for one component, got {shape}.")
    if (rows := math.prod(shape[:-1])) > check_count("k", k):
        raise ValueError(
            f"known has {rows} rows, but k={k} counts them too; pass k = {rows} plus the "
            "number of components to find. (Each row of known is one component.)"
        )
    return contents.as_row() if len(shape) == 1 else contents


def in_columns_of(
    matrix: Matrix, known: Contents, labels: Labels | None, width: int, origins: Array | None = None
) -> tuple[Array, Array]:
    """`known` in the order of the caller's X, with NaN in its gaps; and as `matrix` has its rows.

    X has `width` columns, with these `labels`. If `matrix` is padded, `origins` gives the number in
    X of each of its columns. Outside `jit`, a gap in a column that X observes is an error.
    """
    given = as_small_array("known", known.in_order_of("known", labels))[0]
    check_widths("X", width, "known", given.shape[1])
    rows = _align(given, origins, matrix.column_mask, matrix.dtype)
    if not is_traced(rows) and (gaps := ~np.isfinite(rows).all(axis=1)).any():
        raise ValueError(
            f"known holds NaN, inf or a missing value, first in row {np.argmax(gaps)}; fill it in, "
            "or mask those columns of X with where=."
        )
    return given, rows


@stage("dtype")
def _align(known: Array, origins: Array | None, shown: Array | None, dtype: np.dtype) -> Array:
    return hide_columns(shown, known if origins is None else known[:, origins]).astype(dtype)


def put_first(known: Array | None, basis: Array) -> Array:
    """`basis` with `known` as its first rows. NaN and inf, in columns that X masks, become zero."""
    return basis if known is None else _put_first(known, basis)


@stage()
def _put_first(known: Array, basis: Array) -> Array:
    return basis.at[: len(known)].set(finite(known).astype(basis.dtype))


@stage()
def in_use(anchors: Array, known: Array | None) -> Array:
    """Which slots hold a component: the first ones, which are `known`, and those with an anchor."""
    return (anchors >= 0) | (arange(len(anchors)) < (0 if known is None else len(known)))


@stage()
def flag_nonfinite(status: Array, known: Array) -> Array:
    """`NONFINITE` if `known` holds NaN or inf, which cannot raise under `jit`; else `status`."""
    return jnp.where(jnp.all(jnp.isfinite(known)), status, Status.NONFINITE.value)


@stage()
def match_rows(known: Array, basis: Array) -> Array:
    """An order of the rows of `basis` that begins with those that the `known` rows should replace.

    Each takes a copy of itself, or else an empty slot, or else the row at the least angle from it.
    """
    j, k = len(known), len(basis)
    rays, lengths = normalize(finite(basis))
    same = jnp.all(known[:, None] == basis[None], axis=2)
    scores = inner(normalize(finite(known))[0], rays) + 3 * (lengths == 0)[None, :] + 6 * same

    def match(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        places, scores = state
        one, row = jnp.divmod(argmax(scores.ravel()), k)
        return places.at[row].set(one), scores.at[one].set(-jnp.inf).at[:, row].set(-jnp.inf)

    return jnp.argsort(fori_loop(0, j, match, (j + arange(k), scores))[0])
