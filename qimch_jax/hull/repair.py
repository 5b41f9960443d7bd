"""Conquer, verify and repair: swap better rows in until a sweep of all rows finds none."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.conquer import conquer, count_votes
from qimch_jax.hull.cover import check_cover, find_extreme
from qimch_jax.hull.divide import Ballots, divide
from qimch_jax.hull.geometry import Geometry, Kind, affine_geometry, cone_geometry
from qimch_jax.hull.plan import Plan
from qimch_jax.hull.sweep import sweep
from qimch_jax.linalg.products import arange, dot, nonzero, normalize
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.lockstep import agree
from qimch_jax.loops import NO, ZERO, blanks, repeat, when
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.sampling.prefix import build_sampler

_MEMORY = 4  # sweeps whose extremes stay in the working set
_WORTHWHILE = 0.02  # gain in log volume that earns another sweep when no certificate is in reach


class Findings(NamedTuple):
    """The answer of each geometry, and room for one more. A certified one is the first."""

    anchors: Array
    votes: Array
    settled: Array
    attempts: Array  # how many answers there are
    certified: Array
    nonfinite: Array
    candidates: Array  # other rows that were extreme in some way


class _Round(NamedTuple):
    anchors: Array
    geometry: Geometry
    vertices: Array  # the anchors as points of the geometry
    extremes: Array  # of the last few sweeps
    covered: Array  # whether the last sweep left no doubt
    number: Array
    settled: Array


def find_anchors(
    table: Table, sketch: Sketch, sample: Array, random: dict[str, Array], plan: Plan
) -> Findings:
    """Divide, conquer and repair on projected rows. `sample` is the rows behind `sketch`."""
    repairs = plan.max_rounds > 0
    pool, draws, outliers, nonfinite = _survey(table, sketch, random["pool"], repairs)
    ballots = divide(pool, draws, sketch.center, random["projections"], random["accept"])

    def attempt(state: tuple[Array, Findings]) -> tuple[Array, Findings]:
        extremes, found = state
        is_cone = found.attempts == Kind.CONE.value
        exact = is_cone & ~sketch.noisy

        def step(state: tuple[_Round, Array]) -> tuple[_Round, Array]:
            last, doubt = state
            parts = last.anchors, last.extremes, ballots.winners, outliers, sample
            ids, rows = _working_set(table, sketch, parts)
            geometry = when(is_cone, lambda _: cone_geometry(rows, sketch), last.geometry)
            geometry = when(
                ~is_cone & (last.number == 0),
                lambda _: affine_geometry(rows[-len(sample) :], sketch),
                geometry,
            )
            last = last._replace(geometry=geometry)
            picked = agree(_pick(last, ids, rows, sketch, exact, len(sample), repairs))
            return when(
                ~picked.settled,
                lambda s: _look(s[0], table, sketch, plan.tolerance),
                (picked, doubt),
            )

        start = _first_round(extremes, table.num_blocks, plan)
        last, doubt = repeat(
            lambda s: ~s[0].settled & (s[0].number <= plan.max_rounds), step, start
        )
        anchors, covered = when(
            exact & ~last.covered,
            lambda s: _certify(table, sketch, last.geometry, doubt, s[0], plan.tolerance, repairs),
            (_pad(last.anchors, plan.k), last.covered),
        )
        rows = _working_set(table, sketch, (anchors, ballots.winners))[1]
        return last.extremes, _record(found, last, anchors, exact & covered, ballots, rows)

    room = len(Kind) + 1
    votes: Any = np.zeros((room, plan.k), plan.dtype)
    settled: Any = np.zeros(room, bool)
    anchors = blanks(room * plan.k).reshape(room, plan.k)
    found = Findings(anchors, votes, settled, ZERO, NO, nonfinite, outliers)
    return repeat(
        lambda state: _worth_trying(state[1], sketch),
        attempt,
        (blanks(_MEMORY * 2 * plan.rank), found),
    )[1]


@jax.jit
def _worth_trying(found: Findings, sketch: Sketch) -> Array:
    """Rows of rank below k have no noise, so no geometry but the cone's can be right."""
    kinds = jnp.where(sketch.rank < len(sketch.center), 1, len(Kind))
    return (found.attempts < kinds) & ~found.certified & ~found.nonfinite


def _first_round(extremes: Array, blocks: int, plan: Plan) -> tuple[_Round, Array]:
    square: Any = np.zeros((plan.rank, plan.rank), plan.dtype)
    doubt: Any = np.full(blocks, np.inf, plan.dtype)
    geometry = Geometry(square, square[0], square[0], square[0, 0])
    return _Round(blanks(plan.rank), geometry, square, extremes, NO, ZERO, NO), doubt


