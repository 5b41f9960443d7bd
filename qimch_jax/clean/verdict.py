"""From the rows' fits to a verdict: which rows are dropped, which mended, and which let be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.clean.company import Residuals, find_company
from qimch_jax.clean.model import LEAST_FAULT, Model
from qimch_jax.clean.rows import RowFits
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    finite,
    inner,
    median,
    nonzero,
    normalize,
)
from qimch_jax.linalg.subspace import frame_of_long, reject
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.mending import ColumnRule, RowRule, is_fill
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import top_rows
from qimch_jax.runtime.loops import constant
from qimch_jax.runtime.staging import stage

# A misfit is an outlier at this many deviations of its logarithm, and this many times the usual.
_DEVIATIONS, _FACTOR = 5.0, 3.0
_MOST_FAULTS = 0.25  # of a row's entries, beyond what a typical row has
# If all but one row in `_STRAYS` have a cosine above `_FORWARD` with the main axis, a row that
# points as clearly the other way is a fault.
_STRAYS, _FORWARD = 10, 0.5
_WITNESSES = 32  # signatures with which all rows are compared
_SAME_SIGNATURE = 0.9  # a cosine that two random ones reach one time in a million


class Suspicion(NamedTuple):
    unfit: Array  # (n,), rows that mending does not help
    flawed: Array  # (n,), rows with a faulty entry that is not fill
    barred: Array  # (n,), rows that cannot be a material, however many are like them
    suspects: Array  # the worst rows, to be read whole


class Facts(NamedTuple):
    """For each suspect."""

    odd: Array
    barred: Array
    coefficients: Array
    signatures: Array
    needed: Array  # whether any of them could be pardoned


class Pardon(NamedTuple):
    spared: Array  # for each suspect
    witnesses: Array  # (count, p), signatures of rare materials


class Verdict(NamedTuple):
    dropped: Array  # (n,), rows that the search must not see
    mended: Array  # (n,), rows of which it sees some entries replaced
    kept: Array  # (n,), the mask of rows for the search
    rows: RowRule
    columns: ColumnRule
    idle: Array  # whether no entry changes
    clean: Array  # whether, besides, no row is dropped


@stage("size", "convex", "split")
def suspect(
    fits: RowFits, model: Model, sample: Array, size: int, convex: bool, split: Split
) -> Suspicion:
    """Hold each row against those of a `sample`, and name the `size` worst."""
    usable = ~fits.unmeasured & (fits.length > 0) & (fits.misfit < jnp.inf)
    share = (fits.faults + fits.fills) / nonzero(fits.entries)
    lead = fits.rule.coefficients[:, 0] / nonzero(fits.length)
    table = jnp.stack([fits.length, fits.misfit, 1 + share, lead], axis=1)
    lengths, misfits, shares, leads = split.take(jnp.where(usable[:, None], table, 0), sample).T
    excess = fits.misfit / nonzero(_misfit_limit(lengths, misfits, fits.length))
    riddled = 1 + share > median(shares) + _MOST_FAULTS
    backward = _points_backward(leads, lead) & (fits.length > _FACTOR * fits.misfit)
    unfit = (excess > 1) | riddled | backward

    # A row of zeros is in every cone, but would be a vertex of a hull.
    blank = (fits.unmeasured & ((fits.length > 0) | (fits.misfit > 0) | convex)) | (share >= 1)
    unfit = ((unfit & model.valid) | blank) & ~jnp.isnan(fits.misfit)
    flawed = (fits.faults > 0) & model.valid
    # First come those that may be a rare material, and last the sound ones that may hold it.
    barred = blank | fits.plateau | backward | (riddled & (fits.fills > 0))
    rank = jnp.where(unfit | flawed, jnp.where(barred, 1, jnp.where(unfit, 3, 2)), 0)
    scores = rank.astype(excess.dtype) + 1 - 1 / (1 + finite(excess))
    return Suspicion(unfit, flawed, barred, top_rows(scores, size, split))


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


@stage("split")
def gather(fits: RowFits, suspicion: Suspicion, split: Split) -> Facts:
    """What `pardon` needs to know of the suspects."""
    odd = suspicion.unfit | suspicion.flawed
    flags = jnp.stack([odd, suspicion.barred], axis=1).astype(jnp.int32)
    tables = flags, fits.rule.coefficients, fits.signature
    flags, *rest = (split.take(a, suspicion.suspects) for a in tables)
    odd, barred = flags.T > 0
    return Facts(odd, barred, rest[0], rest[1], jnp.any(odd & ~barred))


def no_pardon(facts: Facts) -> Pardon:
    """What `pardon` gives if it is not `needed`."""
    (rows, width), dtype = facts.signatures.shape, facts.signatures.dtype
    return Pardon(constant(rows, False, bool), constant((min(_WITNESSES, rows), width), 0, dtype))


@stage(heavy=True)
def pardon(model: Model, rows: Array, seen: Array, facts: Facts, k: Array) -> Pardon:
    """Which of the suspects, given as whole `rows`, are rare materials, if X has k anchors."""
    odd, barred, coefficients, signatures, _ = facts
    company = find_company(rows, _residuals(model, rows, seen, coefficients), odd, barred)

    # With anchors to spare, a few lone rows cost no material, and may well be one.
    lone, room = odd & ~company.stuck & ~company.vouched, k - model.rank
    spared = company.vouched | (lone & (count(lone) <= room))

    vouched = company.vouched & odd
    earlier = arange(len(rows))[None, :] < arange(len(rows))[:, None]
    known = (inner(signatures, signatures) > _SAME_SIGNATURE) & earlier & vouched[None, :]
    new = (vouched & ~jnp.any(known, axis=1)).astype(rows.dtype)
    new, first = lax.top_k(new, min(_WITNESSES, len(rows)))
    return Pardon(spared, signatures[first] * new[:, None])


def _residuals(model: Model, rows: Array, seen: Array, coefficients: Array) -> Residuals:
    fit, gains = dot(coefficients, model.spectra), model.gains[None, :]
    known = jnp.where(seen & ~is_fill(rows, model.fill), rows, fit)
    white = jnp.where(model.noise[None, :] > 0, known / nonzero(model.noise)[None, :], 0)
    frame = frame_of_long(hide(model.stiff, normalize(model.spectra * gains)[0]))
    stiff = reject(known * gains, hide(model.stiff, frame))
    robust = (known - fit) / jnp.maximum(model.noise, 1)[None, :]
    return Residuals(reject(white, model.basis), robust, stiff)


@stage("split")
def decide(
    fits: RowFits,
    model: Model,
    suspicion: Suspicion,
    pardon: Pardon,
    exact: Array,
    mask: Array | None,
    split: Split,
) -> Verdict:
    """Extend the `pardon` to all rows, of which `mask` shows some.

    If the rows that were read are `exact`ly spanned by k of them, only rows of fill are faulty.
    """
    spared = jnp.max(inner(fits.signature, pardon.witnesses), axis=1) > _SAME_SIGNATURE
    spared &= ~suspicion.barred
    places = split.local(suspicion.suspects, len(spared))
    spared = spared.at[places].set(pardon.spared, mode="drop") | exact

    dropped = (suspicion.unfit & ~spared) | ((fits.fills >= fits.entries) & (fits.fills > 0))
    flawed = suspicion.flawed & ~spared
    fill = jnp.where(exact, jnp.nan, model.fill)
    mended = (flawed | ((fits.fills > 0) & ~exact)) & ~dropped
    gains = jnp.where(exact | ~model.valid, 1, model.gains)
    rows = fits.rule._replace(limit=jnp.where(flawed, fits.rule.limit, jnp.inf))
    columns = ColumnRule(
        model.spectra, jnp.where(model.free, jnp.inf, nonzero(model.noise)), gains, fill
    )
    idle = ~split.any(mended) & jnp.all(gains == 1) & jnp.all(jnp.isnan(fill))
    clean = idle & ~split.any(dropped)
    kept = ~dropped if mask is None else mask & ~dropped
    return Verdict(dropped, mended, kept, rows, columns, idle, clean)
