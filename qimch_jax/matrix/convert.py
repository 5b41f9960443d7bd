"""From what callers hold to a `Matrix`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import AxisType, NamedSharding

from qimch_jax.backend import tuning
from qimch_jax.loops import is_traced
from qimch_jax.matrix.base import Matrix, working_dtype
from qimch_jax.matrix.checks import check_layout
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.host import Host, to_device
from qimch_jax.matrix.reader import Reader, find_mapping
from qimch_jax.matrix.sparse import from_entries
from qimch_jax.matrix.split import Split

_PEEKED_ROWS = 16
_FLOAT32_RANGE = 1e-33, 1e38  # below it, the smaller entries of a row are lost


def as_matrix(name: str, data: Any, progress: bool = False) -> Matrix:
    """Wrap `data`, which errors call `name`. It is never changed, and copied only if small."""
    if isinstance(data, Array):
        check_layout(name, data.shape, data.dtype)
        return Dense(data, split=_find_split(data))
    if scipy.sparse.issparse(data):
        check_layout(name, data.shape, data.dtype)
        coo = data.tocoo() if data.ndim == 2 else data.tocoo().reshape(-1, data.shape[-1])
        _check_range(name, coo.data)
        return from_entries(coo.data, coo.row, coo.col, data.shape)
    if type(data).__module__.startswith("jax.experimental.sparse"):
        return _from_jax_sparse(name, data)

    on_disk = _is_on_disk(data)
    if not on_disk or isinstance(data, np.ndarray):
        data = _as_numpy(name, data)
        if isinstance(data, Array):
            return as_matrix(name, data)
    check_layout(name, tuple(data.shape), data.dtype)
    reader = Reader(name, data)
    if _narrows(data.dtype):
        rows = np.linspace(0, math.prod(data.shape[:-1]) - 1, _PEEKED_ROWS).astype(np.int64)
        _check_range(name, reader.take(np.unique(rows), data.dtype))
    if on_disk:
        return Host(None, reader, name, progress)
    if data.nbytes > 4 * tuning().stream_bytes:
        return Host(data, None, name, progress)
    return Dense(to_device(data))


def as_small_array(name: str, data: Any) -> Array:
    """`data`, a matrix that easily fits in memory, as a dense JAX array."""
    if not isinstance(data, Array):
        data = data.toarray() if scipy.sparse.issparse(data) else _as_numpy(name, data)
    check_layout(name, data.shape, data.dtype)
    return data if isinstance(data, Array) else to_device(data)


def _is_on_disk(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return find_mapping(data) is not None
    sliceable = (
        hasattr(data, "shape") and hasattr(data, "__getitem__") and not hasattr(data, "iloc")
    )
    return sliceable and isinstance(getattr(data, "dtype", None), np.dtype)


def _as_numpy(name: str, data: Any) -> Any:
    """A NumPy array; or a JAX one, for lists of traced values."""
    if np.ma.is_masked(data):
        raise TypeError(
            f"{name} is a masked array, whose mask would be ignored; pass {name}.data, with "
            f"where=~{name}.mask.any(axis=-1)."
        )
    if hasattr(data, "iloc") and data.ndim == 2 and all(t.kind in "biuf" for t in data.dtypes):
        plain = len(set(data.dtypes)) == 1 and isinstance(data.dtypes.iloc[0], np.dtype)
        return data.to_numpy() if plain else data.to_numpy(np.float64, na_value=np.nan)
    if isinstance(data, list | tuple) and is_traced(data):
        return jnp.asarray(data)
    try:
        return np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array; pad its rows. ({error})") from error


def _narrows(dtype: np.dtype) -> bool:
    return dtype.kind == "f" and dtype.itemsize > working_dtype(dtype).itemsize == 4


def _check_range(name: str, values: np.ndarray) -> None:
    """float64 data is read as float32 unless JAX is told otherwise, which must not wipe it out."""
    if not _narrows(values.dtype):
        return
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if sizes.size and (sizes.max() < _FLOAT32_RANGE[0] or sizes.min() > _FLOAT32_RANGE[1]):
        raise ValueError(
            f"{name} has values near {sizes.max():.0e}, outside the range of float32; rescale it, "
            "or (not on a TPU) compute in float64 with jax.config.update('jax_enable_x64', True)."
        )


def _from_jax_sparse(name: str, data: Any) -> Matrix:
    check_layout(name, data.shape, data.dtype)
    coo = data.to_bcoo() if hasattr(data, "to_bcoo") else data
    if not hasattr(coo, "update_layout"):
        raise TypeError(f"{name} is a {type(data).__name__}; convert it to BCOO or BCSR.")
    coo = coo.update_layout(n_batch=0, n_dense=0)
    if coo.ndim > 2:
        coo = coo.reshape(-1, coo.shape[-1])
    return from_entries(coo.data, coo.indices[:, 0], coo.indices[:, 1], data.shape)


def _find_split(data: Array) -> Split:
    """The mesh axes over which to split the rows of `data`."""
    sharding = jax.typeof(data).sharding if is_traced(data) else data.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return Split()
    mesh = sharding.mesh
    if jax.sharding.get_abstract_mesh().manual_axes:  # the caller's own shard_map: local rows
        return Split()
    named = [(part,) if isinstance(part, str) else tuple(part or ()) for part in sharding.spec]
    axes = named[0] if named and named[0] else sum(named, ())
    if not axes and is_traced(data):
        # Under jit the layout over Auto axes is unknown; rows over all of them is the usual one.
        kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
        axes = tuple(axis for axis, kind in kinds if kind == AxisType.Auto)
        if not axes:  # whole on every device, or one member of a sharded batch
            return Split()
    # With rows that do not divide, every device gets all of them.
    divides = data.shape[0] % math.prod(mesh.shape[axis] for axis in axes) == 0
    return Split(mesh, axes if divides else ())
