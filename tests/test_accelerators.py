"""The programs that a GPU or a TPU gets: exported for those, and run on the CPU."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import K, M, N, covered, found, noisy, plant, polygon, residual, standard
from qimch_jax import Status
from qimch_jax.inputs import convert
from qimch_jax.linalg.decompositions import pinv, singular_values, svd
from qimch_jax.linalg.subspace import frame_of_long
from qimch_jax.runtime import backend
from qimch_jax.sampling.index import as_source

KEY = jax.random.key(3)


@pytest.fixture(scope="module", autouse=True)
def accelerator():
    """A trace does not record its tuning, so none may pass in or out."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "_CPU", backend._ACCELERATOR)
        yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def solve(accelerator):
    return jax.jit(lambda X: qimch.solve(KEY, X, None, K))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_clean_and_noisy_rows(solve, seed):
    X, anchors = standard(seed)
    solution = solve(X)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    X = noisy(np.random.default_rng(seed), X, 0.02)
    solution = solve(X)
    assert found(solution) == set(anchors)
    assert solution.residual == pytest.approx(residual(X, X[anchors]), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_fewer_directions_than_anchors(solve, seed):
    rng = np.random.default_rng(seed)
    X, anchors = plant(rng, polygon(rng, 9), N, 0.3)
    solution = solve(X)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED

    X = plant(rng, polygon(rng, K + 1), N, 0.3)[0]
    solution = solve(X)
    assert solution.status != Status.CERTIFIED and not covered(X, X[list(found(solution))])


@pytest.mark.slow
def test_a_lone_ray_in_a_long_table():
    rng = np.random.default_rng(0)
    rays = polygon(rng, 6)
    X, anchors = plant(rng, rays[:5], 9000, 0.3)
    lone = np.setdiff1d([5001, 5003], anchors)[0]
    X[lone] = rays[5]
    solution = qimch.solve(KEY, X, None, 6)
    assert found(solution) == {lone, *anchors} and solution.status == Status.CERTIFIED


def test_weights():
    rng = np.random.default_rng(0)
    basis, X = rng.random((K, M)) * (np.arange(K) < K - 2)[:, None], rng.random((200, M))
    missed = np.linalg.norm(X - np.asarray(qimch.weights(X, basis)) @ basis) / np.linalg.norm(X)
    assert missed == pytest.approx(residual(X, basis), rel=1e-5)


def test_an_svd_that_does_not_converge_is_done_again(monkeypatch):
    plain = jnp.linalg.svd

    def fails_on_zero_columns(matrix):
        factor = jnp.where(jnp.all(jnp.any(matrix != 0, axis=-2)), 1, jnp.nan)
        return tuple(factor * part for part in plain(matrix))

    monkeypatch.setattr(jnp.linalg, "svd", fails_on_zero_columns)
    matrices = np.random.default_rng(0).normal(size=(2, 9, 5)).astype(np.float32)
    matrices[1, :, 3] = 0
    left, values, right = map(np.asarray, jax.jit(jax.vmap(svd))(matrices))
    np.testing.assert_allclose(left * values[:, None] @ right, matrices, atol=1e-5)


def test_a_batch_of_long_rows_gets_its_frames_without_a_qr_factorisation():
    rays = np.random.default_rng(0).random((3, 5, 200), np.float32)
    run = jax.jit(jax.vmap(frame_of_long))
    assert "orgqr" not in run.lower(rays).as_text()
    frames = np.asarray(run(rays))
    np.testing.assert_allclose(frames @ frames.swapaxes(1, 2), [np.eye(5)] * 3, atol=1e-5)
    np.testing.assert_allclose(rays @ frames.swapaxes(1, 2) @ frames, rays, atol=1e-5)


@pytest.mark.parametrize(("free", "streams"), [(10**6, True), (10**8, False)])
def test_a_large_numpy_array_streams_only_if_the_device_lacks_room(free, streams, monkeypatch):
    monkeypatch.setattr(backend, "_CPU", dataclasses.replace(backend._CPU, stream_bytes=10**4))
    monkeypatch.setattr(convert, "free_bytes", lambda: free)
    assert as_source("X", standard(0)[0]).traced != streams


@pytest.mark.parametrize("shape", [(50, 4), (4, 50)])
def test_an_svd_by_way_of_qr(shape):
    matrix = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    left, values, right = map(np.asarray, svd(jnp.asarray(matrix)))
    np.testing.assert_allclose(left * values @ right, matrix, atol=1e-5)
    np.testing.assert_allclose([left.T @ left, right @ right.T], [np.eye(4)] * 2, atol=1e-5)
    for got in (values, singular_values(jnp.asarray(matrix))):
        np.testing.assert_allclose(got, np.linalg.svd(matrix)[1], rtol=1e-5)
    flat = matrix - matrix.mean(axis=np.argmin(shape), keepdims=True)  # of rank 3
    np.testing.assert_allclose(pinv(jnp.asarray(flat)), np.linalg.pinv(flat, 1e-5), atol=1e-5)


@pytest.mark.slow
def test_sampled_rows_are_not_padded():
    run = jax.jit(lambda key, X: qimch.solve(key, X, None, 5, "sampled").anchors)
    text = run.lower(KEY, jax.ShapeDtypeStruct((50_000, 20_000), jnp.float32)).as_text()
    heights = {int(rows) for rows in re.findall(r"tensor<(\d+)x20000xf32>", text)}
    assert 3072 in heights and not any(4000 < rows < 50_000 for rows in heights)


@pytest.mark.parametrize("method", ["verified", "sketched", "sampled", "paper", "dca"])
@pytest.mark.slow
def test_export_for_accelerators(method):
    shapes = (jax.ShapeDtypeStruct((rows, 300), jnp.float32) for rows in (20_000, 5000))
    run = jax.jit(lambda key, X, Y: qimch.solve(key, X, Y, 5, method).anchors)
    assert_portable(jax.export.export(run, platforms=("cuda", "tpu"))(KEY, *shapes))


@pytest.mark.slow
def test_export_of_averaging_and_refinement():
    def run(key, X):
        return qimch.refine(X, qimch.factorize(key, X, 5), volume=1.0).basis

    shape = jax.ShapeDtypeStruct((20_000, 300), jnp.float32)
    assert_portable(jax.export.export(jax.jit(run), platforms=("cuda", "tpu"))(KEY, shape))


@pytest.mark.slow
def test_export_with_gaps():
    def run(key, X, Y):
        return qimch.factorize(key, X, 5, Y=Y, missing=np.nan).weights

    shapes = (jax.ShapeDtypeStruct((rows, 600), jnp.float32) for rows in (30, 5000))
    assert_portable(jax.export.export(jax.jit(run), platforms=("cuda", "tpu"))(KEY, *shapes))


def assert_portable(exported):
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    # CUDA builds square factors, so a long side would be squared.
    shapes = re.findall(r"@cusolver_gesvd.*? : \(tensor<(?:\d+x)*(\d+)x(\d+)xf32>", text)
    assert len(shapes) == text.count("@cusolver_gesvd")
    assert all(rows == columns for rows, columns in shapes)
