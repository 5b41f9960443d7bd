import subprocess
import sys

import jax
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import K, N, found, standard
from qimch_jax import Status
from qimch_jax.runtime.extras import require

KEY = jax.random.key(0)
X = np.ones((600, 4), np.float32)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"k": 0}, ValueError, "at least 1, got k=0"),
        ({"Y": 2, "k": None}, TypeError, r"needs k.*solve\(key, X, k=\.\.\.\)"),
        ({"k": 2.0}, TypeError, "k must be an integer, got 2.0"),
        ({"k": 601}, ValueError, "k=601 is more than the 600 rows of X"),
        ({"k": 4, "Y": X[:3]}, ValueError, "k=4 is more than the 3 rows of Y"),
        ({"k": 513}, ValueError, "limit of 512"),
        ({"Y": X[:, :3]}, ValueError, "same number of columns, got 4 and 3"),
        ({"X": X[:0]}, ValueError, r"X is empty, with shape \(0, 4\)"),
        ({"X": X[0]}, ValueError, "at least two dimensions"),
        ({"Y": X * 1j}, TypeError, "Y must hold real numbers.*magnitudes"),
        ({"X": [["a", "b"]]}, TypeError, "X must hold real numbers"),
        ({"X": [[1, 2], [3]]}, ValueError, "X must be a rectangular"),
        ({"X": None}, TypeError, "X must"),
        ({"missing": "nan"}, TypeError, "missing must be a number"),
        ({"missing": X > 0}, TypeError, "mask goes to where="),
        ({"where": np.ones(4, bool)}, ValueError, r"mask of columns has shape \(1, 4\)"),
        ({"where": np.ones((600, 2), bool)}, ValueError, r"got shape \(600, 2\)"),
        ({"X": X.astype(float) * 1e60}, ValueError, "float64"),
        ({"X": X.astype(float) * 1e-60}, ValueError, "float64"),
        ({"key": 3}, TypeError, r"pass jax.random.key\(3\)"),
        ({"key": jax.random.split(KEY)}, ValueError, "single key"),
        ({"method": "fast"}, ValueError, "one of 'verified'.*got 'fast'"),
        ({"method": qimch.Verified}, TypeError, "method must be"),
        ({"where": np.ones(5, bool)}, ValueError, r"shape \(600,\), got shape \(5,\)"),
        ({"where": np.arange(600)}, TypeError, "boolean"),
    ],
)
def test_errors_name_the_value_and_the_remedy(change, error, message):
    with pytest.raises(error, match=message):
        qimch.solve(**({"key": KEY, "X": X, "Y": None, "k": 2} | change))


def test_traced_k_and_bad_settings():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda k: qimch.solve(KEY, X, None, k))(2)
    with pytest.raises(ValueError, match="num_projections=0"):
        qimch.Verified(num_projections=0)
    with pytest.raises(ValueError, match="tolerance"):
        qimch.Sampled(tolerance=float("nan"))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("method", ["verified", "sampled"])
def test_nonfinite_raises_unless_masked(value, method):
    data, anchors = standard(0)
    rows = np.setdiff1d([1234, 2999], anchors)
    data[rows, 7] = value
    with pytest.raises(ValueError, match=rf"row {rows[0]};.*where="):
        qimch.solve(KEY, data, None, K, method)
    before = data.copy()
    assert found(qimch.solve(KEY, data, None, K, method, np.isfinite(data).all(1))) == set(anchors)
    np.testing.assert_array_equal(data, before)


def test_a_masked_row_is_never_an_anchor():
    data, anchors = standard(0)
    solution = qimch.solve(KEY, data, None, K, where=np.arange(N) != anchors[0])
    assert anchors[0] not in found(solution) and set(anchors[1:]) < found(solution)


def test_nothing_to_find():
    data = standard(0)[0]
    for rows, where in [(0 * data, None), (data, np.zeros(N, bool))]:
        solution = qimch.solve(KEY, rows, None, K, where=where)
        assert solution.status == Status.EMPTY and (solution.anchors == -1).all()


@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
def test_one_row_that_no_sample_sees(unit):
    data = np.zeros_like(standard(0)[0])
    data[1717] = unit
    for seed in range(4):
        solution = qimch.solve(jax.random.key(seed), data, None, K)
        assert found(solution) == {1717} and solution.status == Status.CERTIFIED


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"qimch-jax\[plot\]"):
        require("no_such_module", "plot")


def test_import_loads_no_extra_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import qimch_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'sklearn', 'matplotlib', 'tqdm', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
