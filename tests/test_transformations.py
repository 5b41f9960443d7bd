"""jit, vmap, scan, grad and export. Whole programs compile slowly, so each test makes one."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import K, M, N, found, noisy, standard
from qimch_jax import Status

KEY = jax.random.key(3)


def test_jit_with_x_twice_is_the_eager_answer_and_traces_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(key, X, Y):
        return qimch.solve(key, X, Y, K)

    for seed in range(3):
        X = noisy(np.random.default_rng(seed), standard(seed)[0], 0.03 * seed)
        eager = qimch.solve(jax.random.key(seed), X, None, K)
        compiled = run(jax.random.PRNGKey(seed), X, X.copy())
        np.testing.assert_array_equal(compiled.anchors, eager.anchors)
        assert compiled.status == eager.status

    X, anchors = standard(0)
    raw = jax.random.PRNGKey(0)
    assert found(run(raw, X, X[::-1])) == set(N - 1 - anchors)
    bad = X.copy()
    bad[5, 5] = np.inf
    for solution in (run(raw, bad, X), run(raw, X, bad)):
        assert solution.status == Status.NONFINITE and (solution.anchors == -1).all()


@pytest.mark.slow
def test_vmap_over_keys_and_matrices_inside_scan_under_grad():
    problems = [standard(seed) for seed in range(4)]
    matrices = jnp.stack([X for X, _ in problems]).reshape(2, 2, N, M)
    keys = jax.random.split(KEY, 2)

    def total(matrices):
        def step(total, batch):
            over_keys = jax.vmap(lambda key, X: qimch.solve(key, X, None, K).anchors, (0, None))
            anchors = jax.vmap(over_keys, (None, 0))(keys, batch)
            return total + jnp.sum(jax.vmap(lambda X, a: X[a[0]])(batch, anchors)), anchors

        return jax.lax.scan(step, 0.0, matrices)

    with jax.numpy_dtype_promotion("strict"):
        gradient, anchors = jax.jit(jax.grad(total, has_aux=True))(matrices)
    for (X, planted), rows, slope in zip(
        problems, anchors.reshape(4, 2, K), gradient.reshape(4, N, M), strict=True
    ):
        for key, got in zip(keys, rows, strict=True):
            np.testing.assert_array_equal(got, qimch.solve(key, X, None, K).anchors)
        np.testing.assert_array_equal(slope.sum(axis=1), M * np.isin(np.arange(N), planted))


def test_a_second_eager_call_traces_nothing(caplog):
    qimch.solve(KEY, standard(0)[0], None, K)
    other = jax.random.key(4)
    with jax.log_compiles():
        qimch.solve(other, standard(1)[0], None, K)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
    assert caplog.records


@pytest.mark.parametrize("missing", [None, -9999])
@pytest.mark.slow
def test_verified_makes_no_temporary_the_size_of_the_matrix(missing):
    X = jax.ShapeDtypeStruct((200_003, 1000), jnp.int16)
    mask = jax.ShapeDtypeStruct((200_003,), bool)
    run = jax.jit(lambda key, X, mask: qimch.solve(key, X, None, K, where=mask, missing=missing))
    memory = run.lower(KEY, X, mask).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.25 * X.size * X.dtype.itemsize


def test_wide_rows_need_no_square_temporary():
    basis = jax.ShapeDtypeStruct((K, 30_000), jnp.float32)
    compiled = jax.jit(qimch.weights).lower(basis, basis).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 4 * basis.size
