"""The few exchanges that rows split over devices need. With no split, each is the identity."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import argmax
from qimch_jax.runtime.lockstep import agree


@dataclass(frozen=True)
class Split:
    """The mesh axes over which rows are split. Exchanges work inside `jax.shard_map` only."""

    mesh: Any = None
    axes: tuple[str, ...] = ()

    @property
    def outside(self) -> bool:
        """Whether rows are on a mesh, but the running code still sees them whole."""
        return self.mesh is not None and not jax.sharding.get_abstract_mesh().manual_axes

    @property
    def shards(self) -> int:
        """How many parts like the one in view make up the whole."""
        return 1 if self.outside else math.prod(self.mesh.shape[axis] for axis in self.axes)

    def offset(self, local_rows: int) -> Array:
        """The number of this shard's first row."""
        return lax.axis_index(self.axes) * local_rows if self.axes else jnp.int32(0)

    def local(self, rows: Array, local_rows: int) -> Array:
        """Where `rows` are in this shard; just past its end if they are not in it."""
        position = (agree(rows) if self.axes else rows) - self.offset(local_rows)
        return jnp.where((position >= 0) & (position < local_rows), position, local_rows)

    def total(self, value: Array) -> Array:
        """The sum over shards."""
        return lax.psum(value, self.axes) if self.axes else value

    def gather(self, value: Array) -> Array:
        """Every shard's value, along a new first axis."""
        return lax.all_gather(value, self.axes) if self.axes else value[None]

    def any(self, flags: Array) -> Array:
        """Whether any flag is set on any shard."""
        return jnp.any(self.gather(jnp.any(flags)))

    def max(self, values: Array) -> Array:
        """The largest value on any shard."""
        return jnp.max(self.gather(jnp.max(values)))

    def best(self, scores: Array, items: Array) -> Array:
        """For each score, the item of the shard on which it is highest."""
        if not self.axes:
            return items
        winner = argmax(self.gather(scores), 0)
        winner = winner.reshape((1, *winner.shape) + (1,) * (items.ndim - winner.ndim))
        return jnp.take_along_axis(self.gather(items), winner, axis=0)[0]

    def take(self, local: Array, rows: Array) -> Array:
        """`whole[rows]`, given this shard's part of `whole`. Row -1 is zero."""
        position = self.local(rows, len(local))
        return self.total(jnp.take(local, position, axis=0, mode="fill", fill_value=0))
