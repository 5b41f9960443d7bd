"""Distances from a cone, by whichever method of non-negative least squares suits its rays."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from qimch_jax.backend import tuning
from qimch_jax.linalg import active_set, pivoting
from qimch_jax.linalg.products import dot
from qimch_jax.loops import when
from qimch_jax.staging import stage

_MULTIPLE = 4
_LEAST_BATCH = 256  # targets, and one more for each row of the basis: as the cover stage has


def nnls(basis: Array, targets: Array) -> tuple[Array, Array]:
    """The weights and residuals of `active_set.nnls`, by pivoting wherever that settles."""
    if len(basis) > pivoting.MAX_ROWS:
        return nnls_exact(basis, targets)
    fit, unsettled = _pivot(basis, targets)
    return when(unsettled, lambda _: nnls_exact(basis, targets), fit)


@stage(heavy=True)
def _pivot(basis: Array, targets: Array) -> tuple[tuple[Array, Array], Array]:
    weights, converged = pivoting.pivot(basis, targets)
    return (weights, targets - dot(weights, basis)), ~jnp.all(converged)


@stage(heavy=True)
def nnls_exact(
    basis: Array, targets: Array, allowed: ArrayLike | None = None, enough: float = 0.0
) -> tuple[Array, Array]:
    """The weights and residuals of `active_set.nnls`.

    Its sizes are rounded up, so that the calls in one program mostly have the same shapes. XLA
    then compiles their kernels once.
    """
    (k, d), count = basis.shape, len(targets)
    more_rows, more_columns = (0, -k % _MULTIPLE), (0, -d % _MULTIPLE)
    basis = jnp.pad(basis, (more_rows, more_columns))
    size = min(max(count, _LEAST_BATCH + len(basis)), tuning().nnls_rows + len(basis))
    size = max(min(size, 16 * tuning().nnls_entries // basis.size), 1)
    more_targets = (0, -count % size)
    targets = jnp.pad(targets, (more_targets, more_columns))
    allowed = jnp.pad(
        jnp.ones((count, k), bool) if allowed is None else allowed, (more_targets, more_rows)
    )
    batches = [a.reshape(-1, size, a.shape[1]) for a in (targets, allowed)]
    weights, residuals = lax.map(partial(_fit_batch, basis, enough), batches)
    weights, residuals = weights.reshape(allowed.shape), residuals.reshape(targets.shape)
    return weights[:count, :k], residuals[:count, :d]


def batch_size(k: int, d: int) -> int:
    """Targets that `nnls_exact` fits together, with room to spare, on a basis of shape (k, d)."""
    entries = (k + -k % _MULTIPLE) * (d + -d % _MULTIPLE)
    return min(tuning().nnls_rows, 8 * tuning().nnls_entries // entries)


def _fit_batch(basis: Array, enough: float, batch: list[Array]) -> tuple[Array, Array]:
    targets, allowed = batch
    fit = active_set.nnls(basis, targets, allowed=allowed, enough=enough)
    return fit.weights, fit.residuals
