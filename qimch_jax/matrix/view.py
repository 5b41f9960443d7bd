"""The base of matrices that read another one differently, and copy nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from qimch_jax.matrix.base import BlockMatrix, Matrix
from qimch_jax.matrix.split import Split


class View(BlockMatrix):
    """It has the shape, the type, the place and the masks of its `source`."""

    source: Any

    @property
    def mask(self) -> Array | None:  # type: ignore[override]
        return self.source.mask

    @property
    def split(self) -> Split:  # type: ignore[override]
        return self.source.split

    @property
    def column_mask(self) -> Array | None:
        return self.source.column_mask

    @property
    def traced(self) -> bool:
        return self.source.traced

    @property
    def in_memory(self) -> bool:
        return self.source.in_memory

    @property
    def layout(self) -> tuple[int, ...]:
        return self.source.layout

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def expect(self, rows: Array) -> None:
        self.source.expect(rows)

    def on_device(self, user: str) -> Self:
        return self._of(self.source.on_device(user))

    def divided(self, weights: Array, basis: Array) -> tuple[Matrix, Array]:
        return self.cleared().divided(weights, basis)

    def mapped(self, function: Callable[[Array], Array]) -> Matrix:
        return self.cleared().masked(self.mask).mapped(function)

    def has_negative(self) -> Array:
        return self.cleared().has_negative()

    def narrowed(self) -> Self:
        return self._of(self.source.narrowed())

    def masked(self, mask: Array | None) -> Self:
        return self._of(self.source.masked(mask))

    def _of(self, source: Any) -> Self:
        return dataclasses.replace(self, source=source)  # type: ignore[type-var]
