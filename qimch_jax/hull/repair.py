"""Steps 4 and 5 of a pass: conquer, verify and repair, in one loop over both geometries."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.plan import Plan
from qimch_jax.hull.stages.conquer import conquer, gather
from qimch_jax.hull.stages.geometry import (
    Geometry,
    affine_geometry,
    cone_geometry,
    needs_other_w,
    with_positive_w,
)
from qimch_jax.hull.stages.verify import verify
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, YES, ZERO, blanks, choose, constant, repeat, when
from qimch_jax.runtime.staging import stage

# A swap earns another round if it adds a larger share of volume than noise could, but that share is
# kept between these two. The first is above rounding. A fresh start has to gain the second.
_EXACT_GAIN, _CLEAR_GAIN = 1e-5, 0.02


class Repaired(NamedTuple):
    """What the rounds have found."""

    sets: Array  # (2, r), the anchors of the cone geometry, and those of the affine one or -1
    settled: Array  # (2,), whether the rounds of each ended before their limit
    cone: Geometry
    bounds: Array  # (n,), on each row's distance from the first set's cone, over its length
    covered: Array  # whether all of those are within the tolerance


class _Round(NamedTuple):
    found: Repaired
    geometry: Geometry  # in which volume is measured
    affine: Array  # whether it is the affine geometry's turn
    number: Array  # of the round in that turn
    anchors: Array  # (r,)
    volume: Array  # its logarithm
    gain: Array  # the factor by which the best swap would grow it
    leaders: Array  # (2r,), the rows that promise most
    resume: Array  # whether the next round swaps from these anchors, or else starts afresh
    goes_on: Array


def conquer_and_repair(
    table: Table, sketch: Sketch, winners: Array, leaders: Array, sample: Array, plan: Plan
) -> Repaired:
    """Round 0 conquers and verifies. Each later round does so again, with better candidates.

    The affine geometry has its turn only if the cone's anchors leave rows uncovered, and could be
    wrong through noise: with fewer directions than k there is none.
    """

    def one_round(last: _Round) -> _Round:
        numbers, rows = gather(table, sketch, last.anchors, last.leaders, winners, sample)

        def new_geometry(geometry: Geometry) -> Geometry:
            geometry = when(signed, lambda _: with_positive_w(rows, sketch), geometry)
            return when(last.affine, lambda _: affine_geometry(rows, sketch, len(sample)), geometry)

        needed, signed = _needs_geometry(rows, sketch, last.affine, last.number)
        geometry = agree(when(needed, new_geometry, last.geometry))
        anchors, inverse, volume = agree(
            conquer(numbers, rows, geometry, sketch.rank, last.resume, len(sample), repairs)
        )

        def adopt(state: _Round) -> _Round:
            gain, leaders, bounds = verify(table, sketch, geometry, anchors, inverse)
            found = _with_bounds(state.found, bounds, state.affine, table.split, plan.tolerance)
            return state._replace(
                found=found, anchors=anchors, volume=volume, gain=gain, leaders=leaders
            )

        moved = _is_better(anchors, volume, last)
        new = when(moved, adopt, last._replace(geometry=geometry))
        return _what_next(new, moved, sketch, plan.k, plan.max_rounds)

    cone = cone_geometry(sketch.w, sketch.softness)
    repairs, size = plan.max_rounds > 0, sketch.size
    unknown = constant(len(table.values), np.inf, plan.dtype)
    nothing = Repaired(constant((2, size), -1, np.int32), constant(2, 0, bool), cone, unknown, NO)
    lowest = constant((), -np.inf, plan.dtype)
    start = _Round(nothing, cone, NO, ZERO, blanks(size), lowest, lowest, leaders, NO, YES)
    return repeat(lambda state: state.goes_on, one_round, start).found


@stage()
def _needs_geometry(
    rows: Array, sketch: Sketch, affine: Array, number: Array
) -> tuple[Array, Array]:
    """Whether a new one is due; and whether that is because signed rows point away from w."""
    signed = ~affine & needs_other_w(rows, sketch)
    return signed | (affine & (number == 0)), signed


@stage()
def _is_better(anchors: Array, volume: Array, last: _Round) -> Array:
    """Swaps only add volume, so any change is better. A fresh start has to beat the last volume."""
    changed = ~jnp.all(jnp.any(anchors[:, None] == last.anchors[None, :], axis=1))
    grew = (last.number == 0) | (volume > last.volume + _CLEAR_GAIN)
    return ((last.number == 0) & ~last.affine) | (changed & (last.resume | grew))


@stage("split", "tolerance")
def _with_bounds(
    found: Repaired, bounds: Array, affine: Array, split: Split, tolerance: float
) -> Repaired:
    bounds = jnp.where(affine, found.bounds, bounds)
    return found._replace(bounds=bounds, covered=~split.any(bounds > tolerance))


@stage("max_rounds")
def _what_next(new: _Round, moved: Array, sketch: Sketch, k: Array, max_rounds: int) -> _Round:
    """Decide on the next round.

    - While a swap would add volume, it resumes from these anchors.
    - At a maximum it starts afresh, since there may be a higher one unless rows fill a simplex.
    - A geometry's turn ends when every row is covered, or a fresh start found nothing better.
    """
    found = new.found
    least = jnp.where(new.affine, _CLEAR_GAIN, jnp.clip(sketch.softness, _EXACT_GAIN, _CLEAR_GAIN))
    at_maximum = ~moved | (new.gain <= 1 + least)
    # Copies of an anchor that differ by rounding could keep a covered search going.
    settled = (found.covered & (at_maximum | (new.number >= 2))) | (~new.resume & ~moved)
    ends = settled | (new.number >= max_rounds)
    turns = ends & ~new.affine & ~found.covered & (sketch.rank == k)
    here = np.array([False, True]) == new.affine
    found = found._replace(
        sets=jnp.where(here[:, None], new.anchors[None, :], found.sets),
        settled=jnp.where(here, settled, found.settled),
        cone=choose(new.affine, found.cone, new.geometry),
    )
    return new._replace(
        found=found,
        affine=new.affine | turns,
        number=jnp.where(ends, 0, new.number + 1),
        resume=~at_maximum & ~ends,
        goes_on=turns | ~ends,
    )
