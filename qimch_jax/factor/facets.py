"""Components that no row shows: from the anchors to the cone whose facets the sample traces.

Everything here works on the overview, so its cost does not grow with the number of rows in X.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.factor import alternation
from qimch_jax.factor.likelihood import Span, most_likely
from qimch_jax.factor.purity import Noise, Overview, misfit
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    default_tolerance,
    dot,
    einsum,
    finite,
    inner,
    nonzero,
    normalize,
    norms,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import noise_edge, weighted_directions
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.buckets import bucket
from qimch_jax.runtime.carries import scan
from qimch_jax.runtime.loops import NO, choose, when
from qimch_jax.runtime.staging import stage

_MOST_COLUMNS = 2048  # that the likelihood reads, at even steps
_SIGNED = 2.0  # a column's squared negative entries, over those that noise about zero would give
# A fit has failed if it leaves this many times the anchors' squared residual, and this share of X.
_WORST, _SLACK = 1.1, 0.01
_WHITE = 2.0  # times the largest squared singular value of white noise
_DOUBT = 3.0  # deviations of noise that count as an impurity, so that a faint row is not the purest


class Components(NamedTuple):
    basis: Array
    anchors: Array
    pure: Array


class _Sample(NamedTuple):
    """In the units in which the noise is even. A hull's points have one more column, of ones."""

    rows: Array
    start: Array  # the anchors' basis
    units: Array  # (m,), by which the columns of X were multiplied


@stage("held", "counts", heavy=True, sweeps=2**10)
def fit_facets(
    overview: Overview,
    noise: Noise,
    transform: Transform,
    k: Array,
    mixed: Array,
    anchored: Components,
    held: int,
    counts: bool,
) -> Components:
    """Components outside the data, or the `anchored` ones if there is no sound fit.

    The first `held` of the k are known. With `counts`, the fit is then made one of Poisson noise.
    That is also done for rows that are not `mixed`, if nothing but noise lies off their span.
    """
    padded = jnp.pad(anchored.basis, ((0, 1), (0, 0)))  # with a slot for the nuisance
    given = _in_even_units(overview, noise, transform, padded, k)
    sample, deviation = lax.stop_gradient((given, noise.deviation))
    span, mixtures, fits, white = _span_of(sample, overview, deviation, k, held)
    fits &= count(anchored.anchors >= 0) + held == k
    start = normalize(inner(sample.start, span.columns))[0]
    rays = when(fits & mixed, partial(_best_of_three, _thinned(span)), start)

    # As combinations of rows, the components have a derivative, as the means of rows do.
    basis = dot(dot(lax.stop_gradient(rays), mixtures), _with_known(given, held))
    basis = jnp.where(span.signed[None, :], basis, jnp.maximum(basis, 0))
    basis = jnp.where((span.moves & mixed)[:, None], basis, given.start)
    both = lax.stop_gradient(jnp.stack([finite(basis), sample.start]))
    back = 1 / nonzero(noise.columns)[None, :]  # faint columns must not fail the fit
    new, old = lax.map(lambda basis: misfit(basis * back, sample.rows * back)[0], both)
    fits &= new <= _WORST * old + _SLACK**2 * jnp.sum(squares(sample.rows * back))
    if counts:
        fits &= mixed | white
        basis += lax.stop_gradient(_as_counts(sample, noise, both[0], span.moves) - basis)

    convex = transform.offset is not None
    sizes = basis[:, -1] if convex else norms(basis / nonzero(given.units)[None, :])
    fits &= jnp.all((sizes > 0) | ~span.used) & jnp.isfinite(jnp.sum(basis))
    basis = finite(basis / nonzero(sizes)[:, None])
    places = _purest(overview.numbers, span, inner(lax.stop_gradient(basis), span.columns))
    basis = basis * given.units[-1] if convex else basis
    basis = (basis / nonzero(given.units)[None, :])[:, : len(transform.scale)]
    if not convex:  # as long as its purest row
        basis *= norms(overview.rows[places] / transform.scale[None, :])[:, None]
    basis = jnp.where(span.moves[:, None], basis, padded)[:-1]
    anchors = jnp.where(span.moves, overview.numbers[places], -1)[:-1]
    return choose(fits, Components(basis, anchors, NO), anchored)


def _in_even_units(
    overview: Overview, noise: Noise, transform: Transform, basis: Array, k: Array
) -> _Sample:
    """The signs of a basis are those in X, so a hull is moved back to where it was."""
    rows, start, units = (
        finite(overview.rows),
        finite(basis) * transform.scale[None, :],
        transform.scale,
    )
    if transform.offset is not None:
        rows = rows[:, : len(units)] + transform.offset[None, :]
        height = lax.stop_gradient(peak(rows.ravel()))
        rows, start = (jnp.pad(a, ((0, 0), (0, 1)), constant_values=height) for a in (rows, start))
        units = jnp.append(units, height)
    rows = rows * noise.rows[:, None] * noise.columns[None, :]
    start = hide(arange(len(start)) < k, start * jnp.max(noise.rows) * noise.columns[None, :])
    return _Sample(rows, start, units * noise.columns)


