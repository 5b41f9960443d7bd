"""Faults that nobody declared, and rare materials that only look like them."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.sharding import NamedSharding, PartitionSpec

import qimch_jax as qimch
from benchmarks.problems import K, M, N, found, nnls, noisy, plant, scaled, standard
from qimch_jax import Status, plot
from qimch_jax.clean.fill import find_fill
from qimch_jax.datasets import spectral_angle
from qimch_jax.runtime import backend, buckets
from qimch_jax.sklearn import AnchorNMF

KEY, FEW = jax.random.key(0), 4

pytestmark = pytest.mark.filterwarnings("ignore:X holds the value")


def scene(seed, k=FEW, noise=0.01):
    """Noisy mixtures, their basis, the pure rows, and the other rows in a random order."""
    rng = np.random.default_rng([seed, 1])  # a stream that no fault shares
    basis = 0.1 + rng.random((k, M))
    X, pure = plant(rng, basis, concentration=0.5)
    return noisy(rng, X, noise), basis, pure, rng.permutation(np.setdiff1d(np.arange(N), pure))


def flagged(result):
    return set(np.flatnonzero(result.outliers).tolist())


def spoil(X, kind, rows, rng):
    """Puts a fault into some of `rows`, and returns those."""
    rows = rows[: {"spike": 1, "fill": 1000, "salt": 900, "hot column": 100}.get(kind, 40)]
    columns = rng.integers(M - 3, size=len(rows))
    match kind:
        case "spike" | "spikes" | "salt":
            X[rows, columns] = 20 + rng.random(len(rows))
        case "cosmic rays":
            for offset in range(3):
                X[rows, columns + offset] += 10
        case "hot column":
            X[rows, 7] = 5 + rng.random(len(rows))
        case "dead elements":
            X[rows, 5:9] = 0
        case "saturated":
            X[rows] = np.minimum(2 * X[rows], 1)
        case "fill":
            X[rows] = -9999
        case "mild fill":
            X[rows] = 0.75
        case "huge fill":
            X[rows] = 9.96921e36
        case "partial fill":
            X[rows, M // 2 :] = -1
        case "foreign":
            X[rows] = 2 * rng.random((len(rows), M))
        case "negated":
            X[rows] *= -1
    return rows


FAULTS = ["spike", "spikes", "salt", "cosmic rays", "hot column", "dead elements", "saturated"]
FAULTS += ["fill", "mild fill", "huge fill", "partial fill", "foreign", "negated"]


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_costs_no_material_and_is_flagged(kind):
    for seed in range(3):
        X, basis, _, others = scene(seed)
        rows = spoil(X, kind, others, np.random.default_rng(seed))
        before = X.copy()
        result = qimch.factorize(jax.random.key(seed), X, FEW)
        assert spectral_angle(result.basis, basis) < 0.5 and result.status == Status.APPROXIMATE
        assert flagged(result) <= set(rows) and len(flagged(result)) >= 0.95 * len(rows)
        np.testing.assert_array_equal(X, before)


def test_without_the_screen_a_spike_is_an_anchor():
    X, _, _, others = scene(0)
    (row,) = spoil(X, "spike", others, np.random.default_rng(0))
    result = qimch.factorize(KEY, X, FEW, robust=False)
    assert row in result.anchors and not result.outliers.any()
    assert row in found(qimch.solve(KEY, X, None, FEW))
    assert row not in found(qimch.solve(KEY, X, None, FEW, robust=True))


def test_flagged_rows_have_weights_and_residuals_as_any_other():
    X, _, _, others = scene(0)
    rows = spoil(X, "foreign", others, np.random.default_rng(0))
    result = qimch.factorize(KEY, X.reshape(1, N, M), FEW)
    assert result.outliers.shape == result.row_residuals.shape == (1, N)
    for row in (*rows[:5], *others[-5:]):
        weights, distance = nnls(np.asarray(result.basis, float).T, X[row])
        np.testing.assert_allclose(result.weights[0, row], weights, atol=1e-4)
        assert result.row_residuals[0, row] == pytest.approx(distance, rel=1e-3)
    total = np.linalg.norm(result.row_residuals) / np.linalg.norm(X)
    assert result.residual == pytest.approx(total, rel=1e-3)


@pytest.mark.parametrize("value", [np.finfo(np.float32).min, 9.96921e36])
def test_fill_whose_norm_overflows(value):
    X, basis, _, others = scene(0)
    X[others[:1000]] = value
    result = qimch.factorize(KEY, X, FEW)
    assert spectral_angle(result.basis, basis) < 0.5 and result.status == Status.APPROXIMATE
    assert np.isfinite(result.weights).all() and 0.1 < result.residual <= 1


def test_a_spike_in_the_only_pure_row_is_mended():
    for seed in range(3):
        X, anchors = standard(seed)
        pure = X[anchors]
        X[anchors[0], 3] = 50
        result = qimch.factorize(KEY, X, K, average=False)
        assert found(result) == set(anchors) and result.status == Status.APPROXIMATE
        assert spectral_angle(result.basis, pure) < 0.01 and not result.outliers.any()


def test_noisy_columns_are_shrunk_but_an_anchor_keeps_its_own():
    X, basis, _, _ = scene(0)
    X[:, :3] += np.random.default_rng(0).normal(size=(N, 3))
    result = qimch.factorize(KEY, X, FEW)
    assert spectral_angle(result.basis[:, 3:], basis[:, 3:]) < 1 and not result.outliers.any()
    assert spectral_angle(qimch.factorize(KEY, X, FEW, robust=False).basis, basis) > 10
    result = qimch.factorize(KEY, X, FEW, average=False)
    np.testing.assert_array_equal(result.basis, X[result.anchors])


def test_columns_of_fill_are_zero_in_the_basis():
    X, basis, _, _ = scene(0)
    X[:, :3] = -9999
    result = qimch.factorize(KEY, X, FEW)
    assert spectral_angle(result.basis[:, 3:], basis[:, 3:]) < 0.5
    assert np.abs(result.basis[:, :3]).max() < 1e-6 and not result.outliers.any()


@pytest.mark.parametrize("noise", [0, 1e-3, 0.03, 0.3])
def test_sound_data_is_let_be(noise):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = noisy(rng, plant(rng, rng.random((K, M)) - 0.5 * (seed % 2))[0], noise)
        X = scaled(rng, X, seed // 2)
        with warnings.catch_warnings(action="error"):
            result = qimch.factorize(KEY, X, K)
        assert not result.outliers.any() and (result.status == Status.CERTIFIED) == (not noise)
        np.testing.assert_array_equal(result.basis, qimch.factorize(KEY, X, K, robust=False).basis)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_lone_anchors_stay(noise):
    X, _, pure, others = scene(0, K - 2, noise)
    X[others[:2]] = np.random.default_rng(1).random((2, M))
    result = qimch.factorize(KEY, X, K)
    assert set(others[:2]) <= found(result) and not result.outliers.any()
    assert noise or (found(result) == {*pure, *others[:2]} and result.status == Status.CERTIFIED)


def test_without_noise_even_a_flat_or_one_entry_row_is_an_anchor():
    X, _, pure, others = scene(0, K - 2, 0)
    X[others[0]], X[others[1]] = 0.5, np.eye(M)[3]
    result = qimch.factorize(KEY, X, K)
    assert found(result) == {*pure, *others[:2]} and not result.outliers.any()


def test_a_target_of_four_rows_stays_among_faults():
    for seed in range(3):
        X, basis, _, others = scene(seed)
        rng = np.random.default_rng(seed)
        target = rng.random(M)
        X[others[-4:]] = noisy(rng, np.tile(target, (4, 1)), 0.01)
        faulty = {*spoil(X, "foreign", others, rng), *spoil(X, "spikes", others[40:], rng)}
        result = qimch.factorize(KEY, X, FEW + 1)
        assert spectral_angle(result.basis, np.vstack([basis, target])) < 0.5
        assert flagged(result) <= faulty


def test_materials_that_each_have_one_column_are_no_noisy_columns():
    rng = np.random.default_rng(0)
    basis = np.eye(K, M) + 0.2
    result = qimch.factorize(KEY, noisy(rng, plant(rng, basis)[0], 0.01), K)
    assert spectral_angle(result.basis, basis) < 1 and not result.outliers.any()


def test_undeclared_nan_is_still_an_error():
    X, _, _, others = scene(0)
    spoil(X, "spikes", others, np.random.default_rng(0))
    for value in (np.nan, np.inf):
        X[others[0], -1] = value
        with pytest.raises(ValueError, match=f"first in row {others[0]}"):
            qimch.factorize(KEY, X, FEW)


@pytest.mark.parametrize(
    ("kind", "text"), [("fill", "-9999"), ("mild fill", "0.75"), ("partial fill", "-1")]
)
@pytest.mark.slow
def test_one_warning_names_the_fill_and_its_remedy_works(kind, text):
    X, basis, _, others = scene(0)
    spoil(X, kind, others, np.random.default_rng(0))
    for call in (
        lambda: qimch.factorize(KEY, X, FEW),
        lambda: qimch.choose_k(KEY, X),
        lambda: qimch.solve(KEY, X, None, FEW, robust=True),
    ):
        with pytest.warns(UserWarning, match=f"pass missing={text};") as caught:
            call()
        assert len(caught) == 1 and caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        result = qimch.factorize(KEY, X, FEW, missing=float(text))
    assert spectral_angle(result.basis, basis) < 0.5 and not result.outliers.any()


def test_ties_that_are_data_are_no_fill():
    rng = np.random.default_rng(0)
    seen = np.ones((512, 64), bool)
    for rows in (
        rng.integers(2, size=seen.shape),
        2 * rng.integers(2, size=seen.shape) - 1,
        rng.integers(-1, 2, size=seen.shape),
        rng.integers(1, 6, size=seen.shape) * (rng.random(seen.shape) < 0.1),
        rng.poisson(0.1, seen.shape),
        rng.geometric(0.5, seen.shape),
        np.round(rng.normal(3, 1, seen.shape)),
    ):
        assert np.isnan(find_fill(rows.astype(np.float32), seen)).all()
    rows = rng.poisson(20, seen.shape).astype(np.float32)
    rows[:5, 0], rows[9] = 65535, -1
    assert find_fill(rows, seen).tolist() == [65535, -1]


@pytest.mark.slow
def test_a_border_of_zeros_is_no_vertex_of_a_hull():
    X, basis, _, others = scene(0)
    X[others[:300]] = 0
    with pytest.warns(UserWarning, match="missing=0;"):
        result = qimch.factorize(KEY, X, FEW, sum_to_one=True)
    assert spectral_angle(result.basis, basis) < 0.5 and flagged(result) == set(others[:300])
    assert not qimch.factorize(KEY, X, FEW).outliers.any()


@pytest.fixture(scope="module")
def dirty():
    """X with several faults at once, its basis, and the rows that hold them."""
    X, basis, _, others = scene(0)
    rng, kinds = np.random.default_rng(0), ("spikes", "foreign", "dead elements", "mild fill")
    rows = {row for i, kind in enumerate(kinds) for row in spoil(X, kind, others[40 * i :], rng)}
    return X, basis, rows


def check(result, dirty):
    _, basis, rows = dirty
    assert spectral_angle(result.basis, basis) < 0.5 and result.status == Status.APPROXIMATE
    assert flagged(result) <= rows and len(flagged(result)) >= 0.95 * len(rows)


@pytest.mark.slow
def test_faults_among_declared_gaps(dirty):
    X = np.where(np.random.default_rng(1).random((N, M)) < 0.1, np.nan, dirty[0])
    result = qimch.factorize(KEY, X, FEW, missing=np.nan)
    assert spectral_angle(result.basis, dirty[1]) < 1
    assert len(flagged(result) & dirty[2]) > 0.85 * len(dirty[2])
    assert len(flagged(result) - dirty[2]) < 10


class Counted:
    """A file that counts the rows that are read."""

    def __init__(self, X):
        self.X, self.shape, self.dtype, self.rows = X, X.shape, X.dtype, 0

    def __getitem__(self, index):
        part = self.X[index]
        self.rows += part.size // M
        return part


@pytest.mark.slow
def test_faults_in_a_file(dirty, monkeypatch):
    monkeypatch.setattr(backend, "_CPU", dataclasses.replace(backend._CPU, stream_bytes=2**17))
    check(qimch.factorize(KEY, Counted(dirty[0]), FEW), dirty)


@pytest.mark.parametrize(("rare", "spikes"), [(0, 0), (0, 40), (30, 0)])
@pytest.mark.slow
def test_a_large_file_is_read_three_times(rare, spikes):
    rng, rows = np.random.default_rng(0), 250_000
    basis = 0.1 + rng.random((FEW + 1, M))
    X = plant(rng, basis[:FEW], rows, 0.3)[0]
    X[rng.choice(rows, rare)] = basis[-1]
    X = noisy(rng, X, 0.03)
    X[rng.choice(rows, spikes), rng.integers(M, size=spikes)] = 20
    k = FEW + bool(rare)
    result = qimch.factorize(KEY, file := Counted(X), k)
    assert spectral_angle(result.basis, basis[:k]) < 0.5 and len(flagged(result)) == spikes
    assert 3 <= file.rows / rows < 3.2 + bool(rare)
    np.testing.assert_array_equal(result.anchors, qimch.factorize(KEY, X, k).anchors)
    if not rare:
        assert qimch.choose_k(KEY, file := Counted(X), 8).k == FEW and file.rows < 2.2 * rows


@pytest.mark.slow
def test_sparse_storage_of_a_full_matrix(dirty):
    check(qimch.factorize(KEY, scipy.sparse.csr_array(dirty[0]), FEW), dirty)


def mostly_zero(rng):
    """Rows that each mix two of eight disjoint bands, and those bands."""
    basis = np.kron(np.eye(8), np.ones(30)) * (0.5 + rng.random((8, 240)))
    shares = (
        np.eye(8)[rng.integers(8, size=N)]
        + np.eye(8)[rng.integers(8, size=N)] * rng.random((N, 1)) ** 4
    )
    X = (shares @ basis * (1 + 0.01 * rng.normal(size=(N, 240)))).astype(np.float32)
    return X, basis


@pytest.mark.slow
def test_a_spike_in_a_matrix_that_is_mostly_zero():
    rng = np.random.default_rng(0)
    X, basis = mostly_zero(rng)
    rows = rng.choice(N, 5, replace=False)
    X[rows, rng.integers(240, size=5)] = 100
    result = qimch.factorize(KEY, scipy.sparse.csr_array(X), 8)
    assert spectral_angle(result.basis, basis) < 1 and flagged(result) == set(rows)


@pytest.mark.slow
def test_clipped_rows_in_a_matrix_that_is_mostly_zero_do_not_vouch_for_each_other():
    rng = np.random.default_rng(0)
    X, basis = mostly_zero(rng)
    rows = np.flatnonzero(X[:, 0] * X[:, -1])[:20]
    X[rows] = np.minimum(1e4 * X[rows], 3)
    result = qimch.factorize(KEY, scipy.sparse.csr_array(X), 8)
    assert spectral_angle(result.basis, basis) < 1 and flagged(result) == set(rows)


@pytest.mark.slow
def test_empty_rows_of_a_sparse_matrix_are_no_vertex_of_a_hull():
    X, _ = mostly_zero(np.random.default_rng(0))
    X[5::10] = 0
    with pytest.warns(UserWarning, match="missing=0;"):
        solution = qimch.solve(
            KEY, scipy.sparse.csr_array(X), None, 8, sum_to_one=True, robust=True
        )
    assert X[solution.anchors].any(axis=1).all()


@pytest.mark.slow
def test_a_large_matrix_under_jit_is_mended_as_it_is_read(dirty, monkeypatch):
    monkeypatch.setattr(buckets, "_MAX_ENTRIES", 2**10)
    run = jax.jit(lambda X: qimch.factorize(KEY, X, FEW))
    with warnings.catch_warnings(action="error"), jax.numpy_dtype_promotion("strict"):
        check(run(dirty[0]), dirty)
        X, _, pure, _ = scene(0, noise=0)
        result = run(X)
    assert found(result) == set(pure) and result.status == Status.CERTIFIED


@pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")
@pytest.mark.slow
def test_rows_on_a_mesh(dirty):
    mesh = jax.make_mesh((4,), ("pixels",), axis_types=(jax.sharding.AxisType.Auto,))
    X = jax.device_put(
        np.pad(dirty[0], ((0, 3), (0, 0))), NamedSharding(mesh, PartitionSpec("pixels"))
    )
    check(qimch.factorize(KEY, X, FEW), dirty)


@pytest.mark.slow
def test_faults_do_not_count_toward_k(dirty):
    X, _, _, others = scene(0)
    spoil(X, "fill", others, np.random.default_rng(0))
    X[others[-1], 0] = 1e4
    assert [qimch.choose_k(KEY, Z).k for Z in (X, dirty[0])] == [FEW, FEW]
    assert qimch.choose_k(KEY, X, robust=False).k != FEW


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.slow
def test_refine_leaves_outliers_out_and_still_weighs_them(dirty, loss):
    X, basis, rows = dirty
    start = qimch.factorize(KEY, X, FEW)
    result = qimch.refine(X, start, loss=loss, volume=1.0, steps=50)
    assert spectral_angle(result.basis, basis) < 2 and flagged(result) == flagged(start)
    assert result.weights[np.array([*rows])].any(axis=1).all()
    misfits = np.linalg.norm(X - result.weights @ result.basis, axis=1)
    np.testing.assert_allclose(result.row_residuals, misfits, rtol=1e-2)


@pytest.mark.slow
def test_the_estimator_screens_and_warns_once(dirty):
    with pytest.warns(UserWarning, match="missing=0.75") as caught:
        model = AnchorNMF(random_state=0).fit(dirty[0])
    assert len(caught) == 1 and model.n_components_ == FEW
    assert spectral_angle(model.components_, dirty[1]) < 0.5 and model.outliers_.sum() > 150
    assert not AnchorNMF(FEW, robust=False, random_state=0).fit(dirty[0]).outliers_.any()


def test_the_plot_shows_residuals_and_outliers(dirty):
    result = pickle.loads(pickle.dumps(qimch.factorize(KEY, dirty[0].reshape(1, N, M), FEW)))
    left, right = plot.faults(result).axes[:2]
    np.testing.assert_array_equal(left.images[0].get_array(), result.row_residuals)
    np.testing.assert_array_equal(right.images[0].get_array(), result.outliers)
    flat = jax.tree.map(lambda a: a[0] if a.shape[:2] == (1, N) else a, result)
    assert set(plot.faults(flat).axes[0].lines[1].get_xdata()) == flagged(result)
    bare = qimch.Factorization(*(jnp.zeros(()),) * 5)
    with pytest.raises(ValueError, match="no row_residuals"):
        plot.faults(bare)


def burst(X, rng, top):
    for row in rng.choice(len(X), 100, replace=False):
        start = rng.integers(X.shape[1] - 12)
        X[row, start : start + rng.integers(1, 13)] += rng.uniform(3, 10) * top


def salt_and_pepper(X, rng, top):
    chance = rng.random(X.shape)
    X[chance < 0.005], X[chance > 0.995] = 0, top


def strong_noise(X, rng, top):
    X += np.sqrt(np.mean(X**2) / 10) * rng.normal(size=X.shape)


@pytest.mark.parametrize(("name", "limits"), [("samson", (1.5, 1.5, 4)), ("jasper", (4, 4, 8))])
def test_real_scenes_with_faults(real, name, limits):
    data = real(name)
    for fault, limit in zip((burst, salt_and_pepper, strong_noise), limits, strict=True):
        angles = []
        for seed in range(3):
            X = data["X"].astype(np.float32)
            fault(X, np.random.default_rng(seed), np.percentile(X, 99.9))
            result = qimch.factorize(jax.random.key(seed), X, len(data["endmembers"]))
            angles.append(spectral_angle(result.basis, data["endmembers"]))
        assert np.median(angles) < limit, fault.__name__


@pytest.mark.slow
def test_clipped_rows_are_dropped_even_if_the_model_fits_them():
    """Smooth spectra that vary in many smooth ways span their own clipped copies."""
    rng, bands = np.random.default_rng(0), np.linspace(0, 1, M)
    bumps = np.exp(-(((bands[None, :] - np.linspace(0, 1, 14)[:, None]) / 0.1) ** 2))
    basis = 0.2 + np.stack([bands, 1 - bands, np.sin(np.pi * bands), np.cos(np.pi * bands) ** 2])
    X = plant(rng, basis, concentration=0.2)[0] + rng.normal(0, 0.01, (N, 14)) @ bumps
    X = (X + rng.normal(0, 0.003, X.shape)).astype(np.float32)
    rows = rng.choice(N, 20, replace=False)
    X[rows] = np.minimum(3 * X[rows], 1.8)
    clipped = np.flatnonzero((np.float32(1.8) == X).mean(axis=1) >= 1 / 4)
    assert len(clipped) > 10
    assert set(clipped) <= flagged(qimch.factorize(KEY, X, FEW)) <= set(rows)


def test_rows_with_much_fill_are_mended_and_not_taken_for_clipped():
    X, basis, *_ = scene(0)
    filled = np.random.default_rng(0).random(X.shape).argsort(axis=1) < M // 4
    result = qimch.factorize(KEY, np.where(filled, 65535, X), FEW)
    assert spectral_angle(result.basis, basis) < 2
    assert flagged(result) == set(range(N)) - found(result) and len(found(result)) == FEW


def test_a_smooth_target_in_a_real_scene_stays(real):
    X, rng = real("samson")["X"].astype(np.float32), np.random.default_rng(0)
    paint = 0.5 * X.max() * np.exp(-(((np.arange(156) - 40) / 18) ** 2))
    rows = rng.choice(len(X), 4, replace=False)
    X[rows] = paint + 0.002 * X.max() * rng.normal(size=(4, 156))
    result = qimch.factorize(KEY, X, 4)
    assert spectral_angle(result.basis, paint[None]) < 3 and not result.outliers[rows].any()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "seed"), [(20, 46), (20, 52), (20, 55), (100, 2), (100, 6)])
def test_bright_rows_do_not_cost_jasper_a_material(real, count, seed):
    """On these draws the search gives two anchors to the water, and later steps must mend that."""
    data = real("jasper")
    X = data["X"].astype(np.float32)
    rows = np.random.default_rng(seed).choice(len(X), count, replace=False)
    X[rows] = np.minimum(6 * X[rows], 1.5 * np.percentile(X, 99.9))
    result = qimch.factorize(jax.random.key(seed), X, 4)
    assert spectral_angle(result.basis, data["endmembers"]) < 4
