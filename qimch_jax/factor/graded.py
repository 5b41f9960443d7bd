"""Least squares for a basis whose columns may be in very different units.

Beside a large column, the directions that only small ones show are lost in rounding, and with them
the weights, though the residual is tiny. If balancing the columns reveals such directions, the rows
are fitted again in balanced units. A row takes the new weights if they fit it as well as the first
did in its own units, as they do if it lies in the cone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.balance import equilibrate
from qimch_jax.linalg.decompositions import qr, singular_values
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import (
    default_tolerance,
    dot,
    epsilon,
    finite,
    inner,
    normalize,
    norms,
)
from qimch_jax.runtime.loops import ZERO, constant, repeat, when
from qimch_jax.runtime.staging import stage

_AS_WELL = 0.1  # a misfit may grow by this share of the tolerance, in quadrature
_CLEARER = 8  # a direction must grow this much to be worth a second fit


class Balance(NamedTuple):
    units: Array  # (m,), factors that bring the columns to one size
    reveals: Array  # whether they show directions of the basis that are otherwise faint
    frame: Array  # (r, m), orthonormal rows whose span holds the basis
    coordinates: Array  # (k, r), of the basis in it
    directions: Array  # (r, m), which give the coordinates in such a frame of the balanced basis


class RowFit(NamedTuple):
    weights: Array  # (rows, k)
    distances: Array  # (rows,), the lengths of the residuals
    lengths: Array  # (rows,)
    converged: Array  # (rows,)
    unbalanced: Array  # (rows,), whether the weights depend on the columns' own units


@stage()
def balance_of(basis: Array) -> Balance:
    """Units for the columns of `basis`, and whether it is worth fitting in them."""
    units = equilibrate(finite(basis), 1.0)[0]
    factors = jnp.stack([jnp.ones_like(units), units])[:, None, :]
    frames, triangles = jax.vmap(qr)(normalize(finite(basis)[None] * factors)[0].mT)
    (own, balanced), faint = jax.vmap(singular_values)(triangles), epsilon(basis) ** 0.5
    reveals = jnp.any((own < faint) & (balanced > jnp.maximum(faint, _CLEARER * own)))
    frame = frames[0].T
    return Balance(units, reveals, frame, inner(basis, frame), frames[1].T * factors[1])


def fit_graded(
    basis: Array,
    rows: Array,
    balanced: Callable[[], tuple[Array, Array]],
    reveals: Array,
    scales: Array | None,
    allowed: Array | None,
    sum_to_one: bool,
) -> RowFit:
    """`nnls`, and again on the `balanced()` basis and rows if that `reveals` anything.

    The two fits are trips of a loop, so that a program holds one copy of the solver.
    """

    def trip(state: tuple[Array, RowFit]) -> tuple[Array, RowFit]:
        trips, last = state
        problem = when(trips > 0, lambda _: balanced(), (basis, rows))
        fit = nnls(*problem, scales=scales, allowed=allowed, sum_to_one=sum_to_one)
        return _better(trips, last, fit.weights, fit.converged, basis, rows, scales)

    zeros, flags = constant(len(rows), 0, rows.dtype), constant(len(rows), False, bool)
    blank = RowFit(constant((len(rows), len(basis)), 0, rows.dtype), zeros, zeros, flags, flags)

    def goes_on(state: tuple[Array, RowFit, Array]) -> Array:
        return (state[0] == 0) | ((state[0] == 1) & state[2])

    return repeat(goes_on, lambda state: (*trip(state[:2]), reveals), (ZERO, blank, reveals))[1]


@stage()
def measure(
    weights: Array, converged: Array | None, basis: Array, rows: Array, scales: Array | None
) -> RowFit:
    """A fit in the columns' own units. By default, finite weights count as `converged`."""
    both = jnp.stack([rows - dot(weights, basis), rows])
    distances, lengths = norms(both if scales is None else both * scales[None])
    converged = jnp.isfinite(distances) if converged is None else converged
    return RowFit(weights, distances, lengths, converged, jnp.ones_like(converged))


@stage()
def _better(trips: Array, last: RowFit, *fit: Any) -> tuple[Array, RowFit]:
    new = measure(*fit)
    slack = _AS_WELL * default_tolerance(new.lengths.dtype) * new.lengths
    takes = (trips == 0) | (new.converged & (new.distances <= jnp.hypot(last.distances, slack)))
    return trips + 1, RowFit(
        jnp.where(takes[:, None], new.weights, last.weights),
        jnp.where(takes, new.distances, last.distances),
        new.lengths,
        jnp.where(takes, new.converged, last.converged),
        (trips == 0) | ~takes,
    )
