"""Small problems share compiled programs, and padding changes no answer."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse

import qimch_jax as qimch
from benchmarks.problems import M, N, covered, found, noisy, plant, polygon
from qimch_jax import Status
from qimch_jax.runtime.buckets import LANES, MIN_PROBES, bucket, bucket_slots

KEY = jax.random.key(0)


def problem(seed, n, m, k, noise=0.02):
    rng = np.random.default_rng(seed)
    X, anchors = plant(rng, rng.random((k, m)), n)
    return noisy(rng, X, noise), anchors


def test_buckets_are_few_and_never_too_small():
    sizes = np.arange(1, 70_000)
    rounded = np.array([bucket(int(size)) for size in sizes])
    assert np.all(rounded >= sizes) and len(set(rounded)) < 30
    assert np.all(rounded[4096:] <= 1.25 * sizes[4096:])
    assert all(bucket(int(size)) == size for size in set(rounded))
    for k in range(1, 513):
        slots = bucket_slots(k)
        assert slots >= k and bucket_slots(slots) == slots
        assert -(-(slots + MIN_PROBES) // LANES) == -(-(k + MIN_PROBES) // LANES)


def test_other_shapes_and_k_compile_only_the_padding_and_its_removal(caplog):
    qimch.factorize(KEY, problem(0, N, M, 3)[0], 3)
    for n, m, k in [(N - 37, M, 3), (N, M, 5), (3500, 57, 8)]:
        X, anchors = problem(1, n, m, k)
        with jax.log_compiles():
            result = qimch.factorize(KEY, X, k, where=np.ones(n, bool) if k == 8 else None)
        assert found(result) == set(anchors)
        assert result.basis.shape == (k, m) and result.weights.shape == (n, k)
    compiled = set(re.findall(r"XLA compilation of jit\((\w+)\)", caplog.text))
    assert compiled == {"_pad", "_report"}


@pytest.mark.parametrize("k", [1, 3, 7, 11])
@pytest.mark.slow
def test_padding_changes_nothing(k):
    """A sparse matrix is not padded."""
    X, _ = problem(k, N, M, k)
    where = np.arange(N) % 7 > 0
    X[~where] = np.nan
    both = X, scipy.sparse.csr_array(X)
    padded, plain = (qimch.factorize(KEY, x, k, where=where, pure=True) for x in both)
    np.testing.assert_array_equal(padded.anchors, plain.anchors)
    np.testing.assert_allclose(padded.basis, plain.basis, atol=1e-4)
    np.testing.assert_allclose(padded.weights, plain.weights, atol=1e-3)

    padded, plain = (qimch.factorize(KEY, x, k, where=where) for x in both)
    np.testing.assert_array_equal(padded.anchors, plain.anchors)
    slack = 1e-4 if padded.pure else 1e-3  # if the mask hides an anchor, an optimiser has run
    np.testing.assert_allclose(padded.basis, plain.basis, atol=slack)
    np.testing.assert_allclose(padded.weights, plain.weights, atol=10 * slack)
    assert not padded.weights[~where].any() and padded.status == plain.status


@pytest.mark.slow
def test_spare_slots_are_never_used():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        for X in (plant(rng, polygon(rng, 7), N, 0.3)[0], plant(rng, rng.random((7, M)))[0]):
            solution = qimch.solve(KEY, X, None, 5)
            assert len(found(solution)) == 5 and solution.status == Status.APPROXIMATE
            assert not covered(X, X[solution.anchors])


@pytest.mark.slow
def test_members_of_a_batch_may_turn_to_the_affine_geometry_at_different_times():
    problems = [qimch.datasets.middle_points(jax.random.key(s), noise=0.4) for s in range(4)]
    batch = jax.jit(jax.vmap(lambda X: qimch.solve(KEY, X, None, 20).anchors))
    anchors = batch(np.stack([0 * problems[0].X, *(p.X for p in problems)]))[1:]
    for got, problem in zip(anchors, problems, strict=True):
        assert set(got.tolist()) == set(problem.anchors.tolist())


@pytest.mark.slow
def test_a_mixed_batch_gives_each_member_its_eager_answer():
    """Each member needs other branches, and only the eager calls are padded."""
    rng = np.random.default_rng(0)
    shape, k = (500, M), 5
    skewed = plant(rng, rng.normal(size=(k, k)) @ np.eye(k, M), 500, np.r_[9, np.ones(k - 1)])
    members = [
        problem(0, *shape, k, 0),
        problem(1, *shape, k),
        plant(rng, polygon(rng, k), 500, 0.3),
        plant(rng, rng.random((k, M)) * np.where(np.arange(M) == 9, 1e6, 1), 500),
        skewed,
        (np.zeros(shape, np.float32), []),
    ]
    batch = jax.jit(jax.vmap(lambda X: qimch.solve(KEY, X, None, k)))(
        np.stack([X for X, _ in members])
    )
    for i, (X, anchors) in enumerate(members):
        alone = qimch.solve(KEY, X, None, k)
        assert found(alone) == set(anchors) == set(batch.anchors[i].tolist()) - {-1}
        assert batch.status[i] == alone.status
        assert batch.residual[i] == pytest.approx(float(alone.residual), rel=0.01, abs=1e-5)
    for i in range(2):
        np.testing.assert_array_equal(
            batch.votes[i], qimch.solve(KEY, members[i][0], None, k).votes
        )
