import os
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from benchmarks.problems import K, M, distances, noisy, plant, standard
from qimch_jax.sklearn import AnchorNMF

# In scikit-learn 1.6 this import raises without the variable, if array-api-compat is installed.
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    from sklearn.utils import estimator_checks

# Each check has shapes of its own, and compiling for all of them takes several minutes.
QUICK = {
    "check_estimator_cloneable",
    "check_estimator_tags_renamed",
    "check_valid_tag_types",
    "check_estimator_repr",
    "check_no_attributes_set_in_init",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_estimators_unfitted",
    "check_transformers_unfitted",
    "check_parameters_default_constructible",
    "check_get_params_invariance",
    "check_set_params",
    "check_mixin_order",
    "check_complex_data",
    "check_estimators_empty_data_messages",
    "check_fit1d",
    "check_estimators_pickle",
    "check_pipeline_consistency",
    "check_transformer_general",
}


CHECKS = [
    pytest.param(*pair, marks=() if name in QUICK else pytest.mark.slow, id=name)
    for pair in estimator_checks.estimator_checks_generator(AnchorNMF(2, random_state=0))
    for name in [pair[1].func.__name__]
]


@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_in_a_pipeline():
    X, anchors = standard(0)
    X = noisy(np.random.default_rng(0), X, 0.01)
    y = X @ np.linalg.pinv(X[anchors])[:, 0]
    pipeline = make_pipeline(AnchorNMF(random_state=0), Ridge(1e-3)).fit(X, y)
    model = pipeline[0]
    assert pipeline.score(X, y) > 0.99
    assert model.n_components_ == K and set(model.anchors_) == set(anchors)
    W = model.transform(X)
    np.testing.assert_array_equal(W, AnchorNMF(K, random_state=0).fit_transform(X))
    error = np.linalg.norm(X - model.inverse_transform(W))
    assert model.reconstruction_err_ == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, bool])
@pytest.mark.slow
def test_repeated_sparse_entries(dtype):
    X = noisy(np.random.default_rng(0), standard(0)[0], 0.05)
    X = X > 0.5 if dtype is bool else X
    once = scipy.sparse.csr_array(X)
    parts = np.repeat(once.data if dtype is bool else once.data / 2, 2)
    twice = scipy.sparse.csr_array((parts.copy(), np.repeat(once.indices, 2), 2 * once.indptr))
    model = AnchorNMF(K, random_state=0).fit(twice)
    error = np.linalg.norm(X - model.inverse_transform(model.transform(twice)))
    assert model.reconstruction_err_ == pytest.approx(error, rel=1e-2)
    np.testing.assert_array_equal(twice.data, parts)


def test_none_chooses_the_components_and_the_score_is_minus_the_error():
    X = noisy(np.random.default_rng(0), standard(0)[0], 0.01)
    model = AnchorNMF(None, random_state=0).fit(X)
    assert model.n_components_ == K
    assert model.score(X) == pytest.approx(-model.reconstruction_err_, rel=1e-3)
    new, seen = standard(1)[0], np.arange(len(X)) % 3 > 0
    error = np.linalg.norm(distances(new[seen], model.components_))
    assert model.score(new, where=seen) == pytest.approx(-error, rel=1e-3)
    assert AnchorNMF(K - 1, random_state=0).fit(X).score(X) < 2 * model.score(X)
    with pytest.raises(ValueError, match="NaN"):
        model.score(np.where(seen[:, None], X, np.nan))


def test_iterations_are_the_passes_of_the_search():
    rng = np.random.default_rng(0)
    basis = rng.random((K, M))
    X = plant(rng, basis[3:])[0]
    X[rng.choice(len(X), 3, replace=False)] = basis[:3]  # too rare for the first sample
    counts = [
        AnchorNMF(K, robust=False, random_state=0).fit(A).n_iter_ for A in (standard(0)[0], X)
    ]
    assert counts[0] == 1 < counts[1]
