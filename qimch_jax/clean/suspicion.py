"""What the screen proposes: the rows that its model fits far worse than it does a sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.clean.appeal import Bulk, Suspects
from qimch_jax.clean.model import LEAST_FAULT, Model
from qimch_jax.clean.rows import RowFits
from qimch_jax.linalg.products import (
    argmax,
    count,
    finite,
    median,
    nonzero,
)
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.runtime.staging import stage

# A misfit is an outlier at this many deviations of its logarithm, and this many times the usual.
_DEVIATIONS, _FACTOR = 5.0, 3.0
_MOST_FAULTS = 0.25  # of a row's entries, beyond what a typical row has
# If all but one row in `_STRAYS` have a cosine above `_FORWARD` with the main axis, a row that
# points as clearly the other way is a fault.
_STRAYS, _FORWARD = 10, 0.5


class Suspicion(NamedTuple):
    unfit: Array  # (n,), rows that mending does not help
    flawed: Array  # (n,), rows with a faulty entry that is not fill
    worst: Array  # the numbers of the suspects, which are read whole
    suspects: Suspects
    bulk: Bulk
    any_odd: Array  # whether any of them could be a material


@stage("convex", "split")
def suspect(fits: RowFits, model: Model, sample: Array, convex: bool, split: Split) -> Suspicion:
    """Hold each row against those of a `sample`, and name as many of the worst."""
    usable = ~fits.unmeasured & (fits.length > 0) & (fits.misfit < jnp.inf)
    share = (fits.faults + fits.fills) / nonzero(fits.entries)
    lead = fits.rule.coefficients[:, 0] / nonzero(fits.length)
    table = jnp.stack([fits.length, fits.misfit, 1 + share, lead], axis=1)
    lengths, misfits, shares, leads = split.take(jnp.where(usable[:, None], table, 0), sample).T
    limits = _misfit_limit(lengths, misfits, fits.length)
    excess = fits.misfit / nonzero(limits)
    riddled = 1 + share > median(shares) + _MOST_FAULTS
    backward = _points_backward(leads, lead) & (fits.length > _FACTOR * fits.misfit)
    unfit = (excess > 1) | riddled | backward

    # A row of zeros is in every cone, but would be a vertex of a hull.
    blank = (fits.unmeasured & ((fits.length > 0) | (fits.misfit > 0) | convex)) | (share >= 1)
    blank |= riddled & (fits.fills > 0) & model.valid
    unfit = ((unfit & model.valid) | blank) & ~jnp.isnan(fits.misfit)
    flawed = (fits.faults > 0) & model.valid
    # First come those that may be a rare material, and last the sound ones that may hold it.
    rank = jnp.where(blank, 1, jnp.where(unfit, 3, jnp.where(flawed, 2, 0))).astype(excess.dtype)
    worst = top_rows(rank + 1 - 1 / (1 + finite(excess)), len(sample), split)

    flags = (unfit | flawed) & ~blank, fits.plateau | (backward & (excess <= 1)), usable & ~unfit
    table = jnp.stack([jnp.where(blank, jnp.inf, limits), *flags], axis=1, dtype=limits.dtype)
    both = jnp.concatenate([worst, sample])
    of_worst, of_sample = jnp.split(split.take(table, both).T, 2, axis=1)
    coefficients = jnp.split(split.take(fits.rule.coefficients, both), 2)
    suspects = Suspects(coefficients[0], of_worst[0], *(of_worst[1:3] > 0))
    units = jnp.where(of_sample[3] > 0, 1 / nonzero(of_sample[0]), 0)
    rows, drawn = (a.astype(units.dtype) for a in (split.total(count(usable)), count(lengths > 0)))
    bulk = Bulk(coefficients[1] * units[:, None], misfits * units, rows / nonzero(drawn))
    return Suspicion(unfit, flawed, worst, suspects, bulk, jnp.any(suspects.odd))


def _points_backward(sample: Array, cosines: Array) -> Array:
    """Which `cosines` with the main axis oppose nearly all of a `sample`. Zero marks no row."""
    sign = jnp.sign(jnp.sum(sample))
    narrow = count(sign * sample > _FORWARD) * _STRAYS >= count(sample != 0) * (_STRAYS - 1)
    return narrow & (sign * cosines < -_FORWARD)


def _misfit_limit(lengths: Array, misfits: Array, at: Array) -> Array:
    """The largest misfit of a sound row of length `at`, from a sample's. Zero marks no row.

    A misfit grows as a power of the length: 0 with sensor noise, 1/2 with counts, 1 with variation.
    """
    present = (lengths > 0) & (misfits > 0)
    unit = nonzero(median(lengths))
    x, y = (jnp.log(jnp.where(present, a / unit, 1)) for a in (lengths, misfits))

    def quantile(values: Array, share: float) -> Array:
        place = (share * count(present).astype(x.dtype)).astype(jnp.int32)
        return finite(jnp.sort(jnp.where(present, values, jnp.inf))[place])

    def spread(slope: Array) -> tuple[Array, Array]:
        middle = quantile(y - slope * x, 0.5)
        return middle, quantile(jnp.abs(y - slope * x - middle), 0.75) / 1.15  # as of a normal

    slopes = jnp.linspace(0, 1, 5, dtype=x.dtype)
    middles, deviations = lax.map(spread, slopes)
    best = argmax(-deviations)
    margin = jnp.maximum(_DEVIATIONS * deviations[best], jnp.log(jnp.asarray(_FACTOR, x.dtype)))
    # Past the longest rows of the sample, the model's own error grows with the length.
    there, longest = jnp.log(nonzero(at / unit)), quantile(x, 0.98)
    inside = jnp.clip(there, quantile(x, 0.02), longest)
    logs = middles[best] + slopes[best] * inside + jnp.maximum(there - longest, 0) + margin
    return jnp.maximum(unit * jnp.exp(logs), LEAST_FAULT * at)
