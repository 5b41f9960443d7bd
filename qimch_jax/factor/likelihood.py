"""The likelihood of a cone, within the span of the data, and the search for its maximum.

In k principal directions the two factors are fixed up to one k × k matrix, whose columns are the
normals of the cone's facets. Each entry of either factor is taken to be zero with some chance, and
otherwise positive, and is then blurred by the noise. With many rows this is a fit of minimum
volume, in which the noise sets the penalty. With few, the zeros of the basis decide.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, softplus

from qimch_jax.factor.descent import minimize
from qimch_jax.linalg.decompositions import invert
from qimch_jax.linalg.products import dot, einsum, inner, nonzero, squares
from qimch_jax.matrix.base import hide
from qimch_jax.runtime.buckets import bucket
from qimch_jax.runtime.carries import scan

# Noise that is added in turn, as a share of a mean entry. Much of it smooths local optima away.
_BLURS = (0.1, 0.03, 0.01, 0.003)
_STEPS = 70  # for each of them
_LOGISTIC = 3**0.5 / np.pi  # the scale of logistic noise, per unit of deviation
_ROW_TAIL, _COLUMN_TAIL = 0.25, 0.5  # Pareto shapes; amounts and peaks span orders of magnitude
_STRAY = -12.0  # the logarithm of the chance that an entry follows no model
_ALIKE = 0.1  # the distance, in whitened coordinates, within which two rows tell the same
_PROBES = 256  # rows whose neighbours are counted
_FIRST_LOGIT = -2.0  # of the chance of a zero


class Span(NamedTuple):
    """A sample with even noise, as `rows.T @ columns`. Unused directions and lines are zero."""

    rows: Array  # (slots, n), with orthogonal rows
    columns: Array  # (slots, m), with orthonormal rows
    values: Array  # (slots,), the singular values; 1 in an unused slot
    deviation: Array  # of the noise in an entry
    used: Array  # (slots,)
    nuisance: Array  # (slots,), a direction of variation that is no component, if there is one
    moves: Array  # (slots,), which components are neither known nor unused
    signed: Array  # (m,), the columns in which the basis may be negative

    def normals(self, rays: Array) -> Array:
        """Of the facets of a cone, as columns. A slot that is not in use keeps its own axis."""
        return invert(rays + jnp.diag(~self.used).astype(rays.dtype))[0]


class _Parameters(NamedTuple):
    turn: Array  # (slots, slots), a step relative to the present normals, as in ICA
    scales: Array  # (slots,), logarithms of the factors that bring the basis's entries near 1
    zeros: Array  # (2, slots), logits of the chance of a zero among the weights, and in the basis
    peaked: Array  # the logit of the chance that a column has independent entries


def most_likely(span: Span, start: Array, peaked: Array) -> tuple[Array, Array]:
    """The coordinates of a basis at a maximum near those of `start`, and its loss.

    With `peaked`, the first round takes the basis to have zeros, which leads to other maxima.
    """
    slots, dtype = len(start), start.dtype
    shown = tuple((squares(side.T) > 0).astype(dtype) for side in (span.rows, span.columns))
    smooth = _gaussian_density(span, shown[1])
    votes = shown[0] * _distinct_share(span.rows, span.values, shown[0]), shown[1]
    shares = tuple(a / (jnp.sum(votes[0]) + jnp.sum(votes[1])) for a in votes)
    free = ((span.moves | span.nuisance)[:, None] | jnp.eye(slots, dtype=bool)) & _spanned(span)[
        None, :
    ]

    def anneal(state: tuple[Array, _Parameters], item: tuple[Array, Array]) -> tuple[tuple, Array]:
        (normals, parameters), (blur, first) = state, item
        density = jnp.where(first & peaked, -1e9, smooth)

        def turned(parameters: _Parameters) -> Array:
            return normals + dot(normals, jnp.where(free, parameters.turn, 0))

        def objective(parameters: _Parameters) -> Array:
            return _loss(span, shares, density, turned(parameters), parameters, blur)

        found, loss = minimize(objective, parameters, _STEPS)
        return (turned(found), found._replace(turn=parameters.turn, peaked=parameters.peaked)), loss

    def mean_size(entries: Array, shown: Array) -> Array:
        return nonzero(dot(jnp.abs(entries), shown) / jnp.sum(shown))

    normals = span.normals(start)
    sizes = mean_size(einsum("dk,dn->kn", normals, span.rows), shown[0])
    scales = -jnp.log(sizes * mean_size(dot(start, span.columns), shown[1]))
    logits = jnp.full((2, slots), _FIRST_LOGIT, dtype)
    parameters = _Parameters(jnp.zeros_like(start), scales, logits, jnp.zeros((), dtype))
    schedule = np.array(_BLURS, dtype), np.arange(len(_BLURS)) == 0
    (normals, _), losses = scan(anneal, (normals / sizes[None, :], parameters), schedule)
    return hide(span.used, invert(normals)[0]), losses[-1]


def _loss(
    span: Span,
    shares: tuple[Array, ...],
    smooth: Array,
    normals: Array,
    parameters: _Parameters,
    blur: Array,
) -> Array:
    """Minus the mean log-likelihood of the rows and the columns, weighted by their `shares`."""
    inverse, volume = invert(normals)
    rays, used = inverse * jnp.exp(parameters.scales)[:, None], span.used.astype(normals.dtype)
    nuisance = span.nuisance.astype(normals.dtype)

    def noise(maps: Array) -> Array:
        return _LOGISTIC * jnp.sqrt(squares(maps * span.deviation) + blur**2)[:, None]

    weights = einsum("dk,dn->kn", normals, span.rows)
    by_row = dot(used, _log_prior(weights, noise(normals.T), parameters.zeros[0], _ROW_TAIL))
    # A nuisance is often a few odd rows. Under a normal law it would rather pass for a component.
    by_row += volume - dot(nuisance, jnp.log(np.pi * (1 + weights**2)))
    basis, scale = dot(rays, span.columns), noise(rays / span.values[None, :])
    peaked = dot(used, _log_prior(basis, scale, parameters.zeros[1], _COLUMN_TAIL))
    peaked += dot(used + nuisance, parameters.scales) - volume
    peaked -= dot(nuisance, basis**2 + float(np.log(2 * np.pi))) / 2
    # Smooth spectra are alike and have no zeros. They tell only that no entry is negative.
    barrier = dot(used, _or_stray(log_sigmoid(basis / scale + 3), basis))
    smooth += jnp.where(span.signed, 0, barrier)
    by_column = jnp.logaddexp(peaked + parameters.peaked, smooth) - softplus(parameters.peaked)
    return -dot(by_row, shares[0]) - dot(by_column, shares[1])


def _distinct_share(rows: Array, values: Array, shown: Array) -> Array:
    """The share of the rows that tell something new.

    Rows often trace one curve, as in a reaction. More of them then show the same few mixtures more
    finely, and must not outvote the zeros of the basis.
    """
    points = (rows * (jnp.sqrt(jnp.sum(shown)) / values)[:, None]).T
    step = -(-bucket(len(points)) // _PROBES)
    lengths = squares(points)
    apart = lengths[::step, None] + lengths[None, :] - 2 * inner(points[::step], points)
    alike = dot((apart < _ALIKE**2).astype(shown.dtype), shown)
    return dot(1 / nonzero(alike), shown[::step]) / nonzero(jnp.sum(shown[::step]))


def _log_prior(entries: Array, scale: Array, logits: Array, tail: float) -> Array:
    """A zero or a Pareto variable, with logistic noise of this `scale`.

    The sum of the two has no closed form. But `scale * softplus(entries / scale)` maps the line
    onto the positive numbers, and a density of that has the same tails and needs no normalising.
    """
    soft, logits = softplus(entries / scale), logits[:, None]
    positive = -(1 + 1 / tail) * jnp.log1p(tail * scale * soft)
    either = jnp.logaddexp(positive, logits - soft - jnp.log(scale)) - softplus(logits)
    return _or_stray(either + entries / scale - soft, entries)


def _spanned(span: Span) -> Array:
    return span.used | span.nuisance


def _or_stray(density: Array, entries: Array) -> Array:
    return jnp.logaddexp(density, _STRAY - jnp.log1p(entries**2))


def _gaussian_density(span: Span, shown: Array) -> Array:
    """Of each column, under the normal law that fits them all. It is the same for any cone."""
    size, dtype = jnp.sum(shown), shown.dtype
    centered = (span.columns - dot(span.columns, shown / size)[:, None]) * shown[None, :]
    ridge = jnp.where(_spanned(span), 1e-6 / size, 1 / (2 * np.pi)).astype(dtype)
    precision, volume = invert(2 * np.pi * (inner(centered, centered) / size + jnp.diag(ridge)))
    return -np.pi * jnp.sum(dot(precision, centered) * centered, axis=0) - volume / 2
