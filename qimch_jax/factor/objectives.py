"""The losses of `refine`. Each updates the weights, and gives a surrogate loss for the basis."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from qimch_jax.factor.weighing import Mixing, weigh
from qimch_jax.linalg.nnls import ROUGH, nnls
from qimch_jax.linalg.products import dot, einsum, inner, nonzero, normalize, norms, squares
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.matrix.base import hide, hide_columns
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.carries import fori_loop

_INNER_STEPS = 8  # of the weights' update, for each step of the basis
_FLOOR = 1e-3  # of the mean, added before multiplicative updates, which cannot leave zero
_LAST_STEPS = 16  # of the multiplicative update, on the final basis
_NEWTON_STEPS = 8  # for the multiplier that makes a row's weights sum to one


class Constraints(NamedTuple):
    """What a factorisation must satisfy, besides weights ≥ 0."""

    signed: Array  # (m,), the columns in which the basis may be negative
    vertices: Array | None  # (k,), the components whose weights sum to one, if they must


class Loss(Protocol):
    """A loss for `refine`. X is scaled so that its rows have a mean squared length of one."""

    def start(self, weights: Array) -> tuple[Any, Any]:
        """The basis's parameters, and the state of the weights."""

    def basis(self, parameters: Any) -> Array: ...

    def improve(self, state: Any, basis: Array) -> tuple[Any, Callable[[Array], Array]]:
        """Better weights, and a function with the loss's value and gradient at `basis`."""

    def finish(self, state: Any, basis: Array) -> Array:
        """The final weights."""

    def value(self, weights: Array, basis: Array) -> Array:
        """The loss, to full accuracy."""


def log_volume(basis: Array, first: Array, vertices: Array | None) -> Array:
    """log det(B Bᵀ + 10⁻⁶ I).

    For a cone, B has unit rows. For the hull of `vertices` it is centred, and in a unit that gives
    the `first` basis a norm of one.
    """
    if vertices is None:
        rows = basis * lax.rsqrt(nonzero(squares(basis)))[:, None]
    else:
        rows = _centered(basis, vertices) / nonzero(norms(_centered(first, vertices).ravel()))
    gram = inner(rows, rows) + 1e-6 * jnp.eye(len(basis), dtype=basis.dtype)
    return jnp.linalg.slogdet(gram)[1]


def _centered(basis: Array, used: Array) -> Array:
    shares = used.astype(basis.dtype)
    return hide(used, basis - dot(shares / nonzero(jnp.sum(shares)), basis)[None, :])


