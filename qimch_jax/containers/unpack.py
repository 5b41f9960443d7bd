"""What other libraries' containers hold, and the gaps that they declare.

None of those libraries is imported. A container is known by the package that defines its type.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from qimch_jax.containers.axes import Axes
from qimch_jax.containers.frames import from_frame, from_objects
from qimch_jax.containers.lazy import GAP, Lazy
from qimch_jax.loops import is_traced

# The CF conventions' two, and GDAL's as xarray's readers name it.
_MARKER_ATTRIBUTES = "_FillValue", "missing_value", "nodata", "nodatavals"
_ARRAY_PROTOCOLS = "__array__", "__array_interface__", "__array_struct__"


class Contents(NamedTuple):
    """An array with its columns last, and what its container says is unobserved."""

    data: Any  # a JAX, NumPy or sparse array, or a lazy one that can be sliced
    markers: tuple[float, ...] = ()  # values
    mask: np.ndarray | None = None  # true where observed; it has the array's axes, and broadcasts
    axes: Axes = Axes()

    def as_row(self) -> "Contents":
        """A vector, as a matrix of one row."""
        data = densify(self.loaded().data)
        return Contents(data[None], self.markers, None if self.mask is None else self.mask[None])

    def loaded(self) -> "Contents":
        """With a lazy array read into memory. A memory map stays one."""
        if isinstance(self.data, Array | np.ndarray) or is_sparse(self.data):
            return self
        return self._replace(data=np.asarray(self.data[(slice(None),)]))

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


def unpack(name: str, data: Any) -> Contents:
    """The contents of `data`, which errors call `name`. Nothing lazy is loaded."""
    if isinstance(data, Contents):
        return data
    packages = {base.__module__.partition(".")[0] for base in type(data).__mro__}
    kind = type(data).__name__
    if isinstance(data, Array) or is_sparse(data):
        return Contents(data)
    if isinstance(data, Mapping) or hasattr(type(data), "variables") or kind == "netcdf_file":
        names = ", ".join(map(repr, list(getattr(data, "variables", data))[:8]))
        raise TypeError(
            f"{name} is a {kind} of several arrays ({names}); pass one of them, "
            f"as {name}[its name]."
        )
    if "anndata" in packages:
        return _from_anndata(name, data)
    if "spectral" in packages and hasattr(data, "metadata"):
        return _from_spectral(name, data)
    if "xarray" in packages:
        return _from_xarray(name, data)
    if "netCDF4" in packages:
        # With its scaling on, a variable's entries cannot be compared with its attributes.
        scaled = getattr(data, "scale", True) and {"scale_factor", "add_offset"} & {*data.ncattrs()}
        markers = () if scaled else _markers({key: getattr(data, key) for key in data.ncattrs()})
        axes = Axes.named(name, data.dimensions)
        return Contents(Lazy(data, axes.columns, "{}[:]"), (GAP, *markers), None, axes)
    if kind == "netcdf_variable":  # SciPy's
        markers = () if data.maskandscale else _markers(vars(data))
        return _moved(unpack(name, data[:]), markers, Axes.named(name, data.dimensions))
    if "pandas" in packages and hasattr(data, "iloc"):
        values, mask = from_frame(name, data)
        return Contents(values, mask=mask)
    if isinstance(getattr(data, "_meta", None), np.ma.MaskedArray):  # dask's
        return Contents(Lazy(data, -1, "{}.compute()"), (GAP,))
    if _is_sliceable(data):
        return Contents(data, _markers(getattr(data, "attrs", {})))
    return _from_memory(name, data)


def is_sparse(data: Any) -> bool:
    """Whether `data` is one of SciPy's or JAX's sparse arrays."""
    module = type(data).__module__
    return scipy.sparse.issparse(data) or module.startswith("jax.experimental.sparse")


def densify(data: Any) -> Any:
    """A sparse array as a dense one, and any other as it is."""
    if scipy.sparse.issparse(data):
        return data.toarray()
    return data.todense() if is_sparse(data) else data


def _is_sliceable(data: Any) -> bool:
    lazy = hasattr(data, "shape") and hasattr(data, "__getitem__")
    typed = isinstance(getattr(data, "dtype", None), np.dtype)
    return lazy and typed and not isinstance(data, np.ndarray | np.generic)


def _from_memory(name: str, data: Any) -> Contents:
    if isinstance(data, list | tuple) and is_traced(data):
        return Contents(jnp.asarray(data))
    check_known(name, data)
    try:
        masked = isinstance(data, Sequence) and any(map(np.ma.isMaskedArray, data))
        data = np.ma.stack(data) if masked else data
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array; pad its rows. ({error})") from error
    mask = ~np.ma.getmaskarray(data) if np.ma.is_masked(data) else None
    if values.dtype == object and values.ndim:
        values, mask = from_objects(name, values, mask)
    return Contents(values, mask=mask)


def check_known(name: str, data: Any) -> None:
    """NumPy reads anything with a length entry by entry, which can take hours."""
    while isinstance(data, Sequence) and not isinstance(data, str | bytes | memoryview) and data:
        data = data[0]
    plain = data is None or isinstance(data, numbers.Number | Sequence)
    if not plain and not any(hasattr(data, protocol) for protocol in _ARRAY_PROTOCOLS):
        raise TypeError(
            f"{name} must be an array, but is or holds a {type(data).__name__}, which does not "
            "convert to one; pass a NumPy array of its values."
        )


def _markers(attributes: Any) -> tuple[float, ...]:
    found = []
    for key in _MARKER_ATTRIBUTES:
        found += _numbers(attributes.get(key)) if hasattr(attributes, "get") else []
    return tuple(np.unique(found).tolist())


def _numbers(value: Any) -> list[float]:
    """Those in an attribute, which may be a number, its text, several of those, or neither."""
    try:
        return [float(item) for item in np.ravel(value) if item is not None]
    except (TypeError, ValueError):
        return []


def _moved(contents: Contents, markers: tuple[float, ...], axes: Axes) -> Contents:
    mask = None if contents.mask is None else np.moveaxis(contents.mask, axes.columns, -1)
    xp = jnp if isinstance(contents.data, Array) else np
    data = contents.data if axes.columns == -1 else xp.moveaxis(contents.data, axes.columns, -1)
    return Contents(data, markers, mask, axes)


def _from_xarray(name: str, data: Any) -> Contents:
    variable = getattr(data, "variable", data)
    # Decoding moves the attribute to `encoding`, and puts NaN in place of the value.
    markers = _markers(variable.attrs) + ((np.nan,) if _markers(variable.encoding) else ())
    axes = Axes.named(name, variable.dims)
    # `data` would load a lazy variable, and xarray has no public way to ask first.
    if getattr(variable, "_in_memory", False) or isinstance(variable._data, Array):
        return _moved(unpack(name, variable.data), markers, axes)
    return Contents(Lazy(variable, axes.columns, "{}.load()"), markers, None, axes)


def _from_anndata(name: str, data: Any) -> Contents:
    if hasattr(data, "to_memory") and not hasattr(data, "X"):  # a sparse matrix in a file
        return unpack(name, data.to_memory())
    if not hasattr(data, "X"):  # a view of an array
        return _from_memory(name, data)
    if data.X is None:
        raise TypeError(f"{name} is an AnnData whose .X is None; pass one of its layers.")
    return unpack(name, data.X)


def _from_spectral(name: str, image: Any) -> Contents:
    markers = tuple(_numbers(image.metadata.get("data ignore value")))
    scale = (_numbers(image.metadata.get("reflectance scale factor")) or [1.0])[0]
    data: Any
    if hasattr(image, "spectra"):  # a library
        data = np.asarray(image.spectra)
    elif isinstance(image, np.ndarray):  # `load` has divided by the scale, unless told not to
        data = np.asarray(image)
        with np.errstate(over="ignore"):
            markers += tuple(float(np.asarray(v).astype(data.dtype) / scale) for v in markers)
    else:
        mapped = image.open_memmap(interleave="bip") if hasattr(image, "_open_memmap") else None
        if mapped is None:
            raise TypeError(
                f"{name} is a {type(image).__name__} that cannot be mapped from its file; read "
                f"it first, with {name}[:, :]."
            )
        data = mapped
        if image.scale_factor != 1:
            data = Lazy(mapped, -1, "{}.load()", markers, image.scale_factor)
            markers = (GAP,) if markers else ()

    good = np.array(_numbers(image.metadata.get("bbl"))) != 0
    if len(good) not in (0, data.shape[-1]):
        raise ValueError(
            f"{name} has {data.shape[-1]} bands, but its header's bbl has {len(good)}; mend "
            f"{name}.metadata['bbl']."
        )
    mask = good.reshape((1,) * (len(data.shape) - 1) + (-1,)) if len(good) else None
    return Contents(data, markers, mask)
