"""What the screen sets aside and what it lets be, with no search; and that it does no harm."""

import warnings

import jax
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import M, N, noisy
from qimch_jax.clean.screen import screen
from qimch_jax.datasets import spectral_angle
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.padded import pad

K, RARE = 5, 30


def set_aside(seed, X, k=K):
    """The rows that the screen drops or mends."""
    matrix = pad(Matrix(Dense(jax.numpy.asarray(X, np.float32))))
    faults = screen(jax.random.key(seed), matrix, k, k, 8, False)[1]
    return set(np.flatnonzero(faults.dropped | faults.mended).tolist())


def shares(rng, rare=RARE):
    """Mixtures of all components but the last, which stands alone in some `rare` rows."""
    weights = np.c_[rng.dirichlet(np.full(K - 1, 0.3), N), np.zeros(N)]
    weights[rng.choice(N, rare, replace=False)] = np.eye(K)[-1]
    return weights


def peaks(rng):
    """Components that are zero in three quarters of the columns."""
    return np.array([rng.permutation(M) < M // 4 for _ in range(K)]) * rng.uniform(1, 3, (K, M))


def sound(kind, rng):
    """Data without a fault, its components and its weights."""
    weights, basis = shares(rng), 0.1 + rng.random((K, M))
    match kind:
        case "lines":
            basis[-1] = (rng.permutation(M) < 4) * rng.uniform(1, 4, M)
        case "one line":
            basis[-1] = 5 * (rng.permutation(M) == 0)
        case "few rows":
            weights = shares(rng, 3)
        case "negative":
            basis[-1] *= -1
        case "bleach":  # within the span of the others
            basis[-1] = -basis[:2].mean(axis=0)
        case "signed":
            basis = rng.normal(size=(K, M))
        case "variable":
            spread = 0.1 * weights[:, -1:] * basis[-1] * rng.normal(size=(N, M))
            return noisy(rng, weights @ basis + spread, 0.01), basis, weights
        case "binary":
            weights, basis = np.eye(K)[weights.argmax(axis=1)], rng.random((K, M)) < 0.4
            return (weights @ basis > 0) ^ (rng.random((N, M)) < 0.02), 1.0 * basis, weights
        case "sparse":
            basis = peaks(rng)
            return weights @ basis * rng.lognormal(0, 0.05, (N, M)), basis, weights
        case "counts":
            basis = peaks(rng)
            return rng.poisson(20 * weights @ basis * rng.lognormal(0, 0.5, (N, 1))), basis, weights
        case "thresholded":
            X = noisy(rng, weights @ basis**3, 0.05)
            return np.where(X > 0.15, X, 0), basis**3, weights
        case "heavy tails":
            return weights @ basis + 0.01 * rng.standard_t(2.5, (N, M)), basis, weights
    return noisy(rng, weights @ basis, 0.01), basis, weights


RARITIES = ["lines", "one line", "few rows", "negative", "bleach", "signed", "variable", "binary"]
KINDS = [*RARITIES, "sparse", "counts", "thresholded", "heavy tails"]


@pytest.mark.parametrize("kind", RARITIES)
def test_a_rare_material_is_not_set_aside(kind):
    for seed in range(5):
        X, _, weights = sound(kind, np.random.default_rng(seed))
        rare, aside = set(np.flatnonzero(weights[:, -1]).tolist()), set_aside(seed, X)
        assert len(aside & rare) <= len(rare) // 10 and len(aside) <= N // 100


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_is_never_much_worse_than_no_screen(kind):
    for seed in range(4):
        X, basis, _ = sound(kind, np.random.default_rng([seed, 2]))
        with warnings.catch_warnings(action="error"):
            fits = [
                qimch.factorize(jax.random.key(seed), X.astype(np.float32), K, robust=robust)
                for robust in (True, False)
            ]
        for part in (basis[:-1], basis[-1:]):
            screened, plain = (spectral_angle(fit.basis, part) for fit in fits)
            assert screened < plain + 2


@pytest.mark.parametrize("kind", ["one line", "bleach"])
def test_what_looks_like_a_fault_is_one_if_it_would_displace_a_larger_material(kind):
    for seed in range(3):
        X, _, weights = sound(kind, np.random.default_rng(seed))
        assert set_aside(seed, X, K - 1) == set(np.flatnonzero(weights[:, -1]).tolist())


def test_a_spare_place_goes_to_none_of_many_spikes():
    rng = np.random.default_rng(0)
    X = noisy(rng, shares(rng, 0) @ (0.1 + rng.random((K, M))), 0.01)
    rows = rng.choice(N, 10, replace=False)
    X[rows, rng.permutation(M)[:10]] = 20
    assert set_aside(0, X) == set(rows)


@pytest.mark.parametrize("rays", [6, 12, 60])
def test_cosmic_rays_that_meet_by_chance_are_no_material(rays):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = noisy(rng, shares(rng) @ (0.1 + rng.random((K, M))), 0.01)
        rows, starts = rng.choice(N, rays, replace=False), rng.integers(M - 3, size=rays)
        starts[1] = starts[0]
        X[rows[:, None], starts[:, None] + np.arange(3)] += rng.uniform(3, 10, (rays, 1))
        assert set_aside(seed, X) == set(rows)


def test_a_material_with_more_rows_than_are_read_whole_is_spared_in_all():
    rng = np.random.default_rng(0)
    basis = 0.1 + rng.random((K, M))
    weights = np.tile(shares(rng, 6), (100, 1))
    assert not set_aside(0, noisy(rng, weights @ basis, 0.01))


@pytest.mark.slow
def test_a_reactant_that_is_pure_in_the_first_spectrum_alone():
    time, bands = np.linspace(0, 120, 64), np.arange(250)
    basis = np.exp(-0.5 * ((bands[None, :] - np.c_[[80, 120, 160]]) / 30) ** 2)
    first, second = np.exp(-time), (np.exp(-0.05 * time) - np.exp(-time)) / 0.95
    for seed in range(8):
        X = np.c_[first, second, 1 - first - second] @ basis
        assert not set_aside(seed, X + np.random.default_rng(seed).normal(0, 0.002, X.shape), 3)


def test_empty_scans_are_not_warned_of():
    rng = np.random.default_rng(0)
    X = rng.poisson(100 * shares(rng) @ peaks(rng) * (rng.random((N, 1)) < 0.6)).astype(np.float32)
    row = np.flatnonzero(X.any(axis=1))[0]
    X[row, 0] = 1e5
    with warnings.catch_warnings(action="error"):
        assert qimch.factorize(jax.random.key(0), X, K).outliers[row]


@pytest.mark.parametrize("size", [1e-10, 1e-22, 1e-30, 1e-37])
def test_a_column_that_is_all_but_dead_changes_no_verdict(size):
    rng = np.random.default_rng(0)
    X = noisy(rng, shares(rng) @ rng.random((K, M)), 0.01)
    X[:, 7] = size * rng.normal(size=N)
    X[100, 20] += 30
    assert set_aside(0, X) == set_aside(0, X * (np.arange(M) != 7)) == {100}
