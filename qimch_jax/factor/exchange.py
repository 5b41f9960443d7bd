"""Exchange anchors that explain little for rows that explain more.

The search seeks the most extreme rows. With noise, one of those can be a silent frame or a second
variant of one material, while another material goes without. So a row that the anchors miss is
tried in the place of each, on a sample. Every row is judged by the centre of its neighbourhood.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.factor.shift import (
    Points,
    as_points,
    halfway,
    leading,
    mean_shift,
    pick,
    squared_distances,
)
from qimch_jax.linalg.nnls import ROUGH, nnls
from qimch_jax.linalg.products import arange, argmax, count, dot, inner, nonzero, normalize, squares
from qimch_jax.linalg.sketch import noise_edge
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.loops import YES, ZERO, repeat
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import uniform

ROUNDS, DRAWS = 5, 32
"""The most exchanges, and the number of rows that are drawn to find each one's candidate."""

LEAST_GAIN = 1e-5
"""The least change in a loss that exceeds `rough_nnls`'s error, as a share of the rows' squares."""

_STEPS = 3  # of the mean shift
_POWER_STEPS = 2
_JUDGES = 512  # rows whose squared residual is the loss
_CENTER_SHARE = 1 / 256  # of them, for which each centre counts; so a small target is missed too
_HANDICAP = 0.9  # an exchange must bring the loss below this share of what it was
# A newcomer must stand outside the others' cone by this share of what the leaver does. Otherwise
# it is a mixture, which lowers the loss only because mixtures are common.
_OUTSIDE = 0.25
# So is one whose distance from that cone is under this share of its distance from the nearest
# anchor: it lies along a face. It may replace only a leaver that stands out this many times less.
_SHARP, _FARTHER = 1 / 3, 2.0
_FAINT = 0.25  # a row is faint if it is shorter than this share of what other rows hold of it
_DROPS = 8  # anchors that are tried in one round


class _State(NamedTuple):
    places: Array  # (slots,), in the sample, of the rows that came in; -1 for an anchor that stays
    centers: Points  # (slots + 1,), the last of which is room for the candidate
    silent: Array  # (slots + 1,), the centres that are faint and mostly noise; see `_silent`
    rounds: Array
    goes_on: Array


class Pool(NamedTuple):
    """The rows from which newcomers are drawn, and on which they are judged."""

    points: Points  # the first are the anchors
    signal: Array  # (r,), 1 for each coordinate that counts in the loss
    k: Array
    columns: Array


@stage("slots")
def make_pool(
    coordinates: Array, off: Array, k: Array, columns: Array, slots: int
) -> tuple[Pool, Points]:
    """From a sample that begins with the anchors. Also returns those, and an empty slot."""
    points = as_points(coordinates, off, k, Split())
    anchors = jax.tree.map(lambda a: a[: slots + 1].at[slots].set(0), points)
    return Pool(points, _above_noise(points, anchors, k, columns), k, columns), anchors


def exchange(pool: Pool, anchors: Points, words: Array) -> Array:
    """For each anchor, the row of the `pool` that should take its place, or -1.

    `words` are (ROUNDS, DRAWS) random ones.
    """
    centers = _shift(pool, anchors)
    start = _State(*_begin(pool, anchors, centers), ZERO, YES)
    one_round = partial(_round, pool, words)
    return repeat(lambda s: s.goes_on & (s.rounds < ROUNDS), one_round, start).places


def _round(pool: Pool, words: Array, last: _State) -> _State:
    place, centers = _propose(pool, last, words)
    return _decide(pool, last, place, _shift(pool, centers))


@stage(heavy=True)
def _shift(pool: Pool, centers: Points) -> Points:
    return mean_shift(pool.points, centers, pool.k, pool.columns, _STEPS, Split()).centers


