"""A lazy array whose slices need decoding before `Reader` can use them."""

import mmap
from typing import Any

import numpy as np

from qimch_jax.matrix.chunks import chunk_edges
from qimch_jax.matrix.conventions import Encoding, decoded_dtype


class Lazy:
    """Slices of `data`, decoded, with the axis `columns` last.

    `loader` is the expression that loads the caller's object with its meaning, for error messages.
    """

    def __init__(self, data: Any, columns: int, loader: str, encoding: Encoding) -> None:
        self.data, self.loader, self.encoding = data, loader, encoding
        sizes = list(data.shape)
        self.axis = columns % max(len(sizes), 1)
        self.shape = (*sizes[: self.axis], *sizes[self.axis + 1 :], *sizes[self.axis :][:1])
        self.dtype = decoded_dtype(data.dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "encoding" not in state:  # in an index that 0.2.0 pickled
            state["encoding"] = Encoding(state.pop("markers"), scale=1 / state.pop("scale"))
        vars(self).update(state)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...] | None:
        """The size of each chunk along each axis, if `data` has chunks."""
        edges = chunk_edges(self.data)
        if edges is None:
            return None
        edges.append(edges.pop(self.axis))
        return tuple(tuple(np.diff(axis).tolist()) for axis in edges)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """`key` has integers, and then slices or one sorted array of positions."""
        # Libraries differ on where an array's axis goes if there are integers too.
        full = [slice(part, part + 1) if isinstance(part, int) else part for part in key]
        full = [*full, *[slice(None)] * len(self.shape)][: len(self.shape) - 1]
        full.insert(self.axis, slice(None))
        block = np.moveaxis(fetch(self.data, tuple(full)), self.axis, -1)
        return self.encoding.decode(block[tuple(0 for part in key if isinstance(part, int))])


def fetch(data: Any, key: tuple[Any, ...]) -> np.ndarray:
    """`data[key]` in memory, with its mask if it has one."""
    block = data[key]
    block = block.compute() if hasattr(block, "compute") else block
    return block if np.ma.isMaskedArray(block) else np.asarray(block)


def find_mapping(data: Any) -> np.memmap | None:
    """The memory map of which `data` is a view, if any."""
    while isinstance(data, np.ndarray):
        # A subclass may answer `base` with a new view of itself, as `spectral`'s images do.
        base = np.ndarray.base.__get__(data)
        if isinstance(data, np.memmap) and isinstance(base, mmap.mmap):
            return data
        data = base
    return None
