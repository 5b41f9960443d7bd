"""The one record that every container becomes, and all that is then done with its axes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from qimch_jax.inputs.conventions import GAP, Encoding
from qimch_jax.inputs.labels import Labels, order_of
from qimch_jax.matrix.base import both
from qimch_jax.matrix.reader import Reader, find_mapping
from qimch_jax.runtime.loops import is_traced

_SPECTRAL = {"band", "bands", "wavelength", "wavelengths", "wavenumber", "wavenumbers", "wl"}
_SPATIAL = {"x", "y", "lon", "lat", "longitude", "latitude", "easting", "northing"}
_CHANNELS = {"c", "channel", "channels"}


class Contents(NamedTuple):
    """An array, and what its container says of it.

    Once it is `decoded`, `values` has its columns last, and `gaps` has nothing but markers.
    """

    values: Any  # a JAX, NumPy, masked or sparse array, a lazy one that can be sliced, or an index
    gaps: Encoding = Encoding()
    labels: tuple[Labels | None, ...] = ()  # of each axis, in the container's order
    axes: tuple[Any, ...] = ()  # their names
    loader: str = "np.array({})"  # as in `Reader`
    bands: np.ndarray | None = None  # false for a column that the container declares missing
    axis: int = -1  # of the container, that holds the columns

    def decoded(self, name: str, missing: tuple[Any, ...]) -> "Contents":
        """With the caller's `missing` values among its markers. Nothing lazy is loaded."""
        values, encoding = self.values, self.gaps
        ours = is_sparse(values) or hasattr(values, "traced")
        if ours or not values.shape or getattr(values.dtype, "kind", "") not in tuple("biufV"):
            return self._replace(gaps=Encoding(missing))  # the checks refuse what is no matrix
        axis = _column_axis(name, self.axes)
        if {np.size(encoding.scale), np.size(encoding.offset)} - {1, values.shape[axis]}:
            raise ValueError(
                f"{name} must have one scale_factor and add_offset, or one per column."
            )

        masked = np.ma.is_masked(values) or "dask" in packages_of(values)
        plain, markers = encoding.is_plain(values.dtype) and not masked, encoding.markers
        if not plain:
            if not (encoding.shows_values or is_traced(missing)):
                encoding, missing = encoding.marking(missing, values.dtype), ()
            markers = (GAP,) * (bool(encoding.markers) or encoding.limited or masked)
        if isinstance(values, Array | np.ndarray) and find_mapping(values) is None:
            xp: Any = jnp if isinstance(values, Array) else np
            values = values if axis == -1 else xp.moveaxis(values, axis, -1)
            values = xp.asarray(values) if plain else encoding.decode(values)
        else:
            values = Reader(name, values, axis, None if plain else encoding, self.loader)
        return self._replace(values=values, gaps=Encoding(markers + missing), axis=axis)

    def loaded(self) -> "Contents":
        """With a file read into memory."""
        return self._replace(values=self.values.load()) if isinstance(self.values, Reader) else self

    def as_row(self) -> "Contents":
        """A vector, as a matrix of one row."""
        return self._replace(values=densify(self.loaded().values)[None], axes=())

    def column_labels(self, shown: Any = None) -> Labels | None:
        """If it has any. Another array may lack those of the columns that are not `shown`."""
        labels = self.labels[self.axis] if self.labels else None
        if labels is None or shown is None or is_traced(shown):
            return labels
        return labels._replace(needed=np.asarray(shown))

    def in_order_of(self, name: str, labels: Labels | None) -> "Contents":
        """With the columns that have these `labels` of X's, if both are labelled."""
        order = order_of(name, self.column_labels(), labels)
        if order is None:
            return self
        values = self.loaded().values
        values = values.tocsr() if scipy.sparse.issparse(values) else values
        present = None if np.all(order >= 0) else order >= 0
        bands = both(present, None if self.bands is None else self.bands[order])
        return Contents(values[..., order], self.gaps, bands=bands)

    def masked(self, values: Any) -> np.ma.MaskedArray:
        """`values`, some rows of its own, as a NumPy array that masks the gaps."""
        values, markers = np.asarray(densify(values)), self.gaps.markers
        gaps = np.ma.getmaskarray(values) | Encoding(markers).find_gaps(values)
        return np.ma.masked_array(values, gaps if self.bands is None else gaps | ~self.bands)


def packages_of(data: Any) -> set[str]:
    """Those that define the type of `data` and its bases. None is imported."""
    return {base.__module__.partition(".")[0] for base in type(data).__mro__}


def is_sparse(data: Any) -> bool:
    """Whether `data` is one of SciPy's or JAX's sparse arrays."""
    module = type(data).__module__
    return scipy.sparse.issparse(data) or module.startswith("jax.experimental.sparse")


def densify(data: Any) -> Any:
    """A sparse array as a dense one, and any other as it is."""
    if scipy.sparse.issparse(data):
        return data.toarray()
    return data.todense() if is_sparse(data) else data


def _column_axis(name: str, axes: tuple[Any, ...]) -> int:
    """The spectral axis; or else the last, unless that is one of a map's."""
    words = [str(axis).lower() for axis in axes]
    found = [i for i, word in enumerate(words) if word in _SPECTRAL][-1:]
    if not found and len(words) > 2 and {*words[-2:]} <= _SPATIAL:
        found = [i for i, word in enumerate(words) if word not in _SPATIAL]
        found = [i for i in found if words[i] in _CHANNELS] or found
    if len(found) > 1:
        raise ValueError(
            f"{name} has the dimensions {axes}, and it is not clear which holds the columns; put "
            f"that one last, as xarray's {name}.transpose(..., its name) does."
        )
    return found[0] if found and found[0] < len(axes) - 1 else -1
