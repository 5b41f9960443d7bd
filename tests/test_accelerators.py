"""The programs that a GPU or a TPU gets: exported for those, and run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import K, M, N, covered, found, noisy, plant, polygon, residual, standard
from benchmarks.waits import counting
from qimch_jax import Status
from qimch_jax.linalg.decompositions import pinv, singular_values, svd
from qimch_jax.runtime import backend, loops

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
    """One program, which also returns how many times it tested a loop's condition."""
    with counting() as counts:
        program = jax.jit(lambda X: qimch.solve(KEY, X, None, K)).lower(standard(0)[0]).compile()

    def run(X):
        counts.clear()
        solution = jax.block_until_ready(program(X))
        jax.effects_barrier()
        return solution, counts["loop tests"]

    return run


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_clean_and_noisy_rows(solve, seed):
    X, anchors = standard(seed)
    solution, tests = solve(X)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    assert 0 < tests < 20
    X = noisy(np.random.default_rng(seed), X, 0.02)
    solution, tests = solve(X)
    assert found(solution) == set(anchors) and tests < 60
    assert solution.residual == pytest.approx(residual(X, X[anchors]), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_fewer_directions_than_anchors(solve, seed):
    rng = np.random.default_rng(seed)
    X, anchors = plant(rng, polygon(rng, 9), N, 0.3)
    solution, tests = solve(X)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    assert tests < 150

    X = plant(rng, polygon(rng, K + 1), N, 0.3)[0]
    solution = solve(X)[0]
    assert solution.status != Status.CERTIFIED and not covered(X, X[list(found(solution))])


@pytest.mark.slow
def test_a_long_table_grows_on_a_few_rows_and_is_then_checked_in_full():
    rng = np.random.default_rng(0)
    rays = polygon(rng, 6)
    X, anchors = plant(rng, rays[:5], 9000, 0.3)
    lone = np.setdiff1d([5001, 5003], anchors)[0]  # the first rows to be fitted are even ones
    X[lone] = rays[5]
    solution = qimch.solve(KEY, X, None, 6)
    assert found(solution) == {lone, *anchors} and solution.status == Status.CERTIFIED


def test_weights():
    rng = np.random.default_rng(0)
    basis, X = rng.random((K, M)) * (np.arange(K) < K - 2)[:, None], rng.random((200, M))
    missed = np.linalg.norm(X - np.asarray(qimch.weights(X, basis)) @ basis) / np.linalg.norm(X)
    assert missed == pytest.approx(residual(X, basis), rel=1e-5)


@pytest.mark.parametrize("stop", [0, 1, 8, 11])
def test_spare_steps_are_discarded(stop):
    assert loops.iterate(lambda i: i < stop, lambda i: i + 1, jnp.int32(0)) == stop
    total = loops.count_to(jnp.int32(stop), 11, lambda i, total: total + i, jnp.int32(0))
    assert total == sum(range(stop))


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
