"""Unmix real scenes beside the usual tools, and pick minerals from a library."""

import contextlib
import io
import warnings
from collections.abc import Callable

import jax
import numpy as np
import spectral
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF

import qimch_jax as qimch
from benchmarks import peers
from benchmarks.common import SCENES, Report, load, parser
from benchmarks.problems import thinned
from qimch_jax.benchmark.timing import Row, timed
from qimch_jax.datasets import recovery_rate, spectral_angle


def smacc(X: np.ndarray, k: int, _: int) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        return spectral.smacc(X, min_endmembers=k)[0][:k]


def nmf(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # it does not converge in its 200 steps
        return NMF(k, random_state=seed).fit(np.maximum(X, 0)).components_


METHODS: dict[str, Callable[[np.ndarray, int, int], np.ndarray]] = {
    "factorize": lambda X, k, seed: np.asarray(qimch.factorize(jax.random.key(seed), X, k).basis),
    "solve alone": lambda X, k, seed: X[qimch.solve(jax.random.key(seed), X, None, k).anchors],
    "SPA": lambda X, k, _: X[peers.spa(X, k)],
    "VCA": lambda X, k, seed: X[peers.vca(X, k, seed)],
    "SMACC": smacc,
    "scikit-learn NMF": nmf,
}


def abundance_error(
    X: np.ndarray, basis: np.ndarray, truth: np.ndarray, shares: np.ndarray
) -> float:
    """The root mean square error of the shares, with each basis row scaled as its match is."""
    rays, lengths = basis / np.linalg.norm(basis, axis=1)[:, None], np.linalg.norm(truth, axis=1)
    order = linear_sum_assignment(-truth / lengths[:, None] @ rays.T)[1]
    weights = np.asarray(qimch.weights(X, rays[order] * lengths[:, None]))
    return np.sqrt(
        np.mean((weights / weights.sum(axis=1, keepdims=True).clip(1e-30) - shares) ** 2)
    )


def unmix(name: str) -> list[Row]:
    data = load(name)
    X, truth = (data["X"] / data["scale"]).astype(np.float32), data[SCENES[name]]
    rows = []
    for method, run in METHODS.items():
        run(X, len(truth), 0)
        times, bases = zip(
            *(timed(lambda s=s, run=run: run(X, len(truth), s)) for s in range(5)), strict=True
        )
        row = {"scene": name, "method": method}
        row["angle °"] = np.median([spectral_angle(basis, truth) for basis in bases])
        if "abundances" in data:
            errors = [abundance_error(X, basis, truth, data["abundances"]) for basis in bases]
            row["abundance RMSE"] = np.median(errors)
        rows.append(row | {"ms": 1e3 * np.median(times)})
    return rows


def mixtures(rng: np.random.Generator, basis: np.ndarray, n: int, decibels: float) -> np.ndarray:
    X = rng.dirichlet(np.ones(len(basis)), n) @ basis
    deviation = 10 ** (-decibels / 20) * np.sqrt(np.mean(X**2))
    return (X + deviation * rng.normal(size=X.shape)).astype(np.float32)


def pick_minerals(library: np.ndarray, decibels: float) -> Row:
    Y, rates, times = thinned(library), [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        truth = rng.choice(len(Y), 9, replace=False)
        X = mixtures(rng, Y[truth], 5000, decibels)
        seconds, solution = timed(lambda X=X, s=seed: qimch.solve(jax.random.key(s), X, Y, 9))
        rates.append(recovery_rate(solution.anchors, truth))
        times.append(seconds)
    return {
        "dB": decibels,
        "library rows": len(Y),
        "recovery": np.mean(rates),
        "s": np.median(times),
    }


def main() -> None:
    report = Report("scenes", parser(__doc__).parse_args())
    report.table("Scenes", [row for name in SCENES for row in unmix(name)])
    library = load("usgs1995")["X"]
    report.table("Nine minerals from a library", [pick_minerals(library, db) for db in (30, 20)])


if __name__ == "__main__":
    main()