class Frobenius(NamedTuple):
    """‖X − F B‖² / ‖X‖². The weights follow the basis by a few steps of `nnls`."""

    matrix: Matrix
    unit: Array  # the root mean square length of a row
    first: Array  # the given basis, with rows of about unit length
    constraints: Constraints
    misfit: Array | float = 0.0  # the loss of the given basis; a poor one has farther to go

    def start(self, weights: Array) -> tuple[Any, Any]:
        k = len(self.first)
        parameters = jnp.zeros((k, k), weights.dtype), jnp.zeros_like(self.first)
        return parameters, weights

    def basis(self, parameters: Any) -> Array:
        # Widening the cone is one coordinate of `mixing`, but a narrow valley in the entries.
        mixing, entries = parameters
        mean = jnp.mean(self.first, axis=0, keepdims=True)
        spread = jnp.mean(squares(self.first - mean)) + 1e-4
        scale = jnp.sqrt(jnp.maximum(spread / 100, self.misfit) / self.first.shape[1])
        moved = self.first + dot(mixing, self.first - mean) / len(mixing) ** 0.5 + scale * entries
        moved = jnp.where(~self.constraints.signed[None, :] & (moved < 0), 0, moved)
        return hide_columns(self.matrix.column_mask, hide(squares(self.first) > 0, moved))

    def improve(self, state: Any, basis: Array) -> tuple[Any, Callable[[Array], Array]]:
        weights, rows = self._update(state, basis), self.matrix.shape[0]
        second = self.matrix.split.total(einsum("ik,il->kl", weights, weights)) / rows
        cross = self._filled(weights, basis).combine(weights / rows) / self.unit
        here = 1 + jnp.sum(basis * (dot(second, basis) - 2 * cross))
        if self.matrix.has_gaps:  # XLA drops this unless the optimiser uses values
            here = self.value(weights, basis)
        slope = dot(second, basis) - cross

        def surrogate(new: Array) -> Array:
            move = new - basis
            return here + jnp.sum(move * (2 * slope + dot(second, move)))

        return weights, surrogate

    def _update(self, weights: Array, basis: Array) -> Array:
        vertices, frame = self.constraints.vertices, frame_of(normalize(basis)[0])
        fit = nnls(
            inner(basis, frame),
            self._filled(weights, basis).project(frame) / self.unit,
            allowed=None if vertices is None else vertices[None, :],
            start=weights,
            sum_to_one=vertices is not None,
            effort=ROUGH._replace(steps=_INNER_STEPS),
        )
        return hide(self.matrix.mask, fit.weights)

    def _filled(self, weights: Array, basis: Array) -> Matrix:
        """X with the current fit in its gaps. Its loss majorises that of the observed entries."""
        if not self.matrix.has_gaps:
            return self.matrix
        return self.matrix.viewed(coefficients=weights * self.unit, basis=basis)

    def finish(self, state: Any, basis: Array) -> Array:
        vertices = self.constraints.vertices
        fit = weigh(self.matrix, Mixing(basis * self.unit, vertices, vertices is not None), False)
        return fit.weights.reshape(state.shape)

    def value(self, weights: Array, basis: Array) -> Array:
        return squared_residual(self.matrix, self.unit, weights, basis)


def squared_residual(matrix: Matrix, unit: Array, weights: Array, basis: Array) -> Array:
    """‖X − F B‖² / ‖X‖²."""
    return mean_over_rows(matrix, squared_misfits(matrix, unit, weights, basis))


def mean_over_rows(matrix: Matrix, values: Array) -> Array:
    """Of `values` for this shard's rows, over all shards."""
    return matrix.split.total(jnp.sum(values)) / matrix.shape[0]


def squared_misfits(matrix: Matrix, unit: Array, weights: Array, basis: Array) -> Array:
    """‖x / unit − f B‖² for each row, without the cancellation of expanding the square."""
    if matrix.has_gaps:
        return matrix.sweep(Partial(_observed_misfit, unit, basis), weights)[0]
    frame = frame_of(normalize(basis)[0])
    rows, off = matrix.decompose(frame)
    return squares(rows / unit - dot(weights, inner(basis, frame))) + (off / unit) ** 2


def _observed_misfit(
    unit: Array, basis: Array, block: Array, seen: Array, weights: Array
) -> tuple[Array, None]:
    return squares(block / unit - jnp.where(seen, dot(weights, basis), 0)), None


