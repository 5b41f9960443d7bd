"""Topics from anchor words (Arora et al., 2013)."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.task import MAX_ANCHORS
from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.inputs.masks import refuse_gaps
from qimch_jax.linalg.products import arange, argmax, finite, nonzero
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.models.anchored import commonest, distributions, recover
from qimch_jax.models.cooccurrence import measure_corpus, word_contexts
from qimch_jax.models.sharpening import sharpen
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import compiling, is_traced, when
from qimch_jax.runtime.records import record
from qimch_jax.sampling.index import as_source, matrix_of

_MIXTURE_STEPS = 64  # of expectation-maximisation, with the topics fixed
# Such steps before the topics move too, since the initial equal mixtures would pull them together.
_SETTLING_STEPS = 15
# Counts follow the model if Poisson noise explains all but this share of their misfit.
_POISSON = 0.05
# The share of the corpus's word distribution that is mixed into each topic. The first keeps any
# word from being impossible. The second precedes multiplicative steps, which cannot leave zero.
_FLOOR, _START = 0.01, 0.1


@record
class Topics:
    """A topic model, as returned by `topics`.

    Attributes:
        topics: (k, words), the probability of each word in each topic.
        anchors: int32[k], the column number of each topic's anchor word; -1 for a topic that is not
            needed. If refinement makes another topic the likeliest source of that word, a word that
            is characteristic of the refined topic is given instead.
        mixtures: (documents, k), the proportion of each topic in each training document. Each row
            sums to one, or is zero for an empty document.
    """

    topics: Array
    anchors: Array
    mixtures: Array

    @entry_point
    def transform(self, counts: Any) -> Array:
        """Estimate topic proportions for new documents, by maximum likelihood with fixed topics.

        Args:
            counts: a sparse or dense matrix of shape (documents, words), with the vocabulary and
                the weighting that the model was fitted to. Words that no topic has are ignored.

        Returns:
            The proportions, of shape (documents, k). Each row sums to one, or is zero if the
            document has no known word. Under `jit`, a negative count makes the whole result NaN.
        """
        matrix = _as_counts(counts)
        if len(matrix.layout) != 2 or matrix.shape[1] != self.topics.shape[1]:
            raise ValueError(
                f"counts must be documents × the model's {self.topics.shape[1]} words, got shape "
                f"{matrix.layout}; use the vocabulary that it was fitted with."
            )
        _check_entries(matrix)
        return execute(_transform, matrix, self.topics, per_row=True)

    @entry_point
    def top_words(
        self, count: int = 10, vocabulary: Sequence[str] | Mapping[Any, Any] | None = None
    ) -> Any:
        """List the most probable words of each topic, in decreasing order of probability.

        Args:
            count: the number of words for each topic, which is limited to the vocabulary's size.
            vocabulary: the words in the order of the columns, or a mapping from words to column
                numbers, or one from column numbers to words.

        Returns:
            An array of shape (k, count), of words if `vocabulary` is given and otherwise of column
            numbers.
        """
        words = self.topics.shape[1]
        top = jax.lax.top_k(self.topics, min(check_count("count", count), words))[1]
        if vocabulary is None:
            return top
        if len(vocabulary) != words:
            raise ValueError(f"vocabulary must have {words} words, got {len(vocabulary)}.")
        listed = _in_order(vocabulary) if isinstance(vocabulary, Mapping) else vocabulary
        return np.asarray(listed)[np.asarray(top)]


def _in_order(vocabulary: Mapping[Any, Any]) -> list[Any]:
    numbers = range(len(vocabulary))
    if set(vocabulary.values()) == set(numbers):
        return sorted(vocabulary, key=vocabulary.__getitem__)
    if set(vocabulary) == set(numbers):
        return [vocabulary[number] for number in numbers]
    raise ValueError(
        f"vocabulary must map words to the column numbers 0 to {len(numbers) - 1}, each once, or "
        "those numbers to words."
    )


@entry_point
def topics(
    key: Array, counts: Any, k: int, *, num_candidates: int | None = None, steps: int = 30
) -> Topics:
    """Fit a topic model, assuming that each topic has an anchor word that no other topic uses.

    Each word's row of the word co-occurrence matrix is then a mixture of the anchor words' rows
    (Arora et al., 2013), so separable NMF gives a first estimate of the topics. That matrix is used
    only through products, and is never formed. The estimate is then refined on the documents.

    Args:
        key: a JAX PRNG key.
        counts: a non-negative matrix of shape (documents, words), sparse or dense. It may hold
            counts, frequencies, tf-idf weights or 0/1 indicators, and the topics are distributions
            of that quantity. It is taken to hold counts if all entries are integers, some equal 1
            and some are larger.
        k: the number of topics.
        num_candidates: the number of most frequent words among which anchors are sought, since
            the statistics of rare ones are noisy. By default the candidates are the 20 k most
            frequent, and any others that occur at least 500 times. If the matrix does not hold
            counts, a word's frequency is the number of documents that contain it.
        steps: the number of refinement steps. With 0, the anchor-based estimate is returned. The
            steps are of weighted least squares. If the matrix holds counts, and Poisson noise
            explains nearly all of the residual, as many steps of expectation-maximisation follow.

    Returns:
        The fitted `Topics`.
    """
    key, matrix = check_key(key), _as_counts(counts)
    k, steps = check_count("k", k), check_count("steps", steps, 0)
    if len(matrix.layout) != 2 or k > min(matrix.shape[1], MAX_ANCHORS):
        raise ValueError(
            f"counts must be documents × words, with k at most the words and {MAX_ANCHORS}; "
            f"got shape {matrix.layout} and k={k}."
        )
    candidates = (
        None if num_candidates is None else check_count("num_candidates", num_candidates, k)
    )
    _check_entries(matrix)
    per_row = Topics(False, False, True)  # type: ignore[arg-type]
    result = execute(_fit, key, matrix, per_row=per_row, k=k, candidates=candidates, steps=steps)
    if not is_traced(result) and result.anchors[0] < 0:
        raise ValueError("No document has two words, so counts says nothing of which go together.")
    return result


def _as_counts(counts: Any) -> Matrix:
    matrix = matrix_of(as_source("counts", counts)).on_device("topics")
    refuse_gaps("counts", matrix, "topics", "replace them by counts")
    return matrix


def _check_entries(matrix: Matrix) -> None:
    if not is_traced(matrix) and not compiling():
        raise_nonfinite("counts", matrix, "replace it by a count")
        if execute(_has_negative, matrix):
            raise ValueError("counts must not be negative; pass counts, not centred features.")


def _has_negative(matrix: Matrix) -> Array:
    return matrix.has_negative()


def _fit(key: Array, counts: Matrix, k: int, candidates: int | None, steps: int) -> Topics:
    basis_key, search_key = jax.random.split(key)
    corpus = measure_corpus(counts)
    contexts = word_contexts(basis_key, corpus, k)
    usable = commonest(corpus.occurrences, k, candidates) & ~counts.has_negative()
    anchors, found, _ = recover(search_key, contexts, corpus.totals, usable, k)
    if steps:
        totals = corpus.matrix.combine(corpus.to_tokens)
        found, excess = sharpen(corpus, totals[0], found, steps)
        regular = corpus.is_counts & (excess < _POISSON)
        spread = jnp.where(regular, _START, _FLOOR)
        found = hide(anchors >= 0, (1 - spread) * found + spread * distributions(totals))
        found = when(regular, partial(_maximize_likelihood, corpus.matrix, steps), found)
    mixtures = _mixtures(corpus.matrix, found, _MIXTURE_STEPS)
    if steps:
        shares = counts.split.total(jnp.sum(mixtures * corpus.lengths, axis=0))
        anchors = _marking_words(found * shares[:, None], anchors)
    return Topics(found, anchors, mixtures)


def _maximize_likelihood(counts: Matrix, steps: int, found: Array) -> Array:
    def update(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, mixtures = state
        ratios = counts.divided(mixtures, found + 1e-12)[0]
        moved = distributions(found * ratios.combine(mixtures))
        return moved, distributions(mixtures * ratios.project(found))

    return fori_loop(0, steps, update, (found, _mixtures(counts, found, _SETTLING_STEPS)))[0]


def _mixtures(counts: Matrix, found: Array, steps: int) -> Array:
    """Expectation-maximisation from equal shares. The problem is concave."""

    def update(_: Array, mixtures: Array) -> Array:
        ratios = counts.divided(mixtures + 1e-12, found + 1e-12)[0]
        return distributions(mixtures * ratios.project(found))

    return fori_loop(0, steps, update, jnp.ones((counts.local_rows, len(found)), found.dtype))


def _transform(counts: Matrix, found: Array) -> Array:
    lengths = counts.row_norms()
    unit = nonzero(counts.split.max(finite(lengths)))
    mixtures = _mixtures(
        counts.mapped(lambda x: x / unit), found.astype(unit.dtype), _MIXTURE_STEPS
    )
    return jnp.where(jnp.isfinite(lengths)[:, None] & ~counts.has_negative(), mixtures, jnp.nan)


def _marking_words(joint: Array, anchors: Array) -> Array:
    """The `anchors`, with a new word for any topic that is not its anchor's likeliest source.

    The new word is one that is both frequent in the topic and specific to it. `joint` is
    (k, words), the expected number of tokens of each word from each topic.
    """
    posterior = distributions(joint.T).T
    owns = argmax(posterior, 0)[None, :] == arange(len(anchors))[:, None]
    kept = owns[arange(len(anchors)), anchors] | (anchors < 0)
    return jnp.where(
        kept, anchors, argmax(distributions(joint) * posterior + owns.astype(joint.dtype))
    )
