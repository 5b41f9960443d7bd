"""A batch of problems spread over four simulated devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import qimch_jax as qimch
from benchmarks.problems import noisy, plant
from qimch_jax import Status

KEY = jax.random.key(0)
BATCH, ROWS, COLUMNS, K = 8, 1200, 24, 4

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices"),
]


@pytest.fixture(scope="module")
def problems():
    """Every other one is noisy, so that the devices take different branches."""
    rng = np.random.default_rng(0)
    pairs = [plant(rng, rng.random((K, COLUMNS)), ROWS, 3.0) for _ in range(BATCH)]
    X = np.stack([noisy(rng, X, 0.003 * (i % 2)) for i, (X, _) in enumerate(pairs)])
    return X, np.stack([anchors for _, anchors in pairs])


def spread(array, mesh, *axes):
    return jax.device_put(array, NamedSharding(mesh, P(*axes)))


def assert_solved(result, anchors):
    np.testing.assert_array_equal(np.sort(np.asarray(result.anchors)), np.sort(anchors))
    assert np.asarray(result.status).tolist() == [Status.CERTIFIED, Status.APPROXIMATE] * 4


def in_shard_map(function, mesh):
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=P("a"), out_specs=P("a")))


def under_vmap(function, mesh):
    return jax.jit(jax.vmap(function))


def test_factorize_in_a_callers_shard_map(problems):
    """Axis b is not used, so the results must be known not to vary over it."""
    X, anchors = problems
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    result = in_shard_map(lambda X: qimch.factorize(KEY, X, K), mesh)(spread(X, mesh, "a"))
    assert_solved(result, anchors)
    np.testing.assert_allclose(np.asarray(result.weights) @ np.asarray(result.basis), X, atol=0.02)


@pytest.mark.parametrize("axes", [("a",), ("a", "b")], ids=["batch", "batch and rows"])
def test_vmap_over_an_explicit_axis(problems, axes):
    X, anchors = problems
    mesh = jax.make_mesh((4,) if len(axes) == 1 else (2, 2), axes)
    result = under_vmap(lambda X: qimch.factorize(KEY, X, K), mesh)(spread(X, mesh, *axes))
    assert_solved(result, anchors)
    assert result.weights.sharding.is_equivalent_to(NamedSharding(mesh, P(*axes)), 3)
    np.testing.assert_allclose(np.asarray(result.weights) @ np.asarray(result.basis), X, atol=0.02)


MODELS = {
    "topics": lambda X: qimch.models.topics(KEY, X, 2).topics,
    "cones": lambda X: qimch.models.cluster_cones(KEY, X, 2, 2).basis,
    "hmm": lambda X: qimch.models.hmm(KEY, X[:, 0].astype(int), 2, num_symbols=COLUMNS).emissions,
    "mixture": lambda X: qimch.models.multiview_mixture(KEY, [X, X, X], 2).means[0],
}


@pytest.mark.parametrize("mapped", [in_shard_map, under_vmap])
@pytest.mark.parametrize("model", MODELS)
def test_models_trace_for_a_sharded_batch(problems, model, mapped):
    mesh = jax.make_mesh((4,), ("a",))
    result = mapped(MODELS[model], mesh).eval_shape(spread(problems[0], mesh, "a"))
    assert result.shape == (BATCH, 2, COLUMNS)


def test_only_the_library_varies_in_a_callers_shard_map(problems):
    X, anchors = problems[0][0], problems[1][0]
    shifts = np.arange(4) * 7
    mesh = jax.make_mesh((4,), ("a",))
    Y = spread(np.stack([np.roll(X, shift, axis=0) for shift in shifts]), mesh, "a")
    solution = in_shard_map(lambda Y: qimch.solve(KEY, X, Y, K), mesh)(Y)
    expected = (anchors[None, :] + shifts[:, None]) % ROWS
    np.testing.assert_array_equal(np.sort(np.asarray(solution.anchors)), np.sort(expected))


@pytest.mark.parametrize("mapped", [in_shard_map, under_vmap])
def test_gradient_of_weights(problems, mapped):
    X, anchors = problems
    bases = np.take_along_axis(X, anchors[:, :, None], axis=1) - 0.1
    mesh = jax.make_mesh((4,), ("a",))
    slope = jax.grad(lambda B, X: jnp.sum(qimch.weights(X, B) ** 2))
    slopes = np.asarray(mapped(slope, mesh)(spread(bases, mesh, "a"), spread(X, mesh, "a")))
    for got, basis, rows in zip(slopes, bases, X, strict=True):
        np.testing.assert_allclose(got, slope(basis, rows), rtol=1e-3, atol=1e-2)
