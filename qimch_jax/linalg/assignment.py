"""The pairing of two bases' rows that brings them closest, by optax's Hungarian algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from qimch_jax.linalg.products import arange, finite, normalize, norms, peak
from qimch_jax.runtime.carries import varying_axes


def pair_rows(rows: Array, reference: Array, vertices: Array | None = None) -> Array:
    """The order of `rows` with the least sum of angles from `reference`, over finite entries.

    A row without a direction pairs with what the others leave. If `vertices` says which rows are
    those of a hull, distances take the place of angles, which would depend on the origin.
    """
    rows, reference = lax.stop_gradient((rows, reference))

    def costs_of(target: Array) -> tuple[Array, Array]:
        seen = jnp.isfinite(rows) & jnp.isfinite(target)[None, :]
        here, there = (jnp.where(seen, a, 0) for a in (rows, target[None, :]))
        if vertices is not None:
            return norms(here - there), vertices & jnp.any(seen, axis=1)
        (rays, lengths), (aims, reaches) = normalize(here), normalize(there)
        angles = jnp.arctan2(norms(rays - aims), norms(rays + aims))  # halved; exact near zero
        return angles, (lengths > 0) & (reaches > 0)

    costs, real = lax.map(costs_of, reference)
    costs = jnp.where(real, finite(costs), 0)
    # Any real pair is worth more than none. NaN would keep optax's loop from ending.
    return _assign(jnp.where(real, costs / peak(costs.ravel()) - 2, 0))


def _assign(costs: Array) -> Array:
    """For each row of the square `costs`, its column."""
    axes = tuple(sorted(varying_axes([jax.typeof(costs)])))
    if axes:
        # Inside a caller's `shard_map`, optax's loops take only what all shards share.
        own = arange(lax.axis_size(axes)) == lax.axis_index(axes)
        shared = lax.psum(jnp.where(own[:, None, None], costs[None], 0), axes)
        return lax.map(_assign, shared)[lax.axis_index(axes)]
    rows, columns = optax.assignment.hungarian_algorithm(costs.astype(float))
    return columns[jnp.argsort(rows)].astype(np.int32)
