"""The one form in which every container is handed on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jax import Array

from qimch_jax.inputs.axes import Axes
from qimch_jax.inputs.labels import Labels, order_of
from qimch_jax.runtime.loops import is_traced


class Contents(NamedTuple):
    """An array with its columns last, and what its container says is unobserved."""

    data: Any  # a JAX, NumPy or sparse array, or a lazy one that can be sliced
    markers: tuple[float, ...] = ()  # values
    mask: np.ndarray | None = None  # true where observed; it has the array's axes, and broadcasts
    axes: Axes = Axes()
    translate: Callable[[float], float] | None = None  # if the caller sees packed values

    def as_row(self) -> "Contents":
        """A vector, as a matrix of one row."""
        mask = None if self.mask is None else self.mask[None]
        axes = Axes(labels=(None, *self.axes.labels) if self.axes.labels else ())
        return self._replace(data=densify(self.loaded().data)[None], mask=mask, axes=axes)

    def loaded(self) -> "Contents":
        """With a lazy array read into memory. A memory map stays one."""
        if isinstance(self.data, Array | np.ndarray) or is_sparse(self.data):
            return self
        return self._replace(data=np.asarray(self.data[(slice(None),)]))

    def in_order_of(self, name: str, labels: Labels | None) -> "Contents":
        """With the columns that have these `labels` of X's, if both are labelled."""
        order = order_of(name, self.axes.column_labels, labels)
        if order is None:
            return self
        data, mask = self.loaded().data, self.mask
        data = data.tocsr() if scipy.sparse.issparse(data) else data
        mask = mask if mask is None or mask.shape[-1] == 1 else mask[..., order]
        return self._replace(data=data[..., order], mask=mask, axes=Axes())

    def as_markers(self, missing: tuple[Any, ...]) -> tuple[Any, ...]:
        """The caller's `missing` values, as `data` holds them."""
        if self.translate is None:
            return missing
        return tuple(v if is_traced(v) else self.translate(float(v)) for v in missing)

    def with_nan(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`values`, which these `rows` hold, as floats with NaN where unobserved."""
        return np.where(self.observed(values, rows), values, np.nan)

    def observed(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Which entries of these `rows`, which hold `values` as stored, the container shows."""
        seen = np.ones(values.shape, bool)
        if self.mask is not None:
            places = np.unravel_index(rows, self.data.shape[:-1])
            seen &= np.broadcast_to(self.mask, self.data.shape)[places]
        stored = values.dtype if values.dtype.kind == "f" else np.float64
        with np.errstate(over="ignore"):
            for marker in np.array(self.markers, np.float64).astype(stored):
                seen &= ~np.isnan(values) if np.isnan(marker) else values != marker
        return seen


def is_sparse(data: Any) -> bool:
    """Whether `data` is one of SciPy's or JAX's sparse arrays."""
    module = type(data).__module__
    return scipy.sparse.issparse(data) or module.startswith("jax.experimental.sparse")


def densify(data: Any) -> Any:
    """A sparse array as a dense one, and any other as it is."""
    if scipy.sparse.issparse(data):
        return data.toarray()
    return data.todense() if is_sparse(data) else data
