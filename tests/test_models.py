import itertools

import jax
import lda.datasets
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.decomposition import NMF
from sklearn.mixture import GaussianMixture

from benchmarks.problems import K, M, N, coherence, matched, noisy
from qimch_jax import models
from qimch_jax.datasets import spectral_angle

KEY = jax.random.key(0)


def anchored(rng, k, words):
    """Distributions over words, each with a word of its own."""
    rows, anchors = rng.dirichlet(np.full(words, 0.3), k), rng.choice(words, k, replace=False)
    rows[:, anchors] = 0.15 * np.eye(k)
    return rows / rows.sum(axis=1, keepdims=True), anchors


def test_planted_topics():
    rng = np.random.default_rng(0)
    truth, anchors = anchored(rng, 5, 300)
    mixtures = rng.dirichlet(np.full(5, 0.3), 3000)
    counts = rng.multinomial(150, mixtures @ truth)
    counts[7] = 0
    result = models.topics(KEY, scipy.sparse.csr_array(counts), 5)
    order = np.argmax(np.asarray(result.topics)[:, anchors], axis=0)
    assert sorted(order) == list(range(5))
    assert np.abs(result.topics[order] - truth).sum(axis=1).max() < 0.1
    assert np.all(
        truth[range(5), result.anchors[order]] > 0.9 * truth[:, result.anchors[order]].sum(0)
    )
    assert (
        np.abs(result.mixtures[:, order] - mixtures).mean() < 0.03 and not result.mixtures[7].any()
    )
    assert result.top_words(1, np.arange(300) + 1000)[order, 0].tolist() == list(
        truth.argmax(1) + 1000
    )
    words = [f"w{j}" for j in range(300)]
    columns = {words[j]: j for j in rng.permutation(300)}
    for vocabulary in (columns, dict(zip(columns.values(), columns, strict=True))):
        np.testing.assert_array_equal(result.top_words(3, vocabulary), result.top_words(3, words))
    with pytest.raises(ValueError, match="column numbers 0 to 299"):
        result.top_words(3, dict.fromkeys(words, 1))
    with pytest.raises(ValueError, match="negative"):
        models.topics(KEY, -counts, 5)


def tf_idf(counts):
    weights = np.log(len(counts) / (1 + (counts > 0).sum(axis=0))) + 1
    return counts * weights / np.linalg.norm(counts * weights, axis=1, keepdims=True), weights