def _with_known(sample: _Sample, held: int) -> Array:
    """The rows, and the known components at a length that makes them part of the span."""
    size = lax.stop_gradient(norms(norms(sample.rows)))
    return jnp.concatenate([sample.rows, normalize(sample.start[:held])[0] * size])


def _span_of(
    sample: _Sample, overview: Overview, deviation: Array, k: Array, held: int
) -> tuple[Span, Array, Array, Array]:
    """Also the mixtures of rows that give its directions; whether X has k; and if no more."""
    rows, slots = _with_known(sample, held), len(sample.start)
    guess = inner(rows, lax.stop_gradient(overview.principal.basis))
    tolerance = default_tolerance(rows.dtype)
    coordinates, values, axes = weighted_directions(rows, guess, k, tolerance)
    last, following = (jnp.sum(jnp.where(arange(len(values)) == j, values, 0)) for j in (k - 1, k))
    height, width = (count(squares(a) > 0) for a in (sample.rows, sample.rows.T))
    edge = deviation**2 * noise_edge(height.astype(rows.dtype), width.astype(rows.dtype))
    fits = (last**2 > edge) & (last > tolerance * values[0]) & (k > 1)
    fits &= height > 3 * k  # of which k are copies of the anchors, at most

    used, white = arange(slots) < k, following**2 < _WHITE * edge + (tolerance * values[0]) ** 2
    nuisance = (arange(slots) == k) & ~white
    inside, axes, values = (
        hide(used | nuisance, jnp.pad(a[:slots], ((0, max(slots - len(a), 0)), (0, 0))))
        for a in (coordinates.T, axes, values[:, None])
    )
    axes, values = jnp.where(squares(sample.rows.T)[None, :] > 0, axes, 0), nonzero(values[:, 0])
    negative = squares(jnp.minimum(sample.rows, 0).T)
    usual = _SIGNED * deviation**2 * height.astype(rows.dtype) / 2
    signed = (negative > usual) | (jnp.sum(negative) > usual * width.astype(rows.dtype))
    moves = used & (arange(slots) >= held)
    span = Span(
        inside[:, : len(sample.rows)], axes, values, deviation, used, nuisance, moves, signed
    )
    return span, inside / values[:, None] ** 2, fits, white


def _thinned(span: Span) -> Span:
    step = -(-bucket(len(span.signed)) // _MOST_COLUMNS)
    return span._replace(columns=span.columns[:, ::step], signed=span.signed[::step])


def _best_of_three(span: Span, anchors: Array) -> Array:
    """From the anchors, from a cone twice as wide, and from the result of plain NMF."""
    middle = jnp.sum(anchors, axis=0) / count(span.used).astype(anchors.dtype)
    wide = anchors + hide(span.moves, anchors - middle[None, :])
    starts = jnp.stack([anchors, wide, finite(alternation.least_squares(span, anchors))])
    peaked = np.array([False, True, True])
    found, losses = lax.map(lambda item: most_likely(span, *item), (starts, peaked))
    return found[argmax(jnp.where(jnp.isfinite(losses), -losses, -jnp.inf))]


def _as_counts(sample: _Sample, noise: Noise, basis: Array, moves: Array) -> Array:
    """`basis`, fitted to the sample in the units of X, in which a count is one event."""
    units = nonzero(sample.units)[None, :]
    rows = sample.rows / nonzero(noise.rows / jnp.max(noise.rows))[:, None] / units
    rows, basis = (a / peak(a.ravel()) for a in (rows, basis / units))
    return alternation.counts(rows, basis, moves)[1] * sample.units[None, :]


def _purest(numbers: Array, span: Span, rays: Array) -> Array:
    """For each ray, the place of the row in which it has the largest share. No row comes twice."""
    normals = pinv(rays / peak(rays.ravel()))
    weights = einsum("dk,dn->kn", normals, span.rows)
    doubt = _DOUBT * span.deviation * norms(normals.ravel())
    shares = weights / nonzero(jnp.sum(jnp.abs(weights), axis=0) + doubt)[None, :]

    def pick(free: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        place = argmax(jnp.where(free, item[0], -jnp.inf))
        return free & ~(item[1] & (numbers == numbers[place])), place

    return scan(pick, numbers >= 0, (shares, span.moves))[1]
