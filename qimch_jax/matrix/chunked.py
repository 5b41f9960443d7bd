"""Rows of a file that is stored in chunks.

Any entry costs the read of its whole chunk, and often its decompression. So a pass reads bands of
whole chunks, and a sample reads each chunk once for all of the rows that it holds.
"""

import math
from typing import Any

import numpy as np

from qimch_jax.matrix.chunks import chunk_edges
from qimch_jax.matrix.reader import Check, Read, Reader

_BAND_BYTES = 2**28  # the most that is read at once; a larger band is read in parts
_KEPT_BYTES = 2**25  # of sampled rows, among which later steps mostly find the ones that they want
_ROW_OVERHEAD = 256  # bytes that Python spends on each of those


def open_reader(name: str, data: Any) -> Reader:
    """The reader that suits `data`."""
    edges = chunk_edges(data)
    return Reader(name, data) if edges is None else ChunkedReader(name, data, edges[:-1])


class ChunkedReader(Reader):
    """`edges` are those of the chunks along each axis but the last."""

    def __init__(self, name: str, data: Any, edges: list[np.ndarray]) -> None:
        super().__init__(name, data)
        self.edges = edges
        self._row_bytes = self.columns * data.dtype.itemsize
        self._kept: dict[int, np.ndarray] = {}
        self._room = _KEPT_BYTES // (self._row_bytes + _ROW_OVERHEAD)
        self._expected = np.empty(0, np.int64)
        self._check: Check | None = None

    def peek(self, check: Check) -> None:
        """The check waits for the first sample, which spares it a read of its own."""
        self._check = check

    def expect(self, rows: np.ndarray) -> None:
        """They are fetched with the next rows that need a read, if there is room to keep them."""
        self._expected = np.union1d(self._expected, rows)

    def in_order(self) -> Read:
        self._check_now()
        first, band = 0, np.empty((0, self.columns), self.data.dtype)

        def read(start: int, out: np.ndarray, columns: np.ndarray | None) -> None:
            nonlocal first, band
            while len(out):
                if not first <= start < first + len(band):
                    band = np.empty_like(band[:0])  # never hold two
                    first, band = self._band(start, start + len(out))
                size = min(first + len(band) - start, len(out))
                wanted = slice(start - first, start - first + size)
                with np.errstate(over="ignore"):  # the inf is reported later, with its row
                    out[:size] = band[wanted] if columns is None else band[wanted, columns]
                start, out = start + size, out[size:]

        return read

    def take(self, rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if len(rows) < self.PEEKED_ROWS:
            self._check_now()
        kept = self._kept
        out = np.empty((len(rows), self.columns), self.data.dtype)
        new = np.array([row not in kept for row in rows.tolist()], bool)
        for i in np.flatnonzero(~new):
            out[i] = kept[rows[i]]
        if new.any():
            fetched = self._with_expected(rows[new])
            values = self._take_new(fetched)
            out[new] = values[np.searchsorted(fetched, rows[new])]
            self._keep(fetched, values)
        if (check := self._check) is not None:
            self._check = None
            check(out, rows)
        with np.errstate(over="ignore"):
            return out.astype(dtype, copy=False)

    def _check_now(self) -> None:
        if (check := self._check) is not None:
            self._check = None
            super().peek(check)

    def _with_expected(self, rows: np.ndarray) -> np.ndarray:
        both, self._expected = np.union1d(rows, self._expected), self._expected[:0]
        return both if len(both) <= self._room else rows

    def _keep(self, rows: np.ndarray, values: np.ndarray) -> None:
        if len(rows) <= self._room:
            earlier = self._kept if len(self._kept) + len(rows) <= self._room else {}
            self._kept = earlier | dict(zip(rows.tolist(), values, strict=True))

    def _take_new(self, rows: np.ndarray) -> np.ndarray:
        if all(len(edges) > edges[-1] for edges in self.edges[:-1]):
            return super().take(rows, self.data.dtype)  # no chunk spans two lines
        out = np.empty((len(rows), self.columns), self.data.dtype)
        places = np.stack(np.unravel_index(rows, self.leading))
        tiles = [np.searchsorted(*pair, "right") for pair in zip(self.edges, places, strict=True)]
        groups = np.unique(np.stack(tiles), axis=1, return_inverse=True)[1].ravel()
        with self._reading(rows[0], rows[-1], len(rows)):
            for members in np.split(
                np.argsort(groups, stable=True), np.cumsum(np.bincount(groups))
            ):
                if len(members):
                    out[members] = self._from_box(places[:, members])
        return out

    def _from_box(self, places: np.ndarray) -> np.ndarray:
        """The rows at these `places`, (axes, count), from one read of the box around them."""
        low, high = places.min(axis=1), places.max(axis=1) + 1
        if math.prod((high - low).tolist()) * self._row_bytes > _BAND_BYTES and len(places[0]) > 1:
            return np.concatenate([self._from_box(half) for half in np.array_split(places, 2, 1)])
        box = self._slice(tuple(map(slice, low.tolist(), high.tolist())))
        within: tuple[np.ndarray, ...] = tuple(places - low[:, None])
        return box[within]

    def _band(self, start: int, stop: int) -> tuple[int, np.ndarray]:
        """Rows from `start` or before, on to the end of the chunks that hold row `stop - 1`."""
        most = max(_BAND_BYTES // self._row_bytes, 1)
        slabs = [math.prod(self.leading[axis + 1 :]) for axis in range(len(self.leading))]
        axis = next(axis for axis, slab in enumerate(slabs) if slab <= most)
        slab, edges = slabs[axis], self.edges[axis]
        *prefix, line = map(int, np.unravel_index(start // slab, self.leading[: axis + 1]))
        first = start - start % slab
        wanted, limit = line + -(-(stop - first) // slab), line + most // slab
        ends = edges[(edges > line) & (edges <= limit)]
        end = int(next(iter(ends[ends >= wanted]), ends[-1])) if len(ends) else limit
        size = (end - line) * slab
        with self._reading(first, first + size - 1):
            return first, self._slice((*prefix, slice(line, end))).reshape(size, self.columns)
