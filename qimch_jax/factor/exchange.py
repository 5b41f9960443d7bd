"""Exchange anchors that explain little for rows that explain more, and find the members of each.

The search seeks the most extreme rows. With noise, one of those can be a silent frame or a second
variant of one material, while another material goes without. So the row that the anchors miss most
is tried in the place of the anchor that is missed least. Each stands for the centre of its
neighbourhood, and one loss decides. That loss is bounded: a row counts by its squared residual
while that is usual, and by its logarithm beyond, so that a few wild rows cannot buy a place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.factor.shift import Clusters, Points, leading, mean_shift, points_at, unmoved
from qimch_jax.linalg.nnls import ROUGH, nnls
from qimch_jax.linalg.products import arange, argmax, dot, inner, median, nonzero, squares
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.runtime.buckets import bucket
from qimch_jax.runtime.carries import scan, while_loop
from qimch_jax.runtime.loops import NO, YES, ZERO, choose
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import golden_steps, uniform

ROUNDS = 6
"""The most candidates."""

_FAILURES = 2  # of them. The first may be the mere variation of a common material
_JUDGES = 512  # rows on which the loss is measured
_USUAL = 10.0  # times the median squared residual
_RESOLVED = 1e-5  # of the rows' squared lengths; the rough fits cannot tell smaller losses apart
_CENTER_SHARE = 1 / 256  # of the rows, for which a centre counts; so a small target is missed too
_HANDICAP = 0.95  # an exchange must bring the loss below this share of what it was
_MOST_LOSS = 2.0  # the factor by which centres may fit worse than their anchors
_RETREATS = 3  # halvings of the neighbourhoods, before the anchors are left as they are
_LEAVERS = 3  # anchors that are left out in turn; an estimate of their worth picks them
_FAINT = 0.25  # of the mean length of its members; so short an anchor is extreme through noise
_TRIED, _POWER_STEPS = 64, 2  # rows whose residuals are tried as a missing direction
# A newcomer must stand outside the others' cone by this share of what the leaver does. Otherwise
# it is a mixture or a variant, which lowers the loss only because such rows are common.
_OUTSIDE = 0.5
# So is one whose distance from that cone is under this share of its distance from the nearest
# anchor: it lies along a face. It may replace only a leaver that stands out this many times less.
_SHARP, _FARTHER = 1 / 3, 2.0


class Exchanged(NamedTuple):
    anchors: Array  # (slots,), places among the points, or -1
    members: Array  # (slots, points), boolean
    white: Array  # (slots,), as in `Clusters`
    explains: Array  # whether the centres fit nearly as well as the anchors themselves


class _Trip(NamedTuple):
    places: Array  # (slots + 1,): the anchors, and a candidate or -1
    clusters: Clusters  # of the anchors alone
    explains: Array
    trials: Array
    failures: Array
    retreats: Array  # times that the neighbourhoods were narrowed
    goes_on: Array


class _Fit(NamedTuple):
    """Of the judges by some rays, and of each ray by the others."""

    residuals: Array  # (judges, d)
    apart: Array  # (slots + 1,), the squared distance of each ray from the others' cone
    within: Array  # the same in the first k coordinates, where noise sets no mixture apart
    missed: Array  # (slots + 1,), about how much the squared residual would grow without each


@stage(heavy=True)
def exchange(
    points: Points, anchors: Array, word: Array, k: Array, columns: Array, rounds: Array
) -> Exchanged:
    """The mean shift from the anchors, with up to so many `rounds` of exchange.

    `anchors` are places among the `points`, which stand for rows of so many `columns`, and `word`
    is random. A trip either finds the centres of new anchors, or tries a candidate beside those.
    Both are one loop, so that a program holds one copy of the mean shift and of the solver.
    """
    chances = jnp.where(points.lengths > 0, uniform(golden_steps(word, len(points.lengths))), 0)
    judges = top_rows(chances, min(_JUDGES, bucket(len(chances))), Split())
    jury = points_at(points, judges)
    rows, size = jury.directions * jury.lengths[:, None], len(anchors) + 1
    is_candidate = arange(size) == size - 1

    def trip(last: _Trip) -> _Trip:
        own, tries = points_at(points, last.places), last.places[-1] >= 0
        clusters = mean_shift(points, own, k, columns, jnp.exp2(-last.retreats.astype(rows.dtype)))
        centers = clusters.centers
        # Members are chosen by their direction, so their mean is no surer of it than one is. That
        # doubt is a coordinate of its own, which keeps a silent centre from widening the cone.
        doubts = jnp.sqrt(clusters.white * k.astype(rows.dtype))
        rays = jnp.hstack([centers.directions, jnp.diag(doubts)])
        unshifted = jnp.pad(own.directions, ((0, 0), (0, size)))

        def fit(spare: Array, turn: Array) -> tuple[Array, tuple[Array, _Fit]]:
            """By all; by those that the others would replace; then without each in turn."""
            out = jnp.where(turn > 1, argmax(spare), jnp.where(turn == 1, size - 1, -1))
            used = jnp.where((turn == 1) & ~tries, unshifted, rays)
            found = _fit(used, centers, rows, arange(size) != out, k)
            first = jnp.where((centers.lengths > 0) & ~is_candidate, -found.missed, -jnp.inf)
            spare = jnp.where(arange(size) == out, -jnp.inf, jnp.where(turn == 0, first, spare))
            return spare, (out, found)

        outs, fits = scan(fit, jnp.zeros_like(doubts), arange(2 + min(_LEAVERS, size - 1)))[1]
        errors = squares(fits.residuals)
        floor = _RESOLVED * squares(rows.ravel())
        usual = _USUAL * median(errors[tries.astype(jnp.int32)]) + floor / len(rows)
        lost = (fits.apart[0] * centers.lengths**2)[outs]
        losses = (
            _loss(errors, usual)
            + _CENTER_SHARE * jnp.sum(jnp.sign(jury.lengths), axis=-1) * lost
            + floor
        )
        offers = jnp.where(_may_leave(centers, outs, fits.within[:, -1], lost, k), losses, jnp.inf)
        turn = 2 + argmax(-offers[2:])
        slot = outs[turn]

        better = offers[turn] < _HANDICAP * losses[1]
        better &= tries & jnp.all(last.places[:-1] != last.places[-1])
        places = jnp.where(better & (arange(size) == slot), last.places[-1], last.places)
        failures = last.failures + (tries & ~better).astype(jnp.int32)
        trials = last.trials + tries.astype(jnp.int32)
        tried = clusters.members[-1][judges] | (judges == last.places[-1])
        candidate = judges[_most_missed(hide(~tried, fits.residuals[0]), usual)]
        proposes = ~better & (failures < _FAILURES) & (trials < rounds) & (candidate >= 0)
        places = jnp.where(is_candidate, jnp.where(proposes, candidate, -1), places)
        by_centers, by_rows = jnp.sum(errors[:2] + (jury.off * jury.lengths**2)[None, :], axis=-1)
        new = clusters, by_centers <= _MOST_LOSS * by_rows + floor
        kept = choose(tries, (last.clusters, last.explains), new)
        # Neighbourhoods that climbed into mixtures are narrowed, once the anchors are settled.
        narrows = ~(better | proposes | kept[1]) & (last.retreats < _RETREATS)
        retreats = last.retreats + narrows.astype(jnp.int32)
        return _Trip(places, *kept, trials, failures, retreats, better | proposes | narrows)

    places = jnp.pad(anchors, (0, 1), constant_values=-1)
    blank = unmoved(points, points_at(points, places))
    end = while_loop(lambda t: t.goes_on, trip, _Trip(places, blank, NO, ZERO, ZERO, ZERO, YES))
    centers, members, white, central = end.clusters
    faint = points_at(points, end.places).lengths < _FAINT * centers.lengths
    free = jnp.all(central[:, None] != jnp.append(end.places, -1)[None, :], axis=1)
    places = jnp.where(faint & free & (rounds > 0), central, end.places)
    return Exchanged(places[:-1], members[:-1], white[:-1], end.explains)


def _loss(errors: Array, usual: Array) -> Array:
    """Of the squared residuals along the last axis."""
    return usual * jnp.sum(jnp.log1p(errors / nonzero(usual)), axis=-1)


def _fit(rays: Array, centers: Points, rows: Array, used: Array, k: Array) -> _Fit:
    size = len(rays)
    targets = jnp.pad(jnp.vstack([centers.directions, rows]), ((0, 0), (0, size)))
    allowed = (arange(len(targets))[:, None] != arange(size)[None, :]) & used[None, :]
    weights, residuals, _ = nnls(rays, targets, allowed=allowed, effort=ROUGH)
    apart, weights = squares(residuals[:size]), weights[size:]
    copies = _CENTER_SHARE * jnp.sum(jnp.sign(squares(rows)), axis=-1)
    uses = dot(jnp.ones_like(rows[:, 0]), weights**2) + copies * centers.lengths**2
    return _Fit(residuals[size:], apart, squares(leading(residuals[:size], k)), uses * apart)


def _most_missed(residuals: Array, usual: Array) -> Array:
    """The row that lies farthest along the direction in which the loss would fall most."""
    errors = squares(residuals)
    shared = residuals[lax.top_k(errors, min(_TRIED, len(errors)))[1]]
    weights = (usual / nonzero(errors + usual))[None, :]

    def along(directions: Array) -> Array:
        units = directions * lax.rsqrt(nonzero(squares(directions)))[:, None]
        return jnp.maximum(inner(units, residuals), 0)

    for _ in range(_POWER_STEPS):  # a dark row's own residual is mostly noise
        shared = dot(along(shared) * weights, residuals)
    gains = along(shared) ** 2
    best = argmax(-_loss(jnp.maximum(errors[None, :] - gains, 0), usual))
    return argmax(gains[best] * lax.rsqrt(nonzero(errors)))


def _may_leave(centers: Points, slots: Array, off: Array, lost: Array, k: Array) -> Array:
    """For each of these `slots`, whether the last centre stands out enough to take it.

    `off` is that centre's `within` without each of them; the first is with all.
    """
    rays, order = leading(centers.directions, k), arange(len(centers.lengths))
    anchored = (order < len(order) - 1) & (centers.lengths > 0)
    apart = jnp.where(anchored, squares(rays - rays[-1:]), 4)
    nearest = jnp.min(jnp.where(order[None, :] == slots[:, None], 4, apart[None, :]), axis=1)
    share = jnp.where(off > _SHARP**2 * nearest, _OUTSIDE, _FARTHER)
    return anchored[slots] & (off[0] * centers.lengths[-1] ** 2 > share**2 * lost)
