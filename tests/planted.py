"""Planted problems and independent answers, in NumPy and SciPy alone.

Most problems share one shape, because each new shape is compiled anew.
"""

import numpy as np
import scipy.linalg
import scipy.optimize

N, M, K = 3001, 40, 10


def plant(rng, basis, n=N, concentration=1.0):
    """Mixtures of `basis` with its rows shuffled in, and where those are."""
    k = len(basis)
    weights = np.vstack([np.eye(k), rng.dirichlet(np.full(k, concentration), n - k)])
    order = rng.permutation(n)
    return (weights @ basis)[order].astype(np.float32), np.argsort(order)[:k]


def standard(seed):
    rng = np.random.default_rng(seed)
    return plant(rng, rng.random((K, M)))


def scaled(rng, X, decades=3.0):
    return (X * 10 ** rng.uniform(-decades, decades, (len(X), 1))).astype(X.dtype)


def noisy(rng, X, share):
    noise = rng.normal(size=X.shape)
    return (X + share * np.linalg.norm(X) / np.linalg.norm(noise) * noise).astype(np.float32)


def conditioned(rng, k, m, condition):
    left, _, right = np.linalg.svd(rng.random((k, m)), full_matrices=False)
    return (left * np.geomspace(1, 1 / condition, k)) @ right


def polygon(rng, sides):
    """The rays of a cone of rank 3."""
    angles = 2 * np.pi * np.arange(sides) / sides + rng.random()
    return np.c_[np.cos(angles), np.sin(angles), np.ones(sides)] @ rng.normal(size=(3, M))


def found(solution):
    return {int(row) for row in np.asarray(solution.anchors) if row >= 0}


def distances(X, basis):
    """Each row's distance from the cone of `basis`."""
    basis = np.asarray(basis, np.float64)
    basis = basis[basis.any(axis=1)]
    rays = (basis / np.linalg.norm(basis, axis=1, keepdims=True)).T
    return np.array(
        [scipy.optimize.nnls(rays, x, maxiter=10_000)[1] for x in np.asarray(X, np.float64)]
    )


def residual(X, basis):
    return np.linalg.norm(distances(X, basis)) / np.linalg.norm(np.asarray(X, np.float64))


def covered(X, basis, tolerance=1e-4):
    lengths = np.linalg.norm(np.asarray(X, np.float64), axis=1)
    return bool(np.all(distances(X, basis) <= tolerance * lengths))


def spa(X, k):
    return set(scipy.linalg.qr(np.asarray(X, np.float64).T, pivoting=True, mode="r")[1][:k])


def thinned(library, degrees=4.44):
    """Rows of `library`, no two within `degrees` of each other."""
    rays = library / np.linalg.norm(library, axis=1, keepdims=True)
    kept = [0]
    for i, ray in enumerate(rays):
        if (rays[kept] @ ray).max() < np.cos(np.radians(degrees)):
            kept.append(i)
    return library[kept]
