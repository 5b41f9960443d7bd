"""Components that no row shows, and counts."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import qimch_jax as qimch
from benchmarks.problems import M, N, noisy, plant
from qimch_jax import Status
from qimch_jax.datasets import spectral_angle
from qimch_jax.factor.descent import minimize
from qimch_jax.linalg.decompositions import invert
from qimch_jax.sklearn import AnchorNMF

KEY, FEW = jax.random.key(0), 4


def mixtures(seed, purest=0.7, noise=0.01, basis=None, concentration=1.0):
    """X, its basis, and the shares, of which none is above `purest`."""
    rng = np.random.default_rng(seed)
    basis = rng.random((FEW, M)) if basis is None else basis
    shares = rng.dirichlet(np.full(len(basis), concentration), 20 * N)
    shares = shares[shares.max(axis=1) <= purest][:N]
    return noisy(rng, shares @ basis, noise), basis, shares


def peaks(rng, k):
    centers, widths = rng.random((k, 3, 1)), rng.uniform(0.02, 0.08, (k, 3, 1))
    return np.exp(-(((np.linspace(0, 1, M) - centers) / widths) ** 2) / 2).sum(axis=1)


def matched(basis, truth):
    cosines = truth @ basis.T / np.linalg.norm(basis, axis=1)[None, :]
    return scipy.optimize.linear_sum_assignment(-np.asarray(cosines))[1]


def test_lbfgs_reaches_the_minimum_of_a_curved_valley():
    def valley(p):
        return (1 - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2

    found, value = minimize(valley, {"x": jnp.float32(-1.2), "y": jnp.float32(1)}, 200)
    assert value < 1e-4 and abs(found["x"] - 1) < 0.02


def test_the_inverse_and_its_volume_have_the_right_slopes():
    matrix, change = np.random.default_rng(0).normal(size=(2, 5, 5)).astype("f4")
    expected = jax.jvp(lambda a: (jnp.linalg.inv(a), jnp.linalg.slogdet(a)[1]), [matrix], [change])
    for found, wanted in zip(
        *map(jax.tree.leaves, (jax.jvp(invert, [matrix], [change]), expected)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_default_finds_components_outside_the_rows(noise):
    X, basis, shares = mixtures(0, noise=noise)
    result, anchored = (qimch.factorize(KEY, X, FEW, pure=pure) for pure in (None, True))
    assert not result.pure and anchored.pure and result.status == Status.APPROXIMATE
    assert spectral_angle(result.basis, basis) < 0.6 < 5 < spectral_angle(anchored.basis, basis)
    assert result.residual < anchored.residual and (result.basis >= 0).all()
    purest = np.asarray(result.anchors)[matched(result.basis, basis)]
    assert shares[purest, range(FEW)].min() > 0.68


@pytest.mark.slow
def test_there_is_no_cliff_between_pure_and_mixed_rows():
    kinds = []
    for purest in (1, 0.98, 0.95, 0.9, 0.8, 0.6):
        X, basis, _ = mixtures(1, purest, 0.03, concentration=0.3)
        result, anchored = (qimch.factorize(KEY, X, FEW, pure=pure) for pure in (None, True))
        error = spectral_angle(result.basis, basis)
        assert error < min(1.2, spectral_angle(anchored.basis, basis) + 0.1)
        kinds.append(bool(result.pure))
    assert kinds[0] and not kinds[-1] and kinds == sorted(kinds, reverse=True)


@pytest.mark.slow
def test_peaks_that_elute_together():
    errors = []
    for rng in map(np.random.default_rng, range(5)):
        basis, times = peaks(rng, FEW), np.linspace(0, 1, N)[:, None]
        elution = np.exp(-(((times - [[0.35, 0.45, 0.55, 0.65]]) / 0.09) ** 2) / 2)
        X = noisy(rng, elution @ basis, 0.01)
        results = (qimch.factorize(KEY, X, FEW, pure=pure) for pure in (None, True))
        errors.append([spectral_angle(found.basis, basis) for found in results])
    fitted, anchored = np.median(errors, axis=0)
    assert fitted < 0.6 * anchored


@pytest.mark.slow
def test_two_components_are_widened_only_on_request():
    """Their mixtures lie between the two most extreme, so nothing shows that those are impure."""
    rng = np.random.default_rng(0)
    X, basis, _ = mixtures(0, 0.8, 0.001, peaks(rng, 2))
    assert qimch.factorize(KEY, X, 2).pure
    result = qimch.factorize(KEY, X, 2, pure=False)
    assert not result.pure and spectral_angle(result.basis, basis) < 2


@pytest.mark.slow
def test_signed_components_keep_their_signs():
    X, basis, _ = mixtures(0, basis=np.random.default_rng(5).normal(size=(FEW, M)))
    assert spectral_angle(qimch.factorize(KEY, X, FEW).basis, basis) < 1.5


@pytest.mark.parametrize("shift", [0, -0.5, 30])
@pytest.mark.slow
def test_vertices_of_a_hull(shift):
    X, basis, shares = mixtures(0)
    result = qimch.factorize(KEY, X + shift, FEW, sum_to_one=True)
    order = matched(result.basis - shift, basis)
    assert not result.pure
    np.testing.assert_allclose(result.basis[order] - shift, basis, atol=0.04)
    np.testing.assert_allclose(result.weights[:, order], shares, atol=0.05)


@pytest.mark.parametrize("absent", [False, True])
@pytest.mark.slow
def test_known_components_stay(absent):
    X, basis, _ = mixtures(0)
    known = (np.random.default_rng(9).random((1, M)) if absent else basis[:1]).astype("f4")
    result = qimch.factorize(KEY, X, FEW + absent, known=known, pure=False)
    np.testing.assert_array_equal(result.basis[:1], known)
    assert result.anchors[0] == -1 and not result.pure
    assert spectral_angle(result.basis, basis) < 0.8


@pytest.mark.slow
def test_the_caller_says_whether_a_known_component_is_a_solvent_or_a_baseline():
    rng = np.random.default_rng(0)
    solutes = rng.random((FEW, M)) * (rng.random((FEW, M)) > 0.4)
    solutes[0] = 0.1 + rng.random(M)
    on_a_baseline = solutes + 0.5 * solutes[0] * (np.arange(FEW) > 0)[:, None]
    X, known = mixtures(0, noise=0.002, basis=on_a_baseline, concentration=0.5)[0], solutes[:1]
    assert spectral_angle(solutes, on_a_baseline) > 10
    for pure, basis in (None, solutes), (False, on_a_baseline):
        result = qimch.factorize(KEY, X, FEW, known=known.astype("f4"), pure=pure)
        assert spectral_angle(result.basis, basis) < 1


@pytest.mark.slow
def test_gaps_and_masks():
    X, basis, _ = mixtures(0)
    seen = (np.random.default_rng(0).random(X.shape) > 0.3) & (np.arange(M) >= 2)[None, :]
    result = qimch.factorize(KEY, np.where(seen, X, np.nan), FEW, missing=np.nan)
    assert not result.pure and not result.basis[:, :2].any()
    assert spectral_angle(result.basis[:, 2:], basis[:, 2:]) < 0.8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_errors_of_filling_long_gaps_are_not_mixing(seed):
    rng, columns = np.random.default_rng(seed), np.arange(M)
    basis = 0.1 + np.exp(-(((columns / M - np.linspace(0.05, 0.95, FEW)[:, None]) / 0.17) ** 2))
    X = noisy(rng, plant(rng, basis, N, 0.2)[0], 0.01)
    two_sensors = np.where(rng.random((N, 1)) < 0.5, columns < 0.6 * M, columns >= 0.4 * M)
    assert qimch.factorize(KEY, X, FEW, where=two_sensors).pure

    runs = (columns - rng.integers(M, size=(N, 1))) % M >= M // 2
    result = qimch.factorize(KEY, mixtures(seed, basis=basis)[0], FEW, where=runs)
    assert not result.pure and spectral_angle(result.basis, basis) < 2


@pytest.mark.slow
def test_a_file_and_a_sparse_matrix(tmp_path, small_blocks):
    X, basis, _ = mixtures(0)
    np.save(tmp_path / "X.npy", X)
    for stored in np.load(tmp_path / "X.npy", mmap_mode="r"), scipy.sparse.csr_array(X):
        assert spectral_angle(qimch.factorize(KEY, stored, FEW).basis, basis) < 0.6


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.slow
def test_any_unit(scale):
    X, basis, _ = mixtures(0)
    result = qimch.factorize(KEY, X * np.float32(scale), FEW)
    assert spectral_angle(np.asarray(result.basis, float), basis) < 0.6 and result.residual < 0.011


@pytest.mark.slow
def test_each_member_of_a_batch_decides_for_itself():
    (X, basis, _), rng = mixtures(0), np.random.default_rng(1)
    batch = np.stack([X, noisy(rng, plant(rng, basis, concentration=0.1)[0], 0.01), 0 * X])
    with jax.numpy_dtype_promotion("strict"):
        results = jax.jit(jax.vmap(lambda X: qimch.factorize(KEY, X, FEW, robust=False)))(batch)
    assert results.pure.tolist() == [False, True, True] and not results.basis[2].any()
    assert max(spectral_angle(found, basis) for found in results.basis[:2]) < 0.6


@pytest.mark.slow
def test_without_a_sound_fit_the_anchors_are_kept():
    X = mixtures(0)[0]
    few_rows, exact = np.arange(N) < 2 * FEW, mixtures(0, noise=0)[0]
    for rows, k, where in (
        (X, FEW + 1, None),
        (exact, FEW + 2, None),
        (X, FEW, few_rows),
        (X, 1, None),
    ):
        result, anchored = (
            qimch.factorize(KEY, rows, k, where=where, pure=p) for p in (False, True)
        )
        assert result.pure and np.isfinite(result.weights).all()
        np.testing.assert_array_equal(result.basis, anchored.basis)


def test_options_that_cannot_hold_are_named():
    X = np.ones((5, 3))
    for options in {"average": False}, {"Y": X}:
        with pytest.raises(ValueError, match=f"pure=False.*{next(iter(options))}"):
            qimch.factorize(KEY, X, 2, pure=False, **options)
    with pytest.raises(TypeError, match="pure must be"):
        qimch.factorize(KEY, X, 2, pure="auto")
    with pytest.raises(ValueError, match="loss must be"):
        AnchorNMF(2, loss="poisson").fit(X)


@pytest.mark.slow
def test_few_counts():
    rng = np.random.default_rng(0)
    basis = rng.dirichlet(np.full(M, 0.2), FEW)
    X = rng.poisson(20 * rng.dirichlet(np.ones(FEW), N) @ basis).astype("f4")
    result, plain = (qimch.factorize(KEY, X, FEW, loss=loss) for loss in ("kl", "frobenius"))
    assert spectral_angle(result.basis, basis) < min(8, 0.5 * spectral_angle(plain.basis, basis))
    best = qimch.weights(X, result.basis, loss="kl")
    np.testing.assert_allclose(result.weights, best, atol=1e-3 * best.max())
    model = AnchorNMF(FEW, loss="kl", random_state=0).fit(X)
    assert not model.pure_ and not pickle.loads(pickle.dumps(model)).pure_
    np.testing.assert_array_equal(
        model.transform(X), qimch.weights(X, model.components_, loss="kl")
    )
    with pytest.raises(ValueError, match="loss='kl' needs"):
        qimch.factorize(KEY, X - 0.5, FEW, loss="kl")


@pytest.mark.parametrize(
    ("name", "limit"),
    [("hplc", 1.3), ("multiex", 0.5), ("flow_proteins6", 11.5), ("breast560", 28)],
)
@pytest.mark.slow
def test_real_mixtures(real, name, limit):
    data = real(name)
    results = [
        qimch.factorize(jax.random.key(seed), data["X"], int(data["k"])) for seed in range(3)
    ]
    assert np.median([spectral_angle(r.basis, data["endmembers"]) for r in results]) < limit


@pytest.mark.slow
def test_a_scene_with_pure_pixels_keeps_them_under_either_loss(real):
    data = real("samson")
    for loss in "frobenius", "kl":
        result = qimch.factorize(KEY, data["X"], 3, loss=loss)
        assert result.pure and spectral_angle(result.basis, data["endmembers"]) < 1.5
