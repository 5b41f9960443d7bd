"""Polish a factorisation with an optax optimiser."""

import dataclasses
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from qimch_jax.factor.descent import Descent, check_optimizer, descend, start_descent
from qimch_jax.factor.factorize import Factorization
from qimch_jax.factor.known import as_known, flag_nonfinite, in_columns_of, match_rows, put_first
from qimch_jax.factor.objectives import (
    Constraints,
    Frobenius,
    KullbackLeibler,
    Loss,
    log_volume,
    mean_over_rows,
    row_unit,
    squared_misfits,
)
from qimch_jax.factor.signs import signed_columns
from qimch_jax.factor.weighing import Mixing, find_weights
from qimch_jax.factor.weights import check_loss, with_basis
from qimch_jax.hull.solution import Solution, Status
from qimch_jax.inputs.checks import check_count, check_real
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.inputs.unpack import unpack
from qimch_jax.linalg.products import arange, count, finite, nonzero, normalize, norms
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import choose, is_traced
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.index import as_source, matrix_of

_LOSSES: dict[str, Any] = {"frobenius": Frobenius, "kl": KullbackLeibler}
# At volume=1, halving the determinant is worth 0.7 times this share of the given loss.
_VOLUME_WEIGHT = 0.01
# If less than this share of the rows has no fault, they cannot stand for X, and all rows count.
_LEAST_SOUND = 0.1


class _Refined(NamedTuple):
    basis: Array
    weights: Array
    row_residuals: Array
    residual: Array
    status: Array
    pure: Array  # whether the given basis was kept
    negative: Array  # whether the loss needs X ≥ 0, and it is not


@entry_point
def refine(
    X: Any,
    factorization: Factorization | Any,
    *,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    loss: str = "frobenius",
    volume: float = 0.0,
    steps: int = 500,
    known: Any = None,
    where: Any = None,
    missing: Any = None,
    sum_to_one: bool = False,
) -> Factorization:
    """Improve a factorisation by local optimisation, letting the basis leave the rows of X.

    The objective is `loss + volume · (loss₀ / 100) · log det(B Bᵀ + 10⁻⁶ I)`, where loss₀ is the
    loss at the start and B is the basis with its rows scaled to unit norm. Each step updates the
    weights for the current basis, and then lets the optimiser update the basis. If the objective
    is no lower at the end, the starting basis and weights are returned.

    The basis is kept non-negative, unless the start has negative entries that X bears out. Those
    that are only noise about zero, as in baseline-corrected spectra, are set to zero first.

    The rows in `factorization.outliers` are left out of the loss, unless they are more than nine
    tenths of all rows. No gradient flows through this function.

    Args:
        X: the matrix that was factored. It must be in memory or on devices, not on disk.
        factorization: the starting point, as returned by `factorize`; or your own basis, of shape
            (k, m), for which the weights are first fitted. The anchors are then -1, and `outliers`
            is None.
        optimizer: an optax optimiser for the basis. The default is Adam, with a learning rate that
            rises to 0.03 over a tenth of the steps, and then decays on a cosine schedule.
        loss: "frobenius" for `‖X − weights @ basis‖_F² / ‖X‖_F²`, or "kl" for the generalised
            Kullback–Leibler divergence divided by the sum of X. The latter needs non-negative X,
            such as counts.
        volume: the weight of the minimum-volume penalty. With 1, it draws the cone in toward the
            rows. If materials vary, any refinement lowers the residual but makes the components
            less accurate than those of `factorize`.
        steps: the number of steps. Each reads X two to four times.
        known: components to hold fixed, of shape (j, m). Pass those that were given to `factorize`,
            or they will move too. One that is not in the basis replaces an unused row, or else the
            row at the smallest angle from it. They come first in the result, with anchor -1.
        where: the mask that was given to `factorize`. The loss is taken over observed entries.
        missing: the value that marks an unobserved entry of X, as in `solve`.
        sum_to_one: whether each row's weights must sum to one. The start's weights are then fitted
            again under that constraint, and B in the objective is the basis less its mean row. A
            zero row of your own basis is a vertex at the origin, as in `weights`.

    Returns:
        A `Factorization` with the same `outliers` and, apart from any change that `known` makes,
        the same `anchors`. Its `residual` is the relative Frobenius error of all rows, whichever
        loss was used. If the basis has moved, it is no longer `pure`.
    """
    if isinstance(X, Factorization) or isinstance(factorization, Solution):
        raise TypeError(
            "the call is refine(X, factorization), with the result of factorize or a basis, such "
            f"as solution.take(X); got a {type(X).__name__} and a {type(factorization).__name__}."
        )
    check_loss(loss)
    steps, volume = check_count("steps", steps, 0), check_real("volume", volume, 0, 1e12)
    optimizer = _default_optimizer(steps) if optimizer is None else check_optimizer(optimizer)
    contents = unpack("X", X, missing)
    matrix = matrix_of(as_source("X", contents, where)).on_device("refine")
    labels = contents.column_labels(matrix.column_mask)
    if own := not isinstance(factorization, Factorization):
        matrix, basis = with_basis(matrix, factorization, labels, missing)
        factorization = _from_basis(matrix, basis)
    else:
        matrix, basis = with_basis(matrix, factorization.basis)
    weights = jnp.asarray(factorization.weights, matrix.dtype)
    if weights.shape != (*matrix.layout[:-1], len(basis)):
        raise ValueError(
            f"factorization.weights has shape {weights.shape}, which does not fit X of shape "
            f"{matrix.layout}; pass the X that was factored."
        )
    anchors, status = factorization.anchors, jnp.asarray(factorization.status, jnp.int32)
    known = as_known(known, len(basis), missing)
    if known is not None:
        known, held = in_columns_of(matrix, known, labels, matrix.shape[1])
        if loss == "kl" and not is_traced(held) and np.any(np.asarray(held) < 0):
            raise ValueError("loss='kl' needs known ≥ 0, but it has negative entries.")
        basis, weights, anchors, status = _begin_with(held, basis, weights, anchors, status)
    vertices = None
    if sum_to_one:  # a zero row is a vertex at the origin, unless it is an empty slot
        vertices = (jnp.asarray(anchors) >= 0) | jnp.any(basis != 0, axis=1) | own
        vertices |= jnp.any(weights > 0, axis=range(weights.ndim - 1))
        weights = find_weights(matrix, Mixing(basis, vertices, True), residual=False).weights

    found = execute(
        _refine,
        matrix,
        basis,
        weights,
        _outliers(factorization, matrix),
        status,
        vertices,
        per_row=_Refined(False, True, True, False, False, False, False),  # type: ignore[arg-type]
        optimizer=optimizer,
        loss=loss,
        volume=volume,
        steps=steps,
        held=0 if known is None else len(known),
    )
    if not is_traced(found.residual):
        if not jnp.isfinite(found.residual):
            raise_nonfinite("X", matrix, missing=missing)
        if found.negative:
            raise ValueError("loss='kl' needs X ≥ 0, but X has negative entries; use 'frobenius'.")
    results = {name: value for name, value in found._asdict().items() if name != "negative"}
    results |= {"basis": put_first(known, found.basis), "anchors": anchors}
    results["pure"] &= factorization.pure
    return dataclasses.replace(factorization, **results)


