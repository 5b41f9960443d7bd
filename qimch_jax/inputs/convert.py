"""From `Contents` to a `Matrix`, or to a small array."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import AxisType, NamedSharding

from qimch_jax.inputs.checks import check_layout, check_markers
from qimch_jax.inputs.contents import Contents, densify, is_sparse
from qimch_jax.inputs.masks import as_read
from qimch_jax.inputs.unpack import unpack
from qimch_jax.linalg.products import finite
from qimch_jax.matrix.base import height, working_dtype
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.host import Host, to_device
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.reader import Reader
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.sparse import from_entries
from qimch_jax.matrix.view import View
from qimch_jax.runtime.backend import free_bytes, tuning
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.staging import stage

_FLOAT32_RANGE = 1e-33, 1e38  # below it, the smaller entries of a row are lost
_PEEKED_ROWS = 16
# A value is a mark of no data if it is this large, and this many times as large as any other.
_MARK = 1e15


def store(name: str, contents: Contents, progress: bool = False) -> Matrix:
    """Wrap the values, without their gaps. They are never changed, but may be copied."""
    data = contents.values
    check_layout(name, tuple(data.shape), data.dtype)
    if isinstance(data, Array):
        return Matrix(Dense(data), split=_find_split(data))
    if is_sparse(data):
        return Matrix(from_entries(_entries_of(name, data), data.shape))

    reader = data if isinstance(data, Reader) else Reader(name, data)
    if _narrows(data.dtype) and not is_traced(contents.gaps):
        rows = np.unique(np.linspace(0, height(data) - 1, _PEEKED_ROWS).astype(np.int64))
        _check_range(name, contents.masked(reader.take(rows)).compressed())
    if reader is data:
        return Matrix(Host(None, reader, name if progress else None))
    # If the device has room to spare for the work, it is sent once and not in every pass.
    room = 4 * data.size * working_dtype(data.dtype).itemsize
    if data.nbytes > 4 * tuning().stream_bytes and room > free_bytes():
        return Matrix(Host(data, None, name if progress else None))
    return Matrix(Dense(to_device(data)))


def unpack_basis(name: str, data: Any, labels: Any = None, missing: Any = None) -> Contents:
    """Rows that go with X, in its columns that have these `labels`."""
    return unpack(name, data, basis_markers(missing), labels or True).in_order_of(name, labels)


def basis_markers(missing: Any) -> tuple[Any, ...]:
    """Rows of X bring its markers along. But any basis may hold zeros, so those are left out."""
    return tuple(v for v in check_markers(missing) if not is_traced(v) and v != 0)


def as_small_array(name: str, contents: Contents) -> tuple[Array, Array | None]:
    """`read_library`, for a matrix that easily fits in memory. A cube is only converted."""
    check_layout(name, tuple(contents.values.shape), contents.values.dtype)
    values = densify(contents.loaded().values)
    markers = as_read(contents.gaps.markers, values.dtype)
    values = values if isinstance(values, Array) else to_device(values)
    view = View(column_mask=contents.bands, markers=markers)  # type: ignore[arg-type]
    return read_library(values, view) if values.ndim == 2 else (values, None)


@stage()
def read_library(stored: Array, view: View) -> tuple[Array, Array]:
    """The rows with NaN in their gaps, and the columns that they can be said to have.

    They lack a column that is all gaps. They also lack one in which any row has a mark: a value
    that dwarfs all others, as the -1.23e34 of a deleted channel does in spectral libraries.
    """
    values, seen = view.show(stored.astype(working_dtype(stored.dtype)), None)
    sizes = jnp.abs(finite(jax.lax.stop_gradient(values)))
    largest = jnp.max(sizes)
    alike = sizes > 0.99 * largest  # text may have rounded it in several ways
    rest = jnp.max(jnp.where(alike, 0, sizes))
    marks = alike & (rest > 0) & (largest > _MARK * jnp.maximum(rest, 1))
    shown = jnp.any(seen, axis=0) & ~jnp.any(marks, axis=0)
    return jnp.where(seen & ~marks, values, jnp.nan), shown | ~jnp.any(shown)


def _narrows(dtype: np.dtype) -> bool:
    return dtype.kind == "f" and dtype.itemsize > working_dtype(dtype).itemsize == 4


def _check_range(name: str, values: np.ndarray) -> None:
    """float64 data is read as float32 unless JAX is told otherwise, which must not wipe it out."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if sizes.size and (sizes.max() < _FLOAT32_RANGE[0] or sizes.min() > _FLOAT32_RANGE[1]):
        raise ValueError(
            f"{name} has values near {sizes.max():.0e}, outside the range of float32; rescale it, "
            "or (not on a TPU) compute in float64 with jax.config.update('jax_enable_x64', True)."
        )


def _entries_of(name: str, data: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns of a sparse array."""
    if scipy.sparse.issparse(data):
        coo = data.tocoo().reshape(-1, data.shape[-1])
        if _narrows(coo.dtype):
            _check_range(name, coo.data)
        return coo.data, coo.row, coo.col
    coo = data.to_bcoo() if hasattr(data, "to_bcoo") else data
    if not hasattr(coo, "update_layout"):
        raise TypeError(f"{name} is a {type(data).__name__}; convert it to BCOO or BCSR.")
    coo = coo.update_layout(n_batch=0, n_dense=0)
    coo = coo if coo.ndim == 2 else coo.reshape(-1, coo.shape[-1])
    return coo.data, coo.indices[:, 0], coo.indices[:, 1]


def _find_split(data: Array) -> Split:
    """The mesh axes over which to split the rows of `data`."""
    sharding: Any = jax.typeof(data).sharding if is_traced(data) else data.sharding
    mesh: Any = sharding.mesh if isinstance(sharding, NamedSharding) else None
    # In the caller's own shard_map, the rows in view are all that there are.
    if mesh is None or mesh.size <= 1 or jax.sharding.get_abstract_mesh().manual_axes:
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
