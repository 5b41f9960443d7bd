"""A matrix that stays on the host or on disk, and streams to the device in blocks."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.products import inner
from qimch_jax.matrix.base import BlockMatrix, Runs, hide, hide_columns, working_dtype
from qimch_jax.matrix.dense import Dense, combine_block
from qimch_jax.matrix.reader import Reader
from qimch_jax.matrix.split import Split
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.extras import require
from qimch_jax.runtime.records import record, static

_ALIGNMENT = 64  # bytes; a CPU device uses a buffer in place only at this alignment
_BUFFERS = 2  # one is filled while the device works on the other


@record
class Host(BlockMatrix):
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

    def map_rows(self, function: Callable[..., Any], *constants: Any) -> Any:
        return self._map(function, constants, None)

    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        if runs is None:
            return self._map(inner, (directions,), None)
        return self._map(_masked_inner, (directions, runs.mask), np.asarray(runs.columns))

    def combine(self, coefficients: Array) -> Array:
        total = jnp.zeros((coefficients.shape[1], self.layout[-1]), self.dtype)
        done = 0
        for start, block in self.blocks():
            total.block_until_ready()
            total = _add_block(total, block, coefficients, self.mask, start, done)
            done = start + len(block)
        return total.block_until_ready()

    @property
    def _data(self) -> Any:
        return self.values if self.file is None else self.file.data

    @property
    def _reader(self) -> Reader:
        return self.file or Reader(self.name, self.values)

    def _map(
        self, function: Callable[..., Any], constants: tuple[Any, ...], columns: np.ndarray | None
    ) -> Any:
        outputs = None
        for start, block in self.blocks(columns):
            if outputs is None:
                outputs = _allocate(function, self.local_rows, block, constants)
            # The step before this one is then done with the buffer that is filled next.
            jax.block_until_ready(outputs)
            outputs = _store_block(function, outputs, block, start, self.mask, constants)
        return jax.block_until_ready(outputs)

    def blocks(self, columns: np.ndarray | None = None) -> Iterator[tuple[int, Array]]:
        """Blocks of one shape, so that there is one compilation; the last overlaps a little."""
        rows, width = self.local_rows, self.layout[-1]
        most = max(tuning().stream_bytes // (width * self.dtype.itemsize), 1)
        count = -(-rows // most)
        size = -(-rows // count)
        shape = size, width if columns is None else len(columns)
        buffers = [_aligned(shape, self.dtype) for _ in range(_BUFFERS)]
        read, numbers = self._reader.in_order(), range(count)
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


def _masked_inner(block: Array, directions: Array, mask: Array | None) -> Array:
    return inner(hide_columns(mask, block), directions)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


@jax.jit(static_argnums=(0, 1))
def _allocate(function: Callable[..., Any], rows: int, block: Array, constants: Any) -> Any:
    shapes = jax.eval_shape(function, block, *constants)
    return jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), shapes)


@jax.jit(static_argnums=0, donate_argnums=1)
def _store_block(
    function: Callable[..., Any],
    outputs: Any,
    block: Array,
    start: int,
    mask: Array | None,
    constants: Any,
) -> Any:
    results = function(block, *constants)
    if mask is not None:
        results = hide(lax.dynamic_slice_in_dim(mask, start, len(block)), results)
    return jax.tree.map(
        lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0), outputs, results
    )


@jax.jit
def _add_block(
    total: Array, block: Array, coefficients: Array, mask: Array | None, start: int, done: int
) -> Array:
    return total + combine_block(block, coefficients, mask, start, done)
