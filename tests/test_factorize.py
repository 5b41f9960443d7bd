import dataclasses

import jax
import numpy as np
import optax
import pytest
import scipy.special
from tensorly.datasets import load_indian_pines

import qimch_jax as qimch
from benchmarks.problems import K, M, N, noisy, plant, polygon, scaled, standard
from qimch_jax import Status, plot
from qimch_jax.datasets import spectral_angle
from qimch_jax.factor.choice import _count, _off_the_origin
from qimch_jax.factor.held_out import _errors, held_out_errors

KEY = jax.random.key(0)


def misfit(X, result):
    return np.linalg.norm(X - (result.weights @ result.basis).reshape(X.shape)) / np.linalg.norm(X)


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_without_noise_the_basis_is_the_anchors(sum_to_one):
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((7, M)))
    result = qimch.factorize(KEY, X.reshape(1, N, M), K, sum_to_one=sum_to_one)
    assert set(result.anchors.tolist()) == {*anchors, -1} and result.status == Status.CERTIFIED
    np.testing.assert_array_equal(result.basis[:7], X[result.anchors[:7]])
    assert result.weights.shape == (1, N, K)
    assert not result.basis[7:].any() and not result.weights[..., 7:].any()
    assert misfit(X, result) < 1e-5


def test_averaging_removes_noise_from_regions_and_small_targets():
    rng = np.random.default_rng(0)
    basis = rng.random((K, M))
    weights = np.c_[rng.dirichlet(np.full(K - 2, 0.05), N), np.zeros((N, 2))]
    weights[rng.choice(N, 6, replace=False)] = np.eye(K)[[-1, -2] * 3]
    X = noisy(rng, weights @ basis, 0.03)
    result = qimch.factorize(KEY, X, K)
    assert spectral_angle(result.basis, basis) < 0.5 * spectral_angle(X[result.anchors], basis)
    assert spectral_angle(result.basis, basis[-2:]) < spectral_angle(X[result.anchors], basis[-2:])
    assert result.residual == pytest.approx(misfit(X, result), rel=1e-3)
    np.testing.assert_array_equal(
        qimch.factorize(KEY, X, K, average=False).basis, X[result.anchors]
    )


def test_a_silent_row_does_not_take_the_place_of_a_material():
    """The direction of a faint row is its noise, and so is more extreme than any material."""
    rng = np.random.default_rng(0)
    basis = rng.random((K, M)) ** 4
    X = rng.dirichlet(np.full(K, 0.05), N) @ basis * rng.uniform(0.5, 1, (N, 1))
    X = np.abs(X * (1 + 0.05 * rng.normal(size=X.shape)))
    silent = rng.choice(N, 100, replace=False)
    X[silent] = 0.02 * rng.random((100, M)) ** 4
    for average in (True, False):
        result = qimch.factorize(KEY, X, K, average=average)
        assert not np.isin(result.anchors, silent).any()
        assert spectral_angle(result.basis, basis) < 4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_common_mixture_does_not_take_the_place_of_a_rare_material(seed):
    """Mixing is seldom quite linear, so the middle of an edge can bow out of the cone."""
    rng = np.random.default_rng(seed)
    basis = rng.random((4, 40))
    basis[3] = 0.6 * basis[2] + 0.4 * basis[3]
    X, middle = basis[rng.choice(4, 3000, p=[0.33, 0.33, 0.32, 0.02])], basis[:2].mean(axis=0)
    X[rng.random(len(X)) < 0.4] = middle + 0.09 * (middle - basis[2])
    X = (X + rng.normal(0, 0.01, X.shape)).astype(np.float32)
    assert spectral_angle(qimch.factorize(KEY, X, 4, pure=True).basis, basis) < 1


@pytest.mark.slow
def test_the_towers_of_indian_pines_nearly_always_keep_their_place_among_soils():
    scene = load_indian_pines()
    cube = np.asarray(scene.tensor, np.float32)
    towers = cube[scene.ticks[0] == 16].mean(axis=0, keepdims=True)  # 93 of 21,025 pixels
    bases = [qimch.factorize(key, cube, 6).basis for key in jax.random.split(KEY, 24)]
    # The scene has more than six materials, and on a rare key another explains as much as they do.
    assert sum(spectral_angle(basis, towers) < 3.5 for basis in bases) >= 21


