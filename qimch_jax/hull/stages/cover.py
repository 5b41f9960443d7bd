"""The exact check of rows that a bound could not clear, and the growth of cones with many sides.

Coordinates exist only for as many anchors as the rank. Past that, and wherever rounding blurs
them, non-negative least squares decides, a batch of blocks at a time: one on a CPU, and as
many as memory allows on an accelerator.
"""

from functools import partial
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.stages.geometry import Geometry
from qimch_jax.hull.stages.verify import PROBE_MARGIN
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    epsilon,
    nonzero,
    normalize,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import NEGLIGIBLE, Sketch
from qimch_jax.matrix.table import BLOCK, Table
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, ZERO, repeat, when
from qimch_jax.runtime.staging import stage

_SPARE = 2  # slots beyond k, since growth may pass through more anchors than it ends with
_ADDITIONS = 4  # for each slot, before growth gives up


class _Cover(NamedTuple):
    anchors: Array  # row numbers, with -1 in any slot
    distance_bounds: Array  # for each block; above the tolerance until it has been cleared
    escaped: Array  # whether a row was found outside the cone
    residual: Array  # (r,), of the farthest such row
    off_span: Array  # whether that is so far off the span that no anchor in it can help
    additions: Array


@stage("slots", "tolerance", "grows", heavy=True)
def cover(
    table: Table,
    sketch: Sketch,
    geometry: Geometry,
    anchors: Array,
    distance_bounds: Array,
    k: Array,
    slots: int,
    tolerance: float,
    grows: bool,
) -> tuple[Array, Array]:
    """Check the blocks whose bound is too large. If a row is outside and `grows`, add rays.

    Returns the anchors, (slots,), and whether their cone holds every row.
    """
    chex.assert_shape(distance_bounds, (table.num_blocks,))
    anchors = jnp.pad(anchors, (0, slots + _SPARE - len(anchors)), constant_values=-1)

    def step(state: _Cover) -> _Cover:
        state = when(state.escaped, partial(_add_ray, table, sketch, geometry), state)
        state, needless = _check_blocks(table, table.take(state.anchors), tolerance, state)
        return when(jnp.any(needless), partial(_drop_ray, needless), state)

    def goes_on(state: _Cover) -> Array:
        room = (count(state.anchors >= 0) < k + _SPARE) & (state.additions < _ADDITIONS * k)
        may_grow = (sketch.rank < k) & room & ~state.off_span & grows
        return jnp.where(state.escaped, may_grow, _in_doubt(table, tolerance, state))

    end = repeat(goes_on, step, _unchecked(anchors, distance_bounds, sketch.size))
    packed = end.anchors[jnp.argsort(end.anchors < 0, stable=True)]
    holds = ~end.escaped & (packed[k] < 0)
    return jnp.where(arange(slots) < k, packed[:slots], -1), holds


@stage("rank", "tolerance", heavy=True)
def covers(table: Table, vertices: Array, rank: int, tolerance: float) -> Array:
    """Whether every row is in the cone of `vertices`, which are projected as the table is."""
    vertices = jnp.pad(vertices, ((0, _SPARE), (0, 0)))  # the shape that `cover` compiles for
    rays = normalize(vertices)[0]
    inverse = pinv(rays[:, :rank])

    def bound(rows: Array) -> Array:
        """Any non-negative weights bound the distance; least squares, clipped, is cheap."""
        rows = normalize(rows)[0]
        weights = jnp.maximum(dot(rows[:, :rank], inverse), 0)
        return jnp.sqrt(_misfit(rows, weights, rays, rank)[0].reshape(-1, BLOCK).max(axis=1))

    return ~repeat(
        lambda state: ~state.escaped & _in_doubt(table, tolerance, state),
        lambda state: _check_blocks(table, vertices, tolerance, state)[0],
        _unchecked(arange(len(rays)), table.map_blocks(bound), rank),
    ).escaped