@stage()
def _begin(pool: Pool, anchors: Points, centers: Points) -> tuple[Array, Points, Array]:
    places = _stand_ins(pool.points, anchors, centers, pool.k)
    rays = centers.directions * pool.signal[None, :]
    weights = nnls(rays, _judges(pool)[0], effort=ROUGH).weights
    return places, centers, _silent(pool, places, centers, jnp.max(weights, axis=0))


def _silent(pool: Pool, places: Array, centers: Points, most: Array) -> Array:
    """Which centres are mostly noise, and far fainter than the `most` that a row holds of them.

    Such a row can point anywhere, and so widen the cone until it holds a missing material.
    """
    noise = jnp.append(pool.points.off[_taken(places)] > 1, False)
    return noise & (centers.lengths < _FAINT * most)


def _stand_ins(sample: Points, anchors: Points, centers: Points, k: Array) -> Array:
    """For an anchor that is extreme only because it is faint, the row nearest its centre; or -1."""
    slots = len(anchors.lengths) - 1
    moved = jnp.diagonal(squared_distances(centers, anchors, k))
    strayed = (moved > halfway(centers, k) ** 2) & (anchors.lengths > 0)
    faint = anchors.lengths < _FAINT * centers.lengths
    nearest = slots + argmax(-squared_distances(centers, sample, k)[:slots, slots:])
    shared = count(nearest[:, None] == nearest[None, :]) > 1
    return jnp.where((strayed & faint)[:slots] & ~shared, nearest, -1)


def _above_noise(sample: Points, anchors: Points, k: Array, columns: Array) -> Array:
    """1 for each coordinate that counts in the loss. Noise alone would dilute every gain."""
    dtype, size = sample.off.dtype, sample.directions.shape[1]
    height, beyond = count(sample.lengths > 0).astype(dtype), (columns - size).astype(dtype)
    variance = dot(sample.off, sample.lengths**2) / nonzero(height * beyond)
    energy = squares(_rows(sample).T) + _CENTER_SHARE * height * squares(_rows(anchors).T)
    edge = variance * noise_edge(nonzero(height), nonzero(columns).astype(dtype))
    return ((energy >= edge) | (beyond <= 0) | (arange(size) < k)).astype(dtype)


@stage()
def _propose(pool: Pool, last: _State, words: Array) -> tuple[Array, Points]:
    """A candidate, and the centres with it in their last slot."""
    judges, stride = _judges(pool)
    place = stride * _candidate(judges, _rays(pool, last.centers, last.silent), words[last.rounds])
    return place, _put(last.centers, -1, pick(pool.points, place, Split()))


@stage(heavy=True)
def _decide(pool: Pool, last: _State, place: Array, centers: Points) -> _State:
    heard = centers._replace(directions=_rays(pool, centers, last.silent))
    slot, better, most = _least_missed(_judges(pool)[0], heard, pool.k)
    centers, most = jax.tree.map(lambda a: a.at[slot].set(a[-1]).at[-1].set(0), (centers, most))
    places = last.places.at[slot].set(place)
    silent = _silent(pool, places, centers, most) | last.silent.at[slot].set(False)
    better &= jnp.all(_taken(last.places) != place) & ~silent[slot]
    return _State(jnp.where(better, places, last.places), centers, silent, last.rounds + 1, better)


def _rays(pool: Pool, centers: Points, silent: Array) -> Array:
    """The directions with which the judges are fitted. A silent centre has none."""
    return jnp.where(silent[:, None], 0, centers.directions * pool.signal[None, :])


def _taken(places: Array) -> Array:
    """The place of each slot's row in the pool."""
    return jnp.where(places >= 0, places, arange(len(places)))


