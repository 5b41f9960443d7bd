"""From what callers hold to a `Matrix`."""

import math
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import AxisType, NamedSharding

from qimch_jax.inputs.checks import check_layout
from qimch_jax.inputs.contents import Contents, densify, is_sparse
from qimch_jax.inputs.unpack import unpack
from qimch_jax.matrix.base import Matrix, working_dtype
from qimch_jax.matrix.chunked import open_reader
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.host import Host, to_device
from qimch_jax.matrix.lazy import find_mapping
from qimch_jax.matrix.reader import Reader
from qimch_jax.matrix.sparse import from_entries
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import free_bytes, tuning
from qimch_jax.runtime.loops import is_traced

_FLOAT32_RANGE = 1e-33, 1e38  # below it, the smaller entries of a row are lost


def as_matrix(name: str, contents: Contents, progress: bool = False) -> Matrix:
    """Wrap the array in `contents`, without its gaps. It is never changed, but may be copied."""
    data = contents.data
    check_layout(name, tuple(data.shape), data.dtype)
    if isinstance(data, Array):
        return Dense(data, split=_find_split(data))
    if scipy.sparse.issparse(data):
        coo = data.tocoo() if data.ndim == 2 else data.tocoo().reshape(-1, data.shape[-1])
        _check_range(name, coo.data)
        return from_entries(coo.data, coo.row, coo.col, data.shape)
    if is_sparse(data):
        return _from_jax_sparse(name, data)

    reader = open_reader(name, data)
    if _narrows(data.dtype):
        reader.peek(
            lambda values, rows: _check_range(name, values[contents.observed(values, rows)])
        )
    if not isinstance(data, np.ndarray) or find_mapping(data) is not None:
        return Host(None, reader, name, progress)
    if data.nbytes > 4 * tuning().stream_bytes and not _fits_device(data):
        return Host(data, None, name, progress)
    return Dense(to_device(data))


def as_small_array(name: str, data: Any) -> tuple[Array, Array | None]:
    """`data`, a matrix that easily fits in memory, as a dense JAX array with NaN in its gaps.

    The second result is false for a column that is all gaps, and None if there is no such column.
    """
    contents = unpack(name, data)
    array = contents.data
    check_layout(name, tuple(array.shape), array.dtype)
    array = densify(array)
    if not contents.markers and contents.mask is None and isinstance(array, Array | np.ndarray):
        return array if isinstance(array, Array) else to_device(array), None
    rows = np.arange(math.prod(array.shape[:-1]))
    values = Reader(name, array).take(rows, array.dtype)
    seen = contents.observed(values, rows)
    values = np.where(seen, values.astype(working_dtype(values.dtype)), np.nan)
    columns = None if seen.any(axis=0).all() else jax.device_put(seen.any(axis=0))
    return to_device(values.reshape(array.shape)), columns


def _fits_device(data: np.ndarray) -> bool:
    """With room to spare for the work. It is then sent once, and not in every pass."""
    return 4 * data.size * working_dtype(data.dtype).itemsize <= free_bytes()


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
