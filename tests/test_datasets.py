import jax
import numpy as np
import pytest

from qimch_jax import datasets

KEY = jax.random.key(0)


def test_generators_plant_shuffled_anchors():
    made = datasets.paper(KEY, 55, 20, 10), datasets.ill_conditioned(KEY, 55, 20, 10)
    for data in (*made, datasets.middle_points(KEY, 20, 10, noise=0.3)):
        np.testing.assert_allclose(data.X[data.anchors], data.basis, atol=1e-6)
        np.testing.assert_allclose(data.weights.sum(axis=1), 1, rtol=1e-5)
        assert set(data.anchors.tolist()) != set(range(10))
    np.testing.assert_allclose(made[0].X.sum(axis=1), 1, rtol=1e-5)
    assert np.linalg.cond(made[1].basis) == pytest.approx(1e3, rel=0.01)


def test_noise_is_a_share_of_the_norm():
    data = datasets.dirichlet(KEY, 55, 20, 10, noise=0.1)
    clean = data.weights @ data.basis
    assert np.linalg.norm(data.X - clean) / np.linalg.norm(clean) == pytest.approx(0.1, rel=0.1)


def test_scores():
    assert datasets.recovery_rate([4, -1, 9, 9], [9, 4, 2, 7]) == 0.5
    assert datasets.spectral_angle([[0, 5], [2, 2]], [[1, 0], [0, 1]]) == pytest.approx(22.5)
    assert datasets.spectral_angle([[0, 5]], [[1, 0], [0, 1]]) == pytest.approx(45)