def _unchecked(anchors: Array, distance_bounds: Array, rank: int) -> _Cover:
    return _Cover(anchors, distance_bounds, NO, jnp.zeros(rank, distance_bounds.dtype), NO, ZERO)


def _in_doubt(table: Table, tolerance: float, state: _Cover) -> Array:
    return table.split.any(state.distance_bounds > tolerance)


def _check_blocks(
    table: Table, vertices: Array, tolerance: float, state: _Cover
) -> tuple[_Cover, Array]:
    """Fit the blocks with the largest bounds, and clear each whose rows are all inside.

    Each of the `vertices` is fitted by the others in the same batch. The second result says which
    of them are inside.
    """
    slots, rank, split = len(vertices), len(state.residual), table.split
    bounds = state.distance_bounds
    batches = -(-len(bounds) // max(tuning().nnls_rows // BLOCK, 1))
    blocks = lax.top_k(bounds, -(-len(bounds) // batches))[1]
    rows, lengths = normalize(
        jnp.concatenate([vertices, table.blocks(blocks)[1].reshape(-1, vertices.shape[1])])
    )
    rays, others = rows[:slots], ~jnp.eye(len(rows), slots, dtype=bool)
    enough = NEGLIGIBLE * tolerance
    weights, residuals, _ = nnls(rays[:, :rank], rows[:, :rank], allowed=others, enough=enough)
    missed, off = _misfit(rows, weights, rays, rank)

    worst = slots + argmax(missed[slots:])
    inside = missed[worst] <= tolerance**2
    cleared = jnp.all(missed[slots:].reshape(-1, BLOCK) <= tolerance**2, axis=1)
    needless = (lengths > 0) & (missed - off <= (2 * NEGLIGIBLE * tolerance) ** 2)
    return state._replace(
        distance_bounds=bounds.at[blocks].set(jnp.where(cleared, 0, bounds[blocks])),
        escaped=split.any(~inside),
        residual=split.best(missed[worst], residuals[worst]),
        off_span=split.any(~inside & (off[worst] > missed[worst] / 2)),
    ), agree(needless[:slots])


def _misfit(rows: Array, weights: Array, rays: Array, rank: int) -> tuple[Array, Array]:
    """The squared error of these weights for unit rows, and its part off the span.

    It includes the rounding of their sum, which matters where large weights cancel.
    """
    errors = rows - dot(weights, rays)
    off = PROBE_MARGIN**2 * squares(errors[:, rank:])
    return squares(errors[:, :rank]) + off + epsilon(weights) ** 2 * squares(weights), off


def _drop_ray(needless: Array, state: _Cover) -> _Cover:
    """One only, since each may be needless just beside another. All blocks are checked anew."""
    return state._replace(
        anchors=jnp.where(arange(len(needless)) == argmax(needless), -1, state.anchors),
        distance_bounds=jnp.full_like(state.distance_bounds, jnp.inf),
        escaped=NO,
    )


def _add_ray(table: Table, sketch: Sketch, geometry: Geometry, state: _Cover) -> _Cover:
    """Add the row whose point lies farthest along the residual.

    That is an extreme ray. If rows tie along a face it may not be, and is dropped again later.
    """
    direction = state.residual * sketch.spread

    def reach(rows: Array) -> Array:
        whitened = sketch.whiten(rows)
        divisors = jnp.where(geometry.softness == 0, dot(whitened, geometry.w), peak(whitened))
        reaches = dot(whitened * (1 / nonzero(divisors))[:, None], direction)
        # Rounding can leave every reach negative, and a masked row must not win with its zero.
        return jnp.where(squares(whitened) > 0, reaches, -jnp.inf)

    free = arange(len(state.anchors)) == argmax(state.anchors < 0)
    anchors = agree(jnp.where(free, table.argmax(reach), state.anchors))
    return state._replace(anchors=anchors, additions=state.additions + 1)
