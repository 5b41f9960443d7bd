"""Which entries of a dense matrix are observed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.products import arange
from qimch_jax.matrix.split import Whole


class Gaps(NamedTuple):
    """An entry is observed if every mask shows it and it holds no marker."""

    mask: Any  # None, or of entries, with the matrix's axes; `Whole` if broadcast along the first
    markers: Any  # `Whole`, the values that stand for a gap; None if only whole columns are hidden
    columns: Whole  # (m,), or None for all

    def observe(self, values: Array, shown: Array, columns: Array) -> tuple[Array, Array]:
        """`values` with zero where unobserved, and where they are observed.

        `shown` is what the masks of rows and entries say of them, and `columns` is where they are.
        """
        seen = shown
        if self.columns.value is not None:
            seen &= jnp.asarray(self.columns.value).at[columns].get(mode="clip")
        for marker in () if self.markers is None else self.markers.value.astype(values.dtype):
            seen &= (values != marker) & ~(jnp.isnan(values) & jnp.isnan(marker))
        seen = jnp.broadcast_to(seen, values.shape)
        return jnp.where(seen, values, 0), seen

    def observe_rows(
        self, block: Array, rows: Array | None, entries: Array | None
    ) -> tuple[Array, Array]:
        """`observe` whole rows, given their parts of the masks of `rows` and `entries`."""
        shown = jnp.ones((1, 1), bool) if rows is None else rows[:, None]
        shown = shown if entries is None else shown & entries
        return self.observe(block, shown, arange(block.shape[1])[None, :])

    def mask_at(self, layout: tuple[int, ...], rows: Array, *columns: Array) -> Array:
        """`mask[rows, *columns]` on the device, without broadcasting all of it."""
        return (
            jnp.asarray(self.entries)
            .at[(*jnp.unravel_index(rows, layout[:-1]), *columns)]
            .get(mode="clip")
        )

    def mask_block(self, layout: tuple[int, ...], start: Any, size: int) -> Array | None:
        """`mask_at`, for adjacent rows."""
        if self.mask is None:
            return None
        if self.entries.shape != layout:
            return self.mask_at(layout, start + arange(size))
        return lax.dynamic_slice_in_dim(self.entries.reshape(-1, layout[-1]), start, size)

    def mask_on_host(self, layout: tuple[int, ...]) -> np.ndarray:
        """A view of the mask in the matrix's shape."""
        return np.broadcast_to(np.asarray(self.entries), layout)

    @property
    def entries(self) -> Any:
        """`mask`, as an array or None."""
        return self.mask.value if isinstance(self.mask, Whole) else self.mask


def masked_columns(shown: Any) -> Gaps:
    """No gaps but the columns that are not `shown`; with None, none at all."""
    return Gaps(None, None, Whole(shown))
