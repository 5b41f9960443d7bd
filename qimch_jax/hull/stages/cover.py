"""The exact check of rows that a bound could not clear, and the growth of cones with many sides.

Coordinates exist only for as many anchors as the rank. Past that, and wherever rounding blurs
them, non-negative least squares decides, a block of rows at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.stages.fit import SPARE, Batch, Misfit, lay_out
from qimch_jax.hull.stages.geometry import Geometry
from qimch_jax.linalg.products import arange, argmax, count, finite, nonzero, normalize
from qimch_jax.linalg.reductions import best, largest, sums
from qimch_jax.linalg.sketch import NEGLIGIBLE, Sketch
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import ZERO, when
from qimch_jax.runtime.staging import stage

_ADDITIONS = 4  # for each slot, before growth gives up


class Cover(NamedTuple):
    """Anchors, and how far the check of their cone has come."""

    anchors: Array  # (a,), row numbers and then -1
    vertices: Array  # (a, b + lanes): b coordinates off the sketch's span, and the projected row
    doubts: Array  # for each block of the table, a bound on its rows' distances; 0 once cleared
    additions: Array
    holds: Array  # whether the cone holds every row; false until that is known
    goes_on: Array


class Growth(NamedTuple):
    """What it takes to add rows of the table to the anchors."""

    sketch: Sketch
    geometry: Geometry
    k: Array
    allowed: Array


@stage("rows", "tolerance")
def start_cover(
    table: Table,
    anchors: Array,
    vertices: Array,
    bounds: Array,
    wanted: Array,
    rows: int,
    tolerance: float,
) -> Cover:
    """The state before any fit, for blocks of so many `rows`. Unless `wanted`, none is made."""
    doubts = largest(jnp.pad(bounds, (0, -len(bounds) % rows)).reshape(-1, rows))
    in_doubt = table.split.any(doubts > tolerance)
    return Cover(anchors, vertices, doubts, ZERO, wanted & ~in_doubt, wanted & in_doubt)


@stage("size", "rows", "d")
def pose_block(table: Table, state: Cover, size: int, rows: int, d: int) -> Batch:
    """The block most in doubt; and each vertex, to be fitted by the others.

    The table has `size` coordinates, and the batch has d.
    """
    (local, lanes), slots = table.values.shape, len(state.vertices)
    block = lax.dynamic_slice_in_dim(table.values, argmax(state.doubts) * rows, min(rows, local))
    beyond = state.vertices.shape[1] - lanes
    both = jnp.vstack([state.vertices, jnp.pad(finite(block), ((0, 0), (beyond, 0)))])
    both, probes = normalize(both)[0], lanes - size
    both = lay_out(both[:, :-probes], both[:, -probes:], slots + rows, d, probes)
    return Batch(state.anchors, both[:slots], both)


@stage("tolerance", heavy=True)
def revise(
    table: Table,
    growth: Growth | None,
    state: Cover,
    batch: Batch,
    misfit: Misfit,
    tolerance: float,
) -> Cover:
    """Clear the block if it is inside. With `growth`, drop a needless ray or add a missing one."""
    slots, split = len(state.anchors), table.split
    is_row = arange(len(batch.rows)) >= slots
    distance, worst = best(jnp.where(is_row, misfit.within + misfit.off, 0))
    inside = distance <= tolerance**2
    escaped = split.any(~inside)
    cleared = inside & (arange(len(state.doubts)) == argmax(state.doubts))
    state = state._replace(doubts=jnp.where(cleared, 0, state.doubts))
    if growth is None:
        in_doubt = split.any(state.doubts > tolerance)
        return state._replace(holds=~in_doubt, goes_on=in_doubt & ~escaped)

    # One goes at a time, since each may be needless just beside another.
    needless = (state.anchors >= 0) & (misfit.within[:slots] <= (2 * NEGLIGIBLE * tolerance) ** 2)
    needless = agree(needless & growth.allowed)
    drops, used = jnp.any(needless), count(state.anchors >= 0)
    # No anchor in the span can help a row that is far off it.
    off_span = split.any(~inside & (misfit.off[worst] > distance / 2))
    room = (used < growth.k + SPARE) & (state.additions < _ADDITIONS * growth.k)
    adds = escaped & ~drops & ~off_span & room & (growth.sketch.rank < growth.k) & growth.allowed

    beyond = state.vertices.shape[1] - table.values.shape[1]
    direction = split.best(distance, misfit.errors[worst, beyond : beyond + growth.sketch.size])
    new = when(adds, lambda _: agree(_farthest(table, growth, direction)), jnp.full(1, -1, "int32"))
    later, vacant = drops & (arange(slots) >= argmax(needless)), adds & (arange(slots) == used)

    def edited(old: Array, added: Array, blank: int) -> Array:
        """Anchors stay at the front: the later ones move up, or the new one follows them."""
        axes = tuple(range(1, old.ndim))
        moved = jnp.concatenate([old[1:], jnp.full_like(added, blank)])
        kept = jnp.where(jnp.expand_dims(later, axes), moved, old)
        return jnp.where(jnp.expand_dims(vacant, axes), added, kept)

    doubts = jnp.where(drops, jnp.inf, state.doubts)
    in_doubt = split.any(doubts > tolerance)
    return Cover(
        anchors=edited(state.anchors, new, -1),
        vertices=edited(state.vertices, jnp.pad(table.take(new), ((0, 0), (beyond, 0))), 0),
        doubts=doubts,
        additions=state.additions + adds.astype(jnp.int32),
        holds=~in_doubt & (used <= growth.k),
        goes_on=drops | adds | (in_doubt & ~escaped),
    )


def _farthest(table: Table, growth: Growth, direction: Array) -> Array:
    """The row, (1,), whose point lies farthest along `direction`.

    That is an extreme ray. If rows tie along a face it may not be, and is dropped again later.
    """
    sketch, geometry, values = growth.sketch, growth.geometry, table.values
    lanes = values.shape[1]
    reach, along, size = sums(
        values * jnp.pad(direction, (0, lanes - sketch.size))[None, :],
        values * sketch.on_table(geometry.w, lanes)[None, :],
        jnp.abs(values * sketch.on_table(1, lanes)[None, :]),
    )
    reach /= nonzero(jnp.where(geometry.softness == 0, along, size))
    # Rounding can leave every reach negative, and a masked row must not win with its zero.
    reach, row = best(jnp.where(size > 0, reach, -jnp.inf))
    return table.split.best(reach, row + table.split.offset(len(values)))[None]
