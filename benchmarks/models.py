"""The latent-variable models beside their usual rivals."""

import logging
import warnings
from typing import Any

import jax
import lda.datasets
import numpy as np
import scipy.sparse
from anchortopics import OTFR
from hmmlearn.hmm import CategoricalHMM
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.mixture import GaussianMixture

from benchmarks.common import Report, load, parser
from benchmarks.problems import coherence, matched
from qimch_jax import models
from qimch_jax.benchmark.timing import Row, timed

KEYS = [jax.random.key(seed) for seed in range(5)]


def topics(counts: np.ndarray) -> list[Row]:
    sparse = scipy.sparse.csr_matrix(counts, dtype=float)
    runners = {
        "topics": (5, lambda seed: models.topics(KEYS[seed], sparse, 20).topics),
        "topics, steps=0": (5, lambda seed: models.topics(KEYS[seed], sparse, 20, steps=0).topics),
        "scikit-learn LDA": (
            1,
            lambda s: LatentDirichletAllocation(20, random_state=s).fit(sparse).components_,
        ),
        "scikit-learn NMF": (1, lambda s: NMF(20, random_state=s).fit(sparse).components_),
        "anchortopics": (1, lambda _: OTFR(20).fit(sparse).components_),
    }
    rows = []
    for name, (seeds, run) in runners.items():
        results = [timed(lambda run=run, seed=seed: run(seed)) for seed in range(seeds)]
        scores = [coherence(counts, found) | {"s": seconds} for seconds, found in results]
        rows.append({"method": name} | {n: np.median([s[n] for s in scores]) for n in scores[0]})
    return rows


def tagging() -> list[Row]:
    data = load("pos_english_pud")
    tokens, lengths = data["tokens"], data["lengths"]

    def accuracy(states: Any) -> float:
        states = np.asarray(states)
        return sum(np.bincount(data["tags"][states == s]).max() for s in set(states)) / len(states)

    ours = [timed(lambda key=key: models.hmm(key, tokens, 17, lengths=lengths)) for key in KEYS]
    scores = [accuracy(model.decode(tokens, lengths)) for _, model in ours]
    rival = CategoricalHMM(17, n_iter=50, random_state=0, implementation="scaling")
    seconds = timed(lambda: rival.fit(tokens[:, None], lengths))[0]
    theirs = accuracy(rival.predict(tokens[:, None], lengths))
    return [
        {
            "method": "hmm",
            "accuracy": np.median(scores),
            "worst": min(scores),
            "s": np.median([t for t, _ in ours]),
        },
        {"method": "hmmlearn, 50 steps", "accuracy": theirs, "s": seconds},
    ]


def planted_chain() -> list[Row]:
    rng, k, rows = np.random.default_rng(0), 5, []
    emissions = rng.dirichlet(np.ones(40), k)
    anchors = rng.choice(40, k, replace=False)
    emissions[:, anchors] = 0.15 * np.eye(k)
    emissions /= emissions.sum(axis=1, keepdims=True)
    transitions = 0.5 * np.eye(k)[rng.permutation(k)] + 0.5 * rng.dirichlet(np.ones(k), k)
    truth = CategoricalHMM(k)
    truth.startprob_, truth.transmat_, truth.emissionprob_ = (
        np.full(k, 1 / k),
        transitions,
        emissions,
    )
    tokens = truth.sample(500_000, random_state=0)[0][:, 0]
    for size in (5000, 50_000, 500_000):
        model = models.hmm(KEYS[0], tokens[:size], k, num_symbols=40)
        gaps = np.abs(emissions[:, None] - np.asarray(model.emissions)[None]).sum(axis=2)
        order = linear_sum_assignment(gaps)[1]
        moves = np.abs(model.transitions[order][:, order] - transitions).sum(axis=1).mean()
        rows.append(
            {"tokens": size, "emission L1": gaps[range(k), order].mean(), "transition L1": moves}
        )
    return rows


def mixture(deviation: float) -> Row:
    scores = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        means, proportions = rng.normal(size=(6, 30)), rng.dirichlet(np.full(6, 5))
        truth = rng.choice(6, 5000, p=proportions)
        data = means[truth] + deviation * rng.normal(size=(5000, 30))
        ours = models.multiview_mixture(jax.random.key(seed), np.split(data, 3, axis=1), 6)
        rival = GaussianMixture(6, covariance_type="diag", n_init=10, random_state=0).fit_predict(
            data
        )
        error = np.abs(means[:, None] - np.hstack(ours.means)[None]).mean(axis=2).min(axis=1).mean()
        scores.append((matched(np.asarray(ours.labels), truth), matched(rival, truth), error))
    names = "multiview_mixture", "EM, 10 restarts", "error in our means"
    return {"noise": deviation} | dict(zip(names, np.mean(scores, axis=0), strict=True))


def cones(noise: float) -> Row:
    scores = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        truth = rng.integers(4, size=1500)
        weights = rng.exponential(size=(1500, 16)) * (truth[:, None] == np.arange(16) // 4)
        X = weights @ rng.random((16, 50))
        X += noise * np.sqrt(np.mean(X**2)) * rng.normal(size=X.shape)
        rays = X / np.linalg.norm(X, axis=1, keepdims=True)
        labels = (
            np.asarray(models.cluster_cones(KEYS[seed], X, 16, 4).labels),
            KMeans(4, n_init=10, random_state=0).fit_predict(X),
            KMeans(4, n_init=10, random_state=0).fit_predict(rays),
            SpectralClustering(4, affinity="nearest_neighbors", random_state=0).fit_predict(rays),
        )
        scores.append([matched(found, truth) for found in labels])
    names = "cluster_cones", "k-means", "k-means on unit rows", "spectral on unit rows"
    return {"noise": noise} | dict(zip(names, np.mean(scores, axis=0), strict=True))


def main() -> None:
    report = Report("models", parser(__doc__).parse_args())
    warnings.simplefilter("ignore")  # the rivals' notes on convergence
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    report.table("Topics of KOS, k = 20", topics(load("kos")["X"]))
    report.table("Topics of Reuters, k = 20", topics(lda.datasets.load_reuters()))
    report.table("Tags of English-PUD, 17 states", tagging())
    report.table("A planted hidden Markov model", planted_chain())
    report.table("Multi-view mixtures: share clustered right", [mixture(d) for d in (0.5, 1, 2)])
    report.table("Cones: share clustered right", [cones(noise) for noise in (0.02, 0.1)])


if __name__ == "__main__":
    main()
