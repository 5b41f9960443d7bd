"""The table of a pass: one product with the matrix, or a narrower one that does as well.

Without noise, a row's coordinates c in the sketch's basis B follow from a few of its entries. Only
the probes need every column. For Gaussian P they are then (x − c B) Pᵀ, as in Freivalds' check of a
product, so they measure a wrong c together with the row's distance from the span. The certificate
therefore means the same. If any row's probes are more than rounding, the whole product is taken.

With noise there is no certificate, but the same product serves if it blurs the coordinates little.
Rows that it gets wrong are far off the span by their probes, and so reach the next pass.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.plan import Plan
from qimch_jax.hull.sketching import Embedded
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    arange,
    dot,
    finite,
    inner,
    normalize,
    squares,
)
from qimch_jax.linalg.sketch import NEGLIGIBLE, SOFTNESS, Sketch
from qimch_jax.matrix.base import SHARES, Runs
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import ZERO, fetched, unless, when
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
    duals: Array  # (lanes, columns of the runs); a row's products with them are its coordinates
    probes: Array  # (_PROBES, m)
    promising: Array  # whether it fits the pilot rows


def project(X: Matrix, embedded: Embedded, last: Answer, plan: Plan) -> Array:
    """`X.project` of the embedding, or what does as well."""
    sample, embedding, sketch, runs = embedded
    whole = partial(X.project, embedding, runs)
    counts = _affordable_runs(X, len(embedding), plan.slots)
    if runs is not None or not counts:
        return whole()

    def narrow(shortcut: _Shortcut) -> Array:
        parts = X.project(shortcut.duals, shortcut.runs), X.project(shortcut.probes)
        table, fits = _join(*parts, sketch.noisy, X.split, plan)
        return when(~fetched(fits), lambda _: whole(), table)

    def attempt() -> Array:
        pilot = X.take(pilot_rows(sample, last.suspects))
        shortcut = agree(_fit_shortcut(pilot, embedding, sketch, counts, plan))
        return unless(shortcut.promising, whole, partial(narrow, shortcut))

    # A later pass with noise is about rare rows, which a pilot says nothing of.
    quiet = fetched(sketch.noisy) & (fetched(sketch.softness) < SOFTNESS * _BLUR)
    return unless(fetched(sketch.clear) | (quiet & (fetched(last.passes) == 0)), whole, attempt)


def _affordable_runs(X: Matrix, lanes: int, slots: int) -> tuple[int, ...]:
    """The numbers of runs, in rising order, that cost less than the lanes that they spare."""
    columns = X.shape[1]
    if not (tuning().pays_by_lane and X.slices_columns) or X.local_rows * columns < _MIN_ENTRIES:
        return ()
    counts = (-(-runs_for(slots) // share) for share in SHARES)
    spared = (lanes - _PROBES) * columns
    return tuple(runs for runs in counts if _RUN_COST * lanes * runs * RUN_WIDTH <= spared)


@stage("counts")
def _fit_shortcut(
    pilot: Array, embedding: Array, sketch: Sketch, counts: tuple[int, ...], plan: Plan
) -> _Shortcut:
    """With the fewest of these `counts` of runs; or with noise the most, which blur least."""
    runs = choose_runs(pilot, plan.random.runs, ZERO, runs_for(plan.slots))
    used = jnp.where(sketch.noisy, counts[-1], counts[0]).astype(jnp.int32)
    basis, units = normalize(embedding[: plan.size])
    read = arange(len(runs.columns)) < used * runs.width
    duals = jnp.where(read[:, None], pinv(jnp.where(read[None, :], basis[:, runs.columns], 0)), 0)
    gaussian = plan.random.probes[:_PROBES, : basis.shape[1]]
    gaussian = jnp.pad(gaussian * len(gaussian) ** -0.5, ((0, _PROBES - len(gaussian)), (0, 0)))
    probes = gaussian.at[:, runs.columns].add(-dot(duals, inner(basis, gaussian)).T)

    rows, lengths = normalize(finite(pilot))
    exact = jnp.all(
        squares(inner(rows, probes)) <= (NEGLIGIBLE * plan.tolerance / _PILOT_MARGIN) ** 2
    )
    errors = sketch.whiten(dot(rows[:, runs.columns], duals) - inner(rows, basis))
    sharp = jnp.mean((errors * (lengths * sketch.unit)[:, None]) ** 2) < _BLUR**2
    lanes = jnp.pad(duals.T, ((0, plan.lanes - plan.size), (0, 0)))
    unit, promising = jnp.max(units), jnp.where(sketch.noisy, sharp, exact)
    return _Shortcut(Runs(runs.starts, used, runs.width), lanes * unit, probes * unit, promising)


@stage("split")
def _join(
    coordinates: Array, probes: Array, noisy: Array, split: Split, plan: Plan
) -> tuple[Array, Array]:
    """The table, and whether it stands: with noise, or if the probes show only rounding."""
    errors, sizes = jnp.sum(jnp.abs(probes), axis=1), jnp.max(jnp.abs(coordinates), axis=1)
    fits = noisy | ~split.any(~(errors <= 2 * NEGLIGIBLE * plan.tolerance * sizes))
    kept = probes[:, : plan.lanes - plan.size]  # only padding is cut
    return lax.dynamic_update_slice_in_dim(coordinates, kept, plan.size, axis=1), fits
