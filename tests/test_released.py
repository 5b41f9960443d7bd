"""What a release pickled opens whole, and still works. released/store.py makes the files."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import found

KEY = jax.random.key(0)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0"])
def stored(request):
    path = Path(__file__).parent / "released" / f"{request.param}.pickle"
    stored = pickle.loads(path.read_bytes())
    return stored | {name: pickle.loads(data) for name, data in stored["pickles"].items()}


def test_every_array_is_as_it_was(stored):
    for name, arrays in stored["arrays"].items():
        leaves = [leaf for leaf in jax.tree.leaves(stored[name]) if isinstance(leaf, jax.Array)]
        np.testing.assert_equal([np.asarray(leaf) for leaf in leaves], arrays)
        assert repr(stored[name]).startswith(type(stored[name]).__name__)
    assert stored["solution"].status == qimch.Status.CERTIFIED


def test_settings_are_as_they_were(stored):
    assert stored["verified"] == qimch.Verified(max_rounds=9)
    assert stored["sketched"] == qimch.Sketched(num_columns=8)
    assert stored["sampled"] == qimch.Sampled(num_rows=900)
    assert stored["paper"] == qimch.Paper(num_samples=100)
    assert stored["dca"] == qimch.DCA(dimension=2)


@pytest.mark.parametrize("name", ["index", "masked index", "sparse index"])
def test_an_index_can_be_searched(stored, name):
    solution = qimch.solve(KEY, stored[name], None, 3, stored["sampled"])
    assert found(solution) == found(stored["planted"])


@pytest.mark.slow
def test_results_and_models_can_be_used(stored):
    X, model = np.asarray(stored["planted"].X), stored["estimator"]
    assert qimch.refine(X, stored["factorization"], steps=2).residual < 1e-4
    np.testing.assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-4)
    assert set(model.fit(X).anchors_) == found(stored["planted"])
    np.testing.assert_array_equal(stored["hmm"].decode(stored["tokens"]), stored["states"])
    assert -np.inf < stored["hmm"].log_likelihood(stored["tokens"]) < 0
    np.testing.assert_allclose(stored["topics"].transform(X).sum(axis=1), 1, atol=1e-5)
    left = np.asarray(stored["implicit factor"].rows(np.arange(len(X))))
    np.testing.assert_allclose(left @ np.linalg.lstsq(left, X)[0], X, atol=1e-3)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_indexes_of_files_and_with_masks_read_as_they_did(release):
    path = Path(__file__).parent / "released" / f"{release}-indexes.pickle"
    for name, (index, values) in pickle.loads(path.read_bytes()).items():
        for opened in (index, pickle.loads(pickle.dumps(index))):
            np.testing.assert_array_equal(opened.rows(np.arange(20)), values.reshape(20, 6), name)
            assert opened.frobenius_norm() == pytest.approx(np.linalg.norm(values), rel=1e-5)
