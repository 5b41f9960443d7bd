"""Rows of an array on the host or on disk, as NumPy arrays. A failed read names its rows.

If a file is stored in chunks, any entry costs the read of its whole chunk, and often its
decompression. So both passes and samples go by bands: adjacent rows that make up whole chunks.
"""

import itertools
import math
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from qimch_jax.matrix.base import height

_BAND_BYTES = 2**28  # the most that is read at once; a larger layer of chunks is read in parts


class Reader:
    """Reads anything with `shape`, `dtype` and slicing. It is equal only to itself.

    Args:
        name: that of the array, in errors.
        data: the array.
        axis: the one that holds the columns. Everything that is read has it last.
        encoding: what can `decode` a slice, unless that holds the values themselves.
        loader: the expression that loads the caller's object with its meaning, for errors.
    """

    def __init__(
        self,
        name: str,
        data: Any,
        axis: int = -1,
        encoding: Any = None,
        loader: str = "np.array({})",
    ) -> None:
        self.name, self.data, self.encoding, self.loader = name, data, encoding, loader
        self.axis = axis % len(data.shape)
        self.shape = self._columns_last(data.shape)
        self.dtype = self._decoded(np.empty((0, self.shape[-1]), data.dtype)).dtype

    def load(self) -> np.ndarray:
        """The whole array."""
        return self._read((), 0, height(self) - 1)

    def bands(self, least: int) -> Iterator[np.ndarray]:
        """All rows in order, `least` or more at a time as far as memory allows."""
        for start, stop in itertools.pairwise(self._edges(least).tolist()):
            box = self._box(np.array([start, stop - 1]))
            yield self._read(box, start, stop - 1).reshape(stop - start, self.shape[-1])

    def take(self, rows: np.ndarray) -> np.ndarray:
        """These rows, which are distinct and sorted. There is at least one."""
        if isinstance(self.data, np.ndarray):
            return self._read(np.unravel_index(rows, self.shape[:-1]), rows[0], rows[-1])
        edges = self._edges(1 if self._chunks else self.shape[-2])
        ends = np.flatnonzero(np.diff(np.searchsorted(edges, rows, "right"))) + 1
        return np.concatenate([self._take_in_band(some) for some in np.split(rows, ends)])

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The entries at these positions."""
        if isinstance(self.data, np.ndarray) and self.encoding is None:
            places = *np.unravel_index(rows, self.shape[:-1]), columns
            return self._read(places, rows.min(), rows.max())
        out, parts = np.empty(len(rows), self.dtype), rows // self._most_rows
        for here in (parts == number for number in np.unique(parts)):
            distinct, position = np.unique(rows[here], return_inverse=True)
            out[here] = self.take(distinct)[position, columns[here]]
        return out

    @property
    def _most_rows(self) -> int:
        return max(_BAND_BYTES // (self.shape[-1] * self.data.dtype.itemsize), 1)

    @property
    def _chunks(self) -> tuple[int, ...]:
        """Their size along each axis, if there are any. dask lists all, and xarray only hints."""
        sizes, hints = getattr(self.data, "chunks", None), getattr(self.data, "encoding", None)
        if sizes is None and isinstance(hints, dict) and hints.get("preferred_chunks"):
            sizes = [hints["preferred_chunks"].get(name, 1) for name in self.data.dims]
        listed = isinstance(sizes, tuple | list) and len(sizes) == len(self.shape)
        return self._columns_last([max(np.max(size), 1) for size in sizes or ()]) if listed else ()

    def _edges(self, least: int) -> np.ndarray:
        """The first row of each band, and the number of rows.

        Bands divide the first axis along which one step, a slab of rows, fits in memory.
        """
        slabs = [math.prod(self.shape[axis + 1 : -1]) for axis in range(len(self.shape) - 1)]
        axis = next(axis for axis, slab in enumerate(slabs) if slab <= self._most_rows)
        slab, length = slabs[axis], slabs[axis] * self.shape[axis]
        layer = slab * (self._chunks[axis] if self._chunks else 1)
        size = min(least + -least % layer, self._most_rows - self._most_rows % slab)
        starts = np.add.outer(np.arange(0, height(self), length), np.arange(0, length, size))
        return np.append(starts, height(self))

    def _box(self, rows: np.ndarray) -> tuple[slice, ...]:
        """The least that holds these rows."""
        places = np.unravel_index(rows, self.shape[:-1])
        return tuple(slice(int(along.min()), int(along.max()) + 1) for along in places)

    def _take_in_band(self, rows: np.ndarray) -> np.ndarray:
        box: list[Any] = list(self._box(rows))
        places = np.unravel_index(rows, self.shape[:-1])
        within = [along - along.min() for along in places]
        if not self._chunks:  # every library takes a list of positions along one axis
            box[-1], within[-1] = np.unique(places[-1], return_inverse=True)
        return self._read(tuple(box), rows[0], rows[-1])[tuple(within)]

    def _read(self, key: tuple[Any, ...], first: int, last: int) -> np.ndarray:
        """`key` is for the leading axes, and covers rows from `first` to `last`."""
        self._check_length()
        try:
            if isinstance(self.data, np.ndarray):
                return self._decoded(np.moveaxis(self.data, self.axis, -1)[key])
            whole = () if 0 < len(key) == self.axis else (slice(None),)
            block = self.data[(*key[: self.axis], *whole, *key[self.axis :])]
            block = block.compute() if hasattr(block, "compute") else block
            return self._decoded(np.moveaxis(np.asanyarray(block), self.axis, -1))
        except Exception as error:
            raise OSError(
                f"Could not read rows {first} to {last} of {self.name}: {error}"
            ) from error

    def _decoded(self, block: np.ndarray) -> np.ndarray:
        if self.encoding is None and np.ma.is_masked(block):
            raise ValueError(f"its slices have masks; load it first, with {self.name}[:].")
        return np.asarray(block) if self.encoding is None else self.encoding.decode(block)

    def _columns_last(self, sizes: Any) -> tuple[int, ...]:
        return *sizes[: self.axis], *sizes[self.axis + 1 :], sizes[self.axis]

    def _check_length(self) -> None:
        """Touching a mapped page past the end of its file would kill the process."""
        mapping: Any = find_mapping(self.data)
        lacking = 0 if mapping is None else mapping.offset + mapping.nbytes - mapping.base.size()
        if lacking > 0:
            in_order = self.data.flags.c_contiguous and self.data.shape == self.shape
            intact = height(self) * (self.data.nbytes - lacking) // self.data.nbytes
            raise OSError(
                f"Could not read rows {max(intact, 0) * in_order} to {height(self) - 1} of "
                f"{self.name}: its file {mapping.filename} is truncated, and lacks {lacking} bytes."
            )


def find_mapping(data: Any) -> np.memmap | None:
    """The memory map of which `data` is a view, if any."""
    while isinstance(data, np.ndarray):
        # A subclass may answer `base` with a new view of itself, as `spectral`'s images do.
        base = np.ndarray.base.__get__(data)
        if isinstance(data, np.memmap) and isinstance(base, mmap.mmap):
            return data
        data = base
    return None