def recording(rng):
    """Three close notes, one of them played once, that fade between stretches of silence."""
    bins, time = np.arange(128), np.arange(70)[:, None]
    partials = np.exp(-((bins - np.outer([7, 7.9, 8.8], range(1, 7))[:, :, None]) ** 2))
    notes, dull = (decay ** np.arange(6) @ partials for decay in (0.5, 0.2))
    X = np.zeros((600, 128))
    for i, j in enumerate(rng.permutation([0, 1, 1, 2, 2, 2, 2])):
        frames = X[40 + 70 * i : 110 + 70 * i]
        timbre = notes[j] + time / 300 * (dull[j] - notes[j])
        frames += np.exp(-time / 40) * timbre * rng.uniform(0.5, 1)
        frames[:2] += 0.05 * np.exp(-bins / 15) * rng.random((2, 128))
    return X + 0.2 * np.sqrt(np.mean(X**2)) * rng.normal(size=X.shape), notes


@pytest.mark.slow
def test_a_silent_frame_is_not_exchanged_for_a_note():
    """Noise that points backward widens the cone until it holds the note that is played once."""
    for seed in range(30):
        X, notes = recording(np.random.default_rng(seed))
        assert spectral_angle(qimch.factorize(jax.random.key(seed), X, 3).basis, notes) < 4


@pytest.mark.parametrize("level", [0.1, 0.2])
@pytest.mark.slow
def test_noise_on_a_recording_costs_no_note(real, level):
    data = real("piano")
    for seed in range(30):
        X = noisy(np.random.default_rng([seed, 77]), data["X"], level)
        basis = qimch.factorize(jax.random.key(seed + 500), X, 3).basis
        assert spectral_angle(basis, data["endmembers"]) < 6


@pytest.mark.slow
def test_averaging_takes_no_mixture_into_a_pure_triplicate():
    rng = np.random.default_rng(0)
    basis = rng.random((3, M))
    mixtures = 0.1 + 0.7 * rng.dirichlet(np.ones(3), 11)
    X = np.zeros((N, M), np.float32)
    rows = rng.choice(N, 42, replace=False)
    X[rows] = noisy(rng, np.repeat(np.vstack([np.eye(3), mixtures]), 3, axis=0) @ basis, 0.01)
    shares = qimch.factorize(KEY, X, 3).basis @ np.linalg.pinv(basis)
    assert sorted(shares.argmax(axis=1).tolist()) == [0, 1, 2] and shares.max(axis=1).min() > 0.98


@pytest.mark.slow
def test_masked_columns_of_an_averaged_basis_are_exactly_zero(tmp_path):
    rng = np.random.default_rng(0)
    np.save(
        tmp_path / "X.npy", noisy(rng, plant(rng, rng.random((K, M)), concentration=0.05)[0], 0.05)
    )
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    result = qimch.factorize(KEY, X, K, where=np.arange(M)[None, :] >= 2)
    assert not result.basis[:, :2].any()
    assert not np.array_equal(result.basis[:, 2:], X[result.anchors, 2:])


@pytest.mark.slow
def test_a_library_gives_its_own_rows():
    X, anchors = standard(0)
    Y = X[::-1] * 2
    result = qimch.factorize(KEY, X, K, Y=Y)
    assert set(result.anchors.tolist()) == set(N - 1 - anchors) and misfit(X, result) < 1e-5
    np.testing.assert_array_equal(result.basis, Y[result.anchors])


@pytest.mark.parametrize(
    ("name", "reference", "limit"),
    [
        ("samson", "endmembers", 1.5),
        ("jasper", "endmembers", 4),
        ("hysu_large", "endmembers_field", 2.4),
        ("piano", "endmembers", 5),
        ("urban_pure", "endmembers", 7),
    ],
)
def test_real_scenes(real, name, reference, limit):
    data = real(name)
    k = len(data[reference])
    bases = (qimch.factorize(jax.random.key(seed), data["X"], k).basis for seed in range(5))
    assert np.median([spectral_angle(basis, data[reference]) for basis in bases]) <= limit


@pytest.mark.slow
def test_choice_of_k():
    for k in range(3, 13):
        rng = np.random.default_rng(k)
        X = plant(rng, rng.random((k, M)))[0]
        for data in (X, noisy(rng, X, 10 ** (-30 / 20))):
            choice = qimch.choose_k(KEY, data)
            assert choice.k == k and choice.clear
            assert np.all(np.diff(choice.residuals) <= 1e-5)
            assert choice.residuals[k - 1] < 0.05 and choice.residuals[0] > 0.1


