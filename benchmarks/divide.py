"""What the divide step contributes: its winners against uniform rows, with and without repair."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

import qimch_jax as qimch
from benchmarks.cases import results_of
from benchmarks.common import recovery
from benchmarks.problems import Generator, noisy, plant
from qimch_jax.benchmark.timing import Row
from qimch_jax.datasets import paper
from qimch_jax.hull import search
from qimch_jax.hull.divide import divide

SEEDS = 20
Labelled = tuple[np.ndarray, np.ndarray]  # X, and for each row the anchor that it is, or -1


def _labelled(X: Any, anchors: Any) -> Labelled:
    labels = np.full(len(X), -1)
    labels[np.asarray(anchors)] = np.arange(len(anchors))
    return np.array(X), labels


def _paper(rng: Generator) -> Labelled:
    data = paper(jax.random.key(rng.integers(2**31)))
    return _labelled(data.X, data.anchors)


def _mixtures(
    n: int, k: int = 10, copies: int = 1, noise: float = 0.0
) -> Callable[[Generator], Labelled]:
    """Of 100 columns, with so many `copies` of each anchor."""

    def make(rng: Generator) -> Labelled:
        X, anchors = plant(rng, rng.random((k, 100)), n)
        X, labels = _labelled(X, anchors)
        rows = rng.choice(np.flatnonzero(labels < 0), k * (copies - 1), replace=False)
        labels[rows] = np.arange(len(rows)) % k
        X[rows] = X[anchors[labels[rows]]]
        return noisy(rng, X, noise), labels

    return make


PROBLEMS = {
    "the paper's, 500 rows": _paper,
    "2,000 rows": _mixtures(2000),
    "2,000 rows, 20 dB": _mixtures(2000, noise=0.1),
    "2,000 rows, k = 30": _mixtures(2000, k=30),
    "50,000 rows": _mixtures(50_000),
    "50,000 rows, 100 copies of each anchor": _mixtures(50_000, copies=100),
}


def _measure(problems: list[Labelled], uniform: bool, repairs: bool) -> tuple[float, float]:
    """The mean recovery, and the mean rounds of the cone geometry."""
    rows, k = len(problems[0][0]), int(problems[0][1].max()) + 1
    method = qimch.Verified() if repairs else qimch.Verified(max_rounds=0)

    def with_uniform_rows(*args: Any) -> tuple[jax.Array, jax.Array]:
        directions, winners = divide(*args)
        return directions, jax.random.randint(jax.random.key(args[-1]), winners.shape, 0, rows)

    rates, rounds = [], []
    with ExitStack() as stack:
        if uniform:
            stack.enter_context(mock.patch.object(search, "divide", with_uniform_rows))
        simplices = stack.enter_context(results_of("repair"))
        for seed, (X, labels) in enumerate(problems):
            simplices.clear()
            solution = qimch.solve(jax.random.key(seed), X, None, k, method)
            rates.append(recovery(solution.anchors, labels))
            jax.effects_barrier()
            rounds.append(int(simplices[0].rounds))
    return np.mean(rates), np.mean(rounds)


def contribution() -> list[Row]:
    table = []
    for name, make in tqdm(PROBLEMS.items()):
        problems = [make(np.random.default_rng(seed)) for seed in range(SEEDS)]
        row: Row = {"problem": name}
        for start, uniform in ("winners", False), ("uniform", True):
            row[f"{start}, no repair"] = _measure(problems, uniform, repairs=False)[0]
            row[start], row[f"{start}, rounds"] = _measure(problems, uniform, repairs=True)
        table.append(row)
    return table
