"""The algorithms that people use today. Each returns row numbers."""

import numpy as np
from scipy.optimize import nnls


def spa(X: np.ndarray, k: int) -> np.ndarray:
    """Successive projection, with norm downdating: one matrix-vector product a step."""
    rest, basis, picks = np.einsum("ij,ij->i", X, X), np.zeros((k, X.shape[1]), X.dtype), []
    for i in range(k):
        picks.append(rest.argmax())
        direction = X[picks[-1]] - basis @ X[picks[-1]] @ basis
        basis[i] = direction / np.linalg.norm(direction)
        if i < k - 1:
            rest -= (X @ basis[i]) ** 2
    return np.array(picks)


def vca(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Vertex component analysis (Nascimento and Bioucas-Dias, 2005), with its test of the SNR."""
    X, columns = X.astype(np.float64), X.shape[1]
    if columns > len(X):  # the same rows in their own span, which spares a huge covariance
        X = np.linalg.qr(X.T, mode="r").T
    mean, power = X.mean(axis=0), np.mean(np.sum(X**2, axis=1))
    variances, axes = np.linalg.eigh(np.cov(X.T, bias=True))
    signal = variances[-k:].sum() + mean @ mean
    ratio = (signal - k / columns * power) / max(power - signal, 1e-30)
    if ratio > 10**1.5 * k:
        points = X @ np.linalg.eigh(X.T @ X)[1][:, -k:]
        points /= (points @ points.mean(axis=0))[:, None]
    else:
        points = (X - mean) @ axes[:, 1 - k :]
        points = np.c_[points, np.full(len(X), np.linalg.norm(points, axis=1).max())]
    rng, picks, known = np.random.default_rng(seed), [], np.eye(k)[-1:]
    for _ in range(k):
        direction = rng.normal(size=k)
        direction -= np.linalg.pinv(known) @ known @ direction
        picks.append(np.abs(points @ direction).argmax())
        known = points[picks]
    return np.array(picks)


def snpa(X: np.ndarray, k: int) -> np.ndarray:
    """Successive non-negative projection (Gillis, 2014): weights that sum to at most one."""
    X = X.astype(np.float64)
    heavy = 1e3 * np.abs(X).max()  # a heavy row holds the sum, with the origin, to one
    picks = [np.linalg.norm(X, axis=1).argmax()]
    while len(picks) < k:
        corners = np.c_[np.vstack([X[picks], 0 * X[0]]), np.full(len(picks) + 1, heavy)].T
        picks.append(np.argmax([nnls(corners, np.r_[x, heavy], maxiter=1000)[1] for x in X]))
    return np.array(picks)