@pytest.mark.slow
def test_uneven_noise_in_few_columns_gives_no_clear_wrong_count():
    """Noise that grows with the row, as in counts, and rows of very different lengths."""
    right = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = scaled(rng, plant(rng, rng.random((4, 9)) ** 2, concentration=0.5)[0], 1.5)
        X *= 1 + 0.003 * np.geomspace(0.5, 2, 9) * rng.normal(size=X.shape)
        choice = qimch.choose_k(jax.random.key(seed), X, 8)
        assert choice.k == 4 or not choice.clear
        right += choice.k == 4
    assert right >= 10


@pytest.mark.parametrize("kind", ["by column", "correlated", "counts"])
@pytest.mark.slow
def test_the_count_under_noise_that_is_not_white(kind):
    for k in 2, 5, 9:
        rng = np.random.default_rng(k)
        X, noise = plant(rng, rng.random((k, M)) ** 2)[0], 0.01 * rng.normal(size=(N, M))
        X = {
            "by column": X + noise * rng.permutation(np.geomspace(0.1, 2, M)),
            "correlated": X + noise + np.roll(noise, 1, axis=1),
            "counts": rng.poisson(scaled(rng, 2000 * X, 1)),
        }[kind]
        assert qimch.choose_k(KEY, X.astype(np.float32)).k == k


@pytest.mark.parametrize("shape", [(18, 200), (400, 12)], ids=["a hull of few rows", "shares"])
def test_a_fixed_sum_does_not_make_noise_predictable(shape):
    rng = np.random.default_rng(0)
    X = noisy(rng, plant(rng, rng.random((3, shape[1])), shape[0])[0], 0.02)
    words = rng.integers(2**32, size=max(shape), dtype=np.uint32)
    X = X / X.sum(axis=1, keepdims=True) if len(X) > 18 else _off_the_origin(X, X.any(1), words)
    assert jax.jit(lambda X: _count(held_out_errors(X, words, 32)))(X) == (3, True)


def test_held_out_errors_are_those_of_one_regression_for_each_entry():
    rng = np.random.default_rng(0)
    fitted, held = rng.normal(size=(2, 50, 3)) @ rng.normal(size=(3, 7)) + rng.random((2, 50, 7))
    values, axes = np.linalg.svd(fitted, full_matrices=False)[1:]
    found = jax.jit(_errors)(fitted, held, values[:5] ** 2, axes[:5], 7)
    for rank in range(6):
        variances = np.where(np.arange(7) < rank, values**2, np.mean(values[rank:] ** 2))
        model, error = axes.T * variances @ axes, 0
        for j, rest in enumerate(~np.eye(7, dtype=bool)):
            slopes = np.linalg.solve(model[rest][:, rest], model[rest, j])
            error += np.sum((held[:, j] - held[:, rest] @ slopes) ** 2)
        assert found[rank] == pytest.approx(error, rel=1e-3)


@pytest.mark.slow
def test_rays_that_only_cover_noise_are_no_clear_count():
    rng = np.random.default_rng(0)
    X = noisy(rng, plant(rng, rng.random((3, 3)) + np.eye(3), 300)[0], 0.02)
    choice = qimch.choose_k(KEY, X)
    assert choice.k > 3 and not choice.clear
    choice = qimch.choose_k(KEY, plant(rng, polygon(rng, 6)[:, :3], 300, 0.3)[0])
    assert choice.k == 6 and choice.clear


@pytest.mark.slow
def test_few_noisy_rows_are_not_all_anchors():
    rng = np.random.default_rng(0)
    X = noisy(rng, plant(rng, rng.random((3, M)))[0], 0.02)
    with jax.numpy_dtype_promotion("strict"):
        choice = qimch.choose_k(KEY, X, where=np.arange(N) < 18)
    assert choice.k == 3 and not choice.clear


@pytest.mark.slow
def test_count_of_tissues(real):
    X = real("multi_tissue")["X"]
    assert [qimch.choose_k(jax.random.key(seed), X).k for seed in range(8)] == [5] * 8


@pytest.mark.parametrize(
    ("name", "k"), [("samson", 3), ("jasper", 4), ("rat_tissues", 3), ("hplc", 3)]
)
@pytest.mark.slow
def test_the_count_on_real_data_does_not_move_with_max_k(real, name, k):
    counts = {int(qimch.choose_k(KEY, real(name)["X"], most).k) for most in (8, 20)}
    assert len(counts) == 1 and abs(counts.pop() - k) <= 1


