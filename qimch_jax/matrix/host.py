"""Rows that stay on the host or on disk, and stream to the device in blocks."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from qimch_jax.linalg.products import inner
from qimch_jax.matrix.base import Runs, height, working_dtype
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.reader import Reader
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.extras import require
from qimch_jax.runtime.records import record, static

_ALIGNMENT = 64  # bytes; a CPU device uses a buffer in place only at this alignment


@record
class Host:
    """An array in memory is a leaf, so that an index of it can pass into `jit`; a file is not.

    Its methods are those of `Dense`, but run in Python.
    """

    values: Any
    file: Reader | None = static(default=None)
    progress: str | None = static(default=None)  # the name on a progress bar

    @property
    def reader(self) -> Reader:
        return self.file or Reader("the array", self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.file or self.values).shape

    @property
    def dtype(self) -> np.dtype:
        return (self.file or self.values).dtype

    @property
    def block_rows(self) -> int:
        """The most that travel at once."""
        return tuning().stream_bytes // (self.shape[-1] * working_dtype(self.dtype).itemsize) + 1

    def on_device(self, user: str) -> Dense:
        """A file is refused, with an error that names the `user` who needs it loaded."""
        if self.file is not None:
            raise TypeError(
                f"{self.file.name} is on disk, and a file cannot be read by {user}; load it first, "
                f"with {self.file.loader.format(self.file.name)}."
            )
        return Dense(self.values if isinstance(self.values, Array) else to_device(self.values))

    def block(self, start: Any, size: int) -> Array:
        return self.take(start + np.arange(size))

    def take(self, rows: Any) -> Array:
        rows, out = np.asarray(rows), _aligned((len(rows), self.shape[-1]), self.dtype)
        if (valid := rows < height(self)).any():
            distinct, position = np.unique(rows[valid], return_inverse=True)
            with np.errstate(over="ignore"):  # the inf is reported later, with its row
                out[valid] = self.reader.take(distinct)[position]
        return jax.device_put(out)

    def entries(self, rows: Array, columns: Array) -> Array:
        i, j = np.asarray(rows), np.clip(np.asarray(columns), 0, self.shape[-1] - 1)
        out = np.zeros(i.shape, self.dtype)
        if (valid := i < height(self)).any():
            out[valid] = self.reader.entries(i[valid], j[valid])
        return to_device(out)

    def project(self, directions: Array, runs: Runs) -> Array:
        """Only the runs travel."""
        columns, bands = np.asarray(runs.columns), self.reader.bands(self.block_rows)
        parts = (to_device(band[:, columns]).astype(directions.dtype) for band in bands)
        return jax.device_put(np.concatenate([inner(part, directions) for part in parts]))

    def blocks(self, size: int) -> Iterator[Array]:
        """Of `size` rows each. The last begins with stale rows, as many as it has to spare.

        There are two buffers: one is filled while the device works on the other.
        """
        bands, rest, lefts = self.reader.bands(size), np.empty(0), range(height(self), 0, -size)
        if self.progress:
            lefts = require("tqdm.auto", "progress").tqdm(lefts, f"reading {self.progress}")
        buffers = itertools.cycle([_aligned((size, self.shape[-1]), self.dtype) for _ in range(2)])
        for left, block in zip(lefts, buffers, strict=False):
            free = block[max(size - left, 0) :]
            while len(free):
                rest = rest if len(rest) else next(bands)
                count = min(len(rest), len(free))
                with np.errstate(over="ignore"):
                    free[:count] = rest[:count]
                free, rest = free[count:], rest[count:] if count < len(rest) else np.empty(0)
            yield jax.device_put(block)


def to_device(values: np.ndarray) -> Array:
    """A NumPy array of any real type, byte order and layout; boolean, or in its working type."""
    out = _aligned(values.shape, values.dtype)
    with np.errstate(over="ignore"):
        np.copyto(out, values, casting="unsafe")
    return jax.device_put(out)


def _aligned(shape: tuple[int, ...], stored: np.dtype) -> np.ndarray:
    dtype = stored if stored.kind == "b" else working_dtype(stored)
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)