class KullbackLeibler(NamedTuple):
    """Σ (x log(x / μ) − x + μ) / Σ x for μ = F B. The weights follow by multiplicative updates."""

    matrix: Matrix
    unit: Array
    first: Array
    constraints: Constraints

    def start(self, weights: Array) -> tuple[Any, Any]:
        mean = self.matrix.split.total(jnp.sum(weights)) / (self.matrix.shape[0] * len(self.first))
        return jnp.zeros_like(self.first), weights + _FLOOR * mean

    def basis(self, parameters: Any) -> Array:
        # In the roots, a step of one size suits both large entries and those near zero.
        first = jnp.maximum(self.first, 0)
        mean = jnp.mean(first, axis=1, keepdims=True)
        roots = jnp.sqrt(first + _FLOOR * mean) + jnp.sqrt(mean) * parameters
        return hide_columns(self.matrix.column_mask, roots**2 + 1e-9 * mean)

    def _row_sums(self, basis: Array) -> Array:
        """Each basis row's sum over the columns that each row of X observes; (n or 1, k)."""
        if self.matrix.has_gaps:
            return self.matrix.sweep(Partial(_sum_along_rows, basis))[0]
        return jnp.sum(basis, axis=1)[None, :]

    def _column_sums(self, weights: Array) -> Array:
        """Each weight's sum over the rows that observe each column; (k, m or 1)."""
        if self.matrix.has_gaps:
            return self.matrix.sweep(Partial(_sum_down_columns), weights)[1]
        return self.matrix.split.total(jnp.sum(weights, axis=0))[:, None]

    def _update(self, weights: Array, basis: Array) -> Array:
        ratios = self.matrix.divided(weights * self.unit, basis)[0]
        counts, sums = weights * ratios.project(basis), self._row_sums(basis)
        if self.constraints.vertices is None:
            return counts / nonzero(sums)
        return hide(self.matrix.mask, _on_simplex(counts, sums, self.constraints.vertices))

    def improve(self, state: Any, basis: Array) -> tuple[Any, Callable[[Array], Array]]:
        weights = self._update(state, basis)
        ratios, logs = self.matrix.divided(weights * self.unit, basis)
        counts = basis * ratios.combine(weights)
        usage = self._column_sums(weights)
        total = nonzero(jnp.sum(counts))

        def surrogate(new: Array) -> Array:  # the bound of expectation-maximisation
            gain = jnp.sum(counts * jnp.log(nonzero(new) / nonzero(basis)))
            return (logs / self.unit - gain + jnp.sum(usage * new)) / total - 1

        return weights, surrogate

    def finish(self, state: Any, basis: Array) -> Array:
        return fori_loop(0, _LAST_STEPS, lambda _, weights: self._update(weights, basis), state)

    def value(self, weights: Array, basis: Array) -> Array:
        logs = self.matrix.divided(weights * self.unit, basis)[1] / self.unit
        sums = self.matrix.project(jnp.ones_like(basis[:1])) / self.unit
        total, fitted = self.matrix.split.total(
            jnp.stack([jnp.sum(sums), jnp.sum(weights * self._row_sums(basis))])
        )
        return (logs + fitted) / nonzero(total) - 1


def _on_simplex(counts: Array, sums: Array, used: Array) -> Array:
    """For each row, the `used` weights with a sum of one that minimise Σ sums · w − counts · log w.

    They are counts / (sums + λ). The reciprocal of their sum is nearly linear in λ, and Newton's
    method finds its root from below.
    """
    counts = jnp.where(used[None, :], counts + 1e-12, 0)
    sums = jnp.where(used[None, :], sums, jnp.max(sums))
    sums -= jnp.min(sums, axis=1, keepdims=True)

    def step(_: Array, multiplier: Array) -> Array:
        shares = counts / (sums + multiplier)
        total = jnp.sum(shares, axis=1, keepdims=True)
        slope = jnp.sum(shares / (sums + multiplier), axis=1, keepdims=True)
        return multiplier + total * (total - 1) / nonzero(slope)

    start = nonzero(jnp.max(counts - sums, axis=1, keepdims=True))
    shares = counts / (sums + fori_loop(0, _NEWTON_STEPS, step, start))
    return shares / nonzero(jnp.sum(shares, axis=1, keepdims=True))


def _sum_along_rows(basis: Array, block: Array, seen: Array) -> tuple[Array, None]:
    return inner(seen.astype(basis.dtype), basis), None


def _sum_down_columns(block: Array, seen: Array, weights: Array) -> tuple[None, Array]:
    return None, einsum("ik,im->km", weights, seen.astype(weights.dtype))


def row_unit(matrix: Matrix) -> Array:
    """The root mean square length of a row, or 1 if all are zero."""
    total = norms(matrix.split.gather(norms(matrix.row_norms())))
    return jnp.where(total == 0, 1, total / matrix.shape[0] ** 0.5)
