"""Hard planted problems, each with one figure of merit, for `benchmarks.ablations`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import Any
from unittest import mock

import jax
import numpy as np

import qimch_jax as qimch
from benchmarks.common import load
from benchmarks.problems import (
    Generator,
    K,
    M,
    N,
    Problem,
    conditioned,
    noisy,
    plant,
    polygon,
    residual,
)
from qimch_jax.datasets import middle_points, recovery_rate, spectral_angle
from qimch_jax.hull import search


def with_noise(rng: Generator, problem: Problem, share: float) -> Problem:
    return noisy(rng, problem[0], share), problem[1]


def solutions(make: Callable[[Generator], Problem], seeds: int, **options: Any) -> Iterator[Any]:
    for seed in range(seeds):
        X, anchors = make(np.random.default_rng(seed))
        X = X.astype(np.float32)
        yield X, anchors, qimch.solve(jax.random.key(seed), X, None, **({"k": K} | options))


def wrong(make: Callable[[Generator], Problem], seeds: int = 20, **options: Any) -> float:
    """The share of problems without exactly the planted anchors and a certificate."""
    return 1 - np.mean(
        [
            set(s.anchors.tolist()) - {-1} == set(anchors) and s.status == qimch.Status.CERTIFIED
            for _, anchors, s in solutions(make, seeds, **options)
        ]
    )


def missed(make: Callable[[Generator], Problem], seeds: int = 20, **options: Any) -> float:
    """The share of planted anchors that are not found."""
    found = solutions(make, seeds, **options)
    return 1 - np.mean([len(set(s.anchors.tolist()) & set(a)) / len(a) for _, a, s in found])


def calls(
    step: str, make: Callable[[Generator], Problem], seeds: int = 10, **options: Any
) -> float:
    """How often a solve takes this step of the search."""
    with results_of(step) as results:
        list(solutions(make, seeds, **options))
    return len(results) / seeds


def rounds(make: Callable[[Generator], Problem], seeds: int = 10) -> float:
    """How many rounds of repair a solve takes."""
    with results_of("repair") as simplices:
        list(solutions(make, seeds))
    return sum(int(simplex.rounds) for simplex in simplices) / seeds


@contextmanager
def results_of(step: str) -> Iterator[list[Any]]:
    """Those of each run of a step of the search, even inside a compiled loop."""
    original, results = getattr(search, step), []

    def recorded(*args: Any) -> Any:
        result = original(*args)
        jax.debug.callback(results.append, result)
        return result

    jax.clear_caches()
    with mock.patch.object(search, step, recorded):
        yield results
        jax.effects_barrier()
    jax.clear_caches()


def not_elected(make: Callable[[Generator], Problem], seeds: int = 200) -> float:
    """The share of problems with an anchor that wins no projection of the divide step."""
    with results_of("divide") as results:
        truths = [anchors for _, anchors, _ in solutions(make, seeds)]
    winners = [set(result[1].tolist()) for result in results]
    return np.mean([not set(a) <= elected for a, elected in zip(truths, winners, strict=True)])


def residual_error(make: Callable[[Generator], Problem], seeds: int = 6) -> float:
    """The mean relative error of the reported residual."""
    errors = []
    for X, _, solution in solutions(make, seeds):
        exact = residual(X, X[solution.anchors])
        errors.append(abs(solution.residual / exact - 1))
    return np.mean(errors)


def plain(rng: Generator) -> Problem:
    return plant(rng, rng.random((K, M)))


def paper_data(_: Generator) -> Problem:
    data = qimch.datasets.paper(jax.random.key(0))
    return np.asarray(data.X), np.asarray(data.anchors)


def signed(rng: Generator) -> Problem:
    """Most rows are near one anchor, so that the mean says little about the others."""
    basis = rng.normal(size=(K, K)) @ np.eye(K, M)
    X, anchors = plant(rng, basis)
    X[np.setdiff1d(np.arange(N), anchors)] += 3 * basis[0]
    return X, anchors


def on_edges(rng: Generator) -> Problem:
    """A regular decagon with rows along its edges, which are parallel to its chords."""
    rays = polygon(rng, K)
    X, anchors = plant(rng, rays)
    rest = np.setdiff1d(np.arange(N), anchors)
    edge, share = rng.integers(K, size=len(rest)), rng.uniform(0.05, 0.95, (len(rest), 1))
    X[rest] = share * rays[edge] + (1 - share) * rays[(edge + 1) % K]
    return X, anchors


def copies(rng: Generator) -> Problem:
    """Every row is a scaled copy of an ill-conditioned anchor, up to rounding."""
    X, anchors = plant(rng, conditioned(rng, K, M, 1e3))
    return X[rng.choice(anchors, N)] * rng.uniform(0.5, 2, (N, 1)), anchors


def shaded(rng: Generator) -> Problem:
    """Noisy, with half of the rows dark and the rest of any brightness."""
    X, anchors = plain(rng)
    light = np.where(rng.random(N) < 0.5, 0, rng.uniform(0.3, 3, N))
    light[anchors] = 1
    return with_noise(rng, (X * light[:, None], anchors), 0.01)


def large_column(rng: Generator, factor: float, k: int = K) -> Problem:
    X, anchors = plant(rng, rng.random((k, M)))
    return X * np.where(np.arange(M) == 3, factor, 1), anchors


def junk_column(rng: Generator) -> Problem:
    X, anchors = large_column(rng, 1e5)
    X[:, 7] = 1e-8 * rng.normal(size=N)
    return X, anchors


def false_certificates() -> float:
    """The share of certificates for a matrix in which one row is 1.3 tolerances off the span."""

    def nudged(rng: Generator) -> Problem:
        X, anchors = plain(rng)
        push = np.linalg.svd(X[anchors])[2][K:].T @ rng.normal(size=M - K)
        row = np.setdiff1d(np.arange(N), anchors)[1500]
        X[row] += 1.3e-4 * np.linalg.norm(X[row]) * push / np.linalg.norm(push)
        return X, anchors

    return np.mean([s.status == qimch.Status.CERTIFIED for *_, s in solutions(nudged, 40)])


def middle_points_missed() -> float:
    problems = [middle_points(jax.random.key(seed), noise=0.45) for seed in range(20)]
    found = [qimch.solve(jax.random.key(0), p.X, None, 20).anchors for p in problems]
    return 1 - np.mean([recovery_rate(a, p.anchors) for a, p in zip(found, problems, strict=True)])


def scene_angle(name: str) -> float:
    data = load(name)
    truth = data["endmembers"]
    bases = [qimch.factorize(jax.random.key(s), data["X"], len(truth)).basis for s in range(10)]
    return np.mean([spectral_angle(basis, truth) for basis in bases])


def offset_hull(rng: Generator) -> Problem:
    return plant(rng, rng.random((6, M)) + 1000)


def far_rows(rng: Generator, distance: float, on_one_ray: bool = False) -> Problem:
    """For `sum_to_one`: two distant vertices, or one with four rows on the way to it."""
    X, anchors = plant(rng, rng.random((6, M)))
    rows = rng.choice(np.setdiff1d(np.arange(N), anchors), 5, replace=False)
    if on_one_ray:
        X[rows] = distance * np.outer(np.linspace(1, 0.6, 5), rng.random(M))
        return X, rows[:1]
    X[rows[:2]] = distance * rng.random((2, M))
    return X, np.r_[anchors, rows[:2]]


def bright_anchors(rng: Generator) -> Problem:
    """Noisy, with anchors that hold enough mass for their counts to tell."""
    X, anchors = plain(rng)
    light = rng.uniform(0.02, 0.3, N)
    light[anchors] = 3
    return with_noise(rng, (X * light[:, None], anchors), 0.15)


def library_uncovered(seeds: int = 48, decoys: int = 500) -> float:
    """The share of libraries that yield no cover, with X deep inside it and decoys just outside."""
    statuses = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        basis, weights = rng.random((K, M)), rng.dirichlet(np.ones(K), decoys)
        weights[np.arange(decoys), rng.integers(K, size=decoys)] = -rng.uniform(0.05, 0.5, decoys)
        X = rng.dirichlet(np.full(K, 5.0), N) @ basis
        Y = rng.permutation(np.r_[basis, weights @ basis])
        statuses.append(qimch.solve(jax.random.key(seed), X, Y, K).status)
    return np.mean(np.array(statuses) != qimch.Status.CERTIFIED)


def not_the_best_subset(seeds: int = 20) -> float:
    """The share of small problems, with no cover, in which three other rows of Y fit X better."""
    worse = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        X, Y = rng.random((60, 6)) ** 3, rng.random((8, 6)) ** 3
        found = np.asarray(qimch.solve(jax.random.key(seed), X, Y, 3).anchors)
        least = min(residual(X, np.array(rows)) for rows in combinations(Y, 3))
        worse.append(residual(X, Y[found[found >= 0]]) > 1.0001 * least)
    return np.mean(worse)


def library_missed(seeds: int = 12, decoys: int = 500) -> float:
    """The share of anchors that are missed for noisy X, among decoys that span wider cones."""
    rates = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        basis, order = rng.random((K, M)), rng.permutation(K + decoys)
        wider = np.resize(basis + 0.3 * (basis - basis.mean(axis=0)), (decoys, M))
        Y = np.r_[basis, wider + 0.003 * rng.normal(size=wider.shape)][order]
        X, truth = with_noise(rng, (plant(rng, basis, N, 0.1)[0], np.argsort(order)[:K]), 0.02)
        rates.append(recovery_rate(qimch.solve(jax.random.key(seed), X, Y, K).anchors, truth))
    return 1 - np.mean(rates)
