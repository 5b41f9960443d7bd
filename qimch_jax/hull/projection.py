"""The table of a pass: one product with the matrix, or a narrower one that does as well.

Without noise, a row's coordinates c in the sketch's basis B follow from a few of its entries. Only
the probes need every column. For Gaussian P they are then (x − c B) Pᵀ, as in Freivalds' check of a
product, so they measure a wrong c together with the row's distance from the span. The certificate
therefore means the same. If any row's probes are more than rounding, the whole product is taken.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import arange, argmax, dot, finite, inner, normalize, squares
from qimch_jax.linalg.sketch import NEGLIGIBLE, Sketch
from qimch_jax.matrix.base import SHARES, Matrix, Runs
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import unless
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.columns import RUN_WIDTH, choose_runs, pilot_rows, runs_for

_PROBES = 8  # a product of this width costs little more than a read
_MIN_ENTRIES = 2**25  # below this, finding the narrower product takes as long as it saves
_RUN_COST = 24  # an entry in a run costs as much as this many of a whole row
_PILOT_MARGIN = 3  # the worst of all rows has about this many times the error of a few


class _Shortcut(NamedTuple):
    runs: Runs
    duals: Array  # (r, columns of the runs); a row's products with them are its coordinates
    probes: Array  # (_PROBES, m)
    promising: Array  # whether it fits the pilot rows


def project(
    X: Matrix,
    embedding: Array,
    sketch: Sketch,
    sample: Array,
    last: Answer,
    plan: Plan,
    random: Randomness,
) -> Array:
    """`X.project(embedding)`, but for rounding and the choice of probes."""
    whole = partial(X.project, embedding)
    counts = _affordable_runs(X, len(embedding), plan.slots)
    if not counts:
        return whole()

    def narrow(shortcut: _Shortcut) -> Array:
        parts = X.project(shortcut.duals, shortcut.runs), X.project(shortcut.probes)
        fits = _is_rounding(*parts, plan.tolerance, X.split)
        return unless(fits, whole, lambda: _join(*parts, len(embedding)))

    def attempt() -> Array:
        pilot = X.take(pilot_rows(sample, last.suspects))
        runs = choose_runs(pilot, random.runs, last.passes, runs_for(plan.slots))
        basis = embedding, sketch.size
        shortcut = agree(_fit_shortcut(pilot, runs, random.probes, *basis, counts, plan.tolerance))
        return unless(shortcut.promising, whole, partial(narrow, shortcut))

    return unless(sketch.clear, whole, attempt)


def _affordable_runs(X: Matrix, lanes: int, slots: int) -> tuple[int, ...]:
    """The numbers of runs, in rising order, that cost less than the lanes that they spare."""
    columns = X.shape[1]
    if not (tuning().pays_by_lane and X.slices_columns) or X.local_rows * columns < _MIN_ENTRIES:
        return ()
    counts = (-(-runs_for(slots) // share) for share in SHARES)
    spared = (lanes - _PROBES) * columns
    return tuple(runs for runs in counts if _RUN_COST * lanes * runs * RUN_WIDTH <= spared)


@stage("size", "counts", "tolerance")
def _fit_shortcut(
    pilot: Array,
    runs: Runs,
    gaussian: Array,
    embedding: Array,
    size: int,
    counts: tuple[int, ...],
    tolerance: float,
) -> _Shortcut:
    """With the first of these `counts` of `runs` from which the `pilot` rows can be rebuilt."""
    basis, units = normalize(embedding[:size])
    gaussian = gaussian[:_PROBES, : basis.shape[1]]
    gaussian = jnp.pad(gaussian * len(gaussian) ** -0.5, ((0, _PROBES - len(gaussian)), (0, 0)))
    rows = normalize(finite(pilot))[0]
    of_rows, of_basis = inner(rows, gaussian), inner(basis, gaussian)

    def fit(used: Array) -> tuple[Array, Array]:
        read = arange(len(runs.columns)) < used * runs.width
        duals = pinv(jnp.where(read[None, :], basis[:, runs.columns], 0))
        duals = jnp.where(read[:, None], duals, 0)
        errors = squares(of_rows - dot(dot(rows[:, runs.columns], duals), of_basis))
        return duals, jnp.all(errors <= (NEGLIGIBLE * tolerance / _PILOT_MARGIN) ** 2)

    choices = jnp.asarray(counts, jnp.int32)
    duals, fits = jax.lax.map(fit, choices)
    first, unit = argmax(fits), jnp.max(units)
    probes = gaussian.at[:, runs.columns].add(-dot(duals[first], of_basis).T)
    used = Runs(runs.starts, choices[first], runs.width)
    return _Shortcut(used, duals[first].T * unit, probes * unit, jnp.any(fits))


@stage("tolerance", "split")
def _is_rounding(coordinates: Array, probes: Array, tolerance: float, split: Split) -> Array:
    errors = jnp.sum(jnp.abs(probes), axis=1)
    return ~split.any(
        ~(errors <= 2 * NEGLIGIBLE * tolerance * jnp.max(jnp.abs(coordinates), axis=1))
    )


@stage("lanes")
def _join(coordinates: Array, probes: Array, lanes: int) -> Array:
    both = jnp.concatenate([coordinates, probes], axis=1)[:, :lanes]  # only padding is cut
    return jnp.pad(both, ((0, 0), (0, lanes - both.shape[1])))
