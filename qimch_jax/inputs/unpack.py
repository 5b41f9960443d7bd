"""The way in: from whatever a caller passes to its `Contents`.

No other library is imported. A container is known by the package that defines its type.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs import files
from qimch_jax.inputs.checks import check_markers
from qimch_jax.inputs.contents import Contents, is_sparse, packages_of
from qimch_jax.inputs.frames import from_frame, from_objects
from qimch_jax.inputs.labels import Labels, named
from qimch_jax.runtime.loops import is_traced

_ARRAY_PROTOCOLS = "__array__", "__array_interface__", "__array_struct__"
_DLPACK_CPU = 1


def unpack(name: str, data: Any, missing: Any = None, library: Labels | bool = False) -> Contents:
    """The decoded contents of `data`, which errors call `name`. Contents come back as they are.

    A `library` is any array of components, such as a basis. Its rows may come with their names. In
    place of True, pass X's labels if it has any.
    """
    if isinstance(data, Contents):
        return data
    return open_container(name, data, library).decoded(name, check_markers(missing))


def open_container(name: str, data: Any, library: Labels | bool = False) -> Contents:
    """The contents of `data` as they are stored."""
    packages, kind = packages_of(data), type(data).__name__
    if isinstance(data, Array) or is_sparse(data) or hasattr(type(data), "traced"):
        return Contents(data)
    if isinstance(data, Mapping) or hasattr(type(data), "variables") or kind == "netcdf_file":
        names = ", ".join(map(repr, list(getattr(data, "variables", data))[:8]))
        owner = f"{name}.variables" if kind == "netcdf_file" else name
        raise TypeError(f"{name} is a {kind} of several arrays ({names}); pass {owner}[a name].")
    if "anndata" in packages and hasattr(data, "var_names"):
        if data.X is None:
            raise TypeError(f"{name} is an AnnData whose .X is None; pass one of its layers.")
        labels = named("obs_names", data.obs_names), named("var_names", data.var_names)
        return open_container(name, data.X)._replace(labels=labels, loader="{}.to_memory()")
    if "anndata" in packages and hasattr(data, "to_memory"):  # a sparse matrix in a file
        return Contents(data.to_memory())
    if "spectral" in packages and (hasattr(data, "metadata") or isinstance(data, np.ndarray)):
        return files.from_spectral(name, data)
    if "xarray" in packages:
        return files.from_xarray(name, data)
    if "netCDF4" in packages or kind == "netcdf_variable":
        return files.from_netcdf(data)
    if packages & {"pandas", "polars", "pyarrow"} and _is_labelled(type(data)):
        return from_frame(name, data, bool(library))
    data = _from_dlpack(name, data)
    if isinstance(data, Array):
        return Contents(data)
    typed = isinstance(getattr(data, "dtype", None), np.dtype) and hasattr(data, "__getitem__")
    is_lazy = typed and hasattr(data, "shape") and not isinstance(data, np.ndarray | np.generic)
    return files.from_sliceable(data) if is_lazy else _from_memory(name, data, library)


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


def _is_labelled(kind: type) -> bool:
    """Whether it is a frame or a column, or else has labels or gaps of its own."""
    return any(hasattr(kind, name) for name in ("columns", "is_null", "mask", "dims"))


def _from_dlpack(name: str, data: Any) -> Any:
    """Another framework's tensor as a NumPy or JAX array on the same memory; the rest as it is."""
    if not hasattr(data, "__dlpack__") or isinstance(data, np.ndarray):
        return data
    if hasattr(data, "resolve_neg"):  # torch exports neither gradients nor a pending negation
        data = data.detach().resolve_neg()
    try:
        in_numpy = "bfloat" not in str(getattr(data, "dtype", None))
        if in_numpy and data.__dlpack_device__()[0] == _DLPACK_CPU:
            return np.from_dlpack(data)
        return jnp.from_dlpack(data.contiguous() if hasattr(data, "contiguous") else data)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is a {type(data).__name__} that cannot be shared through DLPack ({error}); "
            "pass a dense NumPy array of its values."
        ) from error


def _from_memory(name: str, data: Any, library: Labels | bool) -> Contents:
    if isinstance(data, list | tuple) and is_traced(data):
        return Contents(jnp.asarray(data))
    check_known(name, data)
    if isinstance(data, list | tuple) and any(map(_is_labelled, set(map(type, data)))):
        return _from_rows(name, data, library)
    try:
        values = data if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array; pad its rows. ({error})") from error
    if values.dtype == object and values.ndim:
        values = from_objects(name, values, "convert it to float")
    return Contents(values, loader="{}.copy()" if np.ma.is_masked(values) else "np.array({})")


def _from_rows(name: str, items: Any, library: Labels | bool) -> Contents:
    """A list of containers, each with its own gaps and labels. They follow X's, or the first's."""
    rows = [unpack(f"{name}[{i}]", item, library=library).loaded() for i, item in enumerate(items)]
    choices = library, *(row.column_labels() for row in rows)
    labels = next((a for a in choices if isinstance(a, Labels) and not a.loose), None)
    rows = [row.in_order_of(f"{name}[{i}]", labels) for i, row in enumerate(rows)]
    values = np.ma.stack([row.masked(row.values) for row in rows])
    return Contents(values, labels=(None,) * (values.ndim - 1) + (labels,))
