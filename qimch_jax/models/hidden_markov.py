"""Hidden Markov models with an anchor symbol for each state (Stratos, Collins, Hsu, 2016)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from qimch_jax.hull.task import MAX_ANCHORS
from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.linalg.products import argmax, dot, einsum, nonzero
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.sparse import from_entries
from qimch_jax.models.anchored import (
    commonest,
    distributions,
    inverse_root,
    recover,
    top_eigenvectors,
)
from qimch_jax.models.sequences import check_sequences
from qimch_jax.runtime.carries import fori_loop, scan
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.records import record

_STEPS = 100  # of a concave fit of the transitions, with the emissions fixed
_SMOOTHING = 20  # added to each context's count, so that rare contexts are not blown up
_FLOOR = 1e-10  # on a probability in decoding, so that no sequence is impossible


@record
class HMM:
    """A hidden Markov model with k states and discrete symbols, as returned by `hmm`.

    A state that is not needed has anchor -1 and zero probability.

    Attributes:
        start: (k,), the probability that a sequence starts in each state.
        transitions: (k, k), where entry (i, j) is the probability of moving from state i to j.
        emissions: (k, symbols), the probability that each state emits each symbol.
        anchors: int32[k], for each state, the symbol that was assumed to come from it alone.
    """

    start: Array
    transitions: Array
    emissions: Array
    anchors: Array

    @entry_point
    def decode(self, tokens: Any, lengths: Any = None) -> Array:
        """Find the most likely sequence of states, by the Viterbi algorithm.

        Args:
            tokens: the observed symbols, in any form that `hmm` takes.
            lengths: the length of each sequence, as in `hmm`.

        Returns:
            A vector with the state of every token, with the sequences joined end to end.
        """
        tokens, first, _ = check_sequences(tokens, lengths, self.emissions.shape[1])
        return execute(_viterbi, self, tokens, first)

    @entry_point
    def log_likelihood(self, tokens: Any, lengths: Any = None) -> Array:
        """Compute the natural logarithm of the joint probability of all the sequences.

        Args:
            tokens: the observed symbols, in any form that `hmm` takes.
            lengths: the length of each sequence, as in `hmm`.

        Returns:
            A scalar. It is -inf if the model cannot produce the tokens, as when they hold a symbol
            that it never saw. Under `jit`, a token outside the model's range of symbols gives NaN.
        """
        tokens, first, _ = check_sequences(tokens, lengths, self.emissions.shape[1])
        return execute(_log_likelihood, self, tokens, first)


@entry_point
def hmm(
    key: Array,
    tokens: Any,
    k: int,
    *,
    lengths: Any = None,
    num_symbols: int | None = None,
    num_candidates: int | None = None,
    steps: int = 10,
) -> HMM:
    """Fit a hidden Markov model, assuming that each state has a symbol that no other state emits.

    The distribution of the symbols before and after any symbol is then a mixture of those of the
    anchor symbols (Stratos, Collins and Hsu, 2016). Separable NMF of these distributions gives the
    emissions. The transitions are fitted to pairs of adjacent tokens, and Baum–Welch then refines
    the whole model.

    Args:
        key: a JAX PRNG key.
        tokens: the observed symbols, as integers from 0. Pass a list of sequences, or all sequences
            joined end to end in an array of shape (n,) or (n, 1).
        k: the number of hidden states.
        lengths: the length of each sequence, if `tokens` holds them end to end. By default such an
            array is one sequence.
        num_symbols: the size of the alphabet; by default the largest token plus one. It must be
            given under `jit`.
        num_candidates: the number of most frequent symbols among which anchors are sought, since
            the statistics of rare ones are noisy. By default the candidates are the 20 k most
            frequent, and any others that occur at least 500 times.
        steps: the number of Baum–Welch steps. With 0, the anchor-based estimate is returned.

    Returns:
        The fitted `HMM`.
    """
    key, k = check_key(key), check_count("k", k)
    tokens, first, symbols = check_sequences(tokens, lengths, num_symbols)
    if k > min(symbols, MAX_ANCHORS):
        raise ValueError(f"k={k} must be at most the {symbols} symbols, and at most {MAX_ANCHORS}.")
    if not is_traced(first) and np.all(first):
        raise ValueError("Every sequence has length 1, so tokens says nothing of transitions.")
    candidates = (
        None if num_candidates is None else check_count("num_candidates", num_candidates, k)
    )
    steps = check_count("steps", steps, 0)
    return execute(
        _fit, key, tokens, first, k=k, symbols=symbols, candidates=candidates, steps=steps
    )


def _fit(
    key: Array,
    tokens: Array,
    first: Array,
    k: int,
    symbols: int,
    candidates: int | None,
    steps: int,
) -> HMM:
    basis_key, search_key = jax.random.split(key)
    # Columns: the symbol before, or none; then the symbol after, or none.
    before = jnp.where(first, symbols, jnp.roll(tokens, 1))
    after = jnp.where(jnp.roll(first, -1), symbols, jnp.roll(tokens, -1))
    columns = jnp.concatenate([before, after + symbols + 1])
    entries = jnp.ones(len(columns)), jnp.tile(tokens, 2), columns
    pairs = Matrix(from_entries(entries, (symbols, 2 * symbols + 2)))
    dtype = pairs.dtype
    totals = jnp.zeros(symbols, dtype).at[tokens].add(1)
    usable = commonest(totals, k, candidates)
    scale = inverse_root(pairs.combine(jnp.ones((symbols, 1), dtype)) + _SMOOTHING)
    trust = 1 / nonzero(totals)[:, None]

    def multiply(rows: Array) -> Array:
        return pairs.combine(pairs.project(rows * scale) * trust) * scale

    # Twice the rank: in real text, the directions that tell states apart are not all the top ones.
    basis = top_eigenvectors(basis_key, multiply, scale.shape[1], 2 * k, dtype)
    contexts = pairs.project(basis * scale) / nonzero(totals)[:, None]
    anchors, emissions, shares = recover(search_key, contexts, totals, usable, k)

    # With the emissions known, the likelihood of adjacent pairs is concave in the joint law.
    here, previous = emissions.T[tokens], emissions.T[jnp.roll(tokens, 1)]

    def update(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, joint = state
        chance = jnp.sum(dot(previous, joint) * here, axis=1)
        joint = joint * einsum(
            "ni,nj->ij", previous, here * jnp.where(first, 0, 1 / nonzero(chance))[:, None]
        )
        start = start * dot(jnp.where(first, 1 / nonzero(dot(here, start)), 0), here)
        return distributions(start), joint / nonzero(jnp.sum(joint))

    start, joint = fori_loop(0, _STEPS, update, (shares, shares[:, None] * shares[None, :]))
    # A state that was seen only at the ends of sequences may go anywhere.
    stuck = (jnp.sum(joint, axis=1) == 0) & (anchors >= 0)
    transitions = jnp.where(stuck[:, None], shares[None, :], distributions(joint))
    model = HMM(start, transitions, emissions, anchors)
    return fori_loop(0, steps, lambda _, model: _baum_welch(model, tokens, first), model)


def _log_likelihood(model: HMM, tokens: Array, first: Array) -> Array:
    """In logarithms throughout: a state that is too unlikely for a float may be needed later."""
    start, transitions, emissions = map(jnp.log, (model.start, model.transitions, model.emissions))

    def step(belief: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        token, is_first = item
        prior = jnp.where(is_first, start, logsumexp(belief[:, None] + transitions, axis=0))
        joint = prior + emissions[:, token]
        chance = logsumexp(joint)
        return joint - jnp.where(jnp.isfinite(chance), chance, 0), chance

    total = jnp.sum(scan(step, start, (tokens, first))[1])
    return jnp.where(jnp.all((tokens >= 0) & (tokens < emissions.shape[1])), total, jnp.nan)


def _baum_welch(model: HMM, tokens: Array, first: Array) -> HMM:
    """One step of expectation-maximisation."""
    likelihoods = model.emissions.T[tokens] + _FLOOR

    def forward(belief: Array, item: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        prior = jnp.where(item[1], model.start, dot(belief, model.transitions))
        belief = distributions(prior * item[0])
        return belief, (belief, prior)

    def backward(ratio: Array, item: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        belief, prior, is_last = item
        posterior = distributions(belief * jnp.where(is_last, 1, dot(model.transitions, ratio)))
        ratio = posterior / jnp.maximum(prior, _FLOOR**2)
        return ratio, (posterior, ratio)

    beliefs, priors = scan(forward, model.start, (likelihoods, first))[1]
    items = beliefs, priors, jnp.roll(first, -1)
    posteriors, ratios = scan(backward, model.start, items, reverse=True)[1]
    moves = einsum("ni,nj->ij", jnp.roll(beliefs, 1, axis=0), jnp.where(first[:, None], 0, ratios))
    return HMM(
        distributions(dot(first.astype(posteriors.dtype), posteriors)),
        distributions(model.transitions * (moves + _FLOOR)),
        distributions(jax.ops.segment_sum(posteriors, tokens, model.emissions.shape[1]).T),
        model.anchors,
    )


def _viterbi(model: HMM, tokens: Array, first: Array) -> Array:
    start, transitions, emissions = (
        jnp.log(p + _FLOOR) for p in (model.start, model.transitions, model.emissions)
    )

    def forward(scores: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        token, is_first = item
        # A new sequence does not depend on the last state, so its pointer names the best one.
        moves = scores[:, None] + jnp.where(is_first, start[None, :], transitions)
        scores = jnp.max(moves, axis=0) + emissions[:, token]
        return scores - jnp.max(scores), argmax(moves, 0)

    scores, pointers = scan(forward, jnp.zeros_like(start), (tokens, first))
    return scan(lambda state, back: (back[state], state), argmax(scores), pointers, reverse=True)[1]
