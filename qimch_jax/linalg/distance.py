"""The span of some anchors, and how far rows are from their cone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.decompositions import inverse_root
from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import (
    arange,
    default_tolerance,
    dot,
    einsum,
    epsilon,
    finite,
    inner,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.sketch import NEGLIGIBLE
from qimch_jax.linalg.subspace import frame_of_long
from qimch_jax.runtime.carries import scan, while_loop
from qimch_jax.runtime.loops import NO, ZERO, when
from qimch_jax.runtime.staging import stage

# Of splitting: its penalty, as a multiple of the squared sine between neighbouring rays; its
# relaxation; and its steps between two tests, and their most rounds.
_PENALTY, _RELAXATION, _STEPS, _ROUNDS = 1.5, 1.7, 12, 8
_CLOSE = 0.03  # the share by which a sum of squared distances may be too large; it is mostly less


class _Splitting(NamedTuple):
    point: Array  # (k, rows): the weights where it is positive, and else multipliers of w ≥ 0
    slopes: Array  # the residuals' products with the rays
    bounds: Array
    close: Array
    number: Array


def distances(rows: Array, anchors: Array, start: Array | None = None) -> Array:
    """The squared distances from the cone of the `anchors`, of `rows` of length at most 1.

    A `start` of weights that are nearly right spares the steps of splitting.
    """
    basis, rays = span_of(anchors)
    targets, lengths = normalize(inner(rows, basis))
    start = None if start is None else start / nonzero(lengths)[:, None]
    effort = Effort() if start is None else Effort(steps=0)
    weights = nnls(rays, targets, start=start, unit=True, effort=effort).weights
    return squares(rows - dot(dot(weights * lengths[:, None], rays), basis))


def close_distances(rows: Array, sets: Array, importance: Array, ceiling: Array) -> Array:
    """For each of some `sets` of anchors: `distances`, or bounds with about their weighted sum.

    The weights are the rows' `importance`. A sum that is above the `ceiling` need not be close.
    """

    def of_set(anchors: Array) -> Array:
        bounds, weights, close = rough_distances(rows, anchors, importance, ceiling)
        return when(~close, lambda _: distances(rows, anchors, weights), bounds)

    return of_set(sets[0])[None] if len(sets) == 1 else jax.vmap(of_set)(sets)


@stage(heavy=True)
def rough_distances(
    rows: Array, anchors: Array, importance: Array, ceiling: Array | float = jnp.inf
) -> tuple[Array, Array, Array]:
    """Bounds on `distances`, the weights that give them, and whether their sum is surely close.

    Any non-negative weights give a bound. These are from Douglas–Rachford splitting, as in
    `splitting.py`, but with Cholesky factors, which an accelerator finds far sooner than an SVD.
    """
    rays, identity = normalize(finite(anchors))[0], jnp.eye(len(anchors), dtype=rows.dtype)
    gram, ridge = inner(rays, rays), 4 * len(rays) * epsilon(rows)
    gram = jnp.where(identity > 0, 1, gram)
    sines = jnp.min(jnp.where(identity > 0, 1, jnp.maximum(1 - gram**2, ridge)), axis=1)
    penalty = _PENALTY * jnp.exp(jnp.sum(jnp.log(sines)) / nonzero(squares(rays.ravel())))
    shifted = gram[None] + jnp.hstack([ridge, penalty])[:, None, None] * identity[None]
    roots = jax.vmap(inverse_root)(shifted)
    # Of dependent rays, rounding may leave no inverse. Its NaN then keeps the sum from being close.
    inverse, resolvent = einsum("bij,bik->bjk", roots, roots)
    resolvent = finite(resolvent)
    # The ridge hides what nearly dependent rays could still gain.
    hidden = jnp.where(ridge * jnp.trace(inverse) > 0.5, ridge * dot(importance, squares(rows)), 0)
    negligible = (NEGLIGIBLE * default_tolerance(rows.dtype)) ** 2 * dot(importance, squares(rows))

    def measure(point: Array, number: Array) -> _Splitting:
        """The slopes come from the residual, so each round undoes the rounding of the last."""
        errors = rows - dot(jnp.maximum(point, 0).T, rays)
        slopes, bounds = inner(rays, errors), squares(errors)
        unmet = slopes + penalty * jnp.maximum(-point, 0)
        gap = hidden + dot(jnp.sum(unmet * dot(inverse, unmet), axis=0), importance)
        total = dot(importance, bounds)
        close = (gap <= _CLOSE * total) | (total <= negligible) | (total - gap > ceiling)
        return _Splitting(point, slopes, bounds, close, number)

    def one_round(last: _Splitting) -> _Splitting:
        weights = jnp.maximum(last.point, 0)
        free = weights + dot(resolvent, last.slopes - penalty * weights)

        def step(point: Array, _: Array) -> tuple[Array, None]:
            best = free + penalty * dot(resolvent, jnp.abs(point))
            return point + _RELAXATION * (best - jnp.maximum(point, 0)), None

        return measure(scan(step, last.point, arange(_STEPS), small=True)[0], last.number + 1)

    products = inner(rays, rows)
    point = finite(dot(inverse, products))
    first = _Splitting(point, products - dot(gram, jnp.maximum(point, 0)), importance, NO, ZERO)
    end = while_loop(lambda state: ~state.close & (state.number < _ROUNDS), one_round, first)
    return end.bounds, jnp.maximum(end.point, 0).T, end.close


@stage()
def span_of(anchors: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the anchors' span, with zero rows, and their unit rays in it."""
    rays = normalize(finite(anchors))[0]
    frame = frame_of_long(rays)
    coordinates = inner(rays, frame)
    used = jnp.max(jnp.abs(coordinates), axis=0) > 16 * epsilon(rays)
    return jnp.where(used[:, None], frame, 0), jnp.where(used[None, :], coordinates, 0)
