"""Columns in different units give the answer of columns in one."""

import jax
import numpy as np
import pytest
import scipy.sparse
from test_solve import EXACT

import qimch_jax as qimch
from benchmarks.problems import K, M, N, found, noisy, plant, polygon, residual, scaled, standard
from qimch_jax import Status
from qimch_jax.linalg.balance import equilibrate

SEEDS = range(3)
UNITS = {
    "one large": lambda rng: np.where(rng.permutation(M) < 1, 1e5, 1),
    "three huge": lambda rng: np.where(rng.permutation(M) < 3, 1e9, 1),
    "all different": lambda rng: 10 ** rng.uniform(-6, 6, M),
}


def solve(seed, X, Y=None, **options):
    return qimch.solve(jax.random.key(seed), X.astype(np.float32), Y, K, **options)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("case", [case for case in EXACT if case != "huge units"])
def test_exact_anchors(case, units):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = EXACT[case](rng)
        solution = solve(seed, scaled(rng, X * UNITS[units](rng), seed))
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


def test_column_scales_undo_the_units_whatever_the_rows():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        units, rows = 10 ** rng.uniform(-8, 8, M), scaled(rng, rng.normal(size=(128, M)), 6)
        rows[rng.random(128) < 0.3] = 0
        sizes = units * equilibrate((rows * units).astype(np.float32), 1e4)[0]
        assert sizes.max() < 4 * sizes.min()


JUNK = {
    "Gaussian": lambda rng, shape: 1e-8 * rng.normal(size=shape),
    "positive": lambda rng, shape: 1e-6 * rng.random(shape),
    "rare": lambda rng, shape: 1e-9 * (rng.random(shape) < 0.01),
}


@pytest.mark.parametrize("junk", JUNK)
@pytest.mark.parametrize(("k", "columns"), [(K, 1), (6, 2), (6, 25)])
def test_columns_of_rounding_are_not_blown_up(junk, k, columns):
    for seed, unit in enumerate([1, 1e5]):
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, rng.random((k, M)))
        X[:, -1] *= unit
        X[:, :columns] = JUNK[junk](rng, (N, columns))
        solution = solve(seed, X[:, rng.permutation(M)])
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_spare_anchors_are_not_spent_on_rounding(rank):
    """With few rows and a low rank, ten rays are enough to cover a column of noise."""
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, rng.random((rank, M)))
        X[:, 7] = 1e-8 * rng.normal(size=N)
        keep = np.isin(np.arange(N), [*anchors, *rng.choice(N, 12)])
        solution = solve(seed, X, where=keep)
        assert len(found(solution)) == rank and solution.status == Status.CERTIFIED
        assert rank == 1 or found(solution) == set(anchors)


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-6])
def test_tails_that_fade_into_noise(noise):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        peaks = np.exp(-(((np.arange(M) - np.linspace(8, 28, 7)[:, None]) / 1.5) ** 2))
        X, anchors = plant(rng, peaks)
        solution = solve(seed, X + noise * rng.normal(size=X.shape))
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


def test_an_anchor_that_differs_only_in_a_small_column_of_its_own():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, np.c_[rng.random((6, M - 1)), np.zeros(6)])
        lone = rng.choice(np.setdiff1d(np.arange(N), anchors))
        X[lone, -1] = 1e-6
        assert found(solve(seed, X)) == {*anchors, lone}


def test_a_large_column_hides_neither_noise_nor_a_small_k():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        (X, anchors), units = standard(seed), UNITS["one large"](rng)
        solution = solve(seed, noisy(rng, X, 0.01) * units)
        assert found(solution) == set(anchors) and solution.status == Status.APPROXIMATE

        X = plant(rng, rng.random((13, M)))[0] * units
        solution = solve(seed, X)
        assert solution.status == Status.APPROXIMATE
        assert solution.residual == pytest.approx(residual(X, X[solution.anchors]), abs=1e-5)


@pytest.mark.slow
def test_other_methods_storages_and_a_library():
    rng = np.random.default_rng(0)
    X, anchors = standard(0)
    X = (X * UNITS["one large"](rng)).astype(np.float32)
    assert found(solve(0, X, method="sampled")) == set(anchors)
    assert found(solve(0, scipy.sparse.csr_array(X))) == set(anchors)
    assert found(solve(0, X, X[::-1])) == set(N - 1 - anchors)
    X, anchors = plant(rng, rng.random((K, 500)) * np.where(np.arange(500) % 99, 1, 1e6), 500)
    assert found(solve(0, X, method="sketched")) == set(anchors)


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.slow
def test_weights(units, sum_to_one):
    rng = np.random.default_rng(0)
    weights, anchors = plant(rng, np.eye(K))
    X = (weights @ rng.random((K, M)) * UNITS[units](rng)).astype(np.float32)
    result = qimch.factorize(jax.random.key(0), X, K, sum_to_one=sum_to_one)
    assert found(result) == set(anchors) and result.status == Status.CERTIFIED
    np.testing.assert_array_equal(result.basis, X[result.anchors])
    np.testing.assert_allclose(result.weights @ weights[result.anchors], weights, atol=1e-4)


def test_derivative_of_weights():
    rng = np.random.default_rng(0)
    basis = (rng.random((K, M)) * UNITS["one large"](rng)).astype(np.float32)
    weights, change = rng.uniform(0.1, 1, (2, 50, K)).astype(np.float32)
    slope = jax.jvp(lambda F: qimch.weights(F @ basis, basis), (weights,), (change,))[1]
    np.testing.assert_allclose(slope, change, atol=1e-3)


@pytest.mark.slow
def test_choice_of_k():
    rng = np.random.default_rng(0)
    X, units = plant(rng, rng.random((6, M)))[0], UNITS["one large"](rng).astype(np.float32)
    for rows, k in [(X, 6), (noisy(rng, X, 0.01), 6), (plant(rng, polygon(rng, 7), N, 0.3)[0], 7)]:
        assert qimch.choose_k(jax.random.key(0), rows * units, K).k == k
