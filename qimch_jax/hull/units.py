"""Columns in different units.

The tolerance is a share of a row's length, so beside a large column the others can fall below it,
and the anchors that differ only in them are lost. Where a search saw no noise and the columns are
uneven, it is therefore repeated in up to two other sets of units:

1. With all columns at one size. A certificate ends it, unless its anchors may be covering noise.
2. With each column raised only as far as its noise allows, since rounding must stay small.

An answer gives way only to a certified one with more anchors, or if it fails in the new units.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.convex import center
from qimch_jax.hull.misfit import sample_distances, sample_residual
from qimch_jax.hull.outcome import Outcome, blank_outcome
from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.balance import equilibrate, temper
from qimch_jax.linalg.decompositions import singular_values
from qimch_jax.linalg.products import arange, count, normalize
from qimch_jax.lockstep import agree
from qimch_jax.loops import NO, ZERO, choose, repeat, when
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.sample import Sample, take_sample
from qimch_jax.matrix.transformed import Transform
from qimch_jax.sampling.draws import draw
from qimch_jax.sampling.prefix import WORDS
from qimch_jax.sampling.uniform import spread_rows

# Columns within this factor of each other cost less than a digit of the condition number.
_UNEVEN = 8
# Rows from which column sizes and the fit are judged: fewer if they are wide.
_PILOT_ENTRIES, _PILOT_ROWS = 2**17, (16, 128)
_NOISE_ENTRIES, _NOISE_ROWS = 2**22, 512
# In tolerances: a residual under which faint columns may hide, and noise that does no harm.
_HIDES, _NEGLIGIBLE = 16, 1 / 64


class Units(enum.IntEnum):
    GIVEN = 0
    EQUAL = 1
    TEMPERED = 2


class Attempt(NamedTuple):
    """The result of one search."""

    outcome: Outcome
    anchors: Sample
    transform: Transform  # under which they were sought
    growth: Array  # these two are as in `Lift`
    faithful: Array


class _State(NamedTuple):
    best: Attempt
    hides: Array  # whether the first residual was small enough to hide columns
    goes_on: Array
    units: Array  # of the next search
    scale: Array  # the same, for each column
    fits: Array  # whether `best` holds the pilot rows at that scale


def search_in_any_units(
    key: Array,
    X: Matrix,
    plan: Plan,
    attempt: Callable[[Array], Attempt],
    blank: Transform,
    certifies: bool,
) -> tuple[Outcome, Transform]:
    """The best `attempt(scale)`, with its residual in X's own units.

    `blank` has the form of the attempts' transforms, and a scale of ones. A method that never
    `certifies` is chosen for speed, and is content with k anchors that cover what it has read.
    """
    columns, convex = X.shape[1], blank.offset is not None
    group = min(max(2 * plan.k + 8, 32), columns)  # enough to predict a column of rank k
    sizes = {
        "pilot": (WORDS, int(np.clip(_PILOT_ENTRIES // columns, *_PILOT_ROWS))),
        "noise": (WORDS, max(min(_NOISE_ENTRIES // columns, _NOISE_ROWS), 2 * group)),
    }

    words = draw(key, ZERO - 5, sizes, {}, plan.dtype)
    pilot_rows = spread_rows(X, words["pilot"])

    def propose(state: _State) -> _State:
        """The scale of the next search, and whether that could change the answer."""
        pilot, anchors = take_sample(X, pilot_rows), state.best.anchors

        def allow_for_noise(scale: Array) -> Array:
            sample = take_sample(X, spread_rows(X, words["noise"]))
            rows = _rows(sample, anchors, plan.tolerance, convex)
            return temper(rows, scale, _NEGLIGIBLE * plan.tolerance, group)

        scale = equilibrate(_rows(pilot, anchors, plan.tolerance, convex), 1 / plan.tolerance)
        scale = agree(when(state.units == Units.TEMPERED.value, allow_for_noise, scale))
        return when(
            _is_uneven(scale),
            lambda state: agree(_test_fit(state, pilot, plan.tolerance, convex)),
            state._replace(scale=scale, goes_on=NO),
        )

    def step(state: _State) -> _State:
        new = attempt(state.scale)
        is_equal = state.units == Units.EQUAL.value
        doubtful = when(is_equal, lambda _: _may_cover_noise(new, plan.tolerance), NO)
        state = agree(_keep_better(state, new, doubtful, plan.tolerance, certifies))
        return when(state.goes_on, propose, state)

    zeros: Any = np.zeros((plan.k, columns), plan.dtype)
    nothing = Attempt(
        blank_outcome(plan), Sample(zeros, zeros.any(axis=1)), blank, blank.scale[0], NO
    )
    start = _State(nothing, NO, ~NO, ZERO, blank.scale, NO)
    best = repeat(lambda state: state.goes_on, step, start).best

    def measure(outcome: Outcome) -> Outcome:
        """On the pilot, and on the rows that were fitted worst, each of which is only itself."""
        rows = X.shape[0] if X.mask is None else X.split.total(count(X.mask))
        sample = take_sample(X, jnp.concatenate([pilot_rows, outcome.suspects]))
        each = jnp.maximum(jnp.asarray(rows, plan.dtype) / len(pilot_rows), 1)
        weights = jnp.where(arange(len(sample.rows)) < len(pilot_rows), each, 1)
        residual = sample_residual(sample, weights, best.anchors, plan.tolerance, convex)
        return outcome._replace(residual=residual)

    outcome = _unlifted(best) if convex else best.outcome
    return when(_is_uneven(best.transform.scale), measure, outcome), best.transform


@jax.jit
def _unlifted(attempt: Attempt) -> Outcome:
    """What an outcome for lifted rows says of the convex hull."""
    outcome = attempt.outcome
    return outcome._replace(
        residual=outcome.residual * attempt.growth, certified=outcome.certified & attempt.faithful
    )


@jax.jit
def _is_uneven(scale: Array) -> Array:
    return jnp.max(scale) >= _UNEVEN


@jax.jit(static_argnames="convex")
def _rows(sample: Sample, anchors: Sample, tolerance: float, convex: bool) -> Array:
    """The rows whose columns are to be balanced. A convex hull does not depend on their means."""
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), sample, anchors)
    if not convex:
        return both.rows
    return both.under(center(both, jnp.ones_like(both.rows[0]), tolerance))


@jax.jit
def _may_cover_noise(attempt: Attempt, tolerance: float) -> Array:
    """Whether the anchors have the look of those that a column of noise would add.

    Noise in a few directions is held by many dependent rays, or by two if it is all that varies.
    Where no column repeats the others, nothing tells noise from signal, and it counts as signal.
    """
    rays = normalize(attempt.anchors.under(attempt.transform))[0]
    rank = count(singular_values(rays) > tolerance)
    return (rank < count(jnp.any(rays != 0, axis=0))) & (
        (rank < count(attempt.anchors.present)) | (rank <= 2)
    )


@jax.jit(static_argnames="certifies")
def _keep_better(
    state: _State, new: Attempt, doubtful: Array, tolerance: float, certifies: bool
) -> _State:
    outcome, first = new.outcome, state.units == Units.GIVEN.value
    exact = outcome.certified & (outcome.residual <= tolerance) & ~(doubtful & state.hides)
    more = count(new.anchors.present) > count(state.best.anchors.present)
    wins = jnp.where(state.fits, exact & more, exact | (state.units == Units.TEMPERED.value))
    hides = jnp.where(first, outcome.residual <= _HIDES * tolerance, state.hides)
    goes_on = jnp.where(
        first,
        ~outcome.noisy & ~outcome.nonfinite & ~outcome.empty,
        (state.units == Units.EQUAL.value) & ~exact & hides,
    )
    if not certifies:
        goes_on &= ~(exact & jnp.all(new.anchors.present))
    best = choose(first | (wins & ~outcome.nonfinite), new, state.best)
    return state._replace(best=best, hides=hides, goes_on=goes_on, units=state.units + 1)


@jax.jit(static_argnames="convex")
def _test_fit(state: _State, pilot: Sample, tolerance: float, convex: bool) -> _State:
    """No search can improve on k anchors that fit."""
    anchors = state.best.anchors
    distances = sample_distances(pilot, anchors, state.scale, tolerance, convex)[0]
    fits = state.best.outcome.certified & jnp.all(distances <= tolerance)
    return state._replace(fits=fits, goes_on=~(fits & jnp.all(anchors.present)))
