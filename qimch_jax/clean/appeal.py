"""The screen proposes faults, and one bounded loss decides which of them are materials after all.

A row's loss is log(1 + r² / s). Here r is its distance from all that the sound rows show, and √s
the largest misfit that a sound row of its length may have. A suspect's gain is the loss that the
suspects would shed if its residual were a component. The logarithm lets no row count for much,
however far off it is: a spike gains by one row, and a material by dozens.

A suspect is a material if it gains more than the sound component whose place it would take. But
that can be the mere variation of a large region, which outweighs any small target. So it is also
one if other rows share its residual, in a way that faults seldom do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.clean.model import Model
from qimch_jax.linalg.products import (
    arange,
    count,
    dot,
    epsilon,
    finite,
    inner,
    nonzero,
    normalize,
    squares,
)
from qimch_jax.linalg.subspace import principal_axes
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.mending import is_fill
from qimch_jax.runtime.staging import stage

_ALIKE = 0.8  # the least cosine between the residuals of one material
_NARROW = 6  # a burst takes up less than one entry in this many; white noise takes one in three


class Suspects(NamedTuple):
    """The rows that the model fits worst. Lengths are in whitened columns."""

    coefficients: Array  # of the fit without faulty entries
    limits: Array  # √s; inf for a row that holds no measurement
    odd: Array  # whether the screen would drop or mend the row
    typical_fault: Array  # whether it is clipped, or a sound row negated


class Bulk(NamedTuple):
    """A uniform sample in units of each row's √s, with zero for a row that is not sound."""

    coefficients: Array
    misfits: Array
    stands_for: Array  # so many rows each


@stage(heavy=True)
def appeal(
    model: Model, rows: Array, seen: Array, suspects: Suspects, bulk: Bulk, k: Array
) -> Array:
    """Which `suspects`, given as whole `rows`, are of a material, if X has k components."""
    rotation = principal_axes(bulk.coefficients)[1]
    axes = dot(rotation, model.basis)
    bulk = bulk._replace(coefficients=inner(bulk.coefficients, rotation))
    fitted = dot(suspects.coefficients, model.spectra)
    filled = jnp.where(seen & ~is_fill(rows, model.fill), rows, fitted)
    white, lengths = map(finite, normalize(filled * model.whitening[None, :]))
    directions, distances = normalize(_beyond(bulk, axes, white))

    excess = (distances / jnp.maximum(suspects.limits / nonzero(lengths), epsilon(rows))) ** 2
    cosines = inner(directions, directions)
    alike = cosines > _ALIKE
    left = excess[None, :] * jnp.maximum(1 - cosines**2, 0)
    gains = jnp.where(alike, jnp.log((1 + excess[None, :]) / (1 + left)), 0)
    loss, gain = (
        jnp.where(suspects.odd, a, 0) for a in (jnp.log1p(excess), jnp.sum(gains, axis=-1))
    )
    credible = ~suspects.typical_fault & ~_is_stuck(rows, directions, model.rare_zeros)

    # Among many that gain alike, as spikes do, none stands out. So there must be a place for each
    # that comes near. The rows of one material share a place, by their parts in its gain.
    near = 2 * gain[None, :] > gain[:, None]
    places = jnp.round(jnp.sum(jnp.where(near, (loss / nonzero(gain))[None, :], 0), axis=-1))
    last = k - jnp.maximum(places, 1).astype(k.dtype)
    # A row that lies farther out along the components takes over the work of one of them.
    along = squares(inner(directions, hide(arange(len(axes)) < k, axes)))
    price = _worth(bulk, model.rank).at[last].get(mode="fill", fill_value=0)
    outweighs = (last >= 0) & (gain > price * jnp.where(credible, 1 - along, 1))

    others = credible[None, :] & (arange(len(rows))[:, None] != arange(len(rows))[None, :])
    shared = jnp.sum(jnp.where(others, gains, 0), axis=-1)
    # Cosmic rays also meet by chance. So a burst must outweigh half of those that lie elsewhere.
    burst = squares(directions**2) * count(model.noise > 0).astype(rows.dtype) > _NARROW
    elsewhere = jnp.sum(jnp.where(~alike & (credible & burst)[None, :], loss[None, :], 0), axis=-1)
    confirmed = credible & (shared > jnp.where(burst, elsewhere / 2, 0))
    return suspects.odd & (confirmed | jnp.any(alike & (suspects.odd & outweighs)[None, :], axis=1))


def _beyond(bulk: Bulk, axes: Array, rows: Array) -> Array:
    """What is left of unit `rows` off the box, along these `axes`, that holds the sound ones."""
    # A row that is hardly longer than its noise can point anywhere.
    lengths = jnp.sqrt(squares(bulk.coefficients) + bulk.misfits**2 + 1)
    sound = bulk.coefficients / lengths[:, None]
    ends = jnp.min(sound, axis=0, initial=0), jnp.max(sound, axis=0, initial=0)
    return rows - dot(jnp.clip(inner(rows, axes), ends[0][None, :], ends[1][None, :]), axes)


def _worth(bulk: Bulk, rank: Array) -> Array:
    """The loss that each coefficient takes off the sound rows; zero past the `rank`."""
    energies, order = bulk.coefficients**2, arange(bulk.coefficients.shape[1])
    later = (order[:, None] > order[None, :]).astype(energies.dtype)
    left = 1 + bulk.misfits[:, None] ** 2 + dot(energies, later)
    return jnp.where(order < rank, bulk.stands_for * jnp.sum(jnp.log1p(energies / left), axis=0), 0)


def _is_stuck(rows: Array, directions: Array, rare_zeros: Array) -> Array:
    """Whether most of a residual is in one entry or in zeros, as with a hot or dead element."""
    energies = directions**2
    dead = (rows == 0) & rare_zeros[None, :]
    return (
        squares(jnp.where(dead | (energies == jnp.max(energies, axis=-1)[:, None]), directions, 0))
        > 0.5
    )