@jax.jit(static_argnames="repairs")
def _survey(table: Table, sketch: Sketch, words: Array, repairs: bool) -> tuple[Array, ...]:
    """Draws from Ṽ and their rows, the rows of most leverage for their size, and any NaN or inf."""
    rank = len(sketch.center)
    padding = (0, table.values.shape[1] - rank)
    # A zero weight turns inf into NaN. Sums carry NaN; XLA's maximum on a CPU may not.
    whitening = jnp.pad(sketch.whitening, padding)
    lengths = jnp.sqrt(jnp.sum((table.values * whitening[None, :]) ** 2, axis=1))
    outliers = blanks(0)
    if repairs:  # these are often the anchors themselves, which saves a sweep
        w = whitening * jnp.pad(sketch.center, padding)
        divisors = jnp.abs(dot(table.values, w)) + 2 * sketch.noise
        outliers = top_rows(lengths / nonzero(divisors), 2 * rank, table.split)
    pool = jnp.sort(build_sampler(lengths, table.split).sample(words))
    return pool, sketch.whiten(table.take(pool)), outliers, table.split.any(jnp.isnan(lengths))


@jax.jit
def _working_set(table: Table, sketch: Sketch, parts: tuple[Array, ...]) -> tuple[Array, Array]:
    ids = jnp.concatenate(parts)
    return ids, sketch.whiten(table.take(ids))


@jax.jit(static_argnames=("spare", "repairs"))
def _pick(
    last: _Round, ids: Array, rows: Array, sketch: Sketch, exact: Array, spare: int, repairs: bool
) -> _Round:
    """Conquer the working set. Its `spare` last rows span the sketch, and can fill any slot."""
    used = arange(rows.shape[1]) < sketch.rank
    points = last.geometry.points(rows)
    candidates = arange(len(ids)) < len(ids) - spare
    picks, gain = conquer(points, candidates, used, current=last.number > 0, anyone=repairs)
    # Copies of an anchor that differ by rounding could keep a covered search going.
    enough = last.covered & (last.number > 2)
    return last._replace(
        anchors=jnp.where(enough, last.anchors, jnp.where(used, ids[picks], -1)),
        vertices=points[picks],
        number=last.number + 1,
        settled=enough | (gain <= jnp.where(exact, 0, _WORTHWHILE)),
    )


@jax.jit(static_argnames="tolerance")
def _look(state: _Round, table: Table, sketch: Sketch, tolerance: float) -> tuple[_Round, Array]:
    seen = sweep(table, sketch, state.geometry, state.vertices, state.anchors)
    return state._replace(
        extremes=jnp.concatenate([seen.extremes, state.extremes[: -len(seen.extremes)]]),
        covered=~table.split.any(seen.doubt > tolerance),
    ), seen.doubt


@jax.jit(static_argnums=1)
def _pad(anchors: Array, size: int) -> Array:
    return jnp.pad(anchors, (0, size - len(anchors)), constant_values=-1)


@jax.jit(static_argnames=("tolerance", "repairs"))
def _certify(
    table: Table,
    sketch: Sketch,
    geometry: Geometry,
    doubt: Array,
    anchors: Array,
    tolerance: float,
    repairs: bool,
) -> tuple[Array, Array]:
    """The anchors, with more than the rank if the cone needs them, and whether they cover all."""
    k = len(anchors)
    # Growth may pass through a few more anchors than it ends with.
    anchors = _pad(anchors, k + max(k // 4, 2))
    cover = check_cover(
        table,
        anchors,
        normalize(table.take(anchors))[0],
        len(sketch.center),
        doubt,
        tolerance,
        room=jnp.where((sketch.rank < k) & repairs, len(anchors), 0),
        extreme=partial(find_extreme, table, sketch, geometry),
    )
    return cover.anchors[:k], ~cover.failed & (cover.anchors[k] < 0)


@jax.jit
def _record(
    found: Findings, last: _Round, anchors: Array, certified: Array, ballots: Ballots, rows: Array
) -> Findings:
    points = last.geometry.points(rows)
    votes = count_votes(ballots.directions, points[: len(anchors)], points[len(anchors) :])
    here = arange(len(found.settled)) == found.attempts
    return found._replace(
        anchors=jnp.where(here[:, None], anchors[None, :], found.anchors),
        votes=jnp.where(here[:, None], votes[None, :], found.votes),
        settled=jnp.where(here, last.settled, found.settled),
        attempts=found.attempts + 1,
        certified=certified,
    )
