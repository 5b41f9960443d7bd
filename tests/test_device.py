"""What may differ on a GPU or a TPU, on JAX's default device. `make test-device` runs this file.

An accelerator multiplies in less precision unless it is told not to, has other solvers, and keeps
the subnormal numbers that a CPU flushes to zero.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.certificates import BASES, farthest, hard_problem
from benchmarks.problems import K, M, N, found, nnls, noisy, plant, residual, standard
from qimch_jax import Status
from qimch_jax.datasets import spectral_angle

KEY = jax.random.key(0)

pytestmark = pytest.mark.slow


@jax.jit
def solve(X):
    return qimch.solve(KEY, X, None, K)


def chromatogram(seed, peaks=K):
    """Scans of Gaussian peaks, whose tails pass through the subnormal numbers to zero."""
    rng = np.random.default_rng(seed)
    centers = np.linspace(0.3 * N, 0.7 * N, peaks)
    profiles = np.exp(-(((np.arange(N)[:, None] - centers) / (0.1 * N / peaks)) ** 2))
    spectra = rng.random((peaks, M))
    X = (profiles @ spectra).astype(np.float32)
    assert np.any((X > 0) & (np.finfo(np.float32).tiny > X))
    return X, spectra, profiles


def test_certificates_hold_by_scipy():
    certified = []
    for kind, seed in itertools.product(BASES, range(8)):
        rng = np.random.default_rng(seed)
        X = np.resize(hard_problem(rng, BASES[kind](rng)), (N, M))
        solution = solve(X)
        distance = farthest(X.astype(float), X[list(found(solution))].astype(float))
        assert solution.status in (Status.CERTIFIED, Status.APPROXIMATE, Status.NOT_CONVERGED)
        certified.append(solution.status == Status.CERTIFIED)
        assert not certified[-1] or distance <= 1, (kind, seed)
    assert np.mean(certified) > 0.25  # the others have rows outside any cone of k


@pytest.mark.parametrize("seed", range(3))
def test_planted_anchors_under_jit(seed):
    X, anchors = standard(seed)
    solution = solve(X)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    X = noisy(np.random.default_rng(seed), X, 0.02)
    solution = solve(X)
    assert found(solution) == set(anchors) and solution.status == Status.APPROXIMATE
    assert solution.residual == pytest.approx(residual(X, X[anchors]), rel=0.1)


@pytest.mark.parametrize("peaks", [4, K])
def test_subnormal_rows(peaks):
    X, spectra, _ = chromatogram(0, peaks)
    solution = solve(X)
    assert solution.status == Status.CERTIFIED and len(found(solution)) == peaks
    assert spectral_angle(X[list(found(solution))], spectra) < 0.1


def test_weights_and_factors_of_subnormal_rows():
    X, spectra, profiles = chromatogram(1)
    np.testing.assert_allclose(qimch.weights(X, spectra), profiles, atol=1e-4)
    result = qimch.factorize(KEY, X, K)
    assert spectral_angle(result.basis, spectra) < 0.1
    np.testing.assert_allclose(np.asarray(result.weights) @ np.asarray(result.basis), X, atol=1e-3)


def test_a_batch_of_wide_problems():
    rng = np.random.default_rng(0)
    problems = [plant(rng, rng.random((5, 200)), 300) for _ in range(6)]
    X = np.stack([noisy(rng, X, 0.01 * (i % 2)) for i, (X, _) in enumerate(problems)])
    batch = jax.jit(jax.vmap(lambda X: qimch.solve(KEY, X, None, 5)))(X)
    np.testing.assert_array_equal(np.sort(batch.anchors), [np.sort(a) for _, a in problems])
    assert batch.status.tolist() == [Status.CERTIFIED, Status.APPROXIMATE] * 3


def test_weights_and_their_gradient_by_scipy():
    rng = np.random.default_rng(0)
    basis, X = rng.random((K, M), np.float32), rng.random((200, M), np.float32)
    exact = np.array([nnls(basis.T, row)[0] for row in X])
    np.testing.assert_allclose(qimch.weights(X, basis), exact, atol=1e-4)

    def loss(basis):
        fitted = jnp.dot(qimch.weights(X, basis), basis, precision="highest")
        return jnp.sum((fitted - X) ** 2) / 2

    # At the optimum, the weights' own change adds nothing.
    slope = exact.T @ (exact @ basis - X)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(basis), slope, atol=2e-3)


def test_the_gradient_reaches_the_anchors_alone():
    X, anchors = standard(0)
    slope = jax.grad(lambda X: jnp.sum(solve(X).take(X)))(X)
    np.testing.assert_array_equal(slope.sum(axis=1), M * np.isin(np.arange(N), anchors))


def test_factorize_with_noise():
    rng = np.random.default_rng(0)
    basis = rng.random((K, M))
    X = noisy(rng, plant(rng, basis, N, 0.1)[0], 0.02)
    result = qimch.factorize(KEY, X, K)
    fitted = np.asarray(result.weights) @ np.asarray(result.basis)
    assert spectral_angle(result.basis, basis) < 1.5
    assert np.linalg.norm(X - fitted) < 0.021 * np.linalg.norm(X)
