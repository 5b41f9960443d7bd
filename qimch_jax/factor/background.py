"""A known background, such as a solvent or a substrate, of which no row of X is free.

The search then prefers rows with little of it to rows that are pure but for it. So the successive
projection algorithm (SPA) also picks rows by their unknown part alone. Those win if they fit far
better once the known rows may have negative weights. As much of the background is then taken out of
each basis row as leaves that row non-negative. This is exact if the true component is zero
somewhere that the background is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.factor.beside import Beside, judges_of
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import (
    arange,
    default_tolerance,
    dot,
    finite,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.subspace import reject, span_of_rays
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import when
from qimch_jax.runtime.staging import stage

# What the known part of a row counts toward its scale. It only has to break ties between rows whose
# unknown parts are alike, by more than rounding.
_KNOWN_SHARE = 0.002
# SPA's picks win if their loss is below this share of the search's. Extreme rows fit a real scene
# up to four times better than typical ones, and are worse spectra.
_HANDICAP = 0.125
_RELIEF = 0.25  # or if negative weights on the known rows cut the loss to this share
_LEAST_WANT = 0.01  # a background's squared negative weights, over those of the strongest
_STEPS = 24  # of reweighted least squares, each of which about halves the columns that overshoot
# What a positive remainder costs beside a negative one: this much without noise, and this much more
# for each unit of relative noise, which should be left to scatter on both sides of zero.
_LEAST_COST, _COST_OF_NOISE = 1e-6, 0.2
# A vertex of a convex hull is left as it is if less than this share of it is not background.
_LEAST_SHARE = 0.01


class Background(NamedTuple):
    which: Array  # (j,), of the known rows
    noise: Array  # the length of a typical row's noise


@stage(heavy=True)
def find_background(
    table: Table, problem: Beside, numbers: tuple[Array, Array], anchors: Array
) -> tuple[Array, Background]:
    """The `anchors` or better ones. The `problem`'s sample and anchors have these row `numbers`."""
    seen, lengths = normalize(table.take(jnp.concatenate(numbers)))
    framed = jnp.concatenate([problem.sample, problem.anchors]) / nonzero(lengths)[:, None]
    to_frame = dot(pinv(seen), framed)
    span, j = span_of_rays(problem.known), len(problem.known)
    picks = jnp.roll(_pick_by_unknown_part(table, to_frame, problem, span, len(anchors)), j)
    candidates = dot(table.take(jnp.stack([anchors, picks])), to_frame)
    judges = judges_of(problem, candidates.reshape(-1, span.shape[1]))
    rays = normalize(candidates)[0].at[:, :j].set(problem.known[None])
    # To project the known rows out is to let them have weights of either sign.
    unknown = reject(rays.reshape(-1, span.shape[1]), span)
    unknown = hide(squares(unknown) > default_tolerance(rays.dtype) ** 2, normalize(unknown)[0])
    bases = jnp.concatenate([rays, unknown.reshape(rays.shape)])
    targets = jnp.repeat(jnp.stack([judges, reject(judges, span)]), 2, axis=0)
    losses = jax.lax.map(lambda pair: squares(nnls(*pair).residuals.ravel()), (bases, targets))
    plain, signed = losses.reshape(2, 2) + default_tolerance(rays.dtype) ** 2

    diluted = (signed[1] < _RELIEF * jnp.min(plain)) & (signed[1] < 2 * signed[0])
    wanting = squares(jnp.minimum(dot(judges, pinv(rays[1]))[:, :j], 0).T)
    which = diluted & problem.present & (wanting > _LEAST_WANT * jnp.max(wanting))
    wins = diluted | (plain[1] < _HANDICAP * plain[0])
    return jnp.where(wins, picks, anchors), Background(which, problem.noise)


def _pick_by_unknown_part(
    table: Table, to_frame: Array, problem: Beside, span: Array, slots: int
) -> Array:
    """SPA on what is left of the rows off the known rows' `span`. -1 fills the spare slots."""
    directions, lengths = normalize(dot(finite(table.values), to_frame))
    judges, tolerance = judges_of(problem, problem.anchors), default_tolerance(span.dtype)

    def linear_length(rows: Array) -> Array:
        """The linear form that best fits the lengths of `rows`, which normalises their cone."""
        return jnp.maximum(dot(directions, dot(pinv(rows), jnp.sqrt(squares(rows)))), 0)

    scales = linear_length(reject(judges, span)) + _KNOWN_SHARE * linear_length(judges)
    scales = jnp.maximum(scales + problem.noise / nonzero(lengths), tolerance)

    def step(slot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        picks, rest = state
        heights = jnp.sqrt(squares(rest))
        pick = top_rows(jnp.where(heights > tolerance, heights / scales, 0), 1, table.split)
        ray = normalize(table.split.take(rest, pick))[0]
        return picks.at[slot].set(pick[0]), reject(rest, ray)

    start = jnp.full(slots, -1, jnp.int32), reject(reject(directions, span), span)
    return fori_loop(0, problem.wanted, step, start)[0]


def subtract_background(basis: Array, background: Background, transform: Transform) -> Array:
    """`basis`, with multiples of its first rows, the known ones, subtracted from the others.

    The amounts are an asymmetric least-squares fit, as in baseline correction.
    """
    return when(_any(background.which), lambda rows: _subtract(rows, *background, transform), basis)


@stage()
def _any(flags: Array) -> Array:
    return jnp.any(flags)


@stage()
def _subtract(basis: Array, which: Array, noise: Array, transform: Transform) -> Array:
    known = basis[: len(which)]
    scale = transform.scale[None, :]
    rows, lengths = normalize(finite(jax.lax.stop_gradient(basis) * scale))
    rays, own_lengths = hide(which, rows[: len(known)]), lengths[: len(known)]
    costs = _LEAST_COST + _COST_OF_NOISE * noise / nonzero(lengths)

    def fit(row: Array, cost: Array) -> Array:
        def step(_: Array, amounts: Array) -> Array:
            roots = jnp.where(dot(amounts, rays) > row, 1, jnp.sqrt(jnp.minimum(cost, 1)))
            return nnls(rays, row, scales=roots, start=amounts, effort=Effort(steps=0)).weights

        return fori_loop(0, _STEPS, step, jnp.zeros_like(own_lengths))

    amounts = jax.lax.map(lambda item: fit(*item), (rows, costs))
    amounts *= lengths[:, None] / nonzero(own_lengths)[None, :]
    share = jnp.ones_like(lengths) if transform.offset is None else 1 - jnp.sum(amounts, axis=1)
    rest = (basis - dot(amounts, known)) / nonzero(share)[:, None]
    rest = jnp.where((basis >= 0) & (rest < 0), 0, rest)
    changes = (arange(len(basis)) >= len(known)) & (share > _LEAST_SHARE)
    return jnp.where(changes[:, None], rest, basis)
