"""Improve topics by weighted least squares, and make them distinct where the model fits badly.

Counts are divided by the roots of their document's length and their word's total, which gives
Poisson noise about the same variance everywhere. Hierarchical alternating least squares (HALS) then
fits them. Real text is bursty: a word that occurs in a document tends to occur again. The
likelihood takes that for evidence, and maximising it gives broad topics with much in common.

So the overlap of the topics is penalised, in proportion to the share of the misfit that Poisson
noise does not explain. Counts that do follow the model are not penalised, and so not biased.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import dot, inner, nonzero, normalize
from qimch_jax.models.anchored import distributions, inverse_root
from qimch_jax.models.cooccurrence import Corpus
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.lockstep import agree

_SWEEPS, _FIRST_SWEEPS = 2, 10  # over all topics, for each product with the counts
# Added to each word's total. In short documents a few rare words can occur only with each other,
# and without it they would weigh as much as a whole topic, and draw one to themselves.
_PRIOR_TOKENS = 3


class _Fit(NamedTuple):
    topics: Array  # (k, words), scaled, of unit length
    usage: Array  # (k, documents), scaled
    excess: Array  # the share of the misfit that Poisson noise does not explain


def sharpen(corpus: Corpus, totals: Array, topics: Array, steps: int) -> tuple[Array, Array]:
    """Better `topics`, and the share of their misfit that is not Poisson noise.

    That share is known only for counts, and is zero for any other weighting. `totals` holds the
    tokens of each word, in all documents.
    """
    matrix, total = corpus.matrix, corpus.matrix.split.total
    rows = (corpus.to_tokens * inverse_root(corpus.lengths))[:, 0]
    totals = jnp.where(totals > 0, totals + _PRIOR_TOKENS, 0)
    columns = inverse_root(totals)
    energy, noise = (
        jnp.sum(values.combine(rows[:, None] ** 2)[0] * columns**2)
        for values in (matrix.mapped(jnp.square), matrix)
    )

    def products(topics: Array) -> Array:
        return matrix.project(topics * columns[None, :]).T * rows[None, :]

    def step(_: Array, last: _Fit) -> _Fit:
        overlaps = inner(last.topics, last.topics)
        usage = _descend(last.usage, overlaps, products(last.topics), _SWEEPS)
        gram = total(inner(usage, usage))
        cross = matrix.combine((usage * rows[None, :]).T) * columns[None, :]
        misfit = energy - 2 * jnp.sum(cross * last.topics) + jnp.sum(gram * overlaps)
        excess = jnp.where(corpus.is_counts, jnp.maximum(1 - noise / nonzero(misfit), 0), 0)
        excess = jnp.where(misfit > 0, excess, 0)
        moved, lengths = normalize(_descend(last.topics, _penalize(gram, excess), cross, _SWEEPS))
        moved = jnp.where(lengths[:, None] > 0, moved, last.topics)  # a topic must not die out
        return _Fit(agree(moved), usage * lengths[:, None], agree(excess))

    first = normalize(topics * columns[None, :])[0]
    start = products(first)
    usage = _descend(jnp.zeros_like(start), inner(first, first), start, _FIRST_SWEEPS)
    fit = fori_loop(0, steps, step, _Fit(first, usage, jnp.zeros_like(noise)))
    return distributions(fit.topics * jnp.sqrt(totals)[None, :]), fit.excess


def _penalize(gram: Array, weight: Array) -> Array:
    """`gram` with a penalty on each topic's mean inner product with the others."""
    sizes = jnp.sqrt(jnp.diagonal(gram))
    others = jnp.maximum(jnp.sum(jnp.sign(sizes)) - 1, 1)
    return gram + weight / others * (jnp.outer(sizes, sizes) - jnp.diag(sizes**2))


def _descend(factor: Array, gram: Array, cross: Array, sweeps: int) -> Array:
    """Coordinate descent on ⟨F, gram F⟩ / 2 − ⟨F, cross⟩ over F ≥ 0, a row of F at a time."""

    def update(step: Array, factor: Array) -> Array:
        j = step % len(factor)
        slope = cross[j] - dot(gram[j], factor)
        return factor.at[j].set(jnp.maximum(factor[j] + slope / nonzero(gram[j, j]), 0))

    return fori_loop(0, sweeps * len(factor), update, factor)
