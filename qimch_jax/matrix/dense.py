"""Rows that are stored in one JAX array."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.products import arange, dot, inner
from qimch_jax.matrix.base import SHARES, Runs, height, part
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import map_chunks
from qimch_jax.runtime.records import record

# Joined slices are four times as fast as a gather, but each is compiled apart.
_RUNS_AT_ONCE = 12


@record
class Dense:
    """Values keep the caller's type and shape: converting either outside `jit` would copy them.

    Like the other kinds of storage, it knows nothing of masks or shards. What it gives for a row or
    a column that it does not have is of no account.
    """

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def flat(self) -> Array:
        return self.values.reshape(-1, self.shape[-1])

    def block(self, start: Array | int, size: int) -> Array:
        """So many adjacent rows."""
        return part(self.flat, start, size)

    def take(self, rows: Array) -> Array:
        """Scattered rows."""
        return jnp.take(self.flat, rows, axis=0, mode="clip")

    def entries(self, rows: Array, columns: Array) -> Array:
        """`X[rows, columns]`."""
        return self.flat.at[rows, columns].get(mode="clip", wrap_negative_indices=False)

    def at_entries(self, weights: Array, basis: Array) -> Array:
        """`weights @ basis`, in the shape of `values`."""
        return dot(weights, basis).reshape(self.shape)

    def replace(self, rows: Array, values: Array) -> "Dense":
        """With these distinct rows replaced."""
        replaced = self.flat.astype(values.dtype).at[rows].set(values, mode="drop")
        return Dense(replaced.reshape(self.shape))

    def project(self, directions: Array, runs: Runs | None) -> Array:
        """`X @ directions.T`, over all columns or over `runs` of them.

        Runs are sliced straight from the matrix. Slicing whole rows first would read them all.
        """
        flat = self.flat
        if runs is None:
            return inner(flat, directions)
        groups = SHARES[0] * -(-len(runs.starts) // (SHARES[0] * _RUNS_AT_ONCE))
        extra = -len(runs.starts) % groups
        starts = jnp.pad(runs.starts, (0, extra), mode="edge").reshape(groups, -1)
        parts = jnp.pad(directions.T, ((0, extra * runs.width), (0, 0)))
        parts = parts.reshape(groups, -1, len(directions))

        def apply(numbers: Array) -> Array:
            def product(group: Array | int) -> Array:
                size = len(numbers), runs.width
                pieces = [lax.dynamic_slice(flat, (numbers[0], s), size) for s in starts[group]]
                return dot(jnp.concatenate(pieces, axis=1).astype(parts.dtype), parts[group])

            used = -(-runs.used // starts.shape[1])
            return fori_loop(1, used, lambda group, total: total + product(group), product(0))

        size = tuning().chunk_entries // sum(parts.shape[1:])
        return map_chunks(apply, size, arange(height(self)))
