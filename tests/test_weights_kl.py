from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from jax.test_util import check_grads

import qimch_jax as qimch
from benchmarks.problems import M, scaled

kl_weights = partial(qimch.weights, loss="kl")
ROWS = 120


def peaked(rng, k=12):
    return rng.dirichlet(np.full(M, 0.1), k)


BASES = {
    "flat": lambda rng: rng.dirichlet(np.full(M, 20), 12),
    "peaked": peaked,
    "with zeros": lambda rng: peaked(rng) * (rng.random((12, M)) < 0.6) * (np.arange(M) != 5),
    "dependent": lambda rng: rng.dirichlet(np.ones(5), 12) @ peaked(rng, 5),
    "zero and repeated rows": lambda rng: np.vstack([np.zeros((2, M)), *[peaked(rng, 5)] * 2]),
}


def counts(rng, basis):
    """Rows with totals from about 3 to a million."""
    shares = rng.dirichlet(np.full(len(basis), 0.3), ROWS)
    return rng.poisson(np.geomspace(3, 1e6, ROWS)[:, None] * shares @ basis).astype(np.float32)


def gaps_to_optimum(X, F, basis, seen=True, sum_to_one=False):
    """A bound on each row's excess divergence, by convexity, as a share of its total."""
    X, F, basis = (np.asarray(a, float) for a in (X, F, basis))
    seen = np.broadcast_to(seen, X.shape)
    X, model = np.where(seen, X, 0), F @ basis
    gains, masses = np.divide(X, model, np.zeros_like(X), where=X > 0) @ basis.T, seen @ basis.T
    slopes, totals = gains - masses, X.sum(axis=1)
    # The optimum's model has the row's total, which bounds its weights.
    best = slopes if sum_to_one else slopes * totals[:, None] / np.maximum(masses, 1e-300)
    return (best.max(axis=1) - (F * slopes).sum(axis=1)) / np.maximum(totals, 1)


@pytest.mark.parametrize("case", BASES)
def test_every_row_reaches_its_optimum(case):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        basis = BASES[case](rng)
        X, basis = counts(rng, basis), scaled(rng, basis, 6).astype(np.float32)
        F, converged = kl_weights(X, basis, return_converged=True)
        assert converged.all() and (F >= 0).all()
        assert gaps_to_optimum(X, F, basis).max() < 2e-3
        assert not np.asarray(F)[:, ~basis.any(axis=1)].any()


def test_the_optimum_of_a_general_solver():
    rng = np.random.default_rng(0)
    basis = peaked(rng) + 1e-4
    X = counts(rng, basis)
    F = np.asarray(kl_weights(X, basis), float)
    assert (F == 0).mean() > 0.1

    def loss(w, x):
        return scipy.special.kl_div(x / x.sum(), w @ basis).sum()

    start, bounds = np.full(12, 1 / 12), [(1e-15, None)] * 12
    for x, f in zip(X[20::5].astype(float), F[20::5], strict=True):
        best = scipy.optimize.minimize(loss, start, (x,), "SLSQP", bounds=bounds, tol=1e-13)
        assert loss(f / x.sum(), x) <= best.fun + 1e-7


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_exact_mixtures_in_any_unit(unit):
    rng = np.random.default_rng(1)
    basis, F = peaked(rng), rng.random((ROWS, 12)) * (rng.random((ROWS, 12)) < 0.5)
    F[0] = 0
    np.testing.assert_allclose(kl_weights(unit * F @ basis, basis) / unit, F, atol=2e-4)


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.slow
def test_gaps_and_hulls(sum_to_one):
    rng = np.random.default_rng(2)
    basis = peaked(rng) * rng.uniform(100, 1000, (12, 1))
    X = rng.poisson(rng.dirichlet(np.full(12, 0.3), ROWS) @ basis).astype(np.float32)
    seen = rng.random(X.shape) > 0.3
    seen[0], X[1] = False, 0
    options = {"missing": -1, "sum_to_one": sum_to_one, "return_converged": True}
    F, converged = map(np.asarray, kl_weights(np.where(seen, X, -1), basis, **options))
    assert converged.all() and not F[0].any()
    assert gaps_to_optimum(X[1:], F[1:], basis, seen[1:], sum_to_one).max() < 2e-3
    if sum_to_one:
        np.testing.assert_allclose(F[1:].sum(axis=1), 1, atol=1e-5)


