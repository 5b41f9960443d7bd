"""The exact check of rows that a sweep could not clear, and the growth of cones with many sides.

A sweep's coordinates exist only for as many anchors as the rank. Past that, and wherever rounding
blurs them, non-negative least squares decides, a block of rows at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.geometry import Geometry
from qimch_jax.hull.sweep import PROBE_MARGIN
from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    epsilon,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.lockstep import agree
from qimch_jax.loops import repeat, when
from qimch_jax.matrix.table import BLOCK, Table

_ENOUGH = 1 / 8  # of the tolerance: a row this near the cone needs no better fit
_ADDITIONS = 4  # for each slot, before growth gives up


class Cover(NamedTuple):
    """Anchors, packed to the front in order of arrival, and what is known of the rows."""

    anchors: Array
    vertices: Array  # their directions, projected as the table is
    doubt: Array  # for each block; above the tolerance until it has been cleared
    changed: Array  # whether the anchors have yet to be checked against each other
    additions: Array
    failed: Array  # a row is outside, and nothing more can be added


def check_cover(
    table: Table,
    anchors: Array,
    vertices: Array,
    rank: int,
    doubt: Array,
    tolerance: float,
    *,
    room: Array | int = 0,
    extreme: Callable[[Array], Array] | None = None,
) -> Cover:
    """Check the blocks in doubt, adding and dropping anchors if a way to find them is given.

    Args:
        table: `rank` coordinates, then probes.
        anchors: (slots,), packed to the front.
        vertices: (slots, width of the table), of unit length or zero.
        rank: the number of coordinates.
        doubt: for each block of `table`.
        tolerance: on a row's distance from the cone, as a share of its length.
        room: how many anchors there may be.
        extreme: finds the row to add, given the residual of a row that is outside.
    """
    slots, split = len(vertices), table.split

    def step(state: Cover) -> Cover:
        block = argmax(state.doubt)
        rows = normalize(table.blocks(block[None])[1][0])[0]
        # Each anchor is fitted by the others, in the same batch as the block.
        targets = jnp.concatenate([jnp.where(state.changed, state.vertices, 0), rows])[:, :rank]
        allowed = (arange(len(targets))[:, None] != arange(slots)[None, :]) | ~state.changed
        fit = nnls(state.vertices[:, :rank], targets, allowed=allowed, enough=_ENOUGH * tolerance)
        distances = squares(fit.residuals)
        off = _off_span(rows, fit.weights[slots:], state.vertices, rank)
        outside = distances[slots:] + off + _rounding(fit.weights[slots:]) > tolerance**2
        doubt = jnp.where((arange(len(state.doubt)) == block) & ~jnp.any(outside), 0, state.doubt)
        if extreme is None:
            return state._replace(doubt=doubt, failed=split.any(outside))

        present = state.anchors >= 0
        idle = state.changed & present & (distances[:slots] <= (2 * _ENOUGH * tolerance) ** 2)
        idle = agree(idle)
        drops = jnp.any(idle)
        blocked = (count(present) >= room) | (state.additions >= _ADDITIONS * slots)
        blocked |= split.any(off > tolerance**2 / 2)  # no anchor in this span can help
        wanted = split.any(outside) & ~drops
        adds = wanted & ~blocked

        worst = slots + argmax(distances[slots:])
        residual = split.best(distances[worst], fit.residuals[worst])
        new = when(adds, lambda s: (s[0], extreme(s[0])), (residual, jnp.int32(-1)))[1]
        order = arange(slots)
        source = jnp.where(drops & (order >= argmax(idle)), order + 1, order)
        anchors = jnp.take(state.anchors, source, mode="fill", fill_value=-1)
        anchors = agree(jnp.where(adds & (order == count(present)), new, anchors))
        return Cover(
            anchors=anchors,
            vertices=normalize(table.take(anchors))[0],
            doubt=jnp.where(drops, jnp.inf, doubt),  # a smaller cone: start again
            changed=drops | adds,
            additions=state.additions + adds.astype(jnp.int32),
            failed=wanted & blocked,
        )

    no = jnp.asarray(False)
    return repeat(
        lambda state: ~state.failed & (split.any(state.doubt > tolerance) | state.changed),
        step,
        Cover(anchors, vertices, doubt, no, jnp.int32(0), no),
    )


@jax.jit(static_argnames=("rank", "tolerance"))
def covers(table: Table, vertices: Array, rank: int, tolerance: float) -> Array:
    """Whether every row is in the cone of `vertices`, which are projected as the table is."""
    vertices = normalize(vertices)[0]
    inverse = pinv(vertices[:, :rank])

    def bound(rows: Array) -> Array:
        """Any non-negative weights bound the distance; least squares, clipped, is cheap."""
        rows = normalize(rows)[0]
        weights = jnp.maximum(dot(rows[:, :rank], inverse), 0)
        missed = squares(rows[:, :rank] - dot(weights, vertices[:, :rank])) + _rounding(weights)
        missed += _off_span(rows, weights, vertices, rank)
        return jnp.sqrt(missed.reshape(-1, BLOCK).max(axis=1))

    anchors = arange(len(vertices))
    return ~check_cover(table, anchors, vertices, rank, table.map_blocks(bound), tolerance).failed


def _off_span(rows: Array, weights: Array, vertices: Array, rank: int) -> Array:
    """The squared error off the span, where large weights can magnify the anchors' own parts."""
    return PROBE_MARGIN**2 * squares(rows[:, rank:] - dot(weights, vertices[:, rank:]))


def _rounding(weights: Array) -> Array:
    """The squared error in a sum of unit rows; it matters where large weights cancel."""
    return epsilon(weights) ** 2 * squares(weights)


def find_extreme(table: Table, sketch: Sketch, geometry: Geometry, residual: Array) -> Array:
    """The row farthest out along `residual`: a ray of the cone that the anchors lack."""
    rank = len(residual)
    direction = normalize(residual)[0]
    pointed = geometry.softness == 0

    def score(rows: Array) -> Array:
        unit = normalize(rows[:, :rank])[0]
        whitened = sketch.whiten(unit)
        divisor = dot(whitened, geometry.w)
        scale = jnp.where(pointed & (divisor > 0), 1 / nonzero(divisor), 1)
        # A convex bonus: of rows that tie along a face, a vertex wins.
        bonus = jnp.sqrt(squares(whitened))
        return dot(unit, direction) * scale * (1 + 1e-4 * jnp.log1p(bonus * scale))

    return table.argmax(score)
