"""How much of each basis row is in each row of X."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.factor.weighing import Mixing, find_weights
from qimch_jax.inputs.checks import check_count, check_widths
from qimch_jax.inputs.convert import as_small_array, unpack_basis
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.inputs.labels import Labels
from qimch_jax.inputs.masks import align_mask
from qimch_jax.inputs.unpack import unpack
from qimch_jax.matrix.base import both, hide_columns
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import is_traced
from qimch_jax.sampling.index import as_source, matrix_of


@entry_point
def weights(
    X: Any,
    basis: Any,
    *,
    sum_to_one: bool = False,
    max_nonzero: int | None = None,
    loss: str = "frobenius",
    where: Any = None,
    missing: Any = None,
    return_converged: bool = False,
    progress: bool = False,
) -> Any:
    """Compute the weights F ≥ 0 that minimise `‖X − F @ basis‖_F`, for a given basis.

    The problem of each row is solved to optimality, for any k. The function works under `jit` and
    `vmap`, and is differentiable with respect to both X and the basis.

    Args:
        X: the data, of shape (n, m) or (..., m), or one row of shape (m,), in any form that `solve`
            takes.
        basis: the components, of shape (k, m). They may have negative entries, and may be linearly
            dependent or zero. A zero row gets no weight, except with `sum_to_one`, where it is a
            vertex at the origin.
        sum_to_one: whether each row's weights must also sum to one, as an exact constraint.
        max_nonzero: the most basis rows that one row of X may use, such as a few spectra of a
            library for each pixel. A row uses fewer if its noise justifies no more. The set comes
            from a search, which may miss the best one; the weights are optimal for that set.
        loss: "frobenius", or "kl" to minimise the generalised Kullback–Leibler divergence instead.
            That suits counts, and needs X ≥ 0 and basis ≥ 0. It leaves out any column in which the
            whole basis is zero.
        where: a boolean mask of the observed rows, columns or entries of X, as in `solve`. Each
            row is fitted on its observed entries, and a row with none gets zero weights.
        missing: the value that marks an unobserved entry of X, as in `solve`.
        return_converged: whether also to return a boolean for each row, which is true if its
            weights reached the optimum.
        progress: whether to show a progress bar while a matrix streams, as in `solve`.

    Returns:
        F, of shape (n, k), (..., k) or (k,); or the pair `(F, converged)`. Under `jit`, a row that
        holds NaN or inf gets NaN weights and counts as not converged; with "kl", so does one with
        a negative entry.

    Raises:
        ValueError: if the shapes do not fit. Outside `jit`, also if X or the basis holds NaN or inf
            that is not masked, or if the basis holds a non-zero `missing` value, or if "kl" meets a
            negative entry.
    """
    counts = check_loss(loss) == "kl"
    most = None if max_nonzero is None else check_count("max_nonzero", max_nonzero)
    contents = unpack("X", X, missing)
    if single := len(contents.values.shape) == 1:
        where = None if where is None else align_mask(where, contents)[None]
        contents = contents.as_row()
    matrix = matrix_of(as_source("X", contents, where, progress=progress))
    matrix, basis = with_basis(matrix, basis, contents.column_labels(matrix.column_mask), missing)
    if counts and not is_traced(basis):
        refuse_negative("basis", np.asarray(basis) < 0)
    mixing = Mixing(basis, None, bool(sum_to_one), counts, most)
    result = find_weights(matrix, mixing, residual=False)
    if not is_traced(result) and not jnp.all(result.converged):
        raise_nonfinite("X", matrix, missing=missing)
        if counts:
            refuse_negative("X", np.isnan(result.weights))
    found, converged = (a[0] if single else a for a in (result.weights, result.converged))
    return (found, converged) if return_converged else found


def check_loss(loss: Any) -> str:
    """The name of a loss."""
    if not isinstance(loss, str) or loss not in ("frobenius", "kl"):
        raise ValueError(f"loss must be 'frobenius' or 'kl', got {loss!r}.")
    return loss


def refuse_negative(name: str, negative: np.ndarray) -> None:
    """Raise if any entry of a matrix is `negative`."""
    rows = negative.any(axis=-1)
    if rows.any():
        raise ValueError(
            f"loss='kl' needs {name} ≥ 0, but it has negative entries, first in row "
            f"{np.argmax(rows)}; clip them, or use 'frobenius'."
        )


def with_basis(
    matrix: Matrix, basis: Any, labels: Labels | None = None, missing: Any = None
) -> tuple[Matrix, Array]:
    """`matrix`, and `basis` as a checked array of its type; both without what either lacks."""
    contents = unpack_basis("basis", basis, labels, missing)
    basis, columns = as_small_array("basis", contents)
    if basis.ndim != 2:
        raise ValueError(f"basis must have shape (k, m), got {basis.shape}; use jax.vmap for many.")
    check_widths("X", matrix.shape[1], "basis", basis.shape[1])
    basis = hide_columns(both(columns, matrix.column_mask), basis.astype(matrix.dtype))
    if not is_traced(basis) and not np.isfinite(basis).all():
        raise ValueError(
            "basis holds NaN, inf or a missing value, first in row "
            f"{np.argmin(np.isfinite(basis).all(axis=1))}; leave out whole columns with "
            "where= or missing=, drop or mend that row, or take the basis of "
            "factorize(..., average=False), which is the anchors with their gaps filled."
        )
    # A traced mask would slow down every call. Zeros in the basis give the same weights.
    declared = contents.gaps.markers or contents.bands is not None
    return matrix.masked(None, columns if declared or not is_traced(columns) else None), basis
