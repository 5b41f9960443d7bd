"""The paper's Algorithm 2, and its baseline."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import found, residual, scaled
from qimch_jax import Status
from qimch_jax.datasets import recovery_rate
from qimch_jax.hull.published.common import draw_projections
from qimch_jax.hull.published.paper import project

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def data():
    return qimch.datasets.paper(KEY)


@pytest.mark.parametrize(("method", "rate"), [("dca", 0.98), ("paper", 0.85)])
@pytest.mark.slow
def test_recovery_on_the_papers_data(data, method, rate):
    run = jax.jit(jax.vmap(lambda key, X, Y: qimch.solve(key, X, Y, 10, method), (0, None, None)))
    keys = jax.random.split(KEY, 20 if method == "dca" else 2)
    solutions = run(keys, data.X, data.X + 0)
    assert recovery_rate(solutions.anchors, data.anchors[None]).mean() >= rate
    assert (solutions.status == Status.APPROXIMATE).all()
    if method == "dca":
        assert (run(keys, data.X.at[3, 3].set(jnp.nan), data.X).status == Status.NONFINITE).all()


def test_extreme_angles_ignore_scale(data):
    X = scaled(np.random.default_rng(0), np.asarray(data.X))
    solution = qimch.solve(KEY, X, None, 10, qimch.DCA(dimension=2))
    assert found(solution) == set(data.anchors.tolist()) and solution.residual < 1e-4


def test_ensembles(data):
    index = qimch.build_index(data.X)
    unit, rows, sparse = (
        np.asarray(draw_projections(KEY, index, name, 50)) for name in ("unit", "data", "sparse")
    )
    assert ((unit != 0).sum(axis=1) == 1).all() and len(set(unit.argmax(axis=1))) > 40
    cosines = rows @ (data.X / np.linalg.norm(data.X, axis=1, keepdims=True)).T
    np.testing.assert_allclose(cosines.max(axis=1), 1, atol=1e-5)
    assert (sparse != 0).sum(axis=1).mean() == pytest.approx(500**0.5, rel=0.15)
    with pytest.raises(ValueError, match="ensemble"):
        qimch.DCA(ensemble="normal")


@pytest.mark.parametrize("method", [qimch.DCA(), qimch.Paper(num_draws=4096)], ids=["dca", "paper"])
@pytest.mark.slow
def test_a_separate_y_whose_other_rows_are_inside(method):
    """Y is in other units and rows than X, so ξ is far from 1; its inverse would pick no anchor."""
    rng = np.random.default_rng(0)
    basis = np.eye(3) + 0.1 * rng.random((3, 3))
    X = (0.15 + 0.55 * rng.dirichlet(np.ones(3), 400)) @ basis
    Y = np.vstack([0.2 * X[:9], basis])[[0, 10, 1, 2, 9, 3, 4, 5, 11, 6, 7, 8]]
    solution = qimch.solve(KEY, X, Y, 3, method)
    assert found(solution) == {1, 4, 8}
    assert solution.residual == pytest.approx(residual(X, basis), abs=1e-4)


@pytest.mark.slow
def test_the_divide_step_samples_the_exact_projection():
    rng = np.random.default_rng(1)
    H = (rng.normal(size=(40, 3)) @ rng.normal(size=(3, 12))).astype(np.float32)
    vectors = jnp.eye(12)[:4]

    @jax.jit
    def run(index):
        h = project(KEY, index, vectors, 3, qimch.Paper(num_samples=50_000, num_entries=400_000))
        return qimch.sampling.sample_product(KEY, h.factor, h.q.T, 20_000), h.squared_norms

    draws, norms = run(qimch.build_index(H))
    exact = H[:, :4].T ** 2
    np.testing.assert_allclose(norms, exact.sum(axis=1) / (H**2).sum(), rtol=0.15)
    for sample, masses in zip(draws, exact, strict=True):
        frequencies = np.bincount(sample, minlength=40) / len(sample)
        assert np.abs(frequencies - masses / masses.sum()).sum() / 2 < 0.05


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows():
    def temporary(rows):
        index = jax.eval_shape(qimch.build_index, jax.ShapeDtypeStruct((rows, 50), jnp.float32))
        run = jax.jit(lambda index: qimch.solve(KEY, index, None, 5, "paper"))
        return run.lower(index).compile().memory_analysis().temp_size_in_bytes

    assert temporary(2_000_000) <= 1.02 * temporary(100_000)


def test_theorem_sizes():
    sizes = qimch.theorem_sizes(
        500, 500, 10, condition=30, frobenius_norm=1, anchor_mass=0.01, gap=0.01
    )
    expected = 85**2 * 10**2 * 30**4 * math.log(8 * 500 / 0.1) / (9 * 0.1**2)
    assert sizes.num_samples == pytest.approx(expected)
    assert sizes.num_draws == math.ceil(2 * math.log(40) / 0.01**2)
