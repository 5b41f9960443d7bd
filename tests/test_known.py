"""Components that the caller supplies: `known=` on `factorize`, `refine` and `AnchorNMF`."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import NamedSharding, PartitionSpec
from sklearn.base import clone

import qimch_jax as qimch
from benchmarks.problems import K, M, N, covered, found, noisy, plant
from qimch_jax import Status
from qimch_jax.datasets import spectral_angle
from qimch_jax.sklearn import AnchorNMF

KEY = jax.random.key(0)
J = 2


def without_pure_rows(seed, n=N):
    """No row is more than half of a known component. Returns X, the basis and the other anchors."""
    rng = np.random.default_rng(seed)
    basis = rng.random((K, M)).astype(np.float32)
    weights, anchors = plant(rng, np.eye(K), n, concentration=0.3)
    weights[weights[:, :J].max(axis=1) > 0.5] = rng.dirichlet(np.full(K, 5))
    return weights @ basis, basis, anchors[J:]


def dissolved(seed, solvents=1):
    """Every row holds the first components, which have no zero; the others have many."""
    rng = np.random.default_rng(seed)
    basis = rng.random((K, M)) * (rng.random((K, M)) > 0.4)
    basis[:solvents] = 0.1 + rng.random((solvents, M))
    solutes = plant(rng, np.eye(K - solvents), concentration=0.3)[0]
    weights = np.c_[rng.uniform(0.5, 3, (N, solvents)), solutes]
    return weights, basis.astype(np.float32)


def assert_completes(result, basis, anchors):
    np.testing.assert_array_equal(result.basis[:J], basis[:J])
    assert result.anchors[:J].tolist() == [-1] * J
    assert found(result) == set(anchors)


@pytest.mark.parametrize("seed", range(4))
def test_known_components_need_no_pure_row(seed):
    X, basis, anchors = without_pure_rows(seed)
    result = qimch.factorize(jax.random.key(seed), X, K, known=basis[:J])
    assert_completes(result, basis, anchors)
    assert result.status == Status.CERTIFIED and covered(X[:300], result.basis)
    np.testing.assert_allclose(result.weights @ result.basis, X, atol=1e-4)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_an_absent_component_gets_no_weight_and_costs_no_other_its_place(noise):
    rng = np.random.default_rng(1)
    basis = rng.random((K, M)).astype(np.float32)
    X, anchors = plant(rng, basis[1:])
    result = qimch.factorize(KEY, noisy(rng, X, noise), K, known=basis[:J])
    assert_completes(result, basis, anchors[1:])
    assert np.mean(result.weights[:, 0]) < 1e-4 + noise
    assert result.status == (Status.APPROXIMATE if noise else Status.CERTIFIED)


def test_noise_and_the_scale_of_a_known_row_change_nothing():
    X, basis, anchors = without_pure_rows(5)
    basis[:J] *= np.float32([[1e-6], [1e6]])
    result = qimch.factorize(KEY, noisy(np.random.default_rng(0), X, 0.02), K, known=basis[:J])
    assert_completes(result, basis, anchors)
    assert spectral_angle(result.basis, basis) < 1


def test_a_known_row_that_crowds_out_a_true_component_is_not_certified():
    rng = np.random.default_rng(2)
    X = plant(rng, rng.random((K, M)))[0]
    result = qimch.factorize(KEY, X, K, known=rng.random((J, M)))
    assert result.status == Status.APPROXIMATE and len(found(result)) == K - J


def test_spare_slots_stay_empty_and_repeated_known_rows_are_harmless():
    rng = np.random.default_rng(3)
    basis = rng.random((K - 3, M)).astype(np.float32)
    X, anchors = plant(rng, basis)
    result = qimch.factorize(KEY, X, K, known=basis[[0, 0]])
    assert found(result) == set(anchors[1:]) and not result.basis[-2:].any()
    assert result.status == Status.CERTIFIED


@pytest.mark.slow
def test_all_components_may_be_known():
    X, basis, _ = without_pure_rows(0)
    result = qimch.factorize(KEY, X, K, known=basis)
    np.testing.assert_array_equal(result.basis, basis)
    assert not found(result) and result.status == Status.CERTIFIED


@pytest.mark.slow
def test_known_components_need_no_rows_of_their_own():
    X, basis, _ = without_pure_rows(0)
    result = qimch.factorize(KEY, np.vstack([basis[J:], X[:1]])[::-1], K, known=basis[:J])
    assert_completes(result, basis, range(1, K - J + 1))


@pytest.mark.parametrize(("solvents", "noise", "angle"), [(1, 0, 0.1), (2, 0, 0.3), (1, 0.005, 1)])
def test_a_solvent_in_every_row_is_taken_out_of_the_other_components(solvents, noise, angle):
    weights, basis = dissolved(0, solvents)
    X = noisy(np.random.default_rng(0), weights @ basis, noise)
    result = qimch.factorize(KEY, X, K, known=basis[:solvents])
    assert spectral_angle(result.basis[solvents:], basis[solvents:]) < angle
    np.testing.assert_allclose(result.weights[:, :solvents], weights[:, :solvents], atol=0.1)


def test_a_known_component_that_is_no_background_is_not_subtracted():
    weights, basis = dissolved(1)
    basis[1], basis[2:, 5:] = np.arange(M) >= M - 5, basis[2:, 5:] + 0.5
    basis[2:, 0] = 0  # a band in which only the solvent absorbs
    result = qimch.factorize(KEY, (weights @ basis).astype(np.float32), K, known=basis[:2])
    assert spectral_angle(result.basis[2:], basis[2:]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("method", "copies"), [("verified", 1), ("sketched", 100)])
def test_a_solvent_in_a_convex_hull(method, copies):
    weights, basis = dissolved(2)
    basis = np.tile(basis, copies)
    X = (weights / weights.sum(axis=1, keepdims=True) @ basis).astype(np.float32)
    result = qimch.factorize(KEY, X, K, known=basis[0], sum_to_one=True, method=method)
    assert result.residual < 2e-3 and spectral_angle(result.basis, basis) < 0.3


@pytest.mark.slow
def test_a_convex_hull_with_known_vertices():
    X, basis, anchors = without_pure_rows(1)
    result = qimch.factorize(KEY, X, K, known=basis[:J], sum_to_one=True)
    assert_completes(result, basis, anchors)
    assert result.status == Status.CERTIFIED and result.residual < 1e-4
    np.testing.assert_allclose(result.weights.sum(axis=1), 1, atol=1e-5)


@pytest.mark.slow
def test_a_library_supplies_the_rest():
    X, basis, _ = without_pure_rows(2)
    rng = np.random.default_rng(0)
    order = rng.permutation(60)
    Y = np.vstack([basis[J:], rng.random((60 - K + J, M), np.float32)])[order]
    result = qimch.factorize(KEY, X, K, Y=Y, known=basis[:J])
    assert_completes(result, basis, np.argsort(order)[: K - J])
    np.testing.assert_array_equal(result.basis[J:], Y[result.anchors[J:]])
    assert result.status == Status.CERTIFIED
    Y[7, 3] = np.nan
    with pytest.raises(ValueError, match=r"Y holds NaN.* row 7;"):
        qimch.factorize(KEY, X, K, Y=Y, known=basis[:J])


@pytest.mark.parametrize("form", ["sparse", "file", "sharded", "gaps", "sampled", "anchors only"])
@pytest.mark.slow
def test_other_inputs_and_options(form, tmp_path):
    X, basis, anchors = without_pure_rows(3, n=N - 1 if form == "sharded" else N)
    options = {"sampled": {"method": "sampled"}, "anchors only": {"average": False}}.get(form, {})
    if form == "sparse":
        X = scipy.sparse.csr_matrix(X)
    elif form == "file":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    elif form == "sharded":
        mesh = jax.make_mesh((4,), ("rows",))
        X = jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows")))
    elif form == "gaps":
        X = np.ma.masked_where(np.random.default_rng(0).random(X.shape) < 0.05, X)
    result = qimch.factorize(KEY, X, K, known=basis[:J], **options)
    assert_completes(result, basis, anchors)
    assert result.residual < 1e-3


@pytest.mark.slow
def test_a_known_row_may_lack_the_columns_that_are_masked():
    X, basis, anchors = without_pure_rows(0)
    known, where = basis[:J].copy(), np.arange(M)[None, :] != 7
    known[0, 7], basis[0, 7] = np.nan, 0
    assert_completes(qimch.factorize(KEY, X, K, known=known, where=where), basis, anchors)


@pytest.mark.slow
def test_under_jit():
    run = jax.jit(lambda X, known: qimch.factorize(KEY, X, K, known=known, robust=False))
    X, basis, anchors = without_pure_rows(0)
    assert_completes(run(X, basis[:J]), basis, anchors)
    assert run(X, basis[:J]).status == Status.CERTIFIED
    assert run(X, basis[:J] * np.float32([[1], [np.nan]])).status == Status.NONFINITE


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (np.ones((K + 1, M)), "counts them too"),
        (np.ones((J, M + 1)), "known"),
        (np.ones((J, 1, M)), r"shape \(j, m\)"),
        (np.full(M, np.nan), "known holds NaN"),
        (np.full(M, -9999.0), "missing value"),
    ],
)
def test_bad_known_rows_are_named(known, message):
    with pytest.raises(ValueError, match=message):
        qimch.factorize(KEY, without_pure_rows(0)[0], K, known=known, missing=-9999)


@pytest.mark.parametrize("name", ["jasper", "samson", "hysu_large"])
def test_a_reference_spectrum_leaves_the_other_materials_of_a_scene_as_good(real, name):
    scene = real(name)
    X = scene["X"].astype(np.float32)
    truth = scene.get("endmembers_field", scene.get("endmembers"))
    free = qimch.factorize(KEY, X, len(truth)).basis
    cases = [(row, np.delete(truth, i, axis=0)) for i, row in enumerate(truth)]
    for known, others in [*cases, (np.cos(np.linspace(0, 5, X.shape[1])) ** 2, truth)]:
        basis = qimch.factorize(KEY, X, len(others) + 1, known=known).basis
        assert spectral_angle(basis[1:], others) < spectral_angle(free, others) + 0.5


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.slow
def test_refine_holds_the_known_rows_and_moves_the_others(loss):
    X, basis, _ = without_pure_rows(0)
    X = np.abs(noisy(np.random.default_rng(0), X, 0.05))
    start = qimch.factorize(KEY, X, K, known=basis[:J])
    result = qimch.refine(X, start, known=basis[:J], loss=loss, steps=100)
    np.testing.assert_array_equal(result.basis[:J], basis[:J])
    np.testing.assert_array_equal(result.anchors, start.anchors)
    assert result.residual < start.residual
    misfit = np.linalg.norm(X - result.weights @ result.basis) / np.linalg.norm(X)
    assert misfit == pytest.approx(float(result.residual), rel=1e-3)


def test_refine_puts_a_new_known_row_in_the_place_of_the_one_most_like_it():
    rng = np.random.default_rng(4)
    basis = rng.random((K, M)).astype(np.float32)
    X, anchors = plant(rng, basis)
    X = noisy(rng, X, 0.01)
    result = qimch.refine(X, qimch.factorize(KEY, X, K), known=3 * basis[:J], steps=100)
    assert_completes(result, 3 * basis, anchors[J:])
    assert result.residual < 0.01


@pytest.mark.parametrize("components", [K, "auto"])
@pytest.mark.slow
def test_the_estimator_transforms_with_the_known_components_too(components):
    rng = np.random.default_rng(6)
    basis = rng.random((K, M)).astype(np.float32)
    X = plant(rng, basis[1:])[0]  # the first known component is absent
    model = clone(AnchorNMF(components, known=basis[:J], random_state=0)).fit(X)
    assert model.n_components_ == K and model.status_ == Status.CERTIFIED
    np.testing.assert_allclose(model.transform(basis[:J]), np.eye(J, K), atol=1e-4)


@pytest.mark.slow
def test_spikes_do_not_hide_that_a_known_component_is_absent():
    rng = np.random.default_rng(7)
    basis = rng.random((K, M)).astype(np.float32)
    X, anchors = plant(rng, basis[1:])
    X = noisy(rng, X, 0.005)
    X[np.setdiff1d(np.arange(N), anchors)[:5], np.arange(5)] = 1e3
    model = AnchorNMF(known=basis[:J], random_state=0).fit(X)
    assert model.n_components_ == K and spectral_angle(model.components_, basis) < 1
