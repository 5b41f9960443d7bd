import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads

import qimch_jax as qimch
from benchmarks.problems import M, distances, noisy, scaled

ROWS, SIZE = 120, 60
few = partial(qimch.weights, max_nonzero=3)


def library(rng):
    """More rows than columns, and all much alike."""
    return (1 + rng.random((SIZE, M))).astype(np.float32)


def shares(rng):
    """One to three in each row, which sum to one."""
    F = np.zeros((ROWS, SIZE))
    for row, size in zip(F, itertools.cycle([1, 2, 3])):
        row[rng.choice(SIZE, size, replace=False)] = 0.2 + (1 - 0.2 * size) * rng.dirichlet(
            [1] * size
        )
    return F


def same_sets(F, truth):
    return np.all((np.asarray(F) > 0) == (truth > 0), axis=1).mean()


def test_exact_mixtures_in_any_units():
    rng = np.random.default_rng(0)
    basis, truth = library(rng), shares(rng)
    lengths, sizes = 10 ** rng.uniform(-8, 8, (1, SIZE)), 10 ** rng.uniform(-15, 15, (ROWS, 1))
    F, converged = few(sizes * truth @ basis, lengths.T * basis, return_converged=True)
    assert converged.all() and same_sets(F, truth) == 1
    np.testing.assert_allclose(np.asarray(F) * lengths / sizes, truth, atol=1e-4)


def test_noise_decides_how_many_and_the_weights_are_optimal_for_their_set():
    rng = np.random.default_rng(1)
    basis, truth = library(rng), shares(rng)
    X = noisy(rng, truth @ basis, 0.01)
    F = np.asarray(few(X, basis))
    assert (F >= 0).all() and (F[truth > 0] > 0).all() and same_sets(F, truth) > 0.8
    best = [distances(x[None], basis[f > 0])[0] for x, f in zip(X, F, strict=True)]
    np.testing.assert_allclose(np.linalg.norm(X - F @ basis, axis=1), best, rtol=1e-4)


def test_the_best_pair_by_brute_force():
    rng = np.random.default_rng(2)
    basis = scaled(rng, rng.normal(size=(12, M)), 1)
    X = rng.dirichlet(np.full(12, 0.1), 40) @ basis
    F = np.asarray(qimch.weights(X, basis, max_nonzero=2))
    assert (F > 0).sum(axis=1).max() == 2
    for size in 1, 2:
        rows = (F > 0).sum(axis=1) == size
        sets = itertools.combinations(range(12), size)
        best = np.min([distances(X[rows], basis[list(chosen)]) for chosen in sets], axis=0)
        missed = np.linalg.norm(X - F @ basis, axis=1)[rows]
        np.testing.assert_allclose(missed, best, rtol=1e-4, atol=1e-5)


def test_zero_and_repeated_rows_and_rows_with_nothing_to_fit():
    rng = np.random.default_rng(3)
    basis, truth = library(rng), shares(rng)
    basis[:5], basis[5:20] = 0, basis[20:35]
    X = truth @ basis
    X[0], X[1] = 0, -X[2]
    F, converged = map(np.asarray, few(X, basis, return_converged=True))
    assert converged.all() and not F[:2].any() and not F[:, :5].any()
    np.testing.assert_allclose(F[2:] @ basis, X[2:], atol=1e-4)
    assert not np.asarray(few(X, 0 * basis)).any()


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("gaps", [0, 0.25])
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.slow
def test_with_the_other_arguments(loss, gaps, sum_to_one):
    rng = np.random.default_rng(4)
    basis, truth = 1e4 * rng.dirichlet(np.full(M, 0.7), SIZE), shares(rng)
    X = rng.poisson(truth @ basis) if loss == "kl" else noisy(rng, truth @ basis, 0.02)
    X = np.where(rng.random(X.shape) < gaps, np.nan, X)
    options = {"loss": loss, "sum_to_one": sum_to_one, "missing": np.nan if gaps else None}
    F, converged = map(np.asarray, few(X, basis, return_converged=True, **options))
    assert converged.all() and (F >= 0).all() and (F > 0).sum(axis=1).max() == 3
    assert (F[truth > 0] > 0).all() and same_sets(F, truth) > 0.75
    np.testing.assert_allclose(F, truth, atol=0.06)
    if sum_to_one:
        np.testing.assert_allclose(F.sum(axis=1), 1, atol=1e-5)


@pytest.mark.slow
def test_one_count_that_only_one_signature_explains_keeps_it():
    basis = np.kron(np.eye(4), np.full(10, 0.1))
    X = np.zeros((2, M))
    X[0, 20:30], X[0, 3] = 10, 1
    F = few(X, basis, loss="kl")
    np.testing.assert_allclose(F, [[1, 0, 100, 0], [0, 0, 0, 0]], rtol=1e-4)


@pytest.mark.slow
def test_a_limit_above_the_size_of_the_basis_and_a_sparse_matrix():
    rng = np.random.default_rng(5)
    basis, truth = library(rng)[:3], shares(rng)[:, :3]
    F = qimch.weights(scipy.sparse.csr_array(truth @ basis), basis, max_nonzero=50)
    np.testing.assert_allclose(F, truth, atol=1e-4)


@pytest.mark.slow
def test_jit_vmap_and_nan():
    rng = np.random.default_rng(6)
    bases, truth = np.stack([library(rng), library(rng)]), shares(rng)
    X = truth @ bases
    X[1, 9, 0] = np.nan
    F, converged = jax.jit(jax.vmap(partial(few, return_converged=True)))(X, bases)
    sound = np.isfinite(X).all(axis=2)
    np.testing.assert_array_equal(converged, sound)
    np.testing.assert_allclose(F, np.where(sound[..., None], truth, np.nan), atol=1e-4)
    F, converged = jax.jit(partial(few, return_converged=True))(X[0], X[1, :SIZE])
    assert np.isnan(F).all() and not converged.any()


@pytest.mark.slow
def test_gradients_match_finite_differences():
    rng = np.random.default_rng(7)
    with jax.enable_x64(True):
        basis = jnp.asarray(library(rng), float)
        X = jnp.asarray(shares(rng)[:6] @ basis + 0.01 * rng.normal(size=(6, M)))
        check_grads(jax.jit(few), (X, basis), order=1, eps=1e-6)


@pytest.mark.parametrize(("bad", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)])
def test_a_bad_limit_is_refused(bad, error):
    with pytest.raises(error, match="max_nonzero"):
        qimch.weights(np.ones((2, 3)), np.ones((2, 3)), max_nonzero=bad)


@pytest.mark.slow
def test_minerals(real):
    rng = np.random.default_rng(8)
    spectra = real("usgs1995")["X"]
    truth = np.zeros((100, len(spectra)))
    for row in truth:
        row[rng.choice(len(spectra), 3, replace=False)] = rng.uniform(0.2, 0.5, 3)
    F = np.asarray(few(noisy(rng, truth @ spectra, 0.005), spectra))
    assert (F[truth > 0] > 0).mean() > 0.8 and (truth[F > 0] > 0).mean() > 0.8
