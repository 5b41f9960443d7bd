"""Unobserved rows, columns and entries, given by `where=` and `missing=`."""

import dataclasses
import re
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.test_util import check_grads

import qimch_jax as qimch
from benchmarks.problems import (
    K,
    M,
    N,
    conditioned,
    found,
    nnls,
    noisy,
    plant,
    polygon,
    scaled,
    standard,
)
from qimch_jax import Status
from qimch_jax.datasets import spectral_angle
from qimch_jax.sklearn import AnchorNMF

KEY = jax.random.key(0)
COLUMNS = np.arange(M)


def runs(rng, width):
    starts = rng.integers(M - width + 1, size=(N, 1))
    return (starts > COLUMNS) | (starts + width <= COLUMNS)


def framed(rng, anchors):
    """Without some columns, and some rows that are not anchors."""
    rows = (rng.random(N) > 0.1) | np.isin(np.arange(N), anchors)
    return rows[:, None] & np.isin(COLUMNS, rng.choice(M, M - 6, replace=False))[None, :]


PATTERNS = {
    "30%": lambda rng, _: rng.random((N, M)) > 0.3,
    "45%": lambda rng, _: rng.random((N, M)) > 0.45,
    "a run in each row": lambda rng, _: runs(rng, 10),
    "two sensors": lambda rng, _: (rng.random((N, 1)) < 0.5) | (COLUMNS < M // 2),
    "no whole row": lambda rng, _: np.where(rng.random((N, 1)) < 0.5, COLUMNS < 28, COLUMNS >= 12),
    "stripes": lambda rng, _: (rng.random((50, M)) > 0.3)[np.arange(N) % 50],
    "rows and columns": framed,
    "all three": lambda rng, anchors: framed(rng, anchors) & (rng.random((N, M)) > 0.2),
}


def gapped(seed, pattern="30%"):
    X, anchors = standard(seed)
    return X, anchors, PATTERNS[pattern](np.random.default_rng(seed + 100), anchors)


def observed_nnls(X, seen, basis):
    """SciPy's weights and distances for each row's observed entries."""
    X, basis = np.asarray(X, float), np.asarray(basis, float)
    fits = [
        nnls(basis[:, s].T, x[s]) if s.any() else (np.zeros(len(basis)), 0)
        for x, s in zip(X, seen, strict=True)
    ]
    return tuple(map(np.array, zip(*fits, strict=True)))


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pattern", PATTERNS)
def test_noiseless_data_is_factored_exactly(pattern, seed):
    X, anchors, seen = gapped(seed, pattern)
    result = qimch.factorize(jax.random.key(seed), np.where(seen, X, np.nan), K, missing=np.nan)
    assert found(result) == set(anchors) and result.status == Status.CERTIFIED
    expected = X * seen.any(axis=0) * seen.any(axis=1, keepdims=True)
    np.testing.assert_allclose(result.basis, expected[result.anchors], atol=1e-3)
    np.testing.assert_allclose(result.weights @ result.basis, expected, atol=2e-3)
    assert not result.basis[:, ~seen.any(axis=0)].any()


@pytest.mark.parametrize("pattern", ["30%", "rows and columns"])
@pytest.mark.slow
def test_what_a_gap_holds_has_no_effect(pattern):
    X, _, seen = gapped(0, pattern)
    X = noisy(np.random.default_rng(0), X, 0.02)
    expected = qimch.factorize(KEY, X, K, where=seen)
    for junk in (np.nan, np.inf, -9999, 3e38, 0):
        held = np.where(seen, X, np.float32(junk))
        before = held.copy()
        assert_same(qimch.factorize(KEY, held, K, where=seen), expected)
        assert_same(qimch.factorize(KEY, held, K, missing=junk), expected)
        np.testing.assert_array_equal(held, before)
    # Each of three ways names a part of the gaps.
    part = np.random.default_rng(1).integers(3, size=X.shape)
    held = np.where(seen, X, np.float32([np.nan, -1, 7])[part])
    both = qimch.factorize(KEY, held, K, where=seen | (part < 2), missing=(np.nan, -1))
    assert_same(both, expected)


@pytest.mark.slow
def test_masked_columns_are_as_if_removed():
    X, _, seen = gapped(0, "rows and columns")
    X, good = noisy(np.random.default_rng(0), X, 0.05), seen.any(axis=0)
    result = qimch.factorize(KEY, np.where(good, X, np.nan), K, where=good[None])
    expected = qimch.factorize(KEY, X[:, good], K)
    assert_same(dataclasses.replace(result, basis=result.basis[:, good]), expected)


HARD = {
    "rows of any length": lambda rng: plant(rng, rng.random((K, M))),
    "columns of any size": lambda rng: plant(rng, scaled(rng, rng.random((M, K)), 2).T),
    "signed": lambda rng: plant(rng, rng.normal(size=(K, M))),
    "more anchors than rank": lambda rng: plant(rng, polygon(rng, 9), N, 0.3),
    "fewer anchors than k": lambda rng: plant(rng, rng.random((4, M))),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.slow
def test_harder_cones(case):
    rng = np.random.default_rng(0)
    X, anchors = HARD[case](rng)
    X = scaled(rng, X) if case == "rows of any length" else X
    for unit in (1, 1e-20, 1e20):
        solution = qimch.solve(KEY, X * np.float32(unit), None, K, where=rng.random(X.shape) > 0.3)
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


@pytest.mark.parametrize("seed", range(3))
def test_smooth_spectra_without_half_of_each_row(seed):
    rng = np.random.default_rng(seed)
    spectra = np.cumsum(np.cumsum(rng.normal(size=(5, M)), axis=1), axis=1)
    X, anchors = plant(rng, spectra - spectra.min())
    seen = (COLUMNS - rng.integers(M, size=(N, 1))) % M < M // 2
    solution = qimch.solve(jax.random.key(seed), X, None, K, where=seen)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


@pytest.mark.slow
def test_noisy_columns_do_not_spoil_the_fill_of_the_others():
    rng = np.random.default_rng(0)
    X = plant(rng, rng.random((3, M)))[0]
    loud = rng.permutation(M) < 14
    held = X + np.where(loud, 0.3, 0.001) * rng.normal(size=X.shape)
    seen = rng.random(X.shape) > 0.3
    for seed in range(6):
        result = qimch.factorize(jax.random.key(seed), held, K, where=seen, average=False)
        filled = ~seen[result.anchors] & ~loud
        assert np.abs(result.basis - X[result.anchors])[filled].max() < 0.005


def test_a_direction_that_one_row_has():
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((K - 1, M)))
    lone = np.setdiff1d(np.arange(1700, N), anchors)[0]
    X[lone] = rng.random(M)
    for seed in range(3):
        solution = qimch.solve(jax.random.key(seed), X, None, K, where=rng.random(X.shape) > 0.3)
        assert found(solution) == {lone, *anchors} and solution.status == Status.CERTIFIED


def test_a_row_with_too_few_entries_is_no_anchor_but_is_checked():
    X, anchors, seen = gapped(0)
    poor = np.setdiff1d(np.arange(60), anchors)
    seen[poor] = np.arange(len(poor))[:, None] % K > COLUMNS
    solution = qimch.solve(KEY, X, None, K, where=seen)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    X[poor[3], 0] = -1  # which no mixture has
    solution = qimch.solve(KEY, X, None, K, where=seen)
    assert found(solution) == set(anchors) and solution.status == Status.APPROXIMATE


@pytest.mark.slow
def test_nothing_observed():
    X = np.full((N, M), np.nan, np.float32)
    result = qimch.factorize(KEY, X, K, missing=np.nan)
    assert result.status == Status.EMPTY and not found(result)
    assert not result.basis.any() and not result.weights.any()


@pytest.mark.slow
def test_residuals_and_k_speak_of_observed_entries():
    X, anchors, seen = gapped(1)
    assert qimch.choose_k(KEY, X, where=seen).k == K
    X = noisy(np.random.default_rng(0), X, 0.01)
    held = np.where(seen, X, np.nan)
    result = qimch.factorize(KEY, held, K, missing=np.nan)
    assert found(result) == set(anchors) and result.status == Status.APPROXIMATE
    size = np.linalg.norm(X[seen])
    missed = np.linalg.norm(observed_nnls(X, seen, result.basis)[1])
    assert result.residual == pytest.approx(missed / size, rel=1e-3)
    plain = qimch.factorize(KEY, held, K, missing=np.nan, average=False).residual
    assert qimch.solve(KEY, held, None, K, missing=np.nan).residual == pytest.approx(
        float(plain), rel=0.1
    )


@pytest.mark.parametrize("pattern", ["30%", "45%", "two sensors", "rows and columns"])
@pytest.mark.parametrize("k", [3, K])
@pytest.mark.slow
def test_k_under_white_noise(pattern, k):
    rng = np.random.default_rng(k)
    X, anchors = plant(rng, rng.random((k, M)))
    choice = qimch.choose_k(KEY, noisy(rng, X, 0.02), where=PATTERNS[pattern](rng, anchors))
    assert choice.k == k and choice.clear


@pytest.mark.slow
def test_a_convex_hull():
    rng = np.random.default_rng(0)
    corners = rng.normal(size=(K, M))
    corners[0] = 0
    X, anchors = plant(rng, corners)
    result = qimch.factorize(KEY, X, K, where=rng.random(X.shape) > 0.3, sum_to_one=True)
    assert found(result) == set(anchors) and result.status == Status.CERTIFIED
    np.testing.assert_allclose(result.weights.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(result.weights @ result.basis, X, atol=2e-3)


@pytest.mark.parametrize("pattern", ["30%", "rows and columns"])
@pytest.mark.slow
def test_a_separate_library(pattern):
    X, anchors, seen = gapped(0, pattern)
    Y = np.where(seen.any(axis=0), X, np.nan)[::-1]
    result = qimch.factorize(KEY, np.where(seen, X, -9999), K, Y=Y, missing=-9999)
    assert found(result) == set(N - 1 - anchors) and result.status == Status.CERTIFIED
    np.testing.assert_array_equal(result.basis, np.nan_to_num(Y)[result.anchors])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_few_rows_are_filled_from_the_library(seed):
    rng = np.random.default_rng(seed)
    Y = (2 + rng.random((60, M))).astype(np.float32)  # rows that are much alike
    anchors = rng.choice(len(Y), 4, replace=False)
    X = (rng.dirichlet(np.ones(4), 3) @ Y[anchors]).astype(np.float32)
    solution = qimch.solve(KEY, X, Y, 4, where=rng.random(X.shape) > 0.3)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


@pytest.mark.parametrize("method", ["paper", "dca"])
@pytest.mark.slow
def test_published_methods_answer_as_without_gaps(method):
    data = qimch.datasets.paper(KEY)
    seen = np.random.default_rng(0).random(data.X.shape) > 0.3
    gappy = qimch.solve(KEY, np.where(seen, data.X, np.nan), None, 10, method, missing=np.nan)
    whole = qimch.solve(KEY, data.X, None, 10, method)
    assert found(gappy) == found(whole) and found(whole) & set(data.anchors.tolist())


@pytest.mark.parametrize("method", ["sketched", "sampled"])
@pytest.mark.slow
def test_other_methods(method):
    for pattern in ("30%", "rows and columns"):
        X, anchors, seen = gapped(0, pattern)
        solution = qimch.solve(KEY, np.where(seen, X, np.nan), None, K, method, seen)
        assert found(solution) == set(anchors)


BASES = {
    "plain": lambda rng: rng.random((K, M)),
    "signed": lambda rng: rng.normal(size=(K, M)),
    "condition 1e4": lambda rng: conditioned(rng, K, M, 1e4),
    "rank 5": lambda rng: rng.random((K, 5)) @ rng.random((5, M)),
    "zero and repeated rows": lambda rng: np.vstack([np.zeros((2, M)), *[rng.random((4, M))] * 2]),
    "sparse": lambda rng: rng.random((K, M)) * (rng.random((K, M)) < 0.1),
    "scaled": lambda rng: scaled(rng, rng.random((K, M)), 8),
}


@pytest.mark.parametrize("case", BASES)
def test_weights_reach_the_optimum_of_scipy(case):
    rng = np.random.default_rng(0)
    basis = BASES[case](rng).astype(np.float32)
    rays = basis / np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-30)
    X = scaled(rng, noisy(rng, plant(rng, rays, N, 0.3)[0], 0.03), 10)
    seen = rng.random(X.shape) > rng.random((N, 1))  # from none of a row to all of it
    F, converged = qimch.weights(X, basis, where=seen, return_converged=True)
    assert converged.all() and (F >= 0).all() and not F[~seen.any(axis=1)].any()
    best, least = observed_nnls(X, seen, basis)
    missed = np.linalg.norm((X - np.asarray(F, float) @ basis) * seen, axis=1)
    lengths = np.linalg.norm(X.astype(float) * seen, axis=1)
    assert np.all(missed <= 1.0001 * least + 1e-5 * lengths)
    if case == "plain":
        unique = seen.sum(axis=1) >= 2 * K
        assert np.all(np.abs(F - best).max(axis=1)[unique] <= 1e-4 * lengths[unique])


@pytest.mark.slow
def test_gradients_ignore_gaps():
    rng = np.random.default_rng(0)
    basis = rng.random((3, 12))
    X = rng.normal(1, 1, (20, 3)) @ basis + 0.1 * rng.normal(size=(20, 12))
    seen = (rng.random(X.shape) > 0.25) & (np.arange(12) != 4) & (np.arange(20) != 7)[:, None]
    with jax.enable_x64(True):
        fit = jax.jit(lambda X, basis: qimch.weights(X, basis, where=seen))
        check_grads(fit, (jnp.asarray(X), jnp.asarray(basis)), 1, modes=["rev"], eps=1e-6)
        slopes = jax.jit(jax.grad(lambda X, basis: jnp.sum(fit(X, basis) ** 2), (0, 1)))
        of_rows, of_basis = slopes(np.where(seen, X, np.nan), basis)
        assert_same((of_rows, of_basis), slopes(X, basis))
        assert of_rows.any() and not of_rows[~seen].any() and not of_basis[:, 4].any()


@pytest.mark.slow
def test_under_jit_and_vmap_with_a_traced_marker():
    problems = [gapped(seed, name) for seed, name in enumerate(["30%", "rows and columns", "30%"])]
    markers = np.float32([np.nan, -9999, -1])
    held = np.stack([np.where(p[2], p[0], v) for p, v in zip(problems, markers, strict=True)])
    held[2, 5, 5] = np.nan  # not this one's marker
    run = jax.vmap(lambda X, marker: qimch.solve(KEY, X, None, K, missing=marker))
    with jax.numpy_dtype_promotion("strict"):
        solutions = jax.jit(run)(held, markers)
    assert solutions.status.tolist() == [Status.CERTIFIED, Status.CERTIFIED, Status.NONFINITE]
    for anchors, (_, planted, _) in zip(solutions.anchors[:2], problems, strict=False):
        assert set(anchors.tolist()) == set(planted)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.slow
def test_refine_fits_observed_entries(loss):
    rng = np.random.default_rng(0)
    X = (rng.dirichlet(np.ones(K), N) @ rng.random((K, M))).astype(np.float32)
    seen = PATTERNS["all three"](rng, [])
    start = qimch.factorize(KEY, X, K, where=seen, pure=True)
    result = qimch.refine(np.where(seen, X, np.nan), start, loss=loss, missing=np.nan, steps=100)
    error = np.asarray(result.weights @ result.basis) - X
    assert result.residual == pytest.approx(
        np.linalg.norm(error[seen]) / np.linalg.norm(X[seen]), 0.01
    )
    assert result.residual < 0.7 * start.residual
    held_out = ~seen & seen.any(axis=0) & seen.any(axis=1, keepdims=True)
    assert np.linalg.norm(error[held_out]) < start.residual * np.linalg.norm(X[held_out])
    assert not result.basis[:, ~seen.any(axis=0)].any()


def test_cones():
    rng = np.random.default_rng(0)
    parts = [plant(rng, rng.random((K // 2, M)), n)[0] for n in (1500, N - 1500)]
    order = rng.permutation(N)
    X, truth, seen = np.vstack(parts)[order], order >= 1500, rng.random((N, M)) > 0.3
    seen[11] = False
    labels = qimch.models.cluster_cones(KEY, np.where(seen, X, np.nan), K, 2, missing=np.nan).labels
    assert labels[11] == -1
    np.testing.assert_array_equal(*(np.delete(a == a[0], 11) for a in (np.asarray(labels), truth)))


@pytest.mark.slow
def test_the_estimator():
    X, anchors, seen = gapped(0)
    X = noisy(np.random.default_rng(0), X, 0.01)
    held = np.where(seen, X, np.nan)
    model = AnchorNMF(missing=np.nan, random_state=0)
    W = model.fit_transform(held)
    assert set(model.anchors_) == set(anchors) and model.__sklearn_tags__().input_tags.allow_nan
    np.testing.assert_allclose(W, observed_nnls(X, seen, model.components_)[0], atol=1e-4)
    error = np.linalg.norm((X - model.inverse_transform(W))[seen])
    assert model.reconstruction_err_ == pytest.approx(error, rel=1e-3)
    plain = AnchorNMF(K, random_state=0)
    np.testing.assert_array_equal(plain.fit_transform(held, where=seen), W)
    np.testing.assert_array_equal(plain.fit_transform(np.ma.array(X, mask=~seen)), W)
    with pytest.raises(ValueError, match=r"X holds NaN.*missing=np\.nan"):
        plain.transform(held)


def stored(storage, X, path):
    if storage == "disk":
        np.save(path / "X.npy", X)
        return np.load(path / "X.npy", mmap_mode="r")
    return scipy.sparse.csr_array(X) if storage == "sparse" else X


@pytest.mark.parametrize("pattern", ["all three", "rows and columns"])
@pytest.mark.parametrize("storage", ["host", "disk"])
@pytest.mark.slow
def test_streamed(storage, pattern, tmp_path, small_blocks):
    X, anchors, seen = gapped(0, pattern)
    held = stored(storage, np.where(seen, X, -9999), tmp_path)
    expected = X * seen.any(axis=0) * seen.any(axis=1, keepdims=True)
    for gaps in ({"missing": -9999}, {"where": seen}):
        result = qimch.factorize(KEY, held, K, **gaps)
        assert found(result) == set(anchors) and result.status == Status.CERTIFIED
        np.testing.assert_allclose(result.weights @ result.basis, expected, atol=2e-3)


@pytest.mark.slow
def test_a_marker_makes_no_mask_the_size_of_a_file(tmp_path, small_blocks):
    X, anchors, seen = gapped(0)
    held = stored("disk", np.tile(np.where(seen, X, np.nan), (40, 1)), tmp_path)
    qimch.weights(held, X[anchors[:2]], missing=np.nan)  # so that compiling is not counted
    tracemalloc.start()
    qimch.weights(held, X[anchors[:2]], missing=np.nan)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < held.size / 4


SPOILED = {
    "whole rows": lambda seen, anchors: np.broadcast_to(seen.any(axis=1)[:, None], seen.shape),
    "whole columns": lambda seen, anchors: np.broadcast_to(seen.any(axis=0), seen.shape),
    "whole rows and whole columns": lambda seen, anchors: seen,
    "scattered entries": lambda seen, anchors: PATTERNS["30%"](np.random.default_rng(0), anchors),
}


@pytest.mark.parametrize("storage", ["memory", "disk", "sparse"])
@pytest.mark.parametrize("kind", SPOILED)
def test_each_remedy_works(kind, storage, tmp_path):
    X, anchors, seen = gapped(0, "rows and columns")
    X = stored(storage, np.where(SPOILED[kind](seen, anchors), X, np.nan), tmp_path)
    with pytest.raises(ValueError, match="X holds NaN, first in row") as caught:
        qimch.solve(KEY, X, None, K)
    data, _, argument = re.search(r"pass (.*)\.$", str(caught.value))[1].rpartition(" with ")
    call = f"solve(KEY, {data or 'X'}, None, K, {argument})"
    solution = eval(call, {"solve": qimch.solve, "np": np, "KEY": KEY, "X": X, "K": K})
    assert found(solution) == set(anchors), call
    if kind in ("whole rows", "whole columns"):
        where = seen.any(axis=1) if kind == "whole rows" else seen.any(axis=0)[None]
        assert found(qimch.solve(KEY, X, None, K, where=where)) == set(anchors)


def test_a_remedy_keeps_what_was_declared():
    X, anchors, seen = gapped(0)
    X = np.where(
        seen, X, np.random.default_rng(0).choice(np.float32([np.nan, -np.inf, -5]), X.shape)
    )
    with pytest.raises(ValueError, match="NaN or inf") as caught:
        qimch.factorize(KEY, X, K, missing=-5)
    markers = eval(re.search(r"missing=(\(.*?\))", str(caught.value))[1], {"np": np})
    assert found(qimch.factorize(KEY, X, K, missing=markers)) == set(anchors)


def test_what_cannot_take_a_mask_of_entries_says_so():
    X, anchors, seen = gapped(0)
    masked = np.ma.array(X, mask=~seen)
    for call, message in [
        (
            lambda: qimch.solve(KEY, scipy.sparse.csr_array(X), None, K, where=seen),
            "sparse storage",
        ),
        (lambda: qimch.weights(scipy.sparse.csr_array(X), X[:K], missing=0), "sparse storage"),
        (lambda: qimch.solve(KEY, X, masked, K), "separate Y"),
        (lambda: qimch.models.topics(KEY, masked, K), "topics cannot"),
        (lambda: qimch.build_index(masked).replace_rows([0], X[:1]), "replace_rows cannot"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
    for marker in (np.nan, -9999):
        held = np.where(seen, X, marker)
        with pytest.raises(ValueError, match=r"basis holds.*average=False"):
            qimch.weights(held, held[anchors], missing=marker)


def test_an_index_keeps_its_gaps():
    X, anchors, seen = gapped(0)
    index = qimch.build_index(np.where(seen, X, np.nan), missing=np.nan)
    np.testing.assert_array_equal(index.rows(np.arange(50)), (X * seen)[:50])
    assert index.frobenius_norm() == pytest.approx(np.linalg.norm(X[seen]), rel=1e-4)
    assert found(qimch.solve(KEY, index, None, K)) == set(anchors)


@pytest.mark.slow
def test_samson_with_half_missing(real):
    scene = real("samson")
    X, truth = scene["X"].astype(np.float32), scene["endmembers"]
    seen = np.random.default_rng(0).random(X.shape) > 0.5
    clean, gappy = (qimch.factorize(KEY, X, 3, where=where).basis for where in (None, seen))
    assert spectral_angle(truth, gappy) < spectral_angle(truth, clean) + 0.7


def test_emit_with_its_bad_bands_in_three_forms(real):
    X = real("emit")["X"].astype(np.float32)
    good = np.ptp(X, axis=0) > 0
    assert (~good).sum() == 41
    expected = qimch.solve(KEY, X[:, good], None, 5).anchors
    for marker in (np.nan, -9999):
        held = np.where(good, X, np.float32(marker))
        assert_same(qimch.solve(KEY, held, None, 5, missing=marker).anchors, expected)


@pytest.mark.slow
def test_masked_columns_of_a_wide_matrix():
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((K, 2100)), 1100)
    good = rng.random((1, 2100)) > 0.1
    run = jax.jit(lambda X: qimch.solve(KEY, X, None, K, where=good))
    once = X.copy()
    once[1, np.argmin(good)] = np.inf
    for held in (np.where(good, X, 3e38), np.where(good, X, np.nan), once):
        solution = run(held)
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    once[1, np.argmax(good)] = np.nan
    assert run(once).status == Status.NONFINITE
