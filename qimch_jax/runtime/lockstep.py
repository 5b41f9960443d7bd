"""Keeps the shards of one problem on one course.

Each shard repeats the small computations for itself, and two devices need not round alike. If
they then leave a loop at different times, one waits for ever at an exchange. If they pick different
rows, their parts add up to nonsense. So whatever steers the shards is taken from the first.
"""

from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# Part of jit's cache key, since the same stage also runs in a caller's shard_map, where each
# shard has a problem of its own.
_shared = jax.make_user_context(False)


def lockstep() -> AbstractContextManager[None]:
    """The context in which all devices of a `shard_map` work on one problem."""
    return _shared(True)


def in_lockstep() -> bool:
    """Whether the caller is inside `lockstep`."""
    return _shared.value


def agree(values: T) -> T:
    """The first shard's `values`, bit for bit, on every shard. Outside `lockstep`, `values`."""
    if not in_lockstep():
        return values
    axes = jax.sharding.get_abstract_mesh().manual_axes
    is_first = lax.axis_index(axes) == 0

    def broadcast(value: Array) -> Array:
        value = jnp.asarray(value)
        number = value.astype(jnp.int32) if value.dtype == bool else value
        return lax.psum(jnp.where(is_first, number, 0), axes).astype(value.dtype)

    return jax.tree.map(broadcast, values)
