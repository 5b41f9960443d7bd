"""A matrix that stays on the host or on disk, and streams to the device in blocks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.linalg.products import inner
from qimch_jax.matrix.base import Runs, working_dtype
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gaps import masked_columns
from qimch_jax.matrix.reader import Reader
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.storage import Job, Storage, even_blocks
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.extras import require
from qimch_jax.runtime.records import record, static

_ALIGNMENT = 64  # bytes; a CPU device uses a buffer in place only at this alignment
_BUFFERS = 2  # one is filled while the device works on the other


@record
class Host(Storage):
    """An array in memory is a leaf, so that an index of it can pass into `jit`; a file is not."""

    values: Any
    file: Reader | None = static()
    name: str = static()
    progress: bool = static()
    mask: Array | None = None
    split: Split = static(default=Split())
    narrow: bool = static(default=False)

    @property
    def traced(self) -> bool:
        return False

    @property
    def in_memory(self) -> bool:
        return self.file is None

    @property
    def layout(self) -> tuple[int, ...]:
        return tuple(self._data.shape)

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(np.float32 if self.narrow else self._data.dtype)

    @property
    def stored_dtype(self) -> np.dtype:
        return self._data.dtype

    def on_device(self, user: str) -> Dense:
        if self.file is not None:
            raise TypeError(
                f"{self.name} is on disk, and a file cannot be read by {user}; load it first, "
                f"with {getattr(self.file.data, 'loader', 'np.array({})').format(self.name)}."
            )
        values = self.values if isinstance(self.values, Array) else to_device(self.values)
        return Dense(values, self.mask, narrow=self.narrow)

    def take(self, rows: Array) -> Array:
        wanted = np.asarray(self.visible(rows))
        valid = (wanted >= 0) & (wanted < self.local_rows)
        distinct, position = np.unique(wanted[valid], return_inverse=True)
        out = _aligned((len(wanted), self.layout[-1]), self.dtype)
        out[valid] = self._reader.take(distinct, self.dtype)[position]
        return jax.device_put(out)

    def expect(self, rows: Array) -> None:
        wanted = np.asarray(self.visible(rows))
        self._reader.expect(wanted[(wanted >= 0) & (wanted < self.local_rows)])

    def entries(self, rows: Array, columns: Array) -> Array:
        i, j = np.asarray(self.visible(rows)), np.asarray(columns)
        valid = (i >= 0) & (i < self.local_rows) & (j >= 0) & (j < self.layout[-1])
        out = np.zeros(i.shape, self.dtype)
        out[valid] = self._reader.entries(i[valid], j[valid], self.dtype)
        return jax.device_put(out)

    def block(self, start: Array | int, size: int) -> Array:
        return self.take(start + np.arange(size))  # type: ignore[arg-type]

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        if runs is None:
            return super().project(directions)
        job = Job(Partial(_project_runs, directions), (), masked_columns(runs.mask), self.mask)
        return self.run(job, self.blocks(np.asarray(runs.columns)))[0]

    @property
    def _data(self) -> Any:
        return self.values if self.file is None else self.file.data

    @property
    def _reader(self) -> Reader:
        return self.file or Reader(self.name, self.values)

    def blocks(self, columns: np.ndarray | None = None) -> Iterator[tuple[int, Array]]:
        """In all or these `columns`. A file is read in order, and no row of it twice."""
        rows, width = self.local_rows, self.layout[-1]
        size = even_blocks(rows, tuning().stream_bytes // (width * self.dtype.itemsize))
        shape = size, width if columns is None else len(columns)
        buffers = [_aligned(shape, self.dtype) for _ in range(_BUFFERS)]
        read, numbers = self._reader.in_order(), range(-(-rows // size))
        if self.progress:
            bar = require("tqdm.auto", "progress").tqdm
            numbers = bar(numbers, desc=f"reading {self.name}", unit="block")
        for i in numbers:
            start = min(i * size, rows - size)
            block, again = buffers[i % _BUFFERS], i * size - start
            block[:again] = buffers[(i - 1) % _BUFFERS][size - again :]
            read(start + again, block[again:], columns)
            yield start, jax.device_put(block)


def to_device(values: np.ndarray) -> Array:
    """A NumPy array of any real type, byte order and layout, in its working type."""
    out = _aligned(values.shape, working_dtype(values.dtype))
    with np.errstate(over="ignore"):  # the inf is reported later, with its row
        np.copyto(out, values, casting="unsafe")
    return jax.device_put(out)


def _project_runs(directions: Array, block: Array, seen: Array) -> tuple[Array, None]:
    return inner(block, directions), None


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)