def test_variation_that_fades_into_white_noise_is_not_counted(real):
    X = noisy(np.random.default_rng(0), real("samson")["X"].astype(np.float32), 0.1)
    choice = qimch.choose_k(KEY, X)
    assert choice.k == 3 and not choice.clear


@pytest.mark.slow
def test_averaging_does_not_climb_from_marker_genes_into_the_bulk(real):
    data = real("rat_tissues")
    for seed in range(4):
        basis = qimch.factorize(jax.random.key(seed), data["X"].T, 3).basis
        assert spectral_angle(basis, data["proportions"].T) < 12


@pytest.fixture(scope="module")
def impure():
    rng = np.random.default_rng(0)
    basis, weights = rng.random((4, M)), rng.dirichlet(np.ones(4), 1000)
    X = np.abs(noisy(rng, weights[weights.max(axis=1) < 0.8][:800] @ basis, 0.01))
    return X, basis, qimch.factorize(KEY, X, 4, pure=True)


@pytest.mark.slow
def test_refine_halves_the_angle_without_pure_rows(impure):
    X, basis, start = impure
    result = qimch.refine(X, start, volume=1.0)
    assert spectral_angle(result.basis, basis) < 0.5 * spectral_angle(start.basis, basis)
    assert result.residual == pytest.approx(misfit(X, result), rel=1e-3)
    assert (result.weights >= 0).all() and (result.basis >= 0).all()


@pytest.mark.slow
def test_the_weight_of_the_volume_is_the_same_at_any_width(impure):
    X, _, start = impure
    wide = dataclasses.replace(start, basis=np.repeat(start.basis, 50, axis=1))
    narrow = qimch.refine(X, start, volume=1.0).basis
    result = qimch.refine(np.repeat(X, 50, axis=1), wide, volume=1.0).basis[:, ::50]
    unweighted = qimch.refine(X, start).basis
    assert spectral_angle(result, narrow) < 0.2 * spectral_angle(unweighted, narrow)


def test_refine_lowers_the_divergence(impure):
    X, _, start = impure
    result = qimch.refine(X, start, loss="kl", steps=100)
    before, after = (scipy.special.kl_div(X, f.weights @ f.basis).sum() for f in (start, result))
    assert after < 0.8 * before
    with pytest.raises(ValueError, match="negative"):
        qimch.refine(X - 0.5, start, loss="kl", steps=100)


def test_refine_takes_any_optimiser_and_is_never_worse(impure):
    X, _, start = impure
    assert misfit(X, qimch.refine(X, start, optimizer=optax.lbfgs(), steps=30)) < start.residual
    wrecked = qimch.refine(X, start, optimizer=optax.sgd(-1e3), steps=30)
    assert misfit(X, wrecked) <= misfit(X, start) * (1 + 1e-5)


OPTIMIZERS = {
    "lookahead": lambda: optax.lookahead(optax.adam(0.03), 3, 0.5),
    "MultiSteps": lambda: optax.MultiSteps(optax.adam(0.03), 2),
    "sophia": lambda: optax.contrib.sophia(0.01),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.slow
def test_refine_drives_optimisers_with_conventions_of_their_own(impure, name):
    X, _, start = impure
    result = qimch.refine(X, start, optimizer=OPTIMIZERS[name](), steps=100)
    assert misfit(X, result) < 0.9 * start.residual


def test_refine_names_an_optimiser_that_it_cannot_drive(impure):
    X, _, start = impure
    opaque = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1), opaque_mode=True)
    with pytest.raises(TypeError, match=r"cannot drive this optimizer \(sam\)"):
        qimch.refine(X, start, optimizer=opaque)
    with pytest.raises(TypeError, match="must be an optax one"):
        qimch.refine(X, start, optimizer=optax.adam)


def test_plots_show_the_factorisation(impure):
    X, _, result = impure
    lines = plot.spectra(result.basis, wavelengths=np.arange(M)[::-1]).axes[0].lines
    np.testing.assert_array_equal(lines[2].get_ydata(), result.basis[2, ::-1])
    maps = np.asarray(result.weights).reshape(20, 40, 4)
    ax = plot.abundances(maps, anchors=result.anchors).axes[1]
    np.testing.assert_allclose(ax.images[0].get_array(), maps[..., 1] / maps.sum(axis=2))
    assert ax.lines[0].get_xydata().tolist() == [list(divmod(int(result.anchors[1]), 40))[::-1]]
    ax = plot.cone(X, X[:4]).axes[0]
    corners = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o"]
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:4], corners, atol=1e-5)
