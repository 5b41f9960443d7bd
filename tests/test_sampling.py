import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import qimch_jax as qimch
from qimch_jax import sampling
from qimch_jax.sampling.draws import below
from qimch_jax.sampling.prefix import pick

KEY = jax.random.key(7)
DRAWS = 40_000


def assert_follows(draws, masses):
    counts = np.bincount(np.asarray(draws), minlength=len(masses))
    possible = masses > 0
    assert not counts[~possible].any()
    expected = masses[possible].astype(float) / masses.sum(dtype=float) * len(draws)
    rare = expected < 5
    observed = counts[possible]
    if rare.any():
        observed, expected = (np.r_[a[~rare], a[rare].sum()] for a in (observed, expected))
    assert scipy.stats.chisquare(observed, expected).pvalue > 1e-3


@pytest.fixture(scope="module")
def H():
    rng = np.random.default_rng(0)
    H = rng.normal(size=(131, 523)) * rng.uniform(0.3, 2, (131, 1)) * (rng.random((131, 523)) < 0.6)
    H[[0, 57, 130]] = 0
    H[:, [0, 300, 522]] = 0
    return H.astype(np.float32)


@pytest.fixture(params=["dense", "sparse", "file"])
def index(request, H, tmp_path):
    if request.param == "file":
        np.save(tmp_path / "H.npy", H)
        return qimch.build_index(np.load(tmp_path / "H.npy", mmap_mode="r"))
    return qimch.build_index(H if request.param == "dense" else scipy.sparse.csr_array(H))


@pytest.mark.slow
def test_queries(index, H):
    rows, columns = np.array([1, 57, 129, 5]), np.array([7, 1, 521, 300])
    np.testing.assert_array_equal(index.entry(rows, columns), H[rows, columns])
    np.testing.assert_array_equal(index.rows(rows), H[rows])
    np.testing.assert_allclose(index.row_norm(rows), np.linalg.norm(H[rows], axis=1), rtol=1e-5)
    np.testing.assert_allclose(index.frobenius_norm(), np.linalg.norm(H), rtol=1e-5)


@pytest.mark.slow
def test_samplers_pass_chi_square(index, H):
    assert_follows(index.sample_rows(KEY, DRAWS), (H**2).sum(axis=1))
    assert_follows(index.sample_entries(KEY, np.full(DRAWS, 9)), H[9] ** 2)
    assert_follows(index.sample_columns(KEY, DRAWS), (H**2).sum(axis=0))
    assert index.sample_entries(KEY, [57, -1]).tolist() == [-1, -1]


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_do_not_matter(H, unit):
    index = qimch.build_index(H * np.float32(unit))
    assert_follows(index.sample_rows(KEY, DRAWS), (H**2).sum(axis=1))
    assert_follows(index.sample_entries(KEY, np.full(DRAWS, 9)), H[9] ** 2)
    np.testing.assert_allclose(float(index.frobenius_norm()) / unit, np.linalg.norm(H), rtol=1e-5)


