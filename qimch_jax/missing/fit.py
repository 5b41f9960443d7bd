"""The best non-negative weights for each row's observed entries.

In an orthonormal frame for the basis, a row's problem is that of its least-squares coordinates,
with the frame's Gram matrix on its observed columns as the metric. Pivoting solves that. Where the
metric or the basis is ill-conditioned, a QR factorisation of the observed columns takes its place,
and the active-set method follows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from qimch_jax.backend import tuning
from qimch_jax.carries import while_loop
from qimch_jax.linalg import pivoting
from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.decompositions import qr_triangle
from qimch_jax.linalg.observed import LEAST_RIDGE, apply, grams, invert
from qimch_jax.linalg.products import (
    arange,
    dot,
    epsilon,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
)
from qimch_jax.linalg.simplex import fit_simplex
from qimch_jax.linalg.subspace import frame_of
from qimch_jax.loops import map_chunks
from qimch_jax.matrix.gapped import Gapped

_MAX_CONDITION = 100  # of a metric; the coordinates lose as many rounding units
_HARD_ROWS = 64  # that are factored at once


class ObservedFit(NamedTuple):
    """A row that holds NaN or inf has NaN weights and distance."""

    weights: Array  # (rows, k)
    distances: Array  # (rows,), the lengths of the residuals
    lengths: Array  # (rows,), of the observed entries
    converged: Array  # (rows,)


def fit_observed(matrix: Gapped, basis: Array, scale: Array, sum_to_one: bool) -> ObservedFit:
    """The fit of this shard's rows by `basis`, with the columns of both times `scale`."""
    function = _fit_in_hull if sum_to_one else _fit_in_cone
    fit = matrix.sweep(Partial(function, basis, scale))[0]
    return fit if matrix.mask is None else fit._replace(converged=fit.converged | ~matrix.mask)


def _fit_in_cone(basis: Array, scale: Array, block: Array, seen: Array) -> tuple[ObservedFit, None]:
    return fit_block(block, seen, basis, scale, sum_to_one=False), None


def _fit_in_hull(basis: Array, scale: Array, block: Array, seen: Array) -> tuple[ObservedFit, None]:
    return fit_block(block, seen, basis, scale, sum_to_one=True), None


def fit_block(
    block: Array, seen: Array, basis: Array, scale: Array, sum_to_one: bool
) -> ObservedFit:
    """`fit_observed`, for a `block` that is zero where it is not `seen`."""
    sound = jnp.all(jnp.isfinite(basis))
    basis = finite(basis) * scale[None, :]
    rays, lengths = normalize(basis)
    frame = frame_of(rays)

    def fit(block: Array, seen: Array) -> ObservedFit:
        block, seen = block * scale[None, :], seen.astype(block.dtype)
        directions, sizes = normalize(block)
        good = sound & jnp.isfinite(sizes)
        weights, converged = jnp.zeros((len(block), len(basis)), block.dtype), sizes < 0
        if not sum_to_one and len(basis) <= pivoting.MAX_ROWS:
            weights, converged = _pivot(finite(directions), seen, rays, frame)
            weights = weights * sizes[:, None] / nonzero(lengths)[None, :]
        # A row with no entries needs nothing, and one with NaN can have nothing.
        hard = ~converged & good & jnp.any(seen > 0, axis=1)
        weights, failed = _factor_rows(finite(block), seen, basis, weights, hard, sum_to_one)
        distances = norms(block - seen * dot(weights, basis))
        return ObservedFit(
            weights=jnp.where(good[:, None], weights, jnp.nan),
            distances=jnp.where(good, distances, jnp.nan),
            lengths=sizes,
            converged=good & ~failed,
        )

    return map_chunks(fit, max(tuning().nnls_entries // len(basis) ** 2, 16), block, seen)


def _pivot(rows: Array, seen: Array, rays: Array, frame: Array) -> tuple[Array, Array]:
    """For unit `rows` and `rays`."""
    reduced = inner(rays, frame)
    # The frame has directions for the zero rays too, which nothing needs.
    frame = jnp.where(jnp.any(reduced != 0, axis=0)[:, None], frame, 0)
    spare = ~jnp.any(frame != 0, axis=1)
    diagonal = jnp.where(spare, 1, LEAST_RIDGE * epsilon(rows)).astype(rows.dtype)
    metrics = grams(frame, seen)
    inverses = invert(metrics + jnp.diag(diagonal)[:, :, None], len(frame))
    products = inner(frame, rows)
    targets = apply(inverses, products)
    targets += apply(inverses, products - apply(metrics, targets))

    # Gershgorin's bounds on the extreme eigenvalues, for the directions in use.
    largest, inverse = (
        jnp.max(jnp.where(spare[:, None], 0, jnp.sum(jnp.abs(a), axis=1)), axis=0)
        for a in (metrics, inverses)
    )
    conditions = largest * inverse
    sound = (conditions <= _MAX_CONDITION) & (LEAST_RIDGE * epsilon(rows) * inverse < 1e-2)
    forms = pivoting.Metrics(metrics / nonzero(largest)[None, None, :], conditions)
    targets, sizes = normalize(jnp.where(sound[None, :], targets, 0).T)
    weights, converged = pivoting.pivot(reduced, targets, forms)
    return jnp.where(converged[:, None], weights * sizes[:, None], 0), converged & sound


class _Queue(NamedTuple):
    weights: Array
    waiting: Array
    failed: Array


def _factor_rows(
    rows: Array, seen: Array, basis: Array, weights: Array, hard: Array, sum_to_one: bool
) -> tuple[Array, Array]:
    """`weights`, with those of the `hard` rows solved for; and where that failed."""
    size = min(max(tuning().chunk_entries // basis.size, 1), _HARD_ROWS, len(rows))
    solve = jax.vmap(partial(_factor_row, basis, sum_to_one))

    def step(queue: _Queue) -> _Queue:
        turns = jnp.cumsum(queue.waiting, dtype=jnp.int32) - 1
        places = jnp.full(size, len(rows), jnp.int32)
        places = places.at[jnp.where(queue.waiting, turns, size)].set(
            arange(len(rows)), mode="drop"
        )
        found, converged = solve(*(a.at[places].get(mode="clip") for a in (rows, seen)))
        return _Queue(
            queue.weights.at[places].set(found, mode="drop"),
            queue.waiting & (turns >= size),
            queue.failed.at[places].set(~converged, mode="drop"),
        )

    start = _Queue(weights, hard, jnp.zeros_like(hard))
    queue = while_loop(lambda queue: jnp.any(queue.waiting), step, start)
    return queue.weights, queue.failed


def _factor_row(basis: Array, sum_to_one: bool, row: Array, seen: Array) -> tuple[Array, Array]:
    both = jnp.concatenate([basis * seen[None, :], row[None, :]])
    if sum_to_one:  # a hull may be far smaller than its distance from the origin
        both = both - row[None, :]
    directions, lengths = normalize(both)
    reduced = qr_triangle(directions.T).T
    if sum_to_one:
        return fit_simplex(reduced[:-1] * lengths[:-1, None], reduced[-1])
    fit = nnls(reduced[:-1], reduced[-1:], warm=False)
    return fit.weights[0] * lengths[-1] / nonzero(lengths[:-1]), fit.converged[0]
