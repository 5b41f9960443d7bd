"""The table of a pass: one product with the matrix, or a narrower one that does as well.

Without noise, a row's coordinates c in the sketch's basis B follow from a few of its entries. Only
the probes need every column. For Gaussian P they are then (x − c B) Pᵀ, as in Freivalds' check of a
product, so they measure a wrong c together with the row's distance from the span. The certificate
therefore means the same. If any row's probes are more than rounding, the whole product is taken.

With noise there is no certificate, but the same product serves if it blurs the coordinates little.
Rows that it gets wrong are far off the span by their probes, and so reach the next pass.

Likewise, a noisy matrix that the screen has just read is not read again. Its table follows from the
screen's fit of each row, if on the sample that loses little but noise.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.linalg.reductions import largest, total
from qimch_jax.linalg.sketch import NEGLIGIBLE, SOFTNESS, Sketch, noise_edge
from qimch_jax.matrix.base import SHARES, Matrix, Runs, hide
from qimch_jax.matrix.mending import Summary
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.transform import Transform, pull_back
from qimch_jax.matrix.view import View, view_of
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, YES, constant, fetched, unless, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.columns import RUN_WIDTH, choose_runs, pilot_rows, runs_for

_PROBES = 8  # a product of this width costs little more than a read
_MIN_ENTRIES = 2**25  # below this, finding the narrower product takes as long as it saves
_RUN_COST = 7  # an entry in a run costs as much as this many of a whole row
# Of a coordinate's spread. An anchor lies √k spreads or more from the mean, so a row must be within
# a few hundredths of one to pass for it.
_BLUR = 0.1
_PILOT_MARGIN = 3  # the worst of all rows has about this many times the error of a few


class _Shortcut(NamedTuple):
    runs: Runs
    duals: Array  # (r, columns of the runs); a row's products with them are its coordinates
    probes: Array  # (_PROBES, m)
    promising: Array  # whether it fits the pilot rows
    softness: Array  # as in `Sketch`, for the noise in these coordinates


def project(
    X: Matrix,
    embedding: Array,
    sketch: Sketch,
    sample: Array,
    last: Answer,
    plan: Plan,
    random: Randomness,
) -> tuple[Array, Sketch]:
    """`X.project(embedding)`, or what does as well; and the sketch that describes it."""

    def whole() -> tuple[Array, Array]:
        return X.project(embedding), sketch.softness

    def narrow(shortcut: _Shortcut) -> tuple[Array, Array]:
        parts = X.project(shortcut.duals, shortcut.runs), X.project(shortcut.probes)
        fits = unless(
            sketch.noisy, partial(_is_rounding, *parts, plan.tolerance, X.split), lambda: YES
        )
        return unless(fits, whole, lambda: (_join(*parts, len(embedding)), shortcut.softness))

    def attempt() -> tuple[Array, Array]:
        pilot = X.take(pilot_rows(sample, last.suspects))
        runs = choose_runs(pilot, random.runs, last.passes, runs_for(plan.slots))
        basis = embedding, sketch
        shortcut = agree(_fit_shortcut(pilot, runs, random.probes, *basis, counts, plan.tolerance))
        return unless(shortcut.promising, whole, partial(narrow, shortcut))

    def read() -> tuple[Array, Array]:
        return unless(_may_do(sketch, last.passes), whole, attempt) if counts else whole()

    counts, view = _affordable_runs(X, len(embedding), plan.slots), view_of(X)
    if view.summary is None:
        values, softness = read()
    else:
        hopeful = fetched(sketch.noisy) & (fetched(last.passes) == 0)
        hopeful &= fetched(view.summary.complete.value)
        blank = constant((X.local_rows, len(embedding)), 0, X.dtype), NO
        recalled, sharp = when(hopeful, lambda _: _recall(view, sample, embedding, sketch), blank)
        values, softness = unless(sharp, read, lambda: (recalled, sketch.softness))
    return values, sketch._replace(softness=softness)


def _recall(X: View, sample: Array, embedding: Array, sketch: Sketch) -> tuple[Array, Array]:
    """The table by the summary, but exact in the rows at hand; and whether it is sharp."""
    assert X.summary is not None
    numbers = _joined(sample, X.summary.exceptions.value)
    seen = X.summary, X.transform and X.transform.value, X.mask, numbers, X.take(numbers)
    return _from_summary(*seen, embedding, sketch, len(sample), X.split)


@stage()
def _joined(*rows: Array) -> Array:
    return jnp.concatenate(rows)


@stage("sampled", "split", heavy=True)
def _from_summary(
    summary: Summary,
    transform: Transform | None,
    mask: Array | None,
    numbers: Array,
    rows: Array,
    embedding: Array,
    sketch: Sketch,
    sampled: int,
    split: Split,
) -> tuple[Array, Array]:
    """The `rows` have these `numbers`, and the first so many were `sampled`."""
    directions, offsets = pull_back(transform, embedding, None) if transform else (embedding, None)
    columns = nonzero(sketch.columns).astype(rows.dtype)
    probes = jnp.where(arange(len(embedding)) < sketch.size, 0, norms(directions))
    values = dot(summary.coefficients, inner(summary.basis.value, directions))
    values += summary.misfits[:, None] * (probes / jnp.sqrt(columns))[None, :]
    values = hide(mask, values if offsets is None else values + offsets[None, :])

    exact, sample = inner(rows, embedding), numbers[:sampled]
    errors = sketch.whiten(split.take(values, sample) - exact[:sampled])
    excepted = jnp.any(sample[:, None] == numbers[None, sampled:], axis=1)
    height = nonzero(count(sample >= 0)).astype(rows.dtype)
    noise = (sketch.deviation * sketch.typical * sketch.whitening) ** 2
    allowed = height * _BLUR**2 + noise * noise_edge(height, columns)
    sharp = jnp.all(squares(hide(~excepted, errors).T) <= allowed)
    return values.at[split.local(numbers, len(values))].set(exact, mode="drop"), agree(sharp)


@stage()
def _may_do(sketch: Sketch, passes: Array) -> Array:
    """A later pass with noise is about rare rows, which a pilot says nothing of."""
    return sketch.clear | (sketch.noisy & (passes == 0) & (sketch.softness < SOFTNESS * _BLUR))


def _affordable_runs(X: Matrix, lanes: int, slots: int) -> tuple[int, ...]:
    """The numbers of runs, in rising order, that cost less than the lanes that they spare."""
    columns = X.shape[1]
    if not (tuning().pays_by_lane and X.slices_columns) or X.local_rows * columns < _MIN_ENTRIES:
        return ()
    counts = (-(-runs_for(slots) // share) for share in SHARES)
    spared = (lanes - _PROBES) * columns
    return tuple(runs for runs in counts if _RUN_COST * lanes * runs * RUN_WIDTH <= spared)


@stage("counts", "tolerance")
def _fit_shortcut(
    pilot: Array,
    runs: Runs,
    gaussian: Array,
    embedding: Array,
    sketch: Sketch,
    counts: tuple[int, ...],
    tolerance: float,
) -> _Shortcut:
    """With the first of these `counts` of `runs` from which the `pilot` rows can be rebuilt."""
    basis, units = normalize(embedding[: sketch.size])
    gaussian = gaussian[:_PROBES, : basis.shape[1]]
    gaussian = jnp.pad(gaussian * len(gaussian) ** -0.5, ((0, _PROBES - len(gaussian)), (0, 0)))
    rows, lengths = normalize(finite(pilot))
    # From errors in the coordinates of unit rows, to those in whitened coordinates.
    gains = (lengths * sketch.unit)[:, None] * sketch.whitening[None, :]
    of_rows, of_basis = inner(rows, gaussian), inner(basis, gaussian)

    def fit(used: Array) -> tuple[Array, Array, Array]:
        read = arange(len(runs.columns)) < used * runs.width
        duals = pinv(jnp.where(read[None, :], basis[:, runs.columns], 0))
        duals = jnp.where(read[:, None], duals, 0)
        coordinates = dot(rows[:, runs.columns], duals)
        errors = squares(of_rows - dot(coordinates, of_basis))
        exact = jnp.all(errors <= (NEGLIGIBLE * tolerance / _PILOT_MARGIN) ** 2)
        blur = jnp.sqrt(jnp.mean(((coordinates - inner(rows, basis)) * gains) ** 2))
        return duals, jnp.where(sketch.noisy, blur < _BLUR, exact), blur

    choices = jnp.asarray(counts, jnp.int32)
    duals, fits, blurs = jax.lax.map(fit, choices)
    # With noise, each further run makes the coordinates sharper.
    first, unit = jnp.where(sketch.noisy, len(counts) - 1, argmax(fits)), jnp.max(units)
    softness = jnp.where(sketch.noisy, jnp.hypot(sketch.softness, SOFTNESS * blurs[first]), 0)
    probes = gaussian.at[:, runs.columns].add(-dot(duals[first], of_basis).T)
    used = Runs(runs.starts, choices[first], runs.width)
    return _Shortcut(used, duals[first].T * unit, probes * unit, fits[first], softness)


@stage("tolerance", "split")
def _is_rounding(coordinates: Array, probes: Array, tolerance: float, split: Split) -> Array:
    errors = total(jnp.abs(probes))
    return ~split.any(~(errors <= 2 * NEGLIGIBLE * tolerance * largest(jnp.abs(coordinates))))


@stage("lanes")
def _join(coordinates: Array, probes: Array, lanes: int) -> Array:
    both = jnp.concatenate([coordinates, probes], axis=1)[:, :lanes]  # only padding is cut
    return jnp.pad(both, ((0, 0), (0, lanes - both.shape[1])))
