"""The few rays that fit a target best with positive weights, by beam search.

A beam of sets grows one ray at a time. After each growth, it tries to swap any one member for any
other ray. One product of a set's orthonormal rows with the rays gives the residuals of all those
moves. A set with a negative weight may be a step on the way, but is never the answer.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.nnls import as_cones
from qimch_jax.linalg.products import (
    arange,
    argmax,
    dot,
    einsum,
    epsilon,
    finite,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.subspace import gram_schmidt
from qimch_jax.runtime.carries import fori_loop

WIDTH = 16
"""Sets in the beam. Time grows in proportion; with few, near twins of the right rays fill it."""
_SWAPS = 2  # rounds of them at each size
_SHORTLIST = 4 * WIDTH  # moves, many of which lead to the same set
_DEPENDENT = 16  # rounding units in the least squared distance of a new ray from the others' span


class _Fit(NamedTuple):
    """Least squares on the members of one set. An empty slot has zero weight."""

    frame: Array  # (slots, d), orthonormal rows, or zero
    root: Array  # (slots, slots), which makes those of the members
    weights: Array
    residual: Array
    misfit: Array  # its squared length; inf if a weight is not positive


class _Beam(NamedTuple):
    sets: Array  # (WIDTH, slots), with -1 in an empty slot
    alive: Array  # (WIDTH,), which of them exist
    least: Array  # (slots,), the least misfit so far at each size
    found: Array  # (slots, k), the weights that have it


def best_sets(
    basis: Array, rows: Array, scales: Array | None, most: int, sum_to_one: bool
) -> Array:
    """(b, most, k): for each row, the weights of the best set found of each size from 1 to `most`.

    They are optimal on that set, as `nnls` defines it. Without a set of some size, they are NaN.
    """
    rays, targets = basis, rows
    if scales is not None:
        rays, targets = basis[None] * scales[:, None, :], rows * scales
    if sum_to_one:
        rays, targets = (jnp.concatenate([a, a[..., :1]], axis=-1) for a in (rays, targets))
    rays, targets, lengths = as_cones(rays, targets, True, sum_to_one)
    targets, sizes = normalize(targets)
    search = jax.vmap(partial(_search, most), (0 if rays.ndim == 3 else None, 0))
    weights = search(rays, finite(targets)) * (sizes[:, None] / nonzero(lengths))[:, None, :]
    return weights / jnp.sum(weights, axis=2, keepdims=True) if sum_to_one else weights


def _search(most: int, rays: Array, target: Array) -> Array:
    slots, order = arange(most), arange(len(rays))[None, :]

    def step(time: Array, beam: _Beam) -> _Beam:
        time = jnp.where(time > 0, time + _SWAPS, 0)  # a set of one needs no swaps
        size, grows = -(-time // (1 + _SWAPS)), time % (1 + _SWAPS) == 0
        fits = jax.vmap(partial(_fit, rays, target))(beam.sets)
        misfits = jnp.where(beam.alive, fits.misfit, jnp.inf)
        best = argmax(-misfits)
        record = (slots == size - 1) & (misfits[best] < beam.least)
        weights = jnp.where(beam.sets[best][:, None] == order, fits.weights[best][:, None], 0)

        # To grow is to swap the first empty slot.
        open_ = beam.alive[:, None] & jnp.where(grows, slots == size, slots < size)[None, :]
        moves = jnp.where(open_[:, :, None], _swaps(rays, beam.sets, fits), jnp.inf)
        sets, alive = _next_sets(beam.sets, jnp.where(grows, jnp.inf, misfits), moves)
        return _Beam(
            sets=sets,
            alive=alive,
            least=jnp.where(record, misfits[best], beam.least),
            found=jnp.where(record[:, None], jnp.sum(weights, axis=0)[None, :], beam.found),
        )

    start = _Beam(
        sets=jnp.full((WIDTH, most), -1, jnp.int32),
        alive=arange(WIDTH) == 0,
        least=jnp.full(most, jnp.inf, rays.dtype),
        found=jnp.full((most, len(rays)), jnp.nan, rays.dtype),
    )
    return fori_loop(0, (1 + _SWAPS) * most - _SWAPS + 1, step, start).found


def _fit(rays: Array, target: Array, members: Array) -> _Fit:
    size, used = len(members), members >= 0
    rows = jnp.vstack([jnp.where(used[:, None], rays[members], 0), target])
    left, root = gram_schmidt(rows, size)
    weights = -root[size, :size]
    misfit = jnp.where(jnp.all(~used | (weights > 0)), squares(left[size]), jnp.inf)
    return _Fit(left[:size], root[:size, :size], weights, left[size], misfit)


def _swaps(rays: Array, sets: Array, fits: _Fit) -> Array:
    """(sets, slots, k): the misfit if that slot took that ray; inf unless that got weight."""
    slots = sets.shape[1]
    both = jnp.concatenate([fits.frame, fits.residual[:, None, :]], axis=1)
    products = einsum("ed,kd->ek", both.reshape(-1, rays.shape[1]), rays)

    def of_set(members: Array, fit: _Fit, products: Array) -> Array:
        inside, slopes = products[:slots], products[slots]
        parts = dot(fit.root.T, inside)  # each ray's own weights on the members
        freed = 1 / squares(fit.root.T)  # each member's squared distance from the others' span

        # A member that leaves gives one direction back, to the residual and to every ray.
        slopes = slopes[None, :] + (freed * fit.weights)[:, None] * parts
        outside = (1 - jnp.sum(inside**2, axis=0))[None, :] + freed[:, None] * parts**2
        new = slopes / outside
        misfits = (squares(fit.residual) + freed * fit.weights**2)[:, None] - new * slopes
        fresh = jnp.all(members[:, None] != arange(len(rays))[None, :], axis=0)
        sound = fresh[None, :] & (new > 0) & (outside > _DEPENDENT * epsilon(rays))
        return jnp.where(sound, misfits, jnp.inf)

    return jax.vmap(of_set)(sets, fits, products.reshape(len(sets), slots + 1, -1))


def _next_sets(sets: Array, misfits: Array, moves: Array) -> tuple[Array, Array]:
    """The best distinct sets among these and their `moves`, and which of them exist."""
    slots = sets.shape[1]
    best = jnp.min(moves, axis=1)  # a ray enters a set in one slot only
    scores, places = lax.top_k(-best.ravel(), min(_SHORTLIST, best.size))
    parent, ray = jnp.divmod(places, moves.shape[2])
    slot = argmax(-moves[parent, :, ray])
    moved = jnp.where(arange(slots)[None, :] == slot[:, None], ray[:, None], sets[parent])
    every, scores = jnp.concatenate([sets, moved]), jnp.concatenate([-misfits, scores])
    ordered = jnp.sort(every, axis=1)
    same = jnp.all(ordered[:, None, :] == ordered[None, :, :], axis=2)
    repeated = jnp.any(jnp.tril(same & (scores > -jnp.inf)[None, :], -1), axis=1)
    scores, kept = lax.top_k(jnp.where(repeated, -jnp.inf, scores), WIDTH)
    return every[kept], scores > -jnp.inf