def test_a_column_that_the_basis_lacks_is_left_out():
    rng = np.random.default_rng(3)
    basis = BASES["with zeros"](rng)
    X = counts(rng, basis)
    np.testing.assert_array_equal(
        kl_weights(X + 7 * (np.arange(M) == 5), basis), kl_weights(X, basis)
    )


def test_a_count_where_the_basis_is_almost_zero():
    basis = np.kron(np.eye(12, 10), np.full(4, 0.25)) * (np.arange(M) > 0)
    basis[3, 0] = 1e-30
    X = np.random.default_rng(0).poisson(50, (ROWS, M)).astype(np.float32)
    F, converged = kl_weights(X, basis, return_converged=True)
    assert converged.all()
    np.testing.assert_allclose(F[:, 3], X[:, 0] + X[:, 12:16].sum(axis=1), rtol=1e-4)


@pytest.mark.slow
def test_more_signatures_than_columns():
    rng = np.random.default_rng(4)
    basis = peaked(rng, 70)
    X = counts(rng, basis)
    F, converged = kl_weights(X, basis, return_converged=True)
    assert converged.all() and gaps_to_optimum(X, F, basis).max() < 2e-3


@pytest.mark.slow
def test_every_storage_gives_the_same(small_blocks, tmp_path):
    rng = np.random.default_rng(5)
    basis = peaked(rng)
    X = np.tile(counts(rng, basis)[-60:], (12, 1))
    np.save(tmp_path / "X.npy", X)
    mesh = jax.make_mesh((len(jax.devices()),), ("rows",))
    sharded = jax.device_put(X, jax.NamedSharding(mesh, jax.P("rows")))
    totals = X.sum(axis=1, keepdims=True)
    expected = kl_weights(X, basis) / totals
    for stored in scipy.sparse.csr_array(X), np.load(tmp_path / "X.npy", mmap_mode="r"), sharded:
        np.testing.assert_allclose(
            np.asarray(kl_weights(stored, basis)) / totals, expected, atol=1e-4
        )


def test_negative_entries_are_refused():
    rng = np.random.default_rng(6)
    basis = peaked(rng)
    X = counts(rng, basis)
    X[17, 3] = -1
    with pytest.raises(ValueError, match=r"needs X ≥ 0.*row 17"):
        kl_weights(X, basis)
    with pytest.raises(ValueError, match=r"needs basis ≥ 0.*row 4"):
        kl_weights(np.abs(X), basis - (np.arange(12) == 4)[:, None])
    with pytest.raises(ValueError, match="loss must be 'frobenius' or 'kl'"):
        qimch.weights(X, basis, loss="poisson")
    X[17, 3] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*row 17"):
        kl_weights(X, basis)


@pytest.mark.slow
def test_bad_entries_are_flagged_under_jit():
    rng = np.random.default_rng(6)
    basis = peaked(rng)
    X = counts(rng, basis)
    X[17, 3], X[40, 0] = -1, np.inf
    fit = jax.jit(partial(kl_weights, return_converged=True))
    F, converged = fit(X, basis)
    assert list(np.flatnonzero(~converged)) == list(np.flatnonzero(np.isnan(F).any(1))) == [17, 40]
    F, converged = fit(X, -basis)
    assert np.isnan(F).all() and not converged.any()


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.slow
def test_gradients_match_finite_differences(sum_to_one):
    rng = np.random.default_rng(7)
    with jax.enable_x64(True):
        basis = jnp.asarray(0.1 + rng.random((4, 7)) * [[1], [3], [0.5], [1]])
        X = jnp.asarray(rng.dirichlet(np.full(4, 0.3), 9) @ basis * rng.uniform(0.7, 1.3, (9, 7)))
        function = jax.jit(partial(kl_weights, sum_to_one=sum_to_one))
        assert (function(X, basis) == 0).any()
        check_grads(function, (X, basis), order=1, eps=1e-5, atol=1e-4, rtol=1e-4)
