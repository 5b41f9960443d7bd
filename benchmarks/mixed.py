"""Data without pure rows, beside the tools that chemists and biologists use for it."""

import logging
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from pymcr.mcr import McrAR
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.decomposition import NMF

import qimch_jax as qimch
from benchmarks import peers, systems
from benchmarks.common import MIXTURES, Report, load, parser
from benchmarks.problems import Problem
from qimch_jax.benchmark.timing import Row, timed
from qimch_jax.datasets import spectral_angle

COUNTS = "few counts", "mass spectra", "breast560"
_RIVALS_ROWS = 2048  # for MCR-ALS and least volume; as many as the fit of facets reads
_FAINT, _PRICES = (0.05, 0.3), (10, 30, 100, 1000)  # their settings, of which the best counts


def ours(X: np.ndarray, k: int, seed: int, **options: object) -> np.ndarray:
    return np.asarray(qimch.factorize(jax.random.key(seed), X, k, **options).basis)


def nmf(X: np.ndarray, k: int, seed: int, **options: str) -> np.ndarray:
    model = NMF(k, init="nndsvda", max_iter=1000, random_state=seed, **options)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(np.maximum(X, 0)).components_


def bright(X: np.ndarray, seed: int, faint: float) -> np.ndarray:
    """A sample of the rows, without those that are `faint` beside the longer ones."""
    lengths = np.linalg.norm(X, axis=1)
    rows = X[lengths > faint * np.median(lengths[lengths > lengths.mean()])]
    return np.random.default_rng(seed).permutation(rows)[:_RIVALS_ROWS].astype(float)


def mcr_als(X: np.ndarray, k: int, seed: int, faint: float) -> np.ndarray:
    """With non-negative least squares on both sides, from the purest rows."""
    rows = bright(X, seed, faint)
    start = rows[peers.spa(rows / np.abs(rows).sum(axis=1, keepdims=True), k)]
    model = McrAR(c_regr="NNLS", st_regr="NNLS", max_iter=100, tol_increase=None)
    model.fit(bright(X, seed, 0), ST=start)
    return model.ST_opt_


def least_volume(X: np.ndarray, k: int, seed: int, faint: float, price: float) -> np.ndarray:
    """SISAL's objective (Bioucas-Dias, 2009), by L-BFGS on ever sharper forms of its hinge."""
    X = bright(X, seed, faint)
    points, values, axes = np.linalg.svd(X, full_matrices=False)
    points = points[:, :k] / (points[:, :k] @ points[:, :k].mean(axis=0))[:, None]
    ones = np.linalg.lstsq(points, np.ones(len(points)))[0]

    def normals(free: np.ndarray) -> np.ndarray:
        free = free.reshape(k, k - 1)
        return np.c_[free, ones - free.sum(axis=1)]

    def objective(free: np.ndarray, width: float) -> tuple[float, np.ndarray]:
        outside = -points @ normals(free) / width
        value = price * width * np.logaddexp(0, outside).mean(axis=0).sum()
        slope = -price * points.T @ expit(outside) / len(points) - np.linalg.inv(normals(free)).T
        return value - np.linalg.slogdet(normals(free))[1], (slope[:, :-1] - slope[:, -1:]).ravel()

    free = np.linalg.inv(points[peers.spa(points, k)])[:, :-1].ravel()
    for width in 1e-2, 1e-3, 1e-4:
        free = minimize(objective, free, (width,), "L-BFGS-B", jac=True).x
    return np.linalg.inv(normals(free)) * values[:k] @ axes[:k]


def compare(name: str, problems: list[Problem], k: int) -> tuple[Row, Row]:
    """The median angle of each method, and its median time."""
    methods: dict[str, list[Callable[..., np.ndarray]]] = {
        "factorize": [partial(ours, loss="kl" if name in COUNTS else "frobenius")],
        "pure=True": [partial(ours, pure=True)],
        "NMF": [nmf],
        "NMF, KL": [partial(nmf, beta_loss="kullback-leibler", solver="mu")],
        "MCR-ALS": [partial(mcr_als, faint=faint) for faint in _FAINT],
        "least volume": [partial(least_volume, faint=f, price=p) for f in _FAINT for p in _PRICES],
    }
    angles: Row = {"data": name}
    times: Row = {"data": name}
    for method, settings in methods.items():
        scores = []
        for run in settings:
            found = [timed(partial(run, X, k, seed)) for seed, (X, _) in enumerate(problems)]
            errors = [spectral_angle(f[1], p[1]) for f, p in zip(found, problems, strict=True)]
            scores.append((np.median(errors), np.median([seconds for seconds, _ in found])))
        angles[method], times[method] = min(scores)
    return angles, times


def simulated(system: Callable[[np.random.Generator], Problem]) -> tuple[Row, Row]:
    problems = [system(np.random.default_rng(seed)) for seed in range(5)]
    return compare(system.__name__.replace("_", " "), problems, len(problems[0][1]))


def measured(name: str) -> tuple[Row, Row]:
    data = load(name)
    return compare(name, [(data["X"].astype(np.float32), data["endmembers"])] * 5, int(data["k"]))


def main() -> None:
    report = Report("mixed", parser(__doc__).parse_args())
    logging.disable(logging.INFO)  # pyMCR reports each fit
    others = [simulated(system) for system in systems.OTHERS]
    report.table("Angle in degrees, on other systems", [angles for angles, _ in others])
    used = [*map(simulated, systems.DEVELOPED_ON), *map(measured, MIXTURES)]
    report.table("Angle in degrees, on the data of development", [angles for angles, _ in used])
    report.table("Seconds", [times for _, times in (*others, *used)])


if __name__ == "__main__":
    main()
