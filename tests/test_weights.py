from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import qimch_jax as qimch
from benchmarks.problems import (
    K,
    M,
    conditioned,
    distances,
    hull_distances,
    noisy,
    plant,
    scaled,
)

BASES = {
    "plain": lambda rng: rng.random((12, M)),
    "signed": lambda rng: rng.normal(size=(12, M)),
    "condition 1e4": lambda rng: conditioned(rng, 12, M, 1e4),
    "rank 5": lambda rng: rng.random((12, 5)) @ rng.random((5, M)),
    "signed rank 5": lambda rng: rng.normal(size=(12, 5)) @ np.eye(5, M),
    "zero and repeated rows": lambda rng: np.vstack([np.zeros((2, M)), *[rng.random((5, M))] * 2]),
    "scaled": lambda rng: scaled(rng, rng.random((12, M)), 8),
}


def mixtures(rng, basis, share, n=1201):
    rays = basis / np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-30)
    return noisy(rng, rng.dirichlet(np.full(len(basis), 0.3), n) @ rays, share)


@pytest.mark.parametrize("share", [1e-3, 0.05])
@pytest.mark.parametrize("case", BASES)
def test_the_optimum_of_scipy(case, share):
    rng = np.random.default_rng(0)
    basis = BASES[case](rng).astype(np.float32)
    X = scaled(rng, mixtures(rng, basis, share), 20)
    F, converged = qimch.weights(X, basis, return_converged=True)
    assert converged.all() and (F >= 0).all()
    missed = np.linalg.norm(X - np.asarray(F, float) @ basis, axis=1)
    assert np.all(
        missed <= 1.0001 * distances(X, basis) + 1e-6 * np.linalg.norm(X.astype(float), axis=1)
    )


def test_many_nearly_parallel_rows():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        basis = rng.dirichlet(np.full(6, 0.1), 200) @ rng.normal(size=(6, 6))
        X = rng.normal(size=(50, 6))
        missed = np.linalg.norm(X - np.asarray(qimch.weights(X, basis)) @ basis, axis=1)
        np.testing.assert_allclose(missed, distances(X, basis), atol=1e-4)


