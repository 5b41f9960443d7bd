"""The losses of `refine`. Each updates the weights, and gives a surrogate loss for the basis."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from qimch_jax.carries import fori_loop
from qimch_jax.factor.weights import weigh
from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import dot, einsum, inner, nonzero, normalize, norms, squares
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.matrix.base import Matrix, hide, hide_columns
from qimch_jax.matrix.gapped import Filled, Gapped
from qimch_jax.matrix.split import Whole

_INNER_STEPS = 8  # of the weights' update, for each step of the basis
_FLOOR = 1e-3  # of the mean, added before multiplicative updates, which cannot leave zero
_LAST_STEPS = 16  # of the multiplicative update, on the final basis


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


def log_volume(basis: Array) -> Array:
    """log det(B Bᵀ + 10⁻⁶ I) for unit rows B. It is largest, near 0, if they are orthogonal."""
    rays = basis * lax.rsqrt(nonzero(squares(basis)))[:, None]
    gram = inner(rays, rays) + 1e-6 * jnp.eye(len(basis), dtype=basis.dtype)
    return jnp.linalg.slogdet(gram)[1]


class Frobenius(NamedTuple):
    """‖X − F B‖² / ‖X‖². The weights follow the basis by warm-started ADMM."""

    matrix: Matrix
    unit: Array  # the root mean square length of a row
    first: Array  # the given basis, with unit rows

    def start(self, weights: Array) -> tuple[Any, Any]:
        k = len(self.first)
        parameters = jnp.zeros((k, k), weights.dtype), jnp.zeros_like(self.first)
        return parameters, (weights, jnp.zeros_like(weights))

    def basis(self, parameters: Any) -> Array:
        # Widening the cone is one coordinate of `mixing`, but a narrow valley in the entries.
        mixing, entries = parameters
        mean = jnp.mean(self.first, axis=0, keepdims=True)
        scale = 0.1 * jnp.sqrt(jnp.mean((self.first - mean) ** 2) + 1e-4 / self.first.shape[1])
        moved = self.first + dot(mixing, self.first - mean) / len(mixing) ** 0.5 + scale * entries
        moved = jnp.where(jnp.all(self.first >= 0) & (moved < 0), 0, moved)
        return hide_columns(self.matrix.column_mask, hide(squares(self.first) > 0, moved))

    def improve(self, state: Any, basis: Array) -> tuple[Any, Callable[[Array], Array]]:
        gram, products = inner(basis, basis), self._filled(state[0], basis).project(basis)
        products /= self.unit
        values, vectors = eigh(gram + jnp.diag((squares(basis) == 0).astype(gram.dtype)))
        penalty = jnp.exp(jnp.mean(jnp.log(jnp.maximum(values, 1e-6))))
        inverse = inner(vectors / (values + penalty)[None, :], vectors)

        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            weights, dual = state
            free = dot(products + penalty * (weights - dual), inverse) + dual
            return jnp.maximum(free, 0), jnp.minimum(free, 0)

        state = fori_loop(0, _INNER_STEPS, step, state)
        rows = self.matrix.shape[0]
        second = self.matrix.split.total(einsum("ik,il->kl", state[0], state[0])) / rows
        cross = self._filled(state[0], basis).combine(state[0] / rows) / self.unit
        here = 1 + jnp.sum(basis * (dot(second, basis) - 2 * cross))
        if isinstance(self.matrix, Gapped):  # XLA drops this unless the optimiser uses values
            here = self.value(state[0], basis)
        slope = dot(second, basis) - cross

        def model(new: Array) -> Array:
            move = new - basis
            return here + jnp.sum(move * (2 * slope + dot(second, move)))

        return state, model

    def _filled(self, weights: Array, basis: Array) -> Matrix:
        """X with the current fit in its gaps. Its loss majorises that of the observed entries."""
        if not isinstance(self.matrix, Gapped):
            return self.matrix
        return Filled(self.matrix, weights * self.unit, Whole(basis))

    def finish(self, state: Any, basis: Array) -> Array:
        return weigh(self.matrix, basis, False, False).weights.reshape(state[0].shape) / self.unit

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
    if isinstance(matrix, Gapped):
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
        if isinstance(self.matrix, Gapped):
            return self.matrix.sweep(Partial(_sum_along_rows, basis))[0]
        return jnp.sum(basis, axis=1)[None, :]

    def _column_sums(self, weights: Array) -> Array:
        """Each weight's sum over the rows that observe each column; (k, m or 1)."""
        if isinstance(self.matrix, Gapped):
            return self.matrix.sweep(Partial(_sum_down_columns), weights)[1]
        return self.matrix.split.total(jnp.sum(weights, axis=0))[:, None]

    def _update(self, weights: Array, basis: Array) -> Array:
        ratios = self.matrix.divided(weights * self.unit, basis)[0]
        return weights * ratios.project(basis) / nonzero(self._row_sums(basis))

    def improve(self, state: Any, basis: Array) -> tuple[Any, Callable[[Array], Array]]:
        weights = self._update(state, basis)
        ratios, logs = self.matrix.divided(weights * self.unit, basis)
        counts = basis * ratios.combine(weights)
        usage = self._column_sums(weights)
        total = nonzero(jnp.sum(counts))

        def model(new: Array) -> Array:  # the bound of expectation-maximisation
            gain = jnp.sum(counts * jnp.log(nonzero(new) / nonzero(basis)))
            return (logs / self.unit - gain + jnp.sum(usage * new)) / total - 1

        return weights, model

    def finish(self, state: Any, basis: Array) -> Array:
        return fori_loop(0, _LAST_STEPS, lambda _, weights: self._update(weights, basis), state)

    def value(self, weights: Array, basis: Array) -> Array:
        logs = self.matrix.divided(weights * self.unit, basis)[1] / self.unit
        sums = self.matrix.project(jnp.ones_like(basis[:1])) / self.unit
        total, fitted = self.matrix.split.total(
            jnp.stack([jnp.sum(sums), jnp.sum(weights * self._row_sums(basis))])
        )
        return (logs + fitted) / nonzero(total) - 1


def _sum_along_rows(basis: Array, block: Array, seen: Array) -> tuple[Array, None]:
    return inner(seen.astype(basis.dtype), basis), None


def _sum_down_columns(block: Array, seen: Array, weights: Array) -> tuple[None, Array]:
    return None, einsum("ik,im->km", weights, seen.astype(weights.dtype))


def row_unit(matrix: Matrix) -> Array:
    """The root mean square length of a row, or 1 if all are zero."""
    total = norms(matrix.split.gather(norms(matrix.row_norms())))
    return jnp.where(total == 0, 1, total / matrix.shape[0] ** 0.5)
