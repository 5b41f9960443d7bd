"""The paper's theorems, and the claims behind each correction, as measurements."""

from typing import Any

import jax
import numpy as np

import qimch_jax as qimch
from benchmarks.common import planted
from qimch_jax.benchmark.timing import Row
from qimch_jax.datasets import paper, recovery_rate
from qimch_jax.hull.published.paper import project
from qimch_jax.matrix.reader import Reader

KEY = jax.random.key(0)


def unit_vectors(count: int, size: int) -> np.ndarray:
    vectors = np.random.default_rng(0).normal(size=(count, size))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def total_variation() -> list[Row]:
    """Theorem 7, with q computed exactly and with q estimated from entries."""
    X, B = np.asarray(paper(KEY).X), unit_vectors(100, 500).astype(np.float32)

    def distance(estimate: np.ndarray) -> float:
        a, b = (v**2 / np.sum(v**2, axis=0) for v in (estimate, X @ B.T))
        return np.mean(np.abs(a - b).sum(axis=0) / 2)

    @jax.jit(static_argnums=2)
    def run(key: jax.Array, X: jax.Array, s: int) -> tuple[jax.Array, jax.Array]:
        h = project(key, qimch.build_index(X), jax.numpy.asarray(B), 10, qimch.Paper(num_samples=s))
        return h.factor.rows(np.arange(500)), h.q

    rows = []
    for s in (30, 125, 500, 8000):
        draws = [jax.device_get(run(jax.random.key(seed), X, s)) for seed in range(5)]
        exact = np.mean([distance(V @ V.T @ X @ B.T) for V, _ in draws])
        rows.append(
            {
                "s": s,
                "exact q": exact,
                "estimated q": np.mean([distance(V @ q.T) for V, q in draws]),
            }
        )
    values = np.linalg.svd(X, compute_uv=False)
    options = {
        "condition": values[0] / values[9],
        "frobenius_norm": np.linalg.norm(values) / values[0],
    }
    asked = qimch.theorem_sizes(500, 500, 10, anchor_mass=0.01, gap=0.005, **options).num_samples
    return [*rows, {"s": f"{asked:.0e} (the theorem's, for 0.1)"}]


def post_selection() -> list[Row]:
    """Theorem 5: how often the most frequent of N draws is the heaviest of 50,000 rows."""
    n, rng, rows = 50_000, np.random.default_rng(0), []
    for mass in (1e-4, 1e-3, 1e-2):
        X = np.sqrt(np.r_[np.full(n - 1, (1 - mass) / (n - 1)), mass])[rng.permutation(n), None]
        draws = np.asarray(qimch.build_index(X).sample_rows(KEY, 100 * 100_000)).reshape(100, -1)
        wins = {
            f"N = {size:,}": np.mean([np.bincount(d[:size]).argmax() == X.argmax() for d in draws])
            for size in (100, 1000, 10_000, 100_000)
        }
        rows.append({"anchor's mass": mass} | wins)
    return rows


def entries_read() -> list[Row]:
    """Theorem 6. The matrix is served from the host, where every read can be counted."""
    rows, total, original = [], 0, Reader.entries

    def counted(self: Reader, positions: np.ndarray, *rest: Any) -> np.ndarray:
        nonlocal total
        total += len(positions)
        return original(self, positions, *rest)

    Reader.entries = counted
    settings = qimch.Paper(num_samples=100, num_entries=9000, num_draws=1000, max_rounds=4)
    for n, m in [(50_000, 256), (500_000, 256), (50_000, 2560)]:
        X, labels = planted(n, m, 10)
        index, total = qimch.build_index(X), 0
        found = recovery_rate(
            qimch.solve(KEY, index, None, 10, settings).anchors, np.flatnonzero(labels >= 0)
        )
        rows.append(
            {"n": n, "m": m, "entries read": total, "÷ n m": total / X.size, "recovery": found}
        )
    Reader.entries = original
    return rows


def lone_rows() -> list[Row]:
    """Recovery as n grows, with the same number of draws."""
    rows, settings = [], qimch.Paper(num_samples=500, num_draws=1000)
    for n in (500, 5000, 50_000):
        problems = [paper(jax.random.key(seed), n) for seed in range(3)]
        rates = [
            recovery_rate(qimch.solve(KEY, p.X, None, 10, settings).anchors, p.anchors)
            for p in problems
        ]
        rows.append({"n": n, "recovery": np.mean(rates)})
    return rows


def corrections() -> list[Row]:
    """Each claim, computed exactly in NumPy with none of the library's own code."""
    rng = np.random.default_rng(0)
    H, v, b = rng.normal(size=(30, 20)), rng.normal(size=30), rng.normal(size=20)
    chances = np.outer(v**2, b**2) / (v @ v) / (b @ b)
    printed = np.sum(chances * np.linalg.norm(v) * np.linalg.norm(b) * H / np.outer(v, b))

    data = paper(KEY)
    X, basis, B = np.asarray(data.X, float), np.asarray(data.basis, float), unit_vectors(100, 500)
    left = np.linalg.svd(X)[0][:, 9]
    needed = np.sum(X**2) / (0.1**2 * np.mean((left @ X @ B.T) ** 2))
    values = X @ B.T
    signs = np.mean((values**2).argmax(axis=0) == values.argmax(axis=0))

    decoys = rng.random((500, 500))
    Y = np.vstack([decoys / decoys.sum(axis=1, keepdims=True), basis])
    x, y = np.delete(values, np.asarray(data.anchors), axis=0), Y @ B.T
    gaps = y - x.max(axis=0)
    winners = np.where(gaps >= 0, gaps, np.inf).argmin(axis=0)
    top = np.argsort(-np.bincount(winners, minlength=len(Y)), kind="stable")[:10]

    def agreement(xi: np.ndarray) -> float:
        """Of Eqn. 5 with Eqn. 4, on magnitudes."""
        exact = y**2 - (x**2).max(axis=0)
        sampled = y**2 / (y**2).sum(axis=0) - xi * (x**2).max(axis=0) / (x**2).sum(axis=0)
        a, b = (np.where(gap >= 0, gap, np.inf).argmin(axis=0) for gap in (exact, sampled))
        return np.mean(a == b)

    y = np.vstack([y, y[:250] / 2, y[:250] / 3, y[:250] / 4])  # so that the norms differ
    ratio = np.linalg.norm(x, axis=0) / np.linalg.norm(y, axis=0)
    claims = {
        "mean of Z as printed, over the true product": printed / (v @ H @ b),
        "entries for 10% on the tenth component": needed,
        "projections in which the largest square is the largest value": signs,
        "Eqn. 5 agrees with Eqn. 4: ξ = the ratio": agreement(ratio),
        "the same: ξ = its inverse": agreement(1 / ratio),
        "the same: ξ = its square": agreement(ratio**2),
        "recovery by exact Eqn. 4 among 500 random decoys": np.mean(top >= 500),
        "mean entry of the paper's X": X.mean(),
    }
    return [{"claim": claim, "measured": value} for claim, value in claims.items()]


MEASUREMENTS = {
    "Total variation distance (Theorem 7)": total_variation,
    "Success of post-selection (Theorem 5)": post_selection,
    "Lone anchors, 1,000 draws (Theorem 5)": lone_rows,
    "Entries read (Theorem 6)": entries_read,
    "Corrections": corrections,
}
