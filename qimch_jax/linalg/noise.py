"""Noise grows with the signal, by a power that differs from field to field. This evens it out."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import count, dot, nonzero

_FAINTEST = 5.0  # in the logarithm of a length; shorter lines are not magnified further


def evening_factors(energies: Array, misfits: Array) -> Array:
    """For rows or columns with these squared lengths and residuals, factors that even the noise.

    They undo the power of its length by which a line's residual grows: ½ for counts.
    """
    present = energies > 0
    shares = present.astype(energies.dtype) / nonzero(count(present)).astype(energies.dtype)
    sizes, noises = (jnp.log(nonzero(a)) / 2 for a in (energies, misfits + 1e-14 * energies))
    sizes -= dot(shares, sizes)
    slope, spread = jnp.sum(shares * sizes * noises, axis=-1), jnp.sum(shares * sizes**2, axis=-1)
    power = jnp.clip(slope / (spread + 1e-3), 0, 1)
    sizes = jnp.maximum(sizes, jnp.max(jnp.where(present, sizes, 0)) - _FAINTEST)
    return jnp.where(present, jnp.exp(-power * sizes), 0)
