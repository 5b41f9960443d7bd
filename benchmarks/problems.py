"""Planted problems and independent answers for tests and benchmarks, in NumPy and SciPy alone.

Most problems share one shape, because each new shape is compiled anew.
"""

import contextlib
import itertools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

N, M, K = 3001, 40, 10
Generator = np.random.Generator
Problem = tuple[np.ndarray, np.ndarray]


def plant(rng: Generator, basis: np.ndarray, n: int = N, concentration: float = 1.0) -> Problem:
    """Mixtures of `basis` with its rows shuffled in, and where those are."""
    k = len(basis)
    weights = np.vstack([np.eye(k), rng.dirichlet(np.full(k, concentration), n - k)])
    order = rng.permutation(n)
    return (weights @ basis)[order].astype(np.float32), np.argsort(order)[:k]


def standard(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    return plant(rng, rng.random((K, M)))


def scaled(rng: Generator, X: np.ndarray, decades: float = 3.0) -> np.ndarray:
    return (X * 10 ** rng.uniform(-decades, decades, (len(X), 1))).astype(X.dtype)


def noisy(rng: Generator, X: np.ndarray, share: float) -> np.ndarray:
    noise = rng.normal(size=X.shape)
    return (X + share * np.linalg.norm(X) / np.linalg.norm(noise) * noise).astype(np.float32)


def conditioned(rng: Generator, k: int, m: int, condition: float) -> np.ndarray:
    left, _, right = np.linalg.svd(rng.random((k, m)), full_matrices=False)
    return (left * np.geomspace(1, 1 / condition, k)) @ right


def polygon(rng: Generator, sides: int) -> np.ndarray:
    """The rays of a cone of rank 3."""
    angles = 2 * np.pi * np.arange(sides) / sides + rng.random()
    return np.c_[np.cos(angles), np.sin(angles), np.ones(sides)] @ rng.normal(size=(3, M))


def found(solution: Any) -> set[int]:
    return {int(row) for row in np.asarray(solution.anchors) if row >= 0}


def nnls(A: Any, b: Any) -> tuple[np.ndarray, float]:
    """SciPy's, checked. In 1.14 and 1.15 it can raise or stop short, and BVLS then takes over."""
    A, b = np.asarray(A, np.float64), np.asarray(b, np.float64)
    with contextlib.suppress(RuntimeError, ValueError):
        x = scipy.optimize.nnls(A, b, maxiter=10 * A.shape[1] + 100)[0]
        slopes, size = A.T @ (b - A @ x), np.linalg.norm(A, axis=0) * np.linalg.norm(b)
        if np.all(np.where(x > 0, np.abs(slopes), slopes) <= 1e-13 * size):
            return x, float(np.linalg.norm(b - A @ x))
    lengths, unit = np.linalg.norm(A, axis=0) + 1e-300, np.linalg.norm(b) + 1e-300
    fit = scipy.optimize.lsq_linear(A / lengths, b / unit, (0, np.inf), "bvls", 1e-15, max_iter=999)
    x = fit.x * unit / lengths
    return x, float(np.linalg.norm(b - A @ x))


def distances(X: Any, basis: Any) -> np.ndarray:
    """Each row's distance from the cone of `basis`.

    SciPy 1.14 takes a millisecond a row. So the rays that one row uses are tried on the next few
    hundred, and kept for those on which they meet the conditions of optimality.
    """
    basis = np.asarray(basis, np.float64)
    basis = basis[basis.any(axis=1)]
    rays = (basis / np.linalg.norm(basis, axis=1, keepdims=True)).T
    X = np.asarray(X, np.float64)
    frame, rays = np.linalg.qr(rays)
    rows = X @ frame
    found, waiting = np.linalg.norm(X - rows @ frame.T, axis=1), np.arange(len(X))
    while len(waiting):
        weights, distance = nnls(rays, rows[waiting[0]])
        found[waiting[0]] = np.hypot(found[waiting[0]], distance)
        tried, used = waiting[1:500], weights > 0
        weights = rows[tried] @ np.linalg.pinv(rays[:, used]).T
        residuals = rows[tried] - weights @ rays[:, used].T
        rounding = 1e-13 * np.linalg.norm(rows[tried], axis=1, keepdims=True)
        best = (weights >= 0).all(axis=1) & (np.abs(residuals @ rays[:, used]) <= rounding).all(
            axis=1
        )
        best &= (residuals @ rays <= rounding).all(axis=1)
        found[tried[best]] = np.hypot(found[tried[best]], np.linalg.norm(residuals[best], axis=1))
        waiting = np.r_[tried[~best], waiting[500:]]
    return found


def hull_distances(X: Any, vertices: Any) -> np.ndarray:
    """Each row's distance from the convex hull of `vertices`.

    Seen from the row and lifted to height 1, the ray through the nearest point is the nearest to
    the vertical. A heavy row for the sum would instead hide an early stop from `nnls`'s check.
    """

    def distance(offsets: np.ndarray) -> float:
        lifted = np.c_[offsets / (np.abs(offsets).max() or 1), np.ones(len(offsets))].T
        weights = nnls(lifted, np.eye(len(lifted))[-1])[0]
        return float(np.linalg.norm(weights @ offsets) / weights.sum())

    return np.array([distance(vertices - x) for x in np.asarray(X, np.float64)])


def residual(X: Any, basis: Any) -> float:
    return np.linalg.norm(distances(X, basis)) / np.linalg.norm(np.asarray(X, np.float64))


def covered(X: Any, basis: Any, tolerance: float = 1e-4) -> bool:
    lengths = np.linalg.norm(np.asarray(X, np.float64), axis=1)
    return bool(np.all(distances(X, basis) <= tolerance * lengths))


def spa(X: Any, k: int) -> set[int]:
    return set(scipy.linalg.qr(np.asarray(X, np.float64).T, pivoting=True, mode="r")[1][:k])


def thinned(library: np.ndarray, degrees: float = 4.44) -> np.ndarray:
    """Rows of `library`, no two within `degrees` of each other."""
    rays = library / np.linalg.norm(library, axis=1, keepdims=True)
    kept = [0]
    for i, ray in enumerate(rays):
        if (rays[kept] @ ray).max() < np.cos(np.radians(degrees)):
            kept.append(i)
    return library[kept]


def coherence(counts: np.ndarray, topics: Any) -> dict[str, float]:
    """The mean NPMI of each topic's top ten words, and the share of those that are distinct."""
    top, scores = np.argsort(-np.asarray(topics), axis=1)[:, :10], []
    for words in top:
        present = (counts[:, words] > 0).astype(float)
        joint = present.T @ present / len(present) + 1e-12
        for i, j in itertools.combinations(range(10), 2):
            scores.append(np.log(joint[i, j] / joint[i, i] / joint[j, j]) / -np.log(joint[i, j]))
    return {"NPMI": np.mean(scores), "distinct": len(set(top.ravel())) / top.size}


def matched(labels: Any, truth: np.ndarray) -> float:
    """The share of `labels` that are right, under their best pairing with the `truth`."""
    table = np.zeros((max(labels) + 1, max(truth) + 1))
    np.add.at(table, (np.asarray(labels), truth), 1)
    return table[scipy.optimize.linear_sum_assignment(-table)].sum() / len(truth)
