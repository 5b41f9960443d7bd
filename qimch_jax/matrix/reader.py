"""Rows of an array on the host or on disk, as NumPy arrays. A failed read names its rows."""

import math
import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qimch_jax.matrix.lazy import fetch, find_mapping

Read = Callable[[int, np.ndarray, np.ndarray | None], None]
# Takes the values of some rows, as stored, and their row numbers.
Check = Callable[[np.ndarray, np.ndarray], None]


class Reader:
    """Reads anything with `shape`, `dtype` and slicing. It is equal only to itself."""

    PEEKED_ROWS = 16

    def __init__(self, name: str, data: Any) -> None:
        self.name, self.data = name, data
        self.leading, self.columns = tuple(data.shape[:-1]), data.shape[-1]
        self.mapping = find_mapping(data)

    def peek(self, check: Check) -> None:
        """Run `check` on a few rows from all over the array."""
        rows = np.linspace(0, math.prod(self.leading) - 1, self.PEEKED_ROWS).astype(np.int64)
        check(self.take(rows := np.unique(rows), self.data.dtype), rows)

    def expect(self, rows: np.ndarray) -> None:
        """A hint that these rows will be taken. It helps only where rows share their reads."""

    def in_order(self) -> Read:
        """`read`, for one pass from the first row to the last."""
        return self.read

    def read(self, start: int, out: np.ndarray, columns: np.ndarray | None = None) -> None:
        """Fill `out` with the rows from `start` on, in all or these `columns`."""
        with self._reading(start, start + len(out) - 1):
            self._copy((), start, out, columns)

    def take(self, rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """These rows, which are distinct and sorted."""
        out = np.empty((len(rows), self.columns), dtype)
        if not len(rows):
            return out
        with self._reading(rows[0], rows[-1], len(rows)):
            if isinstance(self.data, np.ndarray):
                out[:] = self.data[np.unravel_index(rows, self.leading)]
                return out
            # h5py and zarr take one list of positions at a time.
            lines, within = np.divmod(rows, self.leading[-1])
            for line in np.unique(lines):
                prefix = np.unravel_index(line, self.leading[:-1]) if self.leading[:-1] else ()
                out[lines == line] = self._slice((*map(int, prefix), within[lines == line]))
        return out

    def entries(self, rows: np.ndarray, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The entries at these positions."""
        out = np.empty(len(rows), dtype)
        if isinstance(self.data, np.ndarray) and len(rows):
            with self._reading(rows.min(), rows.max(), len(rows)):
                out[:] = self.data[(*np.unravel_index(rows, self.leading), columns)]
            return out
        distinct, position = np.unique(rows, return_inverse=True)
        size = max(2**22 // self.columns, 1)
        for start in range(0, len(distinct), size):
            here = (position >= start) & (position < start + size)
            block = self.take(distinct[start : start + size], dtype)
            out[here] = block[position[here] - start, columns[here]]
        return out

    def _copy(
        self, prefix: tuple[int, ...], start: int, out: np.ndarray, columns: np.ndarray | None
    ) -> None:
        """A range of a cube's rows is whole slabs along one axis, and part of one at each end."""
        slab = math.prod(self.leading[len(prefix) + 1 :])
        done = 0
        while done < len(out):
            line, within = divmod(start + done, slab)
            whole = 0 if within else (len(out) - done) // slab
            size = whole * slab or min(slab - within, len(out) - done)
            target = out[done : done + size]
            if whole:
                block = self._slice((*prefix, slice(line, line + whole)))
                block = block if columns is None else block[..., columns]
                if block.size != target.size:
                    raise OSError(f"got {block.size} values in place of {target.size}")
                np.copyto(target.reshape(block.shape), block, casting="unsafe")
            else:
                self._copy((*prefix, line), within, target, columns)
            done += size

    def _slice(self, key: tuple[Any, ...]) -> np.ndarray:
        block = fetch(self.data, key)
        if np.ma.is_masked(block):
            loader = ".compute()" if hasattr(self.data, "compute") else "[:]"
            raise ValueError(f"its slices have masks; load it first, with {self.name}{loader}.")
        return np.asarray(block)

    @contextmanager
    def _reading(self, first: int, last: int, count: int | None = None) -> Iterator[None]:
        self._check_length()
        try:
            with np.errstate(over="ignore"):  # the inf is reported later, with its row
                yield
        except Exception as error:
            which = f"rows {first} to {last}"
            which = which if count is None else f"{count} sampled from {which}"
            raise OSError(f"Could not read {which} of {self.name}: {error}") from error

    def _check_length(self) -> None:
        """Touching a mapped page past the end of its file would kill the process."""
        if self.mapping is None:
            return
        buffer: Any = self.mapping.base
        start = self.mapping.offset - self.mapping.offset % mmap.ALLOCATIONGRANULARITY
        origin = np.frombuffer(buffer, np.uint8).ctypes.data - start
        missing = np.lib.array_utils.byte_bounds(self.data)[1] - origin - buffer.size()
        if missing <= 0:
            return
        rows = math.prod(self.leading)
        lost = -(-missing // (self.columns * self.data.itemsize))
        first = max(rows - lost, 0) if self.data.flags.c_contiguous else 0
        raise OSError(
            f"Could not read rows {first} to {rows - 1} of {self.name}: its file "
            f"{self.mapping.filename} is truncated, and lacks {missing} bytes."
        )