@pytest.mark.parametrize("case", ["plain", "signed", "rank 5", "zero and repeated rows"])
def test_sum_to_one(case):
    rng = np.random.default_rng(1)
    basis = BASES[case](rng)
    X = np.vstack([basis, noisy(rng, rng.dirichlet(np.ones(12), 60) @ basis * 1.1, 0.1)])
    F = np.asarray(qimch.weights(X, basis, sum_to_one=True))
    assert (F >= 0).all()
    np.testing.assert_allclose(F.sum(axis=1), 1, atol=1e-5)
    best = hull_distances(X, basis)
    np.testing.assert_allclose(np.linalg.norm(X - F @ basis, axis=1), best, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_gradients_match_finite_differences(sum_to_one):
    rng = np.random.default_rng(2)
    with jax.enable_x64(True):
        basis = jnp.asarray(rng.random((4, 7)) * [[1], [3], [0.5], [1]])
        X = jnp.asarray(rng.normal(0.3, 0.4, (9, 4)) @ basis + 0.1 * rng.normal(size=(9, 7)))
        function = jax.jit(lambda X, basis: qimch.weights(X, basis, sum_to_one=sum_to_one))
        assert (function(X, basis) == 0).any()
        check_grads(function, (X, basis), order=1, eps=1e-6)


@pytest.mark.slow
def test_vmap_cubes_masks_and_nan():
    rng = np.random.default_rng(3)
    bases, F = rng.random((2, 3, 8)), rng.random((2, 4, 5, 3))
    cubes = np.einsum("bhwk,bkm->bhwm", F, bases)
    cubes[0, 1, 2, 0] = np.nan
    got, converged = jax.vmap(lambda X, B: qimch.weights(X, B, return_converged=True))(cubes, bases)
    good = np.isfinite(cubes).all(axis=-1)
    np.testing.assert_array_equal(converged, good)
    np.testing.assert_allclose(got, np.where(good[..., None], F, np.nan), atol=1e-4)
    masked = qimch.weights(cubes[0], bases[0], where=good[0])
    np.testing.assert_allclose(masked, F[0] * good[0, ..., None], atol=1e-4)
    with pytest.raises(ValueError, match="row 7"):
        qimch.weights(cubes[0], bases[0])
    with pytest.raises(ValueError, match="same number of columns"):
        qimch.weights(cubes[1], bases[1].T)


@pytest.mark.slow
def test_a_masked_row_does_not_poison_the_gradient():
    rng = np.random.default_rng(4)
    X, basis, keep = rng.random((6, 5)), rng.random((2, 5)), np.arange(6) != 3
    X[3] = np.nan
    masked = jax.grad(lambda B: qimch.weights(X, B, where=keep).sum())(basis)
    dropped = jax.grad(lambda B: qimch.weights(X[keep], B).sum())(basis)
    np.testing.assert_allclose(masked, dropped, atol=1e-5)


@pytest.mark.parametrize("case", ["plain", "condition 1e4"])
def test_rows_that_splitting_leaves_are_fitted_wherever_they_stand(case):
    """A few rows for a plain basis, and several batches of them for a hard one."""
    rng = np.random.default_rng(5)
    basis = BASES[case](rng).astype(np.float32)
    X = mixtures(rng, basis, 0.05)
    broken = rng.choice(len(X), 300, replace=False)
    sound = np.setdiff1d(np.arange(len(X)), broken)
    X[broken, 7] = np.nan
    F, converged = map(np.asarray, jax.jit(partial(qimch.weights, return_converged=True))(X, basis))
    assert np.isnan(F[broken]).all() and converged[sound].all() and not converged[broken].any()
    missed = np.linalg.norm(X[sound] - F[sound].astype(float) @ basis, axis=1)
    np.testing.assert_allclose(missed, distances(X[sound], basis), rtol=1e-4, atol=1e-6)


def test_a_repeated_row_among_nearly_dependent_ones():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = plant(rng, rng.random((3, M)))[0]
        X += 1e-5 * (rng.normal(size=X.shape) * 0.6 ** np.arange(M)) @ rng.normal(size=(M, M))
        basis = X[rng.choice(len(X), K - 2)][[*range(K - 2), 0, 0]]
        errors = np.linalg.norm(X - np.asarray(qimch.weights(X, basis)) @ basis, axis=1)
        np.testing.assert_allclose(errors, distances(X, basis), atol=1e-4)


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("columns", [M, 150])
@pytest.mark.slow
def test_a_large_basis_of_smooth_spectra(columns, sum_to_one):
    """Dependent or nearly so. Some rows use more of it than the finish first makes room for."""
    rng = np.random.default_rng(6)
    bumps = np.exp(-(((np.linspace(0, 1, columns) - rng.random((100, 3, 1))) / 0.03) ** 2))
    basis = (1 + bumps.sum(axis=1) + 1e-3 * rng.random((100, columns))).astype(np.float32)
    X = noisy(rng, rng.dirichlet(np.full(100, 0.3), 300) @ basis, 2e-3)
    F, converged = qimch.weights(X, basis, sum_to_one=sum_to_one, return_converged=True)
    F = np.asarray(F, float)
    assert converged.all() and (F >= 0).all() and (F > 0).sum(axis=1).max() > 32
    best = (hull_distances if sum_to_one else distances)(X[::5], basis)
    missed = np.linalg.norm(X - F @ basis, axis=1)
    np.testing.assert_allclose(missed[::5], best, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_gradient_with_gaps_is_the_same_in_blocks_and_needs_little_memory():
    def gradient(basis, X):
        return jax.grad(lambda B: (qimch.weights(X, B, missing=np.nan) ** 2).sum())(basis)

    rng = np.random.default_rng(7)
    basis = rng.random((20, 100), np.float32)
    X = noisy(rng, rng.dirichlet(np.ones(20), 50) @ basis, 0.05)
    X[rng.random(X.shape) < 0.2] = np.nan
    part = jax.jit(gradient)(basis, X)
    whole = jax.jit(gradient)(basis, np.tile(X, (501, 1))) / 501
    np.testing.assert_allclose(whole, part, atol=1e-3 * np.abs(part).max())

    large = jax.ShapeDtypeStruct((10**6, 100), np.float32)
    needs = jax.jit(gradient).lower(basis, large).compile().memory_analysis()
    assert needs.temp_size_in_bytes < 2 * 4 * large.size
