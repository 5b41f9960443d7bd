"""A lazy array whose slices need decoding before `Reader` can use them."""

from typing import Any

import numpy as np

from qimch_jax.containers.chunks import chunk_edges

GAP = float(np.finfo(np.float32).min)
"""Stands for a masked entry. NaN would not do, since NaN that nobody declared is an error."""


class Lazy:
    """Slices of `data`, as floats divided by `scale`, with the axis `columns` last.

    An entry that is masked, or holds one of the `markers`, becomes `GAP`. `loader` is the
    expression that loads the caller's object with its gaps, for error messages.
    """

    def __init__(
        self,
        data: Any,
        columns: int,
        loader: str,
        markers: tuple[float, ...] = (),
        scale: float = 1.0,
    ) -> None:
        self.data, self.loader, self.markers, self.scale = data, loader, markers, scale
        sizes = list(data.shape)
        self.axis = columns % max(len(sizes), 1)
        self.shape = (*sizes[: self.axis], *sizes[self.axis + 1 :], *sizes[self.axis :][:1])
        stored = np.dtype(data.dtype)
        if stored.kind in "biuf":
            stored = np.dtype(np.float64 if stored.str[1:] == "f8" else np.float32)
        self.dtype = stored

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
        full = [*key, *[slice(None)] * len(self.shape)][: len(self.shape) - 1]
        full.insert(self.axis, slice(None))
        block = self.data[tuple(full)]
        block = block.compute() if hasattr(block, "compute") else block
        raw, masked = np.asarray(block), np.ma.getmask(block)
        for marker in self.markers:
            masked = masked | (np.isnan(raw) if np.isnan(marker) else raw == marker)
        values = raw.astype(self.dtype, copy=False)
        values = values if self.scale == 1 else values / self.dtype.type(self.scale)
        values = np.where(masked, self.dtype.type(GAP), values) if np.any(masked) else values
        dropped = sum(isinstance(part, int) for part in full[: self.axis])
        return np.moveaxis(values, self.axis - dropped, -1)
