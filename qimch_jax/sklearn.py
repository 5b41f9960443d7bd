"""A scikit-learn transformer. It needs the `sklearn` extra."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from qimch_jax.clean.warn import FillWarning
from qimch_jax.factor.choice import choose_k
from qimch_jax.factor.components import as_options
from qimch_jax.factor.factorize import Factorization, factor_task
from qimch_jax.factor.known import as_known
from qimch_jax.factor.weighing import Mixing, find_weights
from qimch_jax.factor.weights import weights, with_basis
from qimch_jax.hull.methods import Method
from qimch_jax.hull.solution import Status
from qimch_jax.hull.task import MAX_ANCHORS, make_task
from qimch_jax.inputs.checks import check_count
from qimch_jax.inputs.contents import Contents
from qimch_jax.inputs.conventions import Encoding
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.inputs.labels import Labels
from qimch_jax.inputs.masks import as_read
from qimch_jax.inputs.unpack import check_known, unpack
from qimch_jax.linalg.products import norms
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.sparse import merge_entries
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.extras import require
from qimch_jax.sampling.index import as_source, matrix_of

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["AnchorNMF"]

_FLOATS = [np.float64, np.float32]
# The factor by which known components may raise the residual and still count as fitting. A
# reference spectrum seldom fits the data quite as well as the data's own rows do.
_SLACK = 1.25


class AnchorNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Separable NMF as a scikit-learn transformer: `X ≈ W @ components_` with W ≥ 0.

    It wraps `factorize`. Each component is an extreme sample of X (an anchor), by default averaged
    with the samples near it, unless the data shows that no sample is pure. Unlike
    `sklearn.decomposition.NMF`, it accepts negative entries and has no local optima on separable
    data.

    float64 input is computed in float64, whatever JAX's global setting. On a TPU it is computed in
    float32, with a warning, and the results are cast back.

    Args:
        n_components: the largest number of components, including the `known` ones. With "auto" or
            None it is estimated by `choose_k`, up to 20, and raised by one for each known component
            that the data does not seem to contain.
        method: the method that finds the anchors, as in `solve`.
        average: whether to average the samples near each anchor, as in `factorize`.
        sum_to_one: whether each sample's weights must sum to one. The anchors are then vertices of
            the samples' convex hull.
        missing: the value that marks an unobserved entry, as in `solve`. Entries that the container
            itself marks as missing, as a masked array does, need no argument.
        robust: whether to keep corrupt entries and outlying samples out of the components, as in
            `factorize`.
        known: components to hold fixed, of shape (j, n_features), as in `factorize`. They come
            first in `components_`.
        random_state: an integer seed, a `numpy.random.RandomState`, or None for NumPy's global one.
        pure: whether each component has a sample of its own, as in `factorize`; None lets the data
            decide.
        loss: "frobenius", or "kl" for counts, as in `factorize`. It is also that of `transform`.

    Attributes:
        components_: (n_components_, n_features), the basis. Rows that are not needed are zero.
        anchors_: the number of the training sample that is the purest in each component; -1 for a
            known or unused component.
        n_components_: the number of rows of `components_`, including any that are zero.
        reconstruction_err_: `‖X − W @ components_‖_F` over the observed training entries.
        outliers_: for each training sample, whether it or some of its entries were judged corrupt
            and kept out of the components.
        n_iter_: the number of passes that the search for the anchors made, at most the method's
            `max_passes`. It is 1 unless the first pass left something to repair.
        status_: the `Status` of the factorisation.
        pure_: whether the components are means of samples, or else may lie outside the data.
    """

    # Defaults for unpickled estimators that lack these attributes.
    missing: Any = None
    robust: bool = True
    known: Any = None
    pure: bool | None = None
    loss: str = "frobenius"
    _n_known: int = 0
    _labels: tuple[Any, ...] = ()  # of the columns; a plain tuple, so that pickles name no class

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        method: str | Method = "verified",
        average: bool = True,
        sum_to_one: bool = False,
        missing: Any = None,
        robust: bool = True,
        known: Any = None,
        random_state: Any = None,
        pure: bool | None = None,
        loss: str = "frobenius",
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.average = average
        self.sum_to_one = sum_to_one
        self.missing = missing
        self.robust = robust
        self.known = known
        self.random_state = random_state
        self.pure = pure
        self.loss = loss

    @entry_point
    def fit(self, X: Any, y: Any = None, *, where: Any = None) -> Self:
        """Find the components of X, and return the estimator.

        Args:
            X: the samples, of shape (n_samples, n_features), dense or sparse.
            y: ignored.
            where: a boolean mask of the observed samples, features or entries, as in `solve`.
        """
        after = as_options(self.average, self.pure, self.loss)
        contents = self._validate(X, reset=True)
        (rows, columns), dtype = contents.values.shape, contents.values.dtype
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        options: dict[str, Any] = {"method": self.method, "sum_to_one": self.sum_to_one}
        options |= {"where": where, "missing": self.missing, "robust": self.robust}
        with jax.enable_x64(dtype == np.float64):
            key = jax.random.key(seed)
            known = as_known(self.known, MAX_ANCHORS, self.missing)
            held, passes = 0 if known is None else known.values.shape[0], 0

            def factor(k: int, known: Contents | None) -> Factorization:
                nonlocal passes
                supplied = 0 if known is None else held
                task = make_task(key, contents, None, k, supplied=supplied, **options)
                result, made = factor_task(task, k, known, after)
                passes = int(made)
                return result

            if self.n_components in (None, "auto"):
                # A simplex has one more vertex than it has dimensions.
                most = min(20, rows, columns + bool(self.sum_to_one))
                with _no_fill_warning():
                    k = max(int(choose_k(key, contents, most, **options).k), 1)
                result = factor(k, None)
                if known is not None:
                    with _no_fill_warning():
                        result = _fewest_with(known, result, factor)
            else:
                result = factor(_check_components(self.n_components, held, rows), known)
            size = _observed_norm(contents, where)
        self.components_ = np.array(result.basis, dtype)
        self.anchors_ = np.array(result.anchors)
        self.outliers_ = np.array(result.outliers)
        self._n_known = held
        self.n_components_ = self._n_features_out = len(self.components_)
        self.reconstruction_err_ = float(result.residual) * size
        self.n_iter_ = passes
        self.status_ = Status(int(result.status))
        self.pure_ = bool(result.pure)
        return self

    @entry_point
    def transform(self, X: Any, *, where: Any = None) -> np.ndarray:
        """Compute the weights W of each sample, which minimise the loss on its observed entries.

        Args:
            X: the samples, of shape (n_samples, n_features), dense or sparse.
            where: a boolean mask of the observed samples, features or entries, as in `solve`.

        Returns:
            W, of shape `(n_samples, n_components_)`.
        """
        check_is_fitted(self)
        contents = self._validate(X, reset=False)
        found = np.zeros((contents.values.shape[0], self.n_components_), contents.values.dtype)
        used, gaps = self._used(), {"where": where, "missing": self.missing}
        with jax.enable_x64(found.dtype == np.float64):
            if used.any():
                mixing: dict[str, Any] = {"sum_to_one": self.sum_to_one, "loss": self.loss}
                found[:, used] = weights(contents, self.components_[used], **mixing, **gaps)
            else:
                matrix = matrix_of(as_source("X", contents, **gaps))
                raise_nonfinite("X", matrix, missing=self.missing)
        return found

    @entry_point
    def score(self, X: Any, y: Any = None, *, where: Any = None) -> float:
        """Return minus the reconstruction error of X, so that higher is better.

        The error is `‖X − transform(X) @ components_‖_F`, over the observed entries.

        Args:
            X: the samples, of shape (n_samples, n_features), dense or sparse.
            y: ignored.
            where: a boolean mask of the observed samples, features or entries, as in `solve`.
        """
        check_is_fitted(self)
        contents, used = self._validate(X, reset=False), self._used()
        with jax.enable_x64(contents.values.dtype == np.float64):
            matrix = matrix_of(as_source("X", contents, where))
            matrix, basis = with_basis(matrix, self.components_[used if used.any() else [0]])
            mixing = Mixing(basis, None, bool(self.sum_to_one), self.loss == "kl")
            errors = find_weights(matrix, mixing, residual=True).distances
            if not np.isfinite(errors).all():
                raise_nonfinite("X", matrix, missing=self.missing)
        return -float(scipy.linalg.norm(errors, check_finite=False))

    def fit_transform(self, X: Any, y: Any = None, *, where: Any = None) -> np.ndarray:
        """Call `fit` and then `transform` on X, with the same mask `where`, and return W."""
        gaps = {} if where is None else {"where": where}  # a subclass's methods may take none
        return self.fit(X, y, **gaps).transform(X, **gaps)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Reconstruct samples as `X @ components_`, where X holds weights as from `transform`."""
        check_is_fitted(self)
        return np.asarray(
            check_array(_merge_repeats(X), accept_sparse="csr", dtype=_FLOATS) @ self.components_
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases that had no `pure_` always gave means of samples.
        super().__setstate__({"pure_": True} | state if "components_" in state else state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self.loss == "kl"
        tags.input_tags.allow_nan = any(value != value for value in np.ravel(self.missing))
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _used(self) -> np.ndarray:
        return (self.anchors_ >= 0) | (np.arange(self.n_components_) < self._n_known)

    def _validate(self, X: Any, reset: bool) -> Contents:
        """X as a matrix of floats, with the gaps that it declares."""
        contents = _unpack(X, self.missing)
        options = {"accept_sparse": "csr", "dtype": _FLOATS, "ensure_all_finite": False}
        data = _merge_repeats(contents.values)
        data = check_array(data, estimator=self, input_name="X", **options)
        named = len(getattr(X, "columns", ())) == data.shape[1]  # not if a saved index was left out
        validate_data(self, X if named else data, reset=reset, skip_check_array=True)
        markers = contents.gaps.markers
        if contents.values.dtype == np.float16:  # which has rounded any marker that it holds
            markers = tuple(as_read(markers, np.float16))
        contents = contents._replace(values=data, gaps=Encoding(markers))
        if reset:  # scikit-learn checks only the labels of frames, and only if they are text
            self._labels = tuple(contents.column_labels() or ())
        return contents.in_order_of("X", Labels(*self._labels) if self._labels else None)


def _check_components(n_components: Any, held: int, rows: int) -> int:
    k = check_count("n_components", n_components)
    if k < held:
        raise ValueError(f"n_components={k} must count the {held} known components too.")
    if k > rows + held:
        raise ValueError(f"n_components={k} must be at most n_samples={rows}.")
    return k


def _no_fill_warning() -> AbstractContextManager[None]:
    """For the calls of a fit that would only repeat the warning of its first `factorize`."""
    return warnings.catch_warnings(action="ignore", category=FillWarning)


def _fewest_with(
    known: Contents, free: Factorization, factor: Callable[..., Factorization]
) -> Factorization:
    """The fewest components, `known` included, that fit X about as well as the `free` ones do.

    That is as many if X holds all of the known components, and one more for each that it does not.
    """
    sound = ~np.asarray(free.outliers)  # faults would outweigh a missing component

    def misfit(result: Factorization) -> float:
        return float(scipy.linalg.norm(np.asarray(result.row_residuals)[sound], check_finite=False))

    sizes = np.asarray(free.weights, np.float64)[sound] @ np.asarray(norms(free.basis))
    goal = _SLACK * misfit(free) + 1e-4 * np.linalg.norm(sizes)
    k, j = len(free.basis), known.values.shape[0]
    for count in range(max(k, j), k + j):
        result = factor(count, known)
        if misfit(result) <= goal:
            return result
    return factor(k + j, known)


def _unpack(X: Any, missing: Any) -> Contents:
    try:
        return unpack("X", X, missing).loaded()
    except TypeError as error:
        if not isinstance(X, np.ndarray | list) and not hasattr(X, "iloc"):
            raise
        check_known("X", X)
        try:  # scikit-learn also reads numbers from their text
            return unpack("X", check_array(X, dtype=_FLOATS, ensure_all_finite=False), missing)
        except ValueError:
            raise error from None


def _observed_norm(contents: Contents, where: Any) -> float:
    X = contents.values
    if where is None and contents.bands is None and not contents.gaps.markers:
        values = X if isinstance(X, np.ndarray) else X.data
    else:
        matrix = matrix_of(as_source("X", contents, where))
        values = np.asarray(execute(_row_norms, matrix, per_row=True))
    return float(scipy.linalg.norm(np.ravel(values, "K")))  # which neither overflows nor underflows


def _row_norms(matrix: Matrix) -> jax.Array:
    return matrix.row_norms()


def _merge_repeats(X: Any) -> Any:
    """A sparse X with one entry for each position, as `solve` reads it; any other X as it is."""
    if not scipy.sparse.issparse(X) or X.ndim != 2 or X.dtype.kind not in "biuf":
        return X
    coo = X.tocoo()
    dtype = X.dtype if X.dtype in _FLOATS else np.dtype(np.float64)
    return merge_entries((coo.data, coo.row, coo.col), X.shape, dtype)
