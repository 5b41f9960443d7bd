"""Where the chunks of a stored array begin and end."""

from typing import Any

import numpy as np


def chunk_edges(data: Any) -> list[np.ndarray] | None:
    """For each axis, 0 and the end of each chunk. None if the array does not tell of chunks."""
    sizes = _declared(data)
    if not isinstance(sizes, tuple | list) or len(sizes) != len(data.shape):
        return None
    edges = []
    for size, length in zip(sizes, data.shape, strict=True):
        regular = isinstance(size, int | np.integer) and size > 0
        if not regular and not (isinstance(size, tuple) and sum(size) == length):
            return None
        starts = np.arange(0, length, size) if regular else np.cumsum((0, *size))
        edges.append(np.unique(np.append(starts, length)))
    return edges


def _declared(data: Any) -> Any:
    """For each axis, one size (h5py, zarr, netCDF) or the size of each chunk (dask)."""
    sizes = getattr(data, "chunks", None)
    encoding = getattr(data, "encoding", None)
    if sizes is None and isinstance(encoding, dict):  # xarray's, for a variable without dask
        preferred = encoding.get("preferred_chunks") or {}
        return tuple(preferred.get(name) for name in data.dims)
    return sizes