def _judges(pool: Pool) -> tuple[Array, int]:
    """The rows on which the loss is measured, taken from the pool at a stride; and that stride."""
    stride = -(-len(pool.points.lengths) // _JUDGES)
    return _rows(pool.points)[::stride] * pool.signal[None, :], stride


def _rows(points: Points) -> Array:
    return points.directions * points.lengths[:, None]


def _put(points: Points, slot: Array | int, point: Points) -> Points:
    return jax.tree.map(lambda a, b: a.at[slot].set(b), points, point)


def _candidate(rows: Array, rays: Array, words: Array) -> Array:
    """Of some rows that `rays` miss by much, the one whose residual the most others share."""
    residuals = nnls(rays, rows, effort=ROUGH).residuals
    directions, misfits = normalize(residuals)
    sums = jnp.cumsum((misfits / nonzero(jnp.max(misfits))) ** 4)
    drawn = count(sums[None, :] < sums[-1] * uniform(words, sums.dtype)[:, None])
    drawn = jnp.minimum(drawn, len(rows) - 1)
    shared = directions[drawn]
    for _ in range(_POWER_STEPS):  # a dark row's own residual is mostly noise
        shared = normalize(dot(jnp.maximum(inner(shared, residuals), 0), residuals))[0]
    along = jnp.maximum(inner(shared, residuals), 0)
    along = along[argmax(squares(along))]
    return argmax(along**2 / nonzero(misfits))


def _least_missed(rows: Array, centers: Points, k: Array) -> tuple[Array, Array, Array]:
    """The slot that loses least to the last centre, and whether the exchange is worth making.

    The third result is the largest weight that one of the `rows` would then give to each centre.
    """
    rays, own, size = centers.directions, _rows(centers), len(centers.lengths)
    copies = jnp.maximum(_CENTER_SHARE * count(squares(rows) > 0).astype(rows.dtype), 1)
    rows = jnp.concatenate([own * jnp.sqrt(copies), rows])
    slots = _shortlist(rows, rays, centers.lengths > 0)
    left_out = jnp.append(slots, size - 1)
    allowed = left_out[:, None, None] != arange(size)[None, None, :]
    weights, residuals, _ = nnls(rays, rows[None], allowed=allowed, effort=ROUGH)
    missed = squares(residuals)
    losses = jnp.sum(missed, axis=1)
    best = argmax(jnp.where(centers.lengths[slots] > 0, -losses[:-1], -jnp.inf))
    slot, before, after = slots[best], losses[-1], losses[best]

    better = (after < _HANDICAP * before) & (before - after > LEAST_GAIN * jnp.sum(rows * rows))
    better &= _is_vertex(centers, slot, missed[best, slot] / copies, k)
    return slot, better, jnp.max(weights[best, size:], axis=0)


def _is_vertex(centers: Points, slot: Array, lost: Array, k: Array) -> Array:
    """Whether the last centre is no mixture. Without `slot`, that one's squared misfit is `lost`.

    It is measured within the span, where a mixture's noise does not set it apart.
    """
    rays, order = leading(centers.directions, k), arange(len(centers.lengths))
    old = (order < len(order) - 1) & (squares(rays) > 0)
    staying = old & (order != slot)
    allowed = jnp.stack([old, staying])[:, None, :]
    off_old, off_staying = squares(
        nnls(rays, rays[None, -1:], allowed=allowed, effort=ROUGH).residuals
    )[:, 0]
    nearest = jnp.min(jnp.where(staying, squares(rays - rays[-1:]), 4))
    share = jnp.where(off_staying > _SHARP**2 * nearest, _OUTSIDE, _FARTHER)
    return off_old * centers.lengths[-1] ** 2 > share**2 * lost


def _shortlist(rows: Array, rays: Array, filled: Array) -> Array:
    """The slots that may be missed least: by their weights, times their distance from the rest."""
    slots = len(rays) - 1
    if slots <= _DROPS:
        return arange(slots)
    weights = nnls(rays, rows, effort=ROUGH).weights
    apart = squares(
        nnls(rays, rays, allowed=~jnp.eye(slots + 1, dtype=bool), effort=ROUGH).residuals
    )
    losses = dot(jnp.ones_like(rows[:, 0]), weights * weights) * apart
    return lax.top_k(jnp.where(filled, -losses, -jnp.inf)[:slots], _DROPS)[1]
