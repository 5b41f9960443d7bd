"""The certificate: a check that every row of the table is within the tolerance of a cone.

Any non-negative weights bound a row's distance from above. A row's coordinates in the anchors, with
the negative ones clipped, usually clear it. But those exist only for as many anchors as the rank.
Past that, and wherever rounding blurs them, non-negative least squares decides.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.distance import span_of
from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    epsilon,
    finite,
    inner,
    normalize,
    row_sums,
    squares,
)
from qimch_jax.linalg.sketch import NEGLIGIBLE, embed, faintest, probes_off, unit_of
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.buckets import MIN_PROBES
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import ZERO, map_chunks, repeat, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw

PROBE_MARGIN = 4
"""Probes only estimate a distance, so theirs is multiplied by this before it is judged."""

SPARE = 2
"""Rays beyond k, since a cone may grow through more of them than it ends with."""

_ADDITIONS = 4  # for each slot, before growth gives up
_BOUND_ROWS = 2**21  # at once; only a limit on memory, since XLA fuses the sweep
_LEAST_BLOCK = 256  # rows; with fewer, the time goes to factoring the rays for each block


class Cone(NamedTuple):
    """Anchors, and bounds on how far each row of the table is from their cone."""

    anchors: Array  # (a,), row numbers or -1
    vertices: Array  # (a, b + lanes): b coordinates off the sketch's span, and the projected row
    bounds: Array  # (n,), as shares of the rows' lengths
    holds: Array  # whether every row is known to be within the tolerance


class Growth(NamedTuple):
    """What it takes to add rows of the table to the anchors."""

    scales: Array  # (n,), those of the cone geometry
    k: Array
    rank: Array  # of the sketch; rays are added only if it is below k
    allowed: Array


def bound(table: Table, anchors: Array, vertices: Array, duals: Array, tolerance: float) -> Cone:
    """One sweep, in which a row's weights are the positive part of its first r entries @ `duals`.

    A bound is the sum of what the negative weights add, of what all weights miss in the
    coordinates, and of the probes that they leave. So it holds for any `duals`, (r, a), and
    includes their rounding.
    """
    (size, slots), lanes = duals.shape, table.values.shape[1]
    duals, rays = jnp.pad(duals, ((0, lanes - size), (0, 0))), vertices[:, -lanes:]
    left = jnp.eye(lanes, dtype=duals.dtype) - dot(duals, rays)  # what they miss of a row
    forms, missed = jnp.hstack([duals, left[:, size:]]), jnp.sqrt(squares(left[:, :size]))
    costs = jnp.sqrt(squares(rays[:, :size]) + PROBE_MARGIN**2 * squares(rays[:, size:]))
    if_negative = jnp.pad(costs, (0, lanes - size), constant_values=PROBE_MARGIN)[None, :]
    if_positive = jnp.where(arange(forms.shape[1]) < slots, 0, if_negative)

    def distances(rows: Array) -> Array:
        products, magnitudes = dot(rows, forms), jnp.abs(rows)
        errors = jnp.sum(jnp.maximum(-products * if_negative, products * if_positive), axis=1)
        lost, sizes, energies = row_sums(magnitudes * missed[None, :], magnitudes, rows**2)
        lengths = jnp.maximum(jnp.sqrt(finite(energies)), sizes * lanes**-0.5)  # in any unit
        return jnp.where(sizes < faintest(rows.dtype), 0, (errors + lost) / lengths)

    bounds = map_chunks(distances, _BOUND_ROWS, table.values)
    bounds = jnp.where(jnp.isnan(bounds), jnp.inf, bounds)
    return Cone(anchors, vertices, bounds, ~table.split.any(bounds > tolerance))


@stage("size", "tolerance", heavy=True)
def bound_by_least_squares(
    table: Table, anchors: Array, vertices: Array, size: int, tolerance: float
) -> Cone:
    """`bound`, for any `vertices` and a table of `size` coordinates."""
    beyond = vertices.shape[1] - table.values.shape[1]
    return bound(table, anchors, vertices, pinv(vertices[:, : beyond + size])[beyond:], tolerance)


class _Cover(NamedTuple):
    anchors: Array
    rays: Array  # their vertices, of unit length
    doubtful: Array  # for each block of the table, whether it has yet to be cleared
    additions: Array
    goes_on: Array


@stage("size", "tolerance", heavy=True, sweeps=16)
def cover(table: Table, cone: Cone, growth: Growth | None, size: int, tolerance: float) -> Cone:
    """Fit exactly the blocks that the bounds do not clear, until one has a row outside.

    With `growth`, that row calls for another ray, and rays that the others hold are dropped. The
    table has `size` coordinates.
    """
    (rows, lanes), slots, split = table.values.shape, len(cone.anchors), table.split
    beyond = cone.vertices.shape[1] - lanes
    fitted = beyond + size
    block = min(max(tuning().cover_entries // (slots * lanes), _LEAST_BLOCK), rows)
    # Each ray is fitted with the rows, by the other rays.
    others = arange(slots + block)[:, None] != arange(slots)[None, :]

    def step(last: _Cover) -> _Cover:
        number = argmax(last.doubtful)
        part = finite(lax.dynamic_slice_in_dim(table.values, number * block, block))
        part, lengths = normalize(part)
        part = hide(lengths >= faintest(part.dtype), part)
        targets = jnp.vstack([last.rays, jnp.pad(part, ((0, 0), (beyond, 0)))])
        problem = last.rays[:, :fitted], targets[:, :fitted]
        enough, effort = NEGLIGIBLE * tolerance, Effort(balance=False)
        weights = nnls(*problem, allowed=others, unit=True, enough=enough, effort=effort).weights
        errors = targets - dot(weights, last.rays)
        # Where large weights cancel, the rounding of their sum matters.
        within = squares(errors[:, :fitted]) + squares(epsilon(weights) * weights)
        off = squares(PROBE_MARGIN * errors[:, fitted:])

        worst = slots + argmax((within + off)[slots:])
        distance = within[worst] + off[worst]
        inside = distance <= tolerance**2
        doubtful = last.doubtful.at[number].set(~inside)
        state = last._replace(doubtful=doubtful, goes_on=split.any(doubtful) & ~split.any(~inside))
        if growth is None:
            return state
        needless = (last.anchors >= 0) & (within[:slots] <= (2 * NEGLIGIBLE * tolerance) ** 2)
        # No anchor in the span can help a row that is far off it.
        far = jnp.minimum(off[worst], squares(PROBE_MARGIN * targets[worst, fitted:]))
        helps = split.any(~inside) & ~split.any(~inside & (far > distance / 2))
        # A true error points away from every ray. Past rounding, the row itself shows what lacks.
        away = jnp.max(dot(last.rays, errors[worst])) < jnp.sqrt(squares(errors[worst])) / 8
        outward = split.best(distance, jnp.where(away, errors, targets)[worst, beyond:fitted])
        row = jnp.minimum(number * block, rows - block) + worst - slots + split.offset(rows)
        outside = split.best(distance, row)
        return _revise(table, growth, state, agree(needless), helps, outward, outside)

    doubts = jnp.pad(cone.bounds, (0, -rows % block)).reshape(-1, block)
    doubtful = jnp.any(doubts > tolerance, axis=1)
    start = _Cover(cone.anchors, normalize(cone.vertices)[0], doubtful, ZERO, ~cone.holds)
    end = repeat(lambda state: state.goes_on, step, start)
    holds = ~split.any(end.doubtful) & (growth is None or count(end.anchors >= 0) <= growth.k)
    order = jnp.argsort(end.anchors < 0)
    return Cone(end.anchors[order], end.rays[order], cone.bounds, holds)


def _revise(
    table: Table,
    growth: Growth,
    state: _Cover,
    needless: Array,
    helps: Array,
    outward: Array,
    outside: Array,
) -> _Cover:
    """Drop one `needless` ray, since each may be so just beside another; or add one if it `helps`.

    The row whose point lies farthest `outward` is an extreme ray. If rows tie along a face it may
    not be, and is dropped again later. If the row `outside` is barely so, rounding hides which lies
    farthest, and it is added itself.
    """
    drops = growth.allowed & jnp.any(needless)
    room = count(state.anchors >= 0) < growth.k + SPARE
    room &= state.additions < _ADDITIONS * growth.k

    def farthest(_: Array) -> Array:
        form = jnp.pad(outward, (0, table.values.shape[1] - len(outward)))[:, None]
        new = table.extremes(form, jnp.zeros(1, form.dtype), growth.scales, 1)[1][0, 0]
        return jnp.where((new < 0) | jnp.any(state.anchors == new), outside, new)

    adds = growth.allowed & (growth.rank < growth.k) & helps & room & ~drops
    new = when(adds, farthest, jnp.full(1, -1, jnp.int32))
    ray = normalize(table.take(new))[0]
    ray = jnp.pad(ray, ((0, 0), (state.rays.shape[1] - ray.shape[1], 0)))
    changes = drops | (new[0] >= 0)
    slot = argmax(jnp.where(drops, needless, state.anchors < 0))
    here = changes & (arange(len(needless)) == slot)
    return _Cover(
        anchors=jnp.where(here, new, state.anchors),
        rays=jnp.where(here[:, None], ray, state.rays),
        doubtful=state.doubtful | drops,
        additions=state.additions + count(new >= 0),
        goes_on=state.goes_on | changes,
    )


def certify(key: Array, X: Matrix, rays: Array, tolerance: float) -> Array:
    """Whether every row of X is within the tolerance of the cone of any `rays`, (count, m)."""
    gaussian = draw(key, Stream.CERTIFICATE, {}, {"probes": (MIN_PROBES, X.shape[1])}, X.dtype)
    embedding, numbers, vertices = agree(_embed_span(rays, gaussian["probes"]))
    table, size = Table(X.project(embedding), X.split), min(rays.shape)
    cone = bound_by_least_squares(table, numbers, vertices, size, tolerance)
    return when(~cone.holds, lambda cone: cover(table, cone, None, size, tolerance), cone).holds


@stage()
def _embed_span(rays: Array, probes: Array) -> tuple[Array, Array, Array]:
    """An embedding with coordinates in the rays' span, and their numbers and vertices under it."""
    basis, (directions, lengths) = span_of(rays)[0], normalize(finite(rays))
    embedding = embed(basis, probes_off(basis, probes))
    return embedding * unit_of(lengths), arange(len(rays)), inner(directions, embedding)