WEIGHTINGS = {
    "frequencies": lambda counts: (counts / counts.sum(axis=1, keepdims=True), 1),
    "tiny frequencies": lambda counts: (1e-25 * counts / counts.sum(axis=1, keepdims=True), 1),
    "a multiple of counts": lambda counts: (10 * counts, 1),
    "tf-idf": tf_idf,
    "presence": lambda counts: (counts > 0, 1),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.slow
def test_topics_from_weighted_counts_beside_nmf(weighting):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        truth = rng.dirichlet(np.full(300, 0.1), 5)
        lengths, mixtures = rng.integers(10, 40, 3000), rng.dirichlet(np.full(5, 0.2), 3000)
        X, weights = WEIGHTINGS[weighting](rng.multinomial(lengths, mixtures @ truth))
        ours = models.topics(KEY, X.astype(np.float32), 5).topics
        rival = NMF(5, random_state=0).fit(X / X.max()).components_
        assert spectral_angle(ours, truth * weights) < 1.2 * spectral_angle(rival, truth * weights)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("corpus", ["kos", "reuters"])
@pytest.mark.slow
def test_topics_of_real_text_are_more_coherent_and_more_distinct_than_those_of_nmf(real, corpus):
    counts = lda.datasets.load_reuters() if corpus == "reuters" else real(corpus)["X"]
    sparse = scipy.sparse.csr_array(counts, dtype=np.float32)
    model = models.topics(KEY, sparse, 20)
    ours = coherence(counts, model.topics)
    rival = coherence(counts, NMF(20, random_state=0).fit(sparse).components_)
    assert ours["NPMI"] > rival["NPMI"] and ours["distinct"] > rival["distinct"]
    assert np.all(model.topics > 0)
    joint = np.asarray(model.topics) * (counts.sum(axis=1) @ np.asarray(model.mixtures))[:, None]
    assert joint[:, model.anchors].argmax(axis=0).tolist() == list(range(20))


def test_shares_of_new_documents_maximise_their_likelihood():
    rng = np.random.default_rng(1)
    truth = np.pad(anchored(rng, 5, 299)[0], ((0, 0), (0, 1)))  # no topic has the last word
    model = models.Topics(truth.astype(np.float32), np.arange(5), np.zeros((0, 5)))
    counts = rng.multinomial(100, rng.dirichlet(np.full(5, 0.3), 20) @ truth)
    counts[:2], counts[1:5, -1] = 0, 3
    shares = np.asarray(model.transform(counts))
    assert not shares[:2].any()
    for document, found in zip(counts[2:, :-1], shares[2:], strict=True):
        best = scipy.optimize.minimize(
            lambda x, document=document: 100 * x.sum() - document @ np.log(x @ truth[:, :-1]),
            np.full(5, 0.2),
            bounds=[(1e-9, None)] * 5,
        )
        np.testing.assert_allclose(found, best.x, atol=5e-3)
    for same in (scipy.sparse.csr_array(counts), 1e30 * counts):
        np.testing.assert_allclose(model.transform(same), shares, atol=1e-5)

    compiled = jax.jit(models.Topics.transform)
    np.testing.assert_allclose(compiled(model, counts), shares, atol=1e-5)
    assert np.isnan(compiled(model, counts - 1)).all()
    spoilt = compiled(model, np.where(np.arange(20)[:, None] == 0, np.inf, counts))
    assert np.isnan(spoilt[0]).all()
    np.testing.assert_allclose(spoilt[1:], shares[1:], atol=1e-5)
    for bad, message in ((counts[:, 1:], "300 words"), (-counts, "negative")):
        with pytest.raises(ValueError, match=message):
            model.transform(bad)


def test_log_likelihood_against_a_sum_over_all_paths():
    rng = np.random.default_rng(0)
    start, moves = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    emits = np.pad(rng.dirichlet(np.ones(4), 3), ((0, 0), (0, 1)))  # symbol 4 is never emitted
    model = models.HMM(*(a.astype(np.float32) for a in (start, moves, emits)), np.arange(3))
    sequences = [rng.integers(4, size=size) for size in (5, 1, 0, 4)]

    def chance(symbols):
        paths = np.array(list(itertools.product(range(3), repeat=len(symbols))))
        steps = moves[paths[:, :-1], paths[:, 1:]].prod(axis=1)
        return np.sum(start[paths[:, 0]] * steps * emits[paths, symbols].prod(axis=1))

    expected = sum(np.log(chance(symbols)) for symbols in sequences if len(symbols))
    tokens, compiled = np.concatenate(sequences), jax.jit(models.HMM.log_likelihood)
    assert model.log_likelihood(sequences) == pytest.approx(expected, rel=1e-5)
    assert compiled(model, tokens, np.array([5, 1, 0, 4])) == pytest.approx(expected, rel=1e-5)
    assert model.log_likelihood(np.where(np.arange(10) == 3, 4, tokens)) == -np.inf
    assert np.isnan(compiled(model, tokens + 5, np.array([5, 1, 0, 4])))
    with pytest.raises(ValueError, match="from 0 to 4"):
        model.log_likelihood(tokens + 5)


def test_log_likelihood_keeps_a_state_that_is_too_unlikely_for_a_float():
    emits = np.float32([[1, 0], [0.1, 0.9]])
    model = models.HMM(np.float32([0.5, 0.5]), np.eye(2, dtype=np.float32), emits, np.arange(2))
    expected = np.log(0.5) + 500 * np.log(0.1) + np.log(0.9)
    assert model.log_likelihood([0] * 500 + [1]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_planted_hidden_markov_model():
    rng = np.random.default_rng(0)
    emissions, anchors = anchored(rng, 4, 30)
    start, transitions = rng.dirichlet(np.ones(4)), 0.5 * np.eye(4)[[1, 2, 3, 0]]
    transitions += 0.5 * rng.dirichlet(np.ones(4), 4)

    def sample(rows):
        return (rows.cumsum(axis=-1) > rng.random((*rows.shape[:-1], 1))).argmax(axis=-1)

    states = [sample(np.tile(start, (20_000, 1)))]
    for _ in range(9):
        states.append(sample(transitions[states[-1]]))
    tokens, lengths = sample(emissions[np.array(states).T]).ravel(), np.full(20_000, 10, np.uint8)
    model = models.hmm(KEY, tokens, 4, lengths=lengths, steps=2)
    order = np.argmax(np.asarray(model.emissions)[:, anchors], axis=0)
    np.testing.assert_allclose(model.emissions[order], emissions, atol=0.02)
    np.testing.assert_allclose(model.transitions[order][:, order], transitions, atol=0.03)
    np.testing.assert_allclose(model.start[order], start, atol=0.03)

    def best_path(symbols):
        def chance(path):
            moves = np.prod([transitions[a, b] for a, b in itertools.pairwise(path)])
            return start[path[0]] * moves * emissions[path, symbols].prod()

        return list(max(itertools.product(range(4), repeat=len(symbols)), key=chance))

    true_model = models.HMM(start, transitions, emissions, anchors)
    expected = best_path(tokens[:5]) + best_path(tokens[5:6]) + best_path(tokens[6:10])
    assert true_model.decode(tokens[:10], [5, 1, 4]).tolist() == expected
    pieces = [tokens[:5].tolist(), [], tokens[5:6], tokens[6:10, None]]
    assert true_model.decode(pieces).tolist() == expected
    for column in (tokens[:10, None], tokens[:10, None].tolist()):
        assert true_model.decode(column, [5, 1, 4]).tolist() == expected
    listed = models.hmm(KEY, list(tokens.reshape(-1, 10)), 4, steps=2)
    np.testing.assert_array_equal(listed.transitions, model.transitions)
    with pytest.raises(ValueError, match="omit lengths"):
        model.decode(pieces, [10])
    with pytest.raises(ValueError, match="masked"):
        model.decode(np.ma.masked_equal(tokens[:10], tokens[3]))
    with pytest.raises(ValueError, match="sum to the 10 tokens"):
        model.decode(tokens[:10], [5, 4])
    with pytest.raises(ValueError, match="from 0 to 29"):
        model.decode([30])


@pytest.mark.slow
def test_parts_of_speech(real):
    data = real("pos_english_pud")
    model = models.hmm(KEY, data["tokens"], 17, lengths=data["lengths"])
    states = np.asarray(model.decode(data["tokens"], data["lengths"]))
    right = sum(np.bincount(data["tags"][states == state]).max() for state in set(states))
    assert right / len(states) >= 0.5


@pytest.mark.slow
def test_multiview_mixture_beside_em():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        means, proportions = rng.normal(size=(5, 30)), rng.dirichlet(np.full(5, 8))
        truth = rng.choice(5, 1000, p=proportions)
        data = means[truth] + 1.2 * rng.normal(size=(1000, 30))
        result = models.multiview_mixture(KEY, np.split(data, 3, axis=1), 5)
        rival = GaussianMixture(5, covariance_type="diag", n_init=10, random_state=0)
        assert matched(result.labels, truth) >= matched(rival.fit_predict(data), truth) - 0.02
        gaps = np.abs(means[:, None] - np.hstack(result.means)[None]).mean(axis=2)
        assert gaps.min(axis=1).max() < 0.15
        np.testing.assert_allclose(result.proportions[gaps.argmin(axis=1)], proportions, atol=0.04)
    with pytest.raises(ValueError, match="three"):
        models.multiview_mixture(KEY, [data, data], 5)


@pytest.mark.slow
def test_clustering_of_cones():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        cone_of_anchor, truth = np.repeat([0, 1, 2], [2, 3, 5]), rng.integers(3, size=N)
        weights = rng.exponential(size=(N, K)) * (truth[:, None] == cone_of_anchor)
        result = models.cluster_cones(KEY, noisy(rng, weights @ rng.random((K, M)), 0.02), K, 3)
        assert matched(result.labels, truth) >= 0.95
        assert sorted(np.bincount(result.anchor_labels)) == [2, 3, 5]
    with pytest.raises(ValueError, match="num_cones=4"):
        models.cluster_cones(KEY, weights, 3, 4)


@pytest.mark.slow
@pytest.mark.parametrize("as_shares", [False, True])
def test_more_steps_do_not_ruin_the_topics_of_very_short_documents(as_shares):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        truth = rng.dirichlet(np.full(250, 0.05), 5)
        counts = rng.poisson(3 * rng.dirichlet(np.full(5, 0.1), 1000) @ truth).astype(np.float32)
        counts /= np.maximum(counts.sum(axis=1, keepdims=True), 1) if as_shares else 1
        few, many = (
            spectral_angle(models.topics(KEY, counts, 5, steps=steps).topics, truth)
            for steps in (30, 300)
        )
        assert many < few + 2 and few < 18
