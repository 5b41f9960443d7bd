"""The residual of anchors that have no certificate, measured on whole rows.

A few rows often hold most of a residual, and a plain sample would miss them. So the projected rows
say where to look, and each audited row is weighted by the inverse of its chance to be audited.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.plan import Plan
from qimch_jax.linalg.active_set import nnls
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import Sketch, row_weights
from qimch_jax.linalg.subspace import orthonormalize
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.sampling.prefix import WORDS, build_sampler


class Selection(NamedTuple):
    rows: Array
    weights: Array  # how many rows of X each stands for
    empty: Array  # whether X has nothing but zero rows


class Verdict(NamedTuple):
    residual: Array
    loss: Array  # the residual, with more say for a lone row that the anchors miss
    worst: Array  # the rows farthest from the anchors' cone
    farthest: Array  # and from their span
    distance: Array  # of the first of those, weighted as in the sketch
    nonfinite: Array


@jax.jit(static_argnames="plan")
def select_rows(
    table: Table,
    sketch: Sketch,
    anchors: Array,
    rivals: Array,
    words: Array,
    importance: Array | None,
    plan: Plan,
) -> Selection:
    """Choose rows to audit, given rough `anchors` in the table's coordinates.

    `rivals` are audited for certain, so that an answer pays for an anchor that only another has.
    `importance` is how many rows of X each row of the table stands for, if not one.
    """
    split, rank = table.split, plan.rank
    if plan.audited == plan.rows:
        weights = jnp.ones(plan.rows, plan.dtype) if importance is None else importance
        return Selection(arange(plan.rows), weights, ~split.any(table.values != 0))

    # Each form gives the distance from one facet. Sums of magnitudes are safe in any unit.
    facets = normalize(pinv(normalize(anchors[:, :rank])[0]).T)[0]

    def measure(rows: Array) -> tuple[Array, Array, Array]:
        outside = jnp.sum(jnp.maximum(-inner(rows[:, :rank], facets), 0), axis=1)
        off = jnp.sum(jnp.abs(rows[:, rank:]), axis=1) * plan.probes**-0.5
        return jnp.sum(jnp.abs(rows[:, :rank]), axis=1) + off, outside + off, off

    size, miss, off = table.map_rows(measure)
    share = row_weights(size, sketch.typical, sketch.noisy) / nonzero(size)
    scale = 1 if importance is None else jnp.sqrt(importance)
    lengths = jnp.stack([size * scale, miss * scale, off * share])
    samplers = jax.vmap(partial(build_sampler, split=split))(lengths)
    drawn = jax.vmap(type(samplers).sample)(samplers, words.reshape(3, WORDS, -1)).ravel()
    sure = jnp.concatenate([top_rows(off * share, plan.suspects, split), rivals.ravel()])

    rows = jnp.concatenate([sure, drawn])
    chances = jax.vmap(lambda sampler: sampler.probability(rows))(samplers)
    certain = count(rows[:, None] == sure[None, :]).astype(plan.dtype)
    expected = jnp.sum(chances, axis=0) * (len(drawn) // 3) + certain
    stands_for = 1 if importance is None else split.take(importance, rows)
    weights = jnp.where(rows >= 0, stands_for / nonzero(expected), 0)
    return Selection(rows, weights, ~split.any(size > 0))


@jax.jit(static_argnames="suspects")
def judge(
    rows: Array, selection: Selection, anchors: Array, noisy: Array, samples: int, suspects: int
) -> Verdict:
    """Fit the audited `rows` by the rows of `anchors`."""
    directions, lengths = normalize(finite(rows))
    lengths = lengths * (1 / peak(lengths))
    energy = selection.weights * lengths**2
    present = jnp.sum(jnp.where(lengths > 0, selection.weights, 0))
    typical = jnp.sqrt(jnp.sum(energy) / nonzero(present))
    energy = energy / nonzero(jnp.sum(energy))
    say = row_weights(lengths, typical, noisy)

    off, missed = cone_misfit(directions, finite(anchors))
    mean = dot(energy, missed)
    distances, farthest = lax.top_k(off * say, suspects)
    # The worst row counts as it would in the sketch, as one row of the sample.
    loss = mean + jnp.max(missed * say**2) / samples
    nonfinite = ~(jnp.all(jnp.isfinite(rows)) & jnp.all(jnp.isfinite(anchors)))
    worst = selection.rows[lax.top_k(missed * say**2, suspects)[1]]
    return Verdict(jnp.sqrt(mean), loss, worst, selection.rows[farthest], distances[0], nonfinite)


def cone_misfit(directions: Array, anchors: Array) -> tuple[Array, Array]:
    """Each unit row's distance from the anchors' span, and its squared distance from their cone."""
    rays = normalize(anchors)[0]
    basis = orthonormalize(rays, rounds=3)
    coordinates = inner(directions, basis)
    off = jnp.sqrt(squares(directions - dot(coordinates, basis)))
    return off, off**2 + squares(nnls(inner(rays, basis), coordinates).residuals)
