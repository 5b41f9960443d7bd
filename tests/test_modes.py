"""JAX's modes and guards, and a device without float64."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import K, M, N, found, noisy, plant, polygon, standard
from qimch_jax import Status
from qimch_jax.sklearn import AnchorNMF

KEY = jax.random.key(0)

pytestmark = pytest.mark.slow


def test_under_a_transfer_guard():
    X, anchors = standard(0)
    X, mask = jnp.asarray(noisy(np.random.default_rng(0), X, 0.01)), jnp.ones(N, bool)
    with jax.transfer_guard("disallow"):
        result = qimch.factorize(KEY, X, K)
        weights = qimch.weights(X, result.basis, where=mask)
        choice = qimch.choose_k(KEY, X)
        rows = qimch.build_index(X).rows(result.anchors)
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            X + np.ones_like(standard(0)[0])
    assert found(result) == set(anchors) and choice.k == K
    np.testing.assert_allclose(weights, result.weights, atol=1e-4)
    np.testing.assert_array_equal(rows, X[result.anchors])


def test_vmap_with_jit_disabled():
    rng = np.random.default_rng(0)
    matrices, anchors = zip(*(plant(rng, rng.random((3, 8)), 60) for _ in range(2)), strict=True)
    with jax.disable_jit():
        solution = jax.vmap(lambda X: qimch.solve(KEY, X, None, 3))(np.stack(matrices))
    np.testing.assert_array_equal(np.sort(solution.anchors), np.sort(anchors))


def test_a_many_sided_cone_at_compile_time():
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, polygon(rng, 7), concentration=0.3)

    @jax.jit
    def run():
        with jax.ensure_compile_time_eval():
            solution = qimch.solve(KEY, X, None, K)
            assert solution.status == Status.CERTIFIED
        return solution

    assert found(run()) == set(anchors)


@pytest.mark.parametrize("shape", ["n, 8", "100, m"])
def test_symbolic_shapes_are_refused_by_name(shape):
    X = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), jnp.float32)
    for call in (lambda X: qimch.solve(KEY, X, None, 2).anchors, lambda X: qimch.weights(X, X[:2])):
        with pytest.raises(TypeError, match="X has the symbolic shape"):
            jax.export.export(jax.jit(call))(X)


def test_a_symbolic_batch_size_exports():
    X, anchors = standard(0)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, 50, {M}"), jnp.float32)
    run = jax.jit(jax.vmap(lambda rows: qimch.weights(rows, X[anchors])))
    batch = X[:150].reshape(3, 50, M)
    weights = jax.export.export(run)(shape).call(batch)
    np.testing.assert_allclose(np.asarray(weights) @ X[anchors], batch, atol=1e-5)


def reloaded(function, *arguments):
    stored = jax.export.export(jax.jit(function))(*arguments).serialize()
    return jax.export.deserialize(stored).call(*arguments)


@pytest.mark.slow
def test_a_serialised_program_takes_an_index_and_gives_a_solution():
    X, anchors = standard(0)
    solution = reloaded(lambda index: qimch.solve(KEY, index, k=K), qimch.build_index(X))
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


def test_every_result_can_be_serialised():
    stored = pickle.loads((Path(__file__).parent / "released" / "0.3.0.pickle").read_bytes())
    results = [
        pickle.loads(data) for name, data in stored["pickles"].items() if name != "estimator"
    ]
    results = [result for result in results if not jax.tree_util.all_leaves([result])]
    assert len(results) == 12
    jax.tree.map(np.testing.assert_array_equal, reloaded(lambda same: same, results), results)


@pytest.mark.filterwarnings("ignore:.*float32 on a TPU")
def test_a_tpu_computes_in_float32(monkeypatch):
    """With the accelerators' tuning, though on a CPU."""
    rng = np.random.default_rng(0)
    weights, anchors = plant(rng, np.eye(7), 777, 0.3)
    X = weights.astype(np.float64) @ polygon(rng, 7)
    with jax.enable_x64(True):
        index = qimch.build_index(X)
        monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
        for held in (X, jnp.asarray(X), index):
            assert jax.eval_shape(lambda h=held: qimch.weights(h, X[:2])).dtype == np.float32
        with pytest.warns(UserWarning, match="float32 on a TPU"):
            assert qimch.build_index(X).dtype == np.float32
    with pytest.warns(UserWarning, match="float32 on a TPU"):
        model = AnchorNMF(7, random_state=0).fit(X)
    assert set(model.anchors_) == set(anchors) and model.status_ == Status.CERTIFIED
    assert model.components_.dtype == np.float64
    np.testing.assert_array_equal(model.components_, X[model.anchors_].astype(np.float32))
