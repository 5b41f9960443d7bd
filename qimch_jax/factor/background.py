"""Subtract a known background from the other basis rows, when no row of X is free of it.

If a solvent or a substrate is in every row of X, it is in the anchors too, and a row with less of
it would need a negative weight. So as much of it is taken out of each basis row as leaves that row
non-negative. This is exact if the true component is zero somewhere that the background is not.
"""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import arange, dot, finite, nonzero, normalize
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import when
from qimch_jax.runtime.staging import stage

_STEPS = 24  # of reweighted least squares, each of which about halves the columns that overshoot
# What a positive remainder costs beside a negative one: this much without noise, and this much more
# for each unit of relative noise, which should be left to scatter on both sides of zero.
_LEAST_COST, _COST_OF_NOISE = 1e-6, 0.2
# A vertex of a convex hull is left as it is if less than this share of it is not background.
_LEAST_SHARE = 0.01


def subtract_background(basis: Array, which: Array, noise: Array, transform: Transform) -> Array:
    """`basis`, with multiples of its known rows subtracted from the others.

    The first j rows are the known ones, and the boolean `which`, (j,), selects those to subtract.
    The amounts are an asymmetric least-squares fit, as in baseline correction. `noise` is the
    length of a row's noise, in the units of `transform`.
    """
    return when(_any(which), lambda rows: _subtract(rows, which, noise, transform), basis)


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
