"""Values that were not measured: fill for no data, and the ceiling of a saturated sensor.

Measurements seldom repeat exactly. So both are told by their ties, before any model is fitted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import argmax, count, finite
from qimch_jax.runtime.staging import stage

_FAR = 4.0  # times the size of the other entries
_REPEATS = 4  # entries that must hold a value for it to be fill
_MAJORITY = 2  # times the number of other entries that are anywhere near it
_FLAT_ENTRIES, _PLATEAU_ENTRIES = 8, 3  # fewer tie by chance
_WIDE = 8  # a plateau is wide if it takes up at least one in this many of a row's entries
# One row in this many passes the ceiling. The very brightest may hold a spike, so it cannot set it.
_BRIGHTEST = 20


class Ties(NamedTuple):
    """For each row."""

    flat: Array  # whether all of its observed entries are equal
    plateau: Array  # whether several of them equal its largest, which is not zero
    top: Array  # that largest entry
    wide: Array  # whether the plateau takes up too much of the row to be chance


def find_ties(rows: Array, seen: Array) -> Ties:
    """Of the entries that are `seen`."""
    top = jnp.max(jnp.where(seen, rows, -jnp.inf), axis=1)
    ties = jnp.sum(seen & (rows == top[:, None]), 1, rows.dtype)
    return judge_ties(top, ties, jnp.sum(seen, 1, rows.dtype))


def judge_ties(top: Array, ties: Array, entries: Array) -> Ties:
    """For rows with so many observed `entries`, of which so many `ties` equal the largest."""
    flat = (ties == entries) & (entries >= _FLAT_ENTRIES)
    plateau = (ties >= _PLATEAU_ENTRIES) & (top != 0)
    return Ties(flat, plateau, top, plateau & (ties >= _FLAT_ENTRIES) & (ties * _WIDE >= entries))


def find_ceiling(ties: Ties, usable: Array) -> Array:
    """A level that few of the `usable` rows pass. A wide plateau there is saturation."""
    highest = jnp.sort(jnp.where(usable, -ties.top, jnp.inf))
    return -highest[count(usable) // _BRIGHTEST]


def find_step(rows: Array, seen: Array) -> Array:
    """The least difference between neighbours in a column, such as 1 for counts; or 0."""
    steps = jnp.abs(rows[1:] - rows[:-1])
    return finite(jnp.min(steps, initial=jnp.inf, where=seen[1:] & seen[:-1] & (steps > 0)))


@stage(heavy=True)
def find_fill(rows: Array, seen: Array) -> Array:
    """(2,): a value that stands apart above the other entries, and one below; NaN for none.

    It repeats, and is either far larger than nearly all others or negative among positive ones.
    """
    signs = jnp.array([1, -1], rows.dtype)
    seen &= jnp.isfinite(rows)
    return signs * jax.lax.map(lambda sign: _above(sign * rows, seen, sign < 0), signs)


@stage("convex")
def find_marker(
    fills: tuple[Array, ...], samples: tuple[tuple[Array, Array], ...], convex: bool
) -> Array:
    """The first of some results of `find_fill`; or else a value that fills several rows; or NaN.

    Each of the `samples` holds rows and their mask of observed entries. Rows of zeros are
    data, such as empty scans, unless they would be a vertex of a `convex` hull.
    """
    ties = find_ties(*map(jnp.concatenate, zip(*samples, strict=True)))
    top = jnp.sort(jnp.where(ties.flat & (convex | (ties.top != 0)), ties.top, jnp.nan))
    repeated = jnp.where(top[:-2] == top[2:], top[2:], jnp.nan)
    values = jnp.concatenate([*(fill[::-1] for fill in fills), repeated])
    return values[argmax(~jnp.isnan(values))]


def _above(rows: Array, seen: Array, negated: Array) -> Array:
    top = jnp.max(jnp.where(seen, rows, -jnp.inf), axis=1)
    is_top = seen & (rows == top[:, None])
    second = jnp.max(jnp.where(seen & ~is_top, rows, -jnp.inf), axis=1)

    # The candidate is the row maximum that repeats most, for the rows that come near it.
    same = top[:, None] == top[None, :]
    repeats = jnp.sum(jnp.where(same, count(is_top)[None, :], 0), axis=1)
    near = count(jnp.where(same, second[None, :], top[None, :]) > top[:, None] / _FAR)
    score = count(same).astype(rows.dtype) / (1 + near).astype(rows.dtype)
    score = jnp.where((top > 0) & (repeats >= _REPEATS), score, 0)
    value = top[argmax(score)]

    held = seen & (rows == value)
    rest, entries = seen & ~held, jnp.sum(count(held))
    others = rest & (rows != 0)
    large = jnp.sum(count(rest & (jnp.abs(rows) > value / _FAR)))
    far = jnp.minimum(entries, jnp.sum(count(others))) > _MAJORITY * large
    alone = negated & (entries > _MAJORITY * jnp.sum(count(rest & (rows >= 0))))
    # Copies of one row that has a negative entry are no fill, and neither is a level of ±1 data.
    alone &= (count(jnp.any(held, axis=0)) > 1) | (2 * entries > jnp.sum(top > -jnp.inf))
    varied = jnp.max(jnp.where(others, rows, -jnp.inf)) > jnp.min(jnp.where(others, rows, jnp.inf))
    return jnp.where((jnp.max(score) > 0) & (far | alone) & varied, value, jnp.nan)