def test_three_million_rows_half_zero():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((3_000_001, 2), np.float32) * (rng.random((3_000_001, 1)) < 0.5)
    rows = np.asarray(qimch.build_index(X).sample_rows(KEY, 300_000))
    assert X[rows].any(axis=1).all()
    masses = (X.astype(float) ** 2).sum(axis=1)
    for label in (np.arange(len(X)) // 30_001, np.arange(len(X)) % 97):
        assert_follows(label[rows], np.bincount(label, masses))


def test_inverse_cdf_on_exact_boundaries():
    words = jnp.array([0, 2**30 - 1, 2**30, 2**32 - 1], jnp.uint32)
    lengths = jnp.tile(jnp.array([[0.0, 1, 0, 1, 1, 1, 0]]), (4, 1))
    assert pick(lengths, words).tolist() == [1, 1, 3, 5]
    words = np.random.default_rng(0).integers(2**32, size=1000, dtype=np.uint32)
    assert below(jnp.asarray(words), 2**31 - 5).tolist() == [
        int(w) * (2**31 - 5) >> 32 for w in words
    ]


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_replace_rows(H, kind):
    new = np.random.default_rng(2).normal(size=(3, H.shape[1])).astype(np.float32) * 4
    index = qimch.build_index(kind(H))
    replaced = index.replace_rows([57, 3, 57], new)
    expected = H.copy()
    expected[[3, 57]] = new[1:]
    np.testing.assert_array_equal(replaced.rows(np.arange(len(H))), expected)
    np.testing.assert_array_equal(index.rows(np.arange(len(H))), H)
    assert_follows(replaced.sample_rows(KEY, DRAWS), (expected**2).sum(axis=1))
    assert_follows(replaced.sample_entries(KEY, np.full(DRAWS, 57)), new[2] ** 2)


def test_nan_is_reported_until_masked(H):
    bad = H.copy()
    bad[11, 4] = np.nan
    with pytest.raises(ValueError, match=r"row 11.*where="):
        qimch.build_index(bad).sample_rows(KEY, 5)
    assert (jax.jit(lambda X: qimch.build_index(X).sample_rows(KEY, 5))(bad) == -1).all()
    keep = np.arange(len(H)) != 11
    assert_follows(qimch.build_index(bad, where=keep).sample_rows(KEY, DRAWS), (H**2).sum(1) * keep)
    with pytest.raises(ValueError, match="from 0 to 130"):
        qimch.build_index(H).row_norm(131)


@pytest.mark.slow
def test_estimator_meets_its_claim():
    rng = np.random.default_rng(3)
    left, right = rng.normal(size=60), rng.normal(size=30)
    H = rng.normal(size=(60, 30)) - np.outer(left, right)
    index = qimch.build_index(H)
    epsilon, delta = 0.2, 0.05
    estimates = jax.vmap(
        lambda key: sampling.estimate_inner_product(
            key, index, left, right, epsilon=epsilon, delta=delta
        )
    )(jax.random.split(KEY, 300))
    truth = left @ H @ right
    bound = epsilon * np.linalg.norm(H) * np.linalg.norm(left) * np.linalg.norm(right)
    assert abs(truth) > 3 * bound  # or zero would pass
    assert np.mean(np.abs(estimates - truth) > bound) <= delta
    assert abs(np.mean(estimates) - truth) < 0.1 * bound


def test_rejection_sampler():
    rng = np.random.default_rng(4)
    V, q = rng.normal(size=(80, 5)) * np.arange(1, 6), rng.normal(size=5)
    assert_follows(sampling.sample_product(KEY, V, q, DRAWS), (V @ q) ** 2)
    V[:, 0] = 0
    assert (sampling.sample_product(KEY, V, np.eye(5)[0], 9, max_rounds=3) == -1).all()


@pytest.mark.slow
def test_implicit_factor():
    rng = np.random.default_rng(5)
    H = rng.normal(size=(200, 4)) @ (rng.normal(size=(4, 90)) * [[3], [2], [1], [1]])
    factor = sampling.subsample(KEY, H, 5, num_samples=20_000)
    V = np.asarray(factor.rows(np.arange(200)))
    assert not V[:, 4].any()
    np.testing.assert_allclose(V[:, :4].T @ V[:, :4], np.eye(4), atol=0.05)
    assert np.linalg.norm(V @ (V.T @ H) - H) < 0.05 * np.linalg.norm(H)
    np.testing.assert_allclose(factor.singular_values[:4], np.linalg.svd(H)[1][:4], rtol=0.05)
    assert_follows(factor.sample_rows(KEY, DRAWS), (V**2).sum(axis=1))


def test_an_index_that_jit_closes_over(H):
    index = qimch.build_index(H)
    np.testing.assert_array_equal(
        jax.jit(lambda key: index.sample_columns(key, 9))(KEY), index.sample_columns(KEY, 9)
    )


@pytest.mark.parametrize("storage", ["device", "file"])
@pytest.mark.slow
def test_an_implicit_factor_goes_where_a_matrix_does(storage, tmp_path):
    rng = np.random.default_rng(6)
    H = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 90))
    np.save(tmp_path / "H.npy", H)
    index = qimch.build_index(H if storage == "device" else np.load(tmp_path / "H.npy", "r"))
    factor = sampling.subsample(KEY, index, 4)
    V, q = np.asarray(factor[:]), rng.normal(size=(4, 2))
    assert factor.shape == V.shape == (200, 4) and factor[7, 1] == pytest.approx(V[7, 1], rel=1e-4)

    def use(factor, index):
        draws = sampling.sample_product(KEY, factor, q, DRAWS)
        as_h = sampling.estimate_inner_product(KEY, factor, V @ q[:, 0], q[:, 0])
        return draws, as_h, sampling.estimate_inner_product(KEY, index, factor, H.T @ V)

    for call in (use, jax.jit(use))[: 2 if storage == "device" else 1]:
        draws, as_h, as_left = call(factor, index)
        for own, product in zip(draws, (V @ q).T, strict=True):
            assert_follows(own, product**2)
        assert as_h == pytest.approx(np.sum((V @ q[:, 0]) ** 2), rel=0.05)
        truth = V.T @ H @ H.T @ V
        np.testing.assert_allclose(as_left, truth, atol=0.05 * truth.max())
    np.testing.assert_allclose(qimch.weights(factor, np.eye(4)), np.maximum(V, 0), atol=1e-5)
    with pytest.raises(ValueError, match="left must be a vector"):
        sampling.estimate_inner_product(KEY, factor, factor, q)
