"""Time `weights` beside a loop over SciPy, for k from 3 to 498; few of many; counts."""

from typing import Any

import jax
import numpy as np
from scipy.optimize import nnls
from scipy.special import kl_div
from sklearn.decomposition import non_negative_factorization

import qimch_jax as qimch
from benchmarks.common import Report, load, parser
from qimch_jax.benchmark.timing import Row, race

LOOPED = 300  # rows on which SciPy's loop is timed
# The size of the basis, and the number of rows.
MINERALS = [(3, 100_000), (12, 100_000), (32, 20_000), (64, 10_000), (128, 4000), (498, 1000)]
EMBEDDINGS = [(32, 20_000), (64, 10_000), (128, 10_000)]
PIXELS = [12, 40, 100]  # of the Jasper scene, as a basis for the others


def with_noise(rng: np.random.Generator, X: np.ndarray, decibels: float) -> np.ndarray:
    deviations = 10 ** (-decibels / 20) * np.sqrt(np.mean(X**2, axis=1, keepdims=True))
    return X + deviations * rng.normal(size=X.shape)


def minerals(library: np.ndarray, k: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """At 40 dB. A pixel is mostly made of about five spectra."""
    rng = np.random.default_rng(k)
    basis = rng.permutation(library)[:k]
    return with_noise(rng, rng.dirichlet(np.full(k, 3 / k), n) @ basis, 40), basis


def embeddings(k: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Outputs of a random rectified layer, and k more as the basis."""
    rng = np.random.default_rng(k)
    rows = np.maximum(rng.normal(size=(n + k, 32)) @ rng.normal(size=(32, 256)) + 1, 0)
    return rows[:n], rows[n:]


def beside_scipy(X: np.ndarray, basis: np.ndarray, **options: Any) -> tuple[Row, Any, Any]:
    """The times, our weights, and SciPy's for the first rows."""
    X, basis = X.astype(np.float32), basis.astype(np.float32)
    columns, rows = np.ascontiguousarray(basis.T, float), X[:LOOPED].astype(float)
    on_device = jax.device_put((X, basis))

    def ours() -> jax.Array:
        return qimch.weights(*on_device, **options)

    def loop() -> np.ndarray:
        return np.array([nnls(columns, x, maxiter=10**5)[0] for x in rows])

    times = race({"ours": ours, "SciPy": loop}, 3)
    each, theirs = 1e6 * times["ours"] / len(X), 1e6 * times["SciPy"] / len(rows)
    row = {"weights µs": each, "SciPy µs": theirs, "× SciPy": theirs / each}
    return row, np.asarray(ours(), float), loop()


def any_size(name: str, X: np.ndarray, basis: np.ndarray) -> Row:
    times, *found = beside_scipy(X, basis)
    rows, rounded = X[:LOOPED].astype(np.float32), basis.astype(np.float32)
    ours, theirs = (np.linalg.norm(rows - F[:LOOPED] @ rounded, axis=1) for F in found)
    excess = np.max(ours / theirs - 1)
    return {"basis": name, "k": len(basis), "rows": len(X)} | times | {"worst excess": excess}


def few_of_many(library: np.ndarray, decibels: float) -> Row:
    rng, truth = np.random.default_rng(0), np.zeros((LOOPED, len(library)))
    for shares in truth:
        size = rng.integers(2, 5)
        present = rng.choice(len(library), size, replace=False)
        shares[present] = 0.1 + (1 - 0.1 * size) * rng.dirichlet(np.ones(size))
    X = with_noise(rng, truth @ library, decibels)
    times, ours, theirs = beside_scipy(X, library, max_nonzero=4)
    largest = theirs >= np.sort(theirs, axis=1)[:, [-4]]
    row: Row = {"dB": decibels}
    for name, used in ("max_nonzero=4", ours > 0), ("SciPy's largest 4", largest):
        row[f"{name}: recall"] = used[truth > 0].mean()
        row[f"{name}: precision"] = (truth[used] > 0).mean()
    return row | {"× SciPy": times["× SciPy"]}


def counts(n: int = 5000, k: int = 20, m: int = 96) -> list[Row]:
    rng = np.random.default_rng(0)
    basis = rng.dirichlet(np.full(m, 0.3), k).astype(np.float32)
    means = 10 ** rng.uniform(2, 4, (n, 1)) * rng.dirichlet(np.full(k, 0.2), n) @ basis
    X = rng.poisson(means).astype(np.float32)
    fixed = {"H": basis, "n_components": k, "update_H": False}
    runners = {
        "weights": lambda: qimch.weights(X, basis, loss="kl"),
        "scikit-learn": lambda: non_negative_factorization(X, **fixed, solver="mu", beta_loss=1)[0],
    }
    times = race(runners, 3)
    losses = {
        name: kl_div(X, np.asarray(run(), float) @ basis).sum(axis=1)
        for name, run in runners.items()
    }
    best = np.min(list(losses.values()), axis=0)
    return [
        {"method": name, "s": times[name], "worst excess": np.max(losses[name] / best - 1)}
        for name in runners
    ]


def main() -> None:
    report = Report("weights", parser(__doc__).parse_args())
    library = load("usgs1995")["X"]
    rows = [any_size("minerals", *minerals(library, *size)) for size in MINERALS]
    rows += [any_size("embeddings", *embeddings(*size)) for size in EMBEDDINGS]
    pixels = np.random.default_rng(0).permutation(load("jasper")["X"])
    rows += [any_size("pixels", pixels[-5000:], pixels[:k]) for k in PIXELS]
    report.table("Least squares, for each row", rows)
    report.table("Two to four of 498 minerals", [few_of_many(library, db) for db in (40, 30)])
    report.table("Counts", counts())


if __name__ == "__main__":
    main()
