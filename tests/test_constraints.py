"""What a factorisation promises besides its fit: signs, sums, and rows that are unchanged."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn.datasets import load_digits

import qimch_jax as qimch
from benchmarks.problems import K, M, N, covered, noisy, plant
from qimch_jax import Status
from qimch_jax.datasets import spectral_angle

KEY = jax.random.key(0)
ROWS = 800

pytestmark = pytest.mark.filterwarnings("ignore:X holds the value")


def peaks(rng, k):
    """Spectra that are zero between their lines."""
    centres = rng.permutation(np.linspace(2, M - 3, 2 * k)).reshape(k, 2, 1)
    return np.exp(-((np.arange(M) - centres) ** 2) / 2).sum(axis=1)


def counts(rng):
    return rng.poisson(30 * plant(rng, peaks(rng, K), concentration=0.1)[0]).astype(np.float32)


def spiked(rng):
    X = np.maximum(noisy(rng, plant(rng, peaks(rng, K), concentration=0.1)[0], 0.02), 0)
    return X + 20 * (rng.random(X.shape) < 0.01).astype(np.float32), {}


NON_NEGATIVE = {
    "counts": lambda rng: (counts(rng), {}),
    "a hull": lambda rng: (counts(rng), {"sum_to_one": True}),
    "gaps": lambda rng: (counts(rng), {"where": rng.random((N, M)) > 0.3}),
    "gaps, anchors": lambda rng: (counts(rng), {"where": rng.random((N, M)) > 0.3, "average": 0}),
    "spikes": spiked,
    "a known row": lambda rng: (counts(rng), {"known": peaks(rng, K)[:1]}),
}


@pytest.mark.parametrize("case", NON_NEGATIVE)
def test_non_negative_data_has_non_negative_components(case):
    X, options = NON_NEGATIVE[case](np.random.default_rng(0))
    result = qimch.factorize(KEY, X, K, **options)
    assert result.basis.min() >= 0 and result.basis.any(axis=1).all()
    seen = options.get("where", True)
    misfit = np.linalg.norm((X - result.weights @ result.basis) * seen) / np.linalg.norm(X * seen)
    assert result.residual == pytest.approx(misfit, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_digits_stay_non_negative(storage):
    X = storage(load_digits().data.astype(np.float32))
    start = qimch.factorize(KEY, X, K)
    result = qimch.refine(X, start, steps=100)
    assert min(start.basis.min(), result.basis.min()) >= 0 and result.residual < start.residual


def test_a_signed_column_keeps_its_sign_beside_counts():
    rng = np.random.default_rng(0)
    basis = 30 * peaks(rng, K)
    basis[:, 7] = np.linspace(-20, 20, K)
    clean = plant(rng, basis, concentration=0.1)[0]
    X = np.where(np.arange(M) == 7, clean, rng.poisson(np.abs(clean))).astype(np.float32)
    found = np.asarray(qimch.factorize(KEY, X, K, robust=False).basis)
    assert found[:, 7].min() < -15 and np.delete(found, 7, axis=1).min() >= 0


def with_noise(rng, basis, deviation):
    X = plant(rng, basis, ROWS, 0.3)[0] + deviation * rng.normal(size=(ROWS, M))
    return X.astype(np.float32)


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize("deviation", [0.003, 0.05])
def test_noise_about_zero_does_not_free_the_sign(deviation, average):
    rng = np.random.default_rng(0)
    basis = peaks(rng, 4)
    X = with_noise(rng, basis, deviation)
    start = qimch.factorize(KEY, X, 4, average=average)
    assert start.basis.min() < 0
    for steps in (0, 500):
        result = qimch.refine(X, start, steps=steps)
        assert result.basis.min() >= 0
        assert spectral_angle(result.basis, basis) < spectral_angle(start.basis, basis)


SIGNED = {
    "all entries": lambda rng: rng.normal(size=(4, M)),
    "one lobe": lambda rng: peaks(rng, 4) - np.outer([0.5, 0, 0, 0], np.arange(M) == 0),
    "too many for k": lambda rng: rng.normal(size=(20, M)),
}


@pytest.mark.parametrize("case", SIGNED)
def test_signed_data_stays_signed(case):
    rng = np.random.default_rng(0)
    X = with_noise(rng, SIGNED[case](rng), 0.02)
    start = qimch.factorize(KEY, X, 4, robust=False)
    result = qimch.refine(X, start)
    assert result.basis.min() < 0.5 * start.basis.min() < -0.2 and result.residual < start.residual


def test_a_quiet_signed_column_is_not_taken_for_the_noise_of_the_others():
    rng = np.random.default_rng(0)
    basis = 1 + rng.random((4, M))
    basis[:, 0] = [-0.03, -0.02, -0.01, 0.01]
    X = with_noise(rng, basis, np.where(np.arange(M) == 0, 0.001, 0.1))
    assert qimch.refine(X, qimch.factorize(KEY, X, 4, robust=False)).basis[:, 0].min() < -0.02


def impure(offset):
    rng = np.random.default_rng(0)
    basis, weights = offset + rng.random((4, M)), rng.dirichlet(np.ones(4), 1500)
    X = weights[weights.max(axis=1) < 0.75][:ROWS] @ basis + 0.003 * rng.normal(size=(ROWS, M))
    return X.astype(np.float32), basis


def distance(found, basis):
    return np.linalg.norm(np.asarray(found)[:, None] - basis, axis=2).min(axis=0).mean()


@pytest.mark.parametrize("offset", [-0.5, 100])
def test_refine_finds_the_vertices_of_a_hull_at_any_origin(offset):
    X, basis = impure(offset)
    start = qimch.factorize(KEY, X, 4, sum_to_one=True, pure=True)
    result = qimch.refine(X, start, volume=1.0, sum_to_one=True)
    assert distance(result.basis, basis) < 0.25 * distance(start.basis, basis)
    np.testing.assert_allclose(result.weights.sum(axis=1), 1, atol=1e-5)
    exact = qimch.weights(X, result.basis, sum_to_one=True)
    np.testing.assert_allclose(result.weights, exact, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize("steps", [0, 100])
def test_sums_hold_from_any_start_with_an_empty_slot_and_gaps(loss, steps):
    X, _ = impure(0.1)
    seen = (np.random.default_rng(0).random(X.shape) > 0.1) & (np.arange(ROWS) >= 5)[:, None]
    cone = qimch.factorize(KEY, X, 4, where=seen, pure=True)
    start = dataclasses.replace(
        cone,
        basis=np.pad(cone.basis, ((1, 0), (0, 0))),
        weights=np.pad(cone.weights, ((0, 0), (1, 0))),
        anchors=np.r_[-1, cone.anchors].astype(np.int32),
    )
    result = qimch.refine(X, start, loss=loss, steps=steps, where=seen, sum_to_one=True)
    np.testing.assert_allclose(result.weights.sum(axis=1), seen.any(axis=1), atol=1e-5)
    assert not result.basis[0].any() and not result.weights[:, 0].any()
    assert result.weights.min() >= 0 and (not steps or result.residual < 0.8 * cone.residual)


@pytest.mark.slow
def test_refined_proportions_of_counts_are_near_their_optimum():
    rng = np.random.default_rng(0)
    X = rng.poisson(plant(rng, rng.random((4, M)) * [[5], [20], [50], [9]], ROWS, 0.3)[0])
    result = qimch.refine(
        X, qimch.factorize(KEY, X, 4, sum_to_one=True), loss="kl", sum_to_one=True
    )
    basis = np.asarray(result.basis, float)
    for x, found in zip(X[:10], result.weights, strict=False):

        def divergence(w, x=x):
            return scipy.special.kl_div(x, np.asarray(w, float) @ basis).sum()

        # With bounds, SLSQP can stick at one where the divergence is steep.
        best = scipy.optimize.minimize(lambda z: divergence(scipy.special.softmax(z)), np.zeros(4))
        assert divergence(found) == pytest.approx(best.fun, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_x_as_its_own_library_gives_unchanged_rows(gaps):
    rng = np.random.default_rng(0)
    basis = rng.random((K, M))
    X = noisy(rng, plant(rng, basis, concentration=0.1)[0], 0.003)
    X[:, 7] += 0.3 * rng.normal(size=N)
    seen = rng.random(X.shape) > 0.05 * gaps
    result = qimch.factorize(KEY, X, K, Y=X, where=seen if gaps else None)
    shown = seen[result.anchors]
    np.testing.assert_array_equal(np.asarray(result.basis)[shown], X[result.anchors][shown])
    assert spectral_angle(np.delete(result.basis, 7, 1), np.delete(basis, 7, 1)) < 3


@pytest.mark.parametrize("known", [0, 2])
def test_a_certificate_is_for_the_basis_that_is_returned(known):
    rng = np.random.default_rng(0)
    basis = rng.random((K, M))
    X = noisy(rng, plant(rng, basis, concentration=0.1)[0], 5e-4)
    method = qimch.Verified(tolerance=0.02)
    result = qimch.factorize(KEY, X, K, method=method, known=basis[:known], robust=False)
    assert result.status == Status.CERTIFIED and covered(X, result.basis, 0.02)
    np.testing.assert_array_equal(result.basis[known:], X[result.anchors[known:]])
