"""Other coordinates for rows: rescaled columns and, for a convex hull, a lift."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import dot
from qimch_jax.matrix.base import Runs, hide
from qimch_jax.runtime.staging import stage


class Transform(NamedTuple):
    """Maps a row x to x · scale − offset, followed by one more entry if there is a `height`."""

    scale: Array  # (m,), powers of two
    offset: Array | None = None  # (m,)
    height: Array | None = None  # ()

    def apply(self, rows: Array) -> Array:
        """The images of `rows`, (count, m)."""
        rows = rows * self.scale[None, :]
        if self.offset is not None:
            rows = rows - self.offset[None, :]
        if self.height is not None:
            rows = jnp.concatenate([rows, jnp.broadcast_to(self.height, (len(rows), 1))], axis=1)
        return rows

    def given_units(self, columns: int) -> Array:
        """The factors that undo `scale` in an image with so many `columns`."""
        return jnp.pad(1 / self.scale, (0, columns - len(self.scale)), constant_values=1)

    def origin(self) -> Array:
        """The image of a row of zeros."""
        return self.apply(jnp.zeros_like(self.scale)[None, :])[0]


@stage()
def pull_back(
    transform: Transform, directions: Array, runs: Runs | None
) -> tuple[Array, Array | None]:
    """The directions for the source's rows, and what the offset and height add to each product."""
    scale, origin = transform.scale, transform.origin()
    if runs is not None:
        scale, origin = scale[runs.columns], origin[runs.columns]
    offsets = None if transform.offset is None else dot(directions, origin)
    return directions[:, : len(scale)] * scale[None, :], offsets


@stage()
def add_to_rows(products: Array, offsets: Array, mask: Array | None) -> Array:
    """The second step of `pull_back`."""
    return hide(mask, products + offsets[None, :])
