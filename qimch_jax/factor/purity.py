"""Whether the components are among the rows of X, or its cone is wider than any k of them.

Some rows always lie outside the anchors' cone, through noise or because materials vary. Neither
keeps to the span of the components, so what lies off that span tells how much to expect within it.
Mixing does keep to the span. Far more than the expected misfit therefore means that the anchors are
mixtures.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.factor.shift import leading
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.noise import evening_factors
from qimch_jax.linalg.observed import regress
from qimch_jax.linalg.products import arange, count, dot, finite, inner, nonzero, peak, squares
from qimch_jax.linalg.sketch import OVERSAMPLING, Principal, noise_edge
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.staging import stage

# Times the expected misfit. Scenes with pure pixels reach three, and a fit of facets ruins them.
_EXCESS = 4.0
_LEAST_OUTSIDE = 1 / 8  # of the rows are taken to be outside, so that a few cannot decide
_RESOLVED = 1e-3  # a relative misfit that a fit of facets would not better


class Overview(NamedTuple):
    """A uniform sample with the anchors among it, as the search saw it."""

    numbers: Array  # of the rows in X, or -1
    rows: Array
    principal: Principal


class Noise(NamedTuple):
    """Factors that make the noise of an overview's entries even, and its deviation after that."""

    rows: Array
    columns: Array
    deviation: Array


@stage(heavy=True)
def judge(
    overview: Overview,
    basis: Array,
    slots: Array,
    transform: Transform,
    k: Array,
    seen: Array | None,
) -> tuple[Array, Noise]:
    """Whether the rows of `basis` are mixtures; and the noise.

    So many of its `slots` are in use, and X has k directions. The overview's entries that were not
    `seen` are filled.
    """
    unit, axes = 1 / peak(finite(overview.rows).ravel()), overview.principal.basis
    rows = finite(overview.rows) * unit
    coordinates = inner(rows, axes)
    inside = leading(coordinates, k)
    off, spare = rows - dot(inside, axes), coordinates - inside
    evened = evening_factors(squares(rows), squares(off))
    growth, leak = evened, jnp.ones((), rows.dtype)
    if seen is not None:  # filled entries show no noise, yet they make a row's place less sure
        share, leak = _cost_of_gaps(hide(evened > 0, seen.astype(rows.dtype)), axes, k)
        growth, evened = evened / jnp.sqrt(nonzero(share)), evened * jnp.sqrt(share)
    inside, off, spare = inside * evened[:, None], off * growth[:, None], spare * growth[:, None]

    height, width = (a.astype(rows.dtype) for a in (count(evened > 0), overview.principal.columns))
    free = nonzero((height - k.astype(rows.dtype)) * (width - k.astype(rows.dtype)))
    by_column = squares(off.T)
    white = jnp.sum(by_column, axis=-1) / free
    above = jnp.maximum(squares(spare.T) - white * noise_edge(height, width), 0)
    variation = jnp.sum(jnp.where(arange(len(axes)) < k + OVERSAMPLING, above, 0), axis=-1)
    rays = hide(arange(len(basis)) < slots, finite(transform.apply(basis) * unit))
    outside, bounds = misfit(leading(inner(rays, axes), k), inside)
    # Each weight that is held at zero leaves one direction of noise unfitted.
    expected = white * jnp.maximum(bounds, _LEAST_OUTSIDE * height) + leak * variation
    mixed = outside > _EXCESS * expected + _RESOLVED**2 * jnp.sum(squares(inside), axis=-1)

    columns = evening_factors(squares((rows * evened[:, None]).T), by_column)
    deviation = jnp.sqrt(dot(by_column, columns**2) / free)
    return mixed & (overview.principal.columns > k), Noise(evened * unit, columns, deviation)


def _cost_of_gaps(seen: Array, axes: Array, k: Array) -> tuple[Array, Array]:
    """The share of its entries that each row has; and how much worse the gaps are than scattered.

    That is a ratio of variances along the first k `axes`. A long run of gaps can hide one of them,
    and the fill then turns the variation of materials into a large error within the span.
    """
    share = jnp.sum(seen, axis=1) / jnp.maximum(jnp.sum(jnp.max(seen, axis=0)), 1)
    seen = jnp.pad(seen, ((0, 0), (0, axes.shape[1] - seen.shape[1])), constant_values=1)
    used, ridge = hide(arange(len(axes)) < k, axes), jnp.zeros(len(axes), axes.dtype)
    variance = jnp.sum(regress(seen, seen, used, ridge, k).variances, axis=1)
    precision = jnp.minimum(k.astype(axes.dtype) / nonzero(variance), share)
    return share, jnp.sum(share) / nonzero(jnp.sum(precision))


def misfit(basis: Array, rows: Array) -> tuple[Array, Array]:
    """The squared distance of all `rows` from the cone, and how many of their weights are zero."""
    fit = nnls(basis, rows)
    zeros = hide(squares(rows) > 0, count((fit.weights <= 0) & (squares(basis) > 0)[None, :]))
    return jnp.sum(squares(fit.residuals), axis=-1), jnp.sum(zeros.astype(rows.dtype), axis=-1)