def _from_basis(matrix: Matrix, basis: Array) -> Factorization:
    fit = find_weights(matrix, Mixing(basis), residual=False)
    anchors, status = jnp.full(len(basis), -1, jnp.int32), jnp.int32(Status.APPROXIMATE.value)
    return Factorization(basis, fit.weights, anchors, fit.residual, status, pure=False)


@stage()
def _begin_with(
    known: Array, basis: Array, weights: Array, anchors: Array, status: Array
) -> tuple[Array, Array, Array, Array]:
    """The start, with the `known` rows first. Each has the weights of the row that it replaces."""
    status, known = flag_nonfinite(status, known), finite(known)
    order, j = match_rows(known, basis), len(known)
    basis, weights = basis[order], weights[..., order]
    same = jnp.all(basis[:j] == known, axis=1)
    growth = jnp.where(same, 1, norms(basis[:j]) / nonzero(norms(known)))
    weights = weights.at[..., :j].multiply(jnp.expand_dims(growth, range(weights.ndim - 1)))
    status = jnp.where(jnp.all(same), status, jnp.maximum(status, Status.APPROXIMATE.value))
    return basis.at[:j].set(known), weights, anchors[order].at[:j].set(-1), status


def _outliers(factorization: Factorization, matrix: Matrix) -> Array | None:
    """A flag for each row; None if it is known that none is set."""
    flags = factorization.outliers
    if flags is None or not (is_traced(flags) or np.any(flags)):
        return None
    if np.shape(flags) != matrix.layout[:-1]:
        raise ValueError(
            f"factorization.outliers has shape {np.shape(flags)}, which does not fit X of shape "
            f"{matrix.layout}; pass the X that was factored."
        )
    return jnp.asarray(flags)


def _sound_rows(matrix: Matrix, outliers: Array | None) -> Matrix:
    if outliers is None:
        return matrix
    split, rows = matrix.split, matrix.local_rows
    flags = lax.dynamic_slice_in_dim(outliers.ravel(), split.offset(rows), rows)
    shown = jnp.ones(rows, bool) if matrix.mask is None else matrix.mask
    sound, total = (split.total(count(a)).astype(matrix.dtype) for a in (shown & ~flags, shown))
    return matrix.masked(~flags | (sound < _LEAST_SOUND * total))


