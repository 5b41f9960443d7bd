"""The rule by which faulty entries read as a low-rank fit says they should."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# An entry must be off by this share of its fit. A peak is noisier than its row and column suggest.
_OWN_SHARE = 0.25


class ColumnRule(NamedTuple):
    basis: Array  # (r, m); a row's fit is its coefficients times this
    noise: Array  # (m,), each column's, relative to the others'
    gains: Array  # (m,), the share of each column's residual that is kept
    fill: Array  # (2,), values that stand for no data; NaN for none


class RowRule(NamedTuple):
    coefficients: Array  # (rows, r)
    limit: Array  # (rows,), on a residual, in units of its column's noise; inf if none is faulty
    floor: Array  # (rows,), the least residual that matters


def is_fill(values: Array, fill: Array) -> Array:
    """Which `values` are one of the two in `fill`."""
    return (values == fill[0]) | (values == fill[1])


def is_faulty(residuals: Array, fit: Array, limit: Array, floor: Array) -> Array:
    """Which entries are too far from their fit. The arguments broadcast."""
    return jnp.abs(residuals) > jnp.maximum(jnp.maximum(limit, floor), _OWN_SHARE * jnp.abs(fit))


def mend(values: Array, fit: Array, replaced: Array, gains: Array) -> Array:
    """`values`, of which some are `replaced` by their `fit`, and noisy columns shrunk toward it."""
    return jnp.where(replaced, fit, jnp.where(gains < 1, fit + gains * (values - fit), values))
