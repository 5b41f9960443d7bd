"""Topics from anchor words (Arora et al., 2013)."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.carries import fori_loop
from qimch_jax.hull.task import MAX_ANCHORS
from qimch_jax.loops import compiling, is_traced
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.checks import check_count, check_key
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.finite import raise_nonfinite
from qimch_jax.matrix.gapped import refuse_gaps
from qimch_jax.models.anchored import (
    commonest,
    distributions,
    recover,
)
from qimch_jax.models.cooccurrence import measure_corpus, word_contexts
from qimch_jax.records import record
from qimch_jax.sampling.index import as_source, matrix_of
from qimch_jax.transfers import allow_transfers

_MIXTURE_STEPS = 15


@record
class Topics:
    """A topic model.

    Attributes:
        topics: (k, words), the probability of each word in each topic.
        anchors: int32[k], a word for each topic that marks it alone; -1 for a topic not needed.
        mixtures: (documents, k), each topic's share of each document; zero for an empty one.
    """

    topics: Array
    anchors: Array
    mixtures: Array

    @allow_transfers
    def top_words(
        self, count: int = 10, vocabulary: Sequence[str] | Mapping[Any, Any] | None = None
    ) -> Any:
        """(k, count): each topic's likeliest words, as column numbers or from `vocabulary`.

        That is the words in order, or a mapping from words to column numbers or the reverse.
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


@allow_transfers
def topics(
    key: Array, counts: Any, k: int, *, num_candidates: int | None = None, steps: int = 30
) -> Topics:
    """Find k topics, assuming that each has a word that no other topic uses.

    The words that occur with a given word are then a mixture of those that occur with the anchor
    words. The words × words matrix is only ever multiplied by, never formed.

    Args:
        key: a PRNG key.
        counts: (documents, words), non-negative; sparse or dense. Besides counts it may hold
            frequencies, tf-idf weights or presence; the topics are then in those units.
        k: the number of topics.
        num_candidates: anchors are sought among this many commonest words. By default they are
            20 k, and any others with 500 tokens.
        steps: steps of expectation-maximisation from the anchors' solution, which 0 keeps.
    """
    key, matrix = check_key(key), matrix_of(as_source("counts", counts)).on_device("topics")
    refuse_gaps("counts", matrix, "topics", "replace them by counts")
    k, steps = check_count("k", k), check_count("steps", steps, 0)
    if len(matrix.layout) != 2 or k > min(matrix.shape[1], MAX_ANCHORS):
        raise ValueError(
            f"counts must be documents × words, with k at most the words and {MAX_ANCHORS}; "
            f"got shape {matrix.layout} and k={k}."
        )
    candidates = (
        None if num_candidates is None else check_count("num_candidates", num_candidates, k)
    )
    if not is_traced(matrix) and not compiling():
        raise_nonfinite("counts", matrix, "replace it by a count")
        if execute(_has_negative, matrix):
            raise ValueError("counts must not be negative; pass counts, not centred features.")
    per_row = Topics(False, False, True)  # type: ignore[arg-type]
    result = execute(_fit, key, matrix, per_row=per_row, k=k, candidates=candidates, steps=steps)
    if not is_traced(result) and result.anchors[0] < 0:
        raise ValueError("No document has two words, so counts says nothing of which go together.")
    return result


def _has_negative(matrix: Matrix) -> Array:
    return matrix.has_negative()


def _fit(key: Array, counts: Matrix, k: int, candidates: int | None, steps: int) -> Topics:
    basis_key, search_key = jax.random.split(key)
    corpus = measure_corpus(counts)
    contexts = word_contexts(basis_key, corpus, k)
    usable = commonest(corpus.occurrences, k, candidates) & ~counts.has_negative()
    anchors, found, shares = recover(search_key, contexts, corpus.totals, usable, k)
    counts, to_tokens = corpus.matrix, corpus.to_tokens

    def update(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, mixtures = state
        ratios = counts.divided(mixtures, found + 1e-12)[0]
        moved = distributions(found * ratios.combine(mixtures * to_tokens))
        # The mixtures settle first, or they would drag the topics toward their own start.
        return jnp.where(step < _MIXTURE_STEPS, found, moved), distributions(
            mixtures * ratios.project(found)
        )

    # Multiplicative steps cannot leave zero, so let every topic try every word.
    if steps:
        found = jnp.where(
            anchors[:, None] >= 0,
            0.9 * found + 0.1 * distributions(counts.combine(to_tokens)),
            0,
        )
    start = found, jnp.sign(corpus.lengths) * shares[None, :]
    found, mixtures = fori_loop(0, _MIXTURE_STEPS + steps, update, start)
    return Topics(found, anchors, mixtures)