@lru_cache
def _default_optimizer(steps: int) -> optax.GradientTransformation:
    """Cached, so that a second call finds the compiled program. Gradients can be tiny.

    Adam's first steps move every entry by the whole rate, which would throw a good start away.
    """
    rate = optax.warmup_cosine_decay_schedule(0.003, 0.03, steps // 10, max(steps, 1))
    return optax.adam(rate, b2=0.99, eps=1e-15)


def _refine(
    whole: Matrix,
    given_basis: Array,
    given_weights: Array,
    outliers: Array | None,
    status: Array,
    vertices: Array | None,
    optimizer: optax.GradientTransformation | optax.MultiSteps,
    loss: str,
    volume: float,
    steps: int,
    held: int,
) -> _Refined:
    whole, given_basis, given_weights = lax.stop_gradient((whole, given_basis, given_weights))
    matrix = _sound_rows(whole, outliers)
    mine = matrix.split.offset(matrix.local_rows)
    flat = given_weights.reshape(-1, len(given_basis))
    given_weights = hide(whole.mask, lax.dynamic_slice_in_dim(flat, mine, matrix.local_rows))

    signed = agree(signed_columns(matrix, hide(matrix.mask, given_weights), given_basis))
    constraints = Constraints(signed, vertices)
    clipped = ~signed[None, :] & (given_basis < 0) & (arange(len(given_basis)) >= held)[:, None]
    given_basis = jnp.where(clipped, 0, given_basis)

    unit = row_unit(matrix)
    first, lengths = normalize(given_basis)
    if vertices is not None:  # one scale for all rows, which leaves the weights as they are
        first, lengths = given_basis / unit, jnp.full_like(lengths, unit)
    all_weights = given_weights * (lengths / unit)[None, :]
    weights = hide(matrix.mask, all_weights)
    problem: Loss = _LOSSES[loss](matrix, unit, first, constraints)
    given_loss = problem.value(weights, first)
    if isinstance(problem, Frobenius):
        problem = problem._replace(misfit=given_loss)

    def basis_of(parameters: Any) -> Array:
        return jnp.concatenate([first[:held], problem.basis(parameters)[held:]])

    parameters, state = problem.start(weights)
    # The divergence is infinite wherever the given product is zero and X is not.
    noise = given_loss
    if volume:
        noise = jnp.where(
            jnp.isfinite(noise),
            noise,
            problem.improve(state, basis_of(parameters))[1](basis_of(parameters)),
        )

    def penalty(basis: Array) -> Array | float:
        return (
            volume * _VOLUME_WEIGHT * noise * log_volume(basis, first, vertices) if volume else 0.0
        )

    def step(_: Array, carry: tuple[Descent, Any]) -> tuple[Descent, Any]:
        descent, state = carry
        state, surrogate = problem.improve(state, basis_of(descent.parameters))

        def objective(parameters: Any) -> Array:
            basis = basis_of(parameters)
            return surrogate(basis) + penalty(basis)

        moved = descend(optimizer, descent, objective)
        # A diverging optimiser must not hand NaN to LAPACK.
        sane = jnp.sum(basis_of(moved.parameters) ** 2) < 1e12
        kept = agree(choose(sane, moved.parameters, descent.parameters))
        return moved._replace(parameters=kept), state

    descent, state = fori_loop(0, steps, step, (start_descent(optimizer, parameters), state))
    basis = basis_of(descent.parameters)
    everyone: Loss = _LOSSES[loss](whole, unit, first, constraints)
    if outliers is not None:  # their weights start from the given ones
        assert matrix.mask is not None
        state = choose(matrix.mask[:, None], state, everyone.start(all_weights)[1])
    found = everyone.finish(state, basis)

    negative = jnp.asarray(False)
    if loss == "kl":
        negative = whole.has_negative() | jnp.any(first[:held] < 0)
    given = jnp.where(jnp.isnan(given_loss), jnp.inf, given_loss) + penalty(first)
    better = agree(
        (problem.value(hide(matrix.mask, found), basis) + penalty(basis) < given) & ~negative
    )
    final, rays = choose(better, (found, basis), (all_weights, first))
    size = unit if outliers is None else row_unit(whole)
    misfits = squared_misfits(whole, size, final * (unit / size), rays)
    residual = jnp.sqrt(mean_over_rows(whole, misfits))
    polished = basis * lengths[:, None], found * (unit / nonzero(lengths))[None, :]
    basis, found = choose(better, polished, (given_basis, given_weights))
    # A certificate was for the anchors, not for a basis that has left them.
    status = jnp.where(
        better | jnp.any(clipped), jnp.maximum(status, Status.APPROXIMATE.value), status
    )
    status = jnp.where(negative | ~jnp.isfinite(residual), Status.NONFINITE.value, status)
    leading = matrix.layout[:-1]
    distances = (size * jnp.sqrt(misfits)).reshape(leading)
    found = found.reshape(*leading, -1)
    return _Refined(basis, found, distances, residual, status, ~better, negative)
