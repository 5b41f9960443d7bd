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
from qimch_jax.linalg.products import arange, count, dot, finite, inner, nonzero, peak, squares
from qimch_jax.linalg.reductions import sums, total
from qimch_jax.linalg.sketch import OVERSAMPLING, Principal, noise_edge
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.staging import stage

# Times the expected misfit. Scenes with pure pixels reach three, and a fit of facets ruins them.
_EXCESS = 4.0
_LEAST_OUTSIDE = 1 / 8  # of the rows are taken to be outside, so that a few cannot decide
_RESOLVED = 1e-3  # a relative misfit that a fit of facets would not better
_FAINTEST = 5.0  # in the logarithm of a length; shorter rows are not magnified further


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

    So many of its `slots` are in use, and X has k directions. Each row of the overview has this
    share of its entries `seen`, and the rest are filled.
    """
    unit, axes = 1 / peak(finite(overview.rows).ravel()), overview.principal.basis
    rows = finite(overview.rows) * unit
    coordinates = inner(rows, axes)
    inside = leading(coordinates, k)
    off, spare = rows - dot(inside, axes), coordinates - inside
    evened = _even(squares(rows), squares(off))
    # Filled entries show no noise, yet each one makes the row's coordinates less sure.
    growth = evened if seen is None else evened / jnp.sqrt(nonzero(seen))
    evened = evened if seen is None else evened * jnp.sqrt(seen)
    inside, off, spare = inside * evened[:, None], off * growth[:, None], spare * growth[:, None]

    height, width = (a.astype(rows.dtype) for a in (count(evened > 0), overview.principal.columns))
    free = nonzero((height - k.astype(rows.dtype)) * (width - k.astype(rows.dtype)))
    by_column = squares(off.T)
    white = total(by_column) / free
    above = jnp.maximum(squares(spare.T) - white * noise_edge(height, width), 0)
    variation = total(jnp.where(arange(len(axes)) < k + OVERSAMPLING, above, 0))
    rays = hide(arange(len(basis)) < slots, finite(transform.apply(basis) * unit))
    outside, bounds = misfit(leading(inner(rays, axes), k), inside)
    # Each weight that is held at zero leaves one direction of noise unfitted.
    expected = white * jnp.maximum(bounds, _LEAST_OUTSIDE * height) + variation
    mixed = outside > _EXCESS * expected + _RESOLVED**2 * total(squares(inside))

    columns = _even(squares((rows * evened[:, None]).T), by_column)
    deviation = jnp.sqrt(dot(by_column, columns**2) / free)
    return mixed & (overview.principal.columns > k), Noise(evened * unit, columns, deviation)


def misfit(basis: Array, rows: Array) -> tuple[Array, Array]:
    """The squared distance of all `rows` from the cone, and how many of their weights are zero."""
    fit = nnls(basis, rows)
    zeros = hide(squares(rows) > 0, count((fit.weights <= 0) & (squares(basis) > 0)[None, :]))
    return sums(squares(fit.residuals), zeros.astype(rows.dtype))  # type: ignore[return-value]


def _even(energies: Array, misfits: Array) -> Array:
    """Factors that undo the power of its length by which a row's noise grows: ½ for counts."""
    present = energies > 0
    shares = present.astype(energies.dtype) / nonzero(count(present)).astype(energies.dtype)
    sizes, noises = (jnp.log(nonzero(a)) / 2 for a in (energies, misfits + 1e-14 * energies))
    sizes -= dot(shares, sizes)
    slope, spread = sums(shares * sizes * noises, shares * sizes**2)
    power = jnp.clip(slope / (spread + 1e-3), 0, 1)
    sizes = jnp.maximum(sizes, jnp.max(jnp.where(present, sizes, 0)) - _FAINTEST)
    return jnp.where(present, jnp.exp(-power * sizes), 0)
