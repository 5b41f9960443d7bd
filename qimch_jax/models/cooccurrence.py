"""Which words occur together, from counts or from any weighting of them.

Off its diagonal, the co-occurrence matrix has the rank of the topics however words and documents
are weighted. The diagonal also holds each token's pairing with itself. For counts that part is
known and is taken out. For frequencies, tf-idf or presence it is not, so the diagonal is treated
as missing, and filled from the low-rank fit again and again.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import count, nonzero
from qimch_jax.linalg.subspace import orthonormalize
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.models.anchored import inverse_root, top_eigenvectors
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import ZERO, repeat

# Times that the diagonal is imputed. Each multiplies a word's error by its leverage in the basis,
# which is seldom above a half.
_REFILLS = 16


class Corpus(NamedTuple):
    """A documents × words matrix, and its sums in tokens."""

    matrix: Matrix
    is_counts: Array
    to_tokens: Array  # (documents, 1), the factor that turns a row into tokens; 1 for counts
    lengths: Array  # (documents, 1)
    totals: Array  # (words,), in documents of more than one token
    occurrences: Array  # (words,): the same for counts, and otherwise the documents that have it


class _Fit(NamedTuple):
    basis: Array  # (k, words)
    excess: Array  # (words,), on the diagonal
    steps: Array


def measure_corpus(matrix: Matrix) -> Corpus:
    """Tell counts from other weights, and total the tokens of each document and each word.

    If the entries are not counts, a document's length is its number of distinct words.
    """
    ones = jnp.ones((1, matrix.shape[1]), matrix.dtype)
    present = matrix.mapped(jnp.sign)

    def holds_any(test: Callable[[Array], Array]) -> Array:
        return matrix.split.any(matrix.mapped(lambda x: test(x).astype(x.dtype)).project(ones) > 0)

    # Presence has no entry above one, and a multiple of counts has no one.
    is_counts = holds_any(lambda x: x == 1) & holds_any(lambda x: x > 1)
    is_counts &= ~holds_any(lambda x: x != jnp.round(x))
    # With entries near one, their squares are safe in any unit.
    unit = jnp.where(is_counts, 1, nonzero(matrix.split.max(matrix.row_norms())))
    matrix = matrix.mapped(lambda x: x / unit)
    sums = matrix.project(ones)
    lengths = jnp.where(is_counts, sums, present.project(ones))
    to_tokens = jnp.where(is_counts, 1, lengths / nonzero(sums))
    paired = (lengths > 1).astype(matrix.dtype)
    totals = matrix.combine(to_tokens * paired)[0]
    occurrences = jnp.where(is_counts, totals, present.combine(paired)[0])
    return Corpus(matrix, is_counts, to_tokens, lengths, totals, occurrences)


def word_contexts(key: Array, corpus: Corpus, k: int) -> Array:
    """(words, k): each word's row of the co-occurrence matrix over its total, in k coordinates."""
    matrix, to_tokens, lengths = corpus.matrix, corpus.to_tokens, corpus.lengths
    # A document has n (n − 1) pairs of different tokens, and should weigh as its n tokens do.
    per_pair = jnp.where(lengths > 1, 1 / nonzero(lengths - 1), 0) * to_tokens**2
    scale = inverse_root(corpus.totals)
    diagonal = matrix.mapped(jnp.square).combine(per_pair)[0] * scale**2
    with_itself = matrix.combine(per_pair)[0] * scale**2

    def multiply(rows: Array, excess: Array) -> Array:
        """By the co-occurrence matrix, scaled on both sides, less `excess` on its diagonal."""
        products = matrix.combine(matrix.project(rows * scale[None, :]) * per_pair)
        return products * scale[None, :] - rows * excess[None, :]

    def refill(state: _Fit) -> _Fit:
        products = multiply(state.basis, state.excess)
        fitted = jnp.clip(jnp.sum(state.basis * products, axis=0), 0, diagonal)
        return agree(_Fit(orthonormalize(products, 2), diagonal - fitted, state.steps + 1))

    # Start from what independent words would give: a rare word's diagonal is nearly all excess.
    documents = matrix.split.total(count(lengths[:, 0] > 1)).astype(matrix.dtype)
    guess = diagonal * (1 - corpus.occurrences / nonzero(documents))
    excess = jnp.where(corpus.is_counts, with_itself, guess)
    basis = top_eigenvectors(key, partial(multiply, excess=excess), len(scale), k, matrix.dtype)
    fit = repeat(
        lambda s: ~corpus.is_counts & (s.steps < _REFILLS), refill, _Fit(basis, excess, ZERO)
    )
    return (multiply(fit.basis, fit.excess) * scale[None, :]).T
