"""What other libraries' containers hold, and the gaps that they declare.

None of those libraries is imported. A container is known by the package that defines its type.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs import files
from qimch_jax.inputs.axes import Axes
from qimch_jax.inputs.contents import Contents, is_sparse
from qimch_jax.inputs.frames import from_arrow, from_objects, from_pandas
from qimch_jax.inputs.labels import Labels, labels_of, order_of, packages_of
from qimch_jax.runtime.loops import is_traced

_ARRAY_PROTOCOLS = "__array__", "__array_interface__", "__array_struct__"
_DLPACK_CPU = 1


def unpack(name: str, data: Any) -> Contents:
    """The contents of `data`, which errors call `name`. Nothing lazy is loaded."""
    if isinstance(data, Contents):
        return data
    packages, kind = packages_of(data), type(data).__name__
    if isinstance(data, Array) or is_sparse(data):
        return Contents(data)
    if isinstance(data, Mapping) or hasattr(type(data), "variables") or kind == "netcdf_file":
        names = ", ".join(map(repr, list(getattr(data, "variables", data))[:8]))
        raise TypeError(
            f"{name} is a {kind} of several arrays ({names}); pass one of them, "
            f"as {name}[its name]."
        )
    if "anndata" in packages:
        return _from_anndata(name, data)._replace(axes=Axes(labels=labels_of(data)))
    if "spectral" in packages and (hasattr(data, "metadata") or isinstance(data, np.ndarray)):
        return files.from_spectral(name, data)
    if "xarray" in packages:
        return files.from_xarray(name, data, unpack)
    if "netCDF4" in packages:
        return files.from_netcdf4(name, data)
    if kind == "netcdf_variable":
        return files.from_scipy_netcdf(name, data)
    if packages & {"pandas", "polars", "pyarrow"} and hasattr(data, "__array__"):
        if hasattr(data, "iloc") or "pandas" not in packages:
            values, mask = (from_pandas if "pandas" in packages else from_arrow)(name, data)
            return Contents(values, mask=mask, axes=Axes(labels=labels_of(data)))
    elif isinstance(data := from_dlpack(name, data), Array):
        return Contents(data)
    return files.from_sliceable(name, data) if _is_sliceable(data) else _from_memory(name, data)


def in_order_of(X: Any, name: str, data: Any) -> Any:
    """`data` with its columns in the order of X's, if both are labelled; or else as it is."""
    if isinstance(data, list | tuple) and data and len(labels_of(data[0])) == 1:
        labels = column_labels(X)
        orders = (order_of(name, column_labels(row), labels) for row in data)
        return [r if o is None else np.asarray(r)[o] for r, o in zip(data, orders, strict=True)]
    if data is X or not (isinstance(data, Contents) or labels_of(data)):
        return data
    return unpack(name, data).in_order_of(name, column_labels(X))


def column_labels(X: Any) -> Labels | None:
    """Those of any container, which is not read."""
    if isinstance(X, Contents):
        return X.axes.column_labels
    labels = labels_of(X)
    return labels[Axes.named("X", getattr(X, "dims", ())).columns] if labels else None


def from_dlpack(name: str, data: Any) -> Any:
    """Another framework's tensor as a NumPy or JAX array on the same memory; the rest as it is."""
    if not hasattr(data, "__dlpack__") or isinstance(data, Array | np.ndarray):
        return data
    if hasattr(data, "resolve_neg"):  # torch exports neither gradients nor a pending negation
        data = data.detach().resolve_neg()
    try:
        if data.__dlpack_device__()[0] == _DLPACK_CPU and "bfloat" not in str(_dtype(data)):
            return np.from_dlpack(data)
        return jnp.from_dlpack(data.contiguous() if hasattr(data, "contiguous") else data)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        if any(hasattr(data, protocol) for protocol in _ARRAY_PROTOCOLS) and _is_sliceable(data):
            return data
        raise TypeError(
            f"{name} is a {type(data).__name__} that cannot be shared through DLPack ({error}); "
            "pass a dense NumPy array of its values."
        ) from error


def _dtype(data: Any) -> Any:
    return getattr(data, "dtype", None)


def _is_sliceable(data: Any) -> bool:
    lazy = hasattr(data, "shape") and hasattr(data, "__getitem__")
    typed = isinstance(_dtype(data), np.dtype)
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


def _from_anndata(name: str, data: Any) -> Contents:
    if hasattr(data, "to_memory") and not hasattr(data, "X"):  # a sparse matrix in a file
        return unpack(name, data.to_memory())
    if not hasattr(data, "X"):  # a view of an array
        return _from_memory(name, data)
    if data.X is None:
        raise TypeError(f"{name} is an AnnData whose .X is None; pass one of its layers.")
    return unpack(name, data.X)
