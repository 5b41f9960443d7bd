"""Conquer and repair: from the divide step's winners to the simplex of largest volume.

The paper takes the k rows with the most votes, but those can be copies of one anchor. Among the
points of a simplex, its vertices span the largest volume. Putting a point in the place of anchor j
multiplies the volume by the point's j-th coordinate in the anchors, so one pivot does all the work.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.geometry import Geometry
from qimch_jax.linalg.products import arange, argmax, dot, squares
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.carries import scan
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, ZERO, blanks, repeat

# Whitened points spread by about 1 in every direction. An empty slot waits for one that is this far
# from the others' span: a smaller pivot magnifies rounding, until a copy of an anchor looks new.
_LEAST_HEIGHT = 0.03
_LEAST_GAIN = 1e-5  # of a swap, or copies of a row would trade places for ever
# A sweep gives the extremes of each of so many parts of the rows. One set would miss a few
# vertices, and so cost another sweep.
_PARTS = 4


class Simplex(NamedTuple):
    """Anchors, and what a sweep of all rows showed about them."""

    anchors: Array  # (r,), -1 for a slot that still holds its axis
    inverse: Array  # (r, r); a point times this is its coordinates in the anchors
    extremes: Array  # the rows with the highest and the lowest coordinates in each slot
    outside: Array  # minus the lowest coordinate of all
    settled: Array  # whether no swap is left that would add enough volume
    rounds: Array


def conquer(points: Array, numbers: Array, anchors: Array, inverse: Array) -> tuple[Array, Array]:
    """For each slot in turn, swap in the point with the largest coordinate there.

    From the identity this is elimination with partial pivoting, and from earlier anchors it is
    N-FINDR. An empty slot favours long points, which are likelier to be vertices. The axes are
    pivoted with the points, which keeps the `inverse` up to date.

    Args:
        points: (count, r), the candidates.
        numbers: (count,), their row numbers.
        anchors: (r,), as in `Simplex`.
        inverse: (r, r), likewise.
    """
    slots, lengths = arange(len(anchors)), squares(points)

    def pivot(tableau: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, empty = item
        row = tableau[slot]
        best = argmax(jnp.abs(row[: len(points)]) * jnp.where(empty, lengths, 1))
        swaps = jnp.abs(row[best]) > _enough(empty, row[len(points) :], 0)
        change = (tableau[:, best] - (slots == slot).astype(row.dtype)) / row[best]
        return tableau - jnp.outer(jnp.where(swaps, change, 0), row), jnp.where(swaps, best, -1)

    tableau = jnp.vstack([dot(points, inverse), inverse]).T
    tableau, picks = scan(pivot, tableau, (slots, anchors < 0), small=True)
    return jnp.where(picks >= 0, numbers[picks], anchors), tableau[:, len(points) :].T


def repair(
    table: Table, geometry: Geometry, winners: Array, gain: Array | float, max_rounds: int
) -> Simplex:
    """Conquer the `winners`, and sweep the table for better rows, while one adds a share `gain`."""
    size, dtype = len(geometry.shift), geometry.shift.dtype

    def one_round(last: Simplex) -> Simplex:
        numbers = jnp.concatenate([last.extremes, winners])
        anchors, inverse = agree(conquer(geometry.points(table, numbers), numbers, *last[:2]))
        inverse = _refined(inverse, geometry.points(table, anchors), anchors)
        forms = dot(geometry.linear, inverse), dot(geometry.shift, inverse)
        tops, extremes = table.extremes(*forms, geometry.scales, _PARTS)
        enough = _enough(anchors < 0, inverse.T, gain)
        settled = jnp.all(tops <= enough[None, :, None])
        # Rounding may promise a gain that no pivot finds.
        settled |= jnp.all(anchors == last.anchors) & (last.rounds > 0)
        return Simplex(
            anchors, inverse, extremes.ravel(), jnp.max(tops[1]), settled, last.rounds + 1
        )

    axes, zero = jnp.eye(size, dtype=dtype), jnp.zeros((), dtype)
    start = Simplex(blanks(size), axes, blanks(2 * _PARTS * size), zero, NO, ZERO)
    return repeat(lambda s: ~s.settled & (s.rounds <= max_rounds), one_round, start)


def as_cone(table: Table, geometry: Geometry, simplex: Simplex) -> tuple[Array, Array, Array]:
    """In the cone geometry: the anchors, their scaled rows of the table, and the duals of those."""
    anchors, inverse = simplex[:2]
    vertices = table.take(anchors) * table.split.take(geometry.scales, anchors)[:, None]
    return anchors, vertices, _refined(dot(geometry.linear, inverse), vertices, anchors)


def _enough(empty: Array, normals: Array, gain: Array | float) -> Array:
    """The coordinate that earns a slot, given its column of the inverse."""
    height = _LEAST_HEIGHT * jnp.sqrt(squares(normals))
    return jnp.where(empty, height, 1 + jnp.maximum(gain, _LEAST_GAIN))


def _refined(inverse: Array, points: Array, anchors: Array) -> Array:
    """A step of Newton's iteration, which undoes the rounding that pivots leave in an inverse."""
    drift = jnp.diag(anchors >= 0).astype(inverse.dtype) - dot(points, inverse)
    return inverse + dot(inverse, drift)
