"""A scikit-learn transformer. It needs the `sklearn` extra."""

from typing import Any, Self

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from qimch_jax.extras import require
from qimch_jax.factor.choice import choose_k
from qimch_jax.factor.factorize import factorize
from qimch_jax.factor.weights import weights
from qimch_jax.hull.methods import Method
from qimch_jax.hull.solution import Status
from qimch_jax.matrix.checks import check_count
from qimch_jax.matrix.sparse import merge_entries
from qimch_jax.transfers import allow_transfers

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["AnchorNMF"]

_FLOATS = [np.float64, np.float32]


class AnchorNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """X ≈ W @ components_ with W ≥ 0, where the components are typical extreme samples.

    Unlike `sklearn.decomposition.NMF`, it accepts negative entries and has no local optima on
    separable data. float64 input is computed in float64, whatever JAX's global setting, except on
    a TPU: there it is computed in float32, with a warning, and results are cast back.

    Args:
        n_components: the most components, or "auto" for `choose_k`'s choice.
        method: how to find the anchors, as in `solve`.
        average: whether to average the samples near each anchor, as in `factorize`.
        sum_to_one: whether each sample's weights must sum to one. The components are then vertices
            of the samples' convex hull.
        random_state: a seed, a `numpy.random.RandomState`, or None.

    Attributes:
        components_: (n_components_, n_features). Those that are not needed are zero.
        anchors_: the sample from which each component came, or -1.
        n_components_: the number of components.
        reconstruction_err_: ‖X − W @ components_‖_F on the training data.
        status_: the `Status` of the search.
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        method: str | Method = "verified",
        average: bool = True,
        sum_to_one: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.average = average
        self.sum_to_one = sum_to_one
        self.random_state = random_state

    @allow_transfers
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X. `y` is ignored."""
        X = validate_data(self, _merge_repeats(X), accept_sparse="csr", dtype=_FLOATS)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        with jax.enable_x64(X.dtype == np.float64):
            key = jax.random.key(seed)
            if self.n_components == "auto":
                # A simplex has one more vertex than it has dimensions.
                most = min(20, X.shape[0], X.shape[1] + bool(self.sum_to_one))
                k = max(
                    int(choose_k(key, X, most, method=self.method, sum_to_one=self.sum_to_one).k), 1
                )
            else:
                k = check_count("n_components", self.n_components)
            if k > X.shape[0]:
                raise ValueError(f"n_components={k} must be at most n_samples={X.shape[0]}.")
            result = factorize(
                key, X, k, method=self.method, average=self.average, sum_to_one=self.sum_to_one
            )
        self.components_ = np.array(result.basis, X.dtype)
        self.anchors_ = np.array(result.anchors)
        self.n_components_ = self._n_features_out = k
        # BLAS's norm neither overflows nor underflows.
        size = scipy.linalg.norm(np.ravel(X if isinstance(X, np.ndarray) else X.data, "K"))
        self.reconstruction_err_ = float(result.residual) * float(size)
        self.status_ = Status(int(result.status))
        return self

    @allow_transfers
    def transform(self, X: Any) -> np.ndarray:
        """The best non-negative weights for each sample."""
        check_is_fitted(self)
        X = validate_data(self, _merge_repeats(X), accept_sparse="csr", dtype=_FLOATS, reset=False)
        found = np.zeros((X.shape[0], self.n_components_), X.dtype)
        used = self.anchors_ >= 0
        if used.any():
            with jax.enable_x64(X.dtype == np.float64):
                found[:, used] = weights(X, self.components_[used], sum_to_one=self.sum_to_one)
        return found

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these weights stand for."""
        check_is_fitted(self)
        return np.asarray(
            check_array(_merge_repeats(X), accept_sparse="csr", dtype=_FLOATS) @ self.components_
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _merge_repeats(X: Any) -> Any:
    """A sparse X with one entry for each position, as `solve` reads it; any other X as it is."""
    if not scipy.sparse.issparse(X) or X.ndim != 2 or X.dtype.kind not in "biuf":
        return X
    coo = X.tocoo()
    dtype = X.dtype if X.dtype in _FLOATS else np.dtype(np.float64)
    return merge_entries(coo.data, coo.row, coo.col, X.shape, dtype)
