"""After the appeal, which rows are dropped, which mended, and which let be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.clean.model import Model
from qimch_jax.clean.rows import RowFits
from qimch_jax.clean.suspicion import Suspicion
from qimch_jax.linalg.products import (
    arange,
    argmax,
    default_tolerance,
    dot,
    finite,
    inner,
    median,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.mending import ColumnRule, RowRule
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.staging import stage

_WITNESSES = 32  # signatures with which all rows are compared
_SAME_SIGNATURE = 0.9  # a cosine that two random ones reach one time in a million


class Verdict(NamedTuple):
    dropped: Array  # (n,), rows that the search must not see
    mended: Array  # (n,), rows of which it sees some entries replaced
    kept: Array  # (n,), the mask of rows for the search
    rows: RowRule
    columns: ColumnRule
    idle: Array  # whether no entry changes
    clean: Array  # whether, besides, no row is dropped


@stage(heavy=True)
def has_rank(k: Array, *samples: Array) -> Array:
    """Whether k rows of the `samples` span them all, to float32's tolerance."""

    def deflate(_: Array, rest: Array) -> Array:
        pivot = normalize(rest[argmax(squares(rest))])[0]
        return rest - dot(rest, pivot)[:, None] * pivot[None, :]

    # A few huge columns must not hide the rest under the tolerance.
    rows = normalize(finite(jnp.concatenate(samples)))[0]
    sizes = norms(rows.T)
    rows *= jnp.minimum(median(sizes) / nonzero(sizes), 1)[None, :]
    rest = fori_loop(0, k, deflate, normalize(rows)[0])
    return jnp.max(squares(rest)) <= default_tolerance(jnp.dtype(jnp.float32)) ** 2


@stage("split")
def decide(
    fits: RowFits,
    model: Model,
    suspicion: Suspicion,
    pardoned: Array,
    exact: Array,
    mask: Array | None,
    split: Split,
) -> Verdict:
    """The verdict on all rows, of which `mask` shows some, given which suspects are `pardoned`.

    If the rows that were read are `exact`ly spanned by k of them, only rows of fill are faulty.
    """
    # A material may have more rows than could be suspects. Its signature shows the others.
    signatures = hide(pardoned, split.take(fits.signature, suspicion.worst))
    earlier = arange(len(pardoned))[None, :] < arange(len(pardoned))[:, None]
    new = pardoned & ~jnp.any((inner(signatures, signatures) > _SAME_SIGNATURE) & earlier, axis=1)
    witnesses = signatures[lax.top_k(new.astype(signatures.dtype), min(_WITNESSES, len(new)))[1]]
    spared = jnp.max(inner(fits.signature, witnesses), axis=1) > _SAME_SIGNATURE
    spared &= ~fits.unmeasured
    places = split.local(suspicion.worst, len(spared))
    spared = spared.at[places].set(pardoned, mode="drop") | exact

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
