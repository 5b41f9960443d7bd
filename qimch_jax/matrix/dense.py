"""A matrix held in one JAX array."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.linalg.products import arange, dot, inner
from qimch_jax.matrix.base import (
    SHARES,
    Runs,
    divide_entries,
    hide,
    hide_columns,
    working_dtype,
)
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.storage import Storage, part
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.loops import map_chunks
from qimch_jax.runtime.records import record, static
from qimch_jax.runtime.staging import stage

# Joined slices are four times as fast as a gather, but each is compiled apart.
_RUNS_AT_ONCE = 12


@record
class Dense(Storage):
    """Values keep the caller's type and shape: converting either outside `jit` would copy them."""

    values: Array
    mask: Array | None = None
    split: Split = static(default=Split())
    narrow: bool = static(default=False)

    @property
    def layout(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(np.float32 if self.narrow else self.values.dtype)

    @property
    def slices_columns(self) -> bool:
        return True

    @property
    def stored_dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def flat(self) -> Array:
        return self.values.reshape(-1, self.layout[-1])

    @stage()
    def take(self, rows: Array) -> Array:
        local = self.split.local(self.visible(rows), self.local_rows)
        picked = jnp.take(self.flat, local, axis=0, mode="fill", fill_value=0)
        return self.split.total(picked.astype(self.dtype))

    @stage()
    def take_all(self) -> Array:
        whole = self.split.gather(hide(self.mask, self.flat.astype(self.dtype)))
        return whole.reshape(-1, self.layout[-1])

    @stage()
    def entries(self, rows: Array, columns: Array) -> Array:
        local = self.split.local(self.visible(rows), self.local_rows)
        picked = self.flat.at[local, columns].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        return self.split.total(picked.astype(self.dtype))

    def replace(self, rows: Array, values: Array) -> "Dense":
        local = self.split.local(rows, self.local_rows)
        replaced = self.flat.astype(self.dtype).at[local].set(values, mode="drop")
        return Dense(replaced.reshape(self.layout), self.mask, self.split)

    def block(self, start: Array | int, size: int) -> Array:
        return part(self.flat, start, size).astype(self.dtype)

    @stage()
    def project(self, directions: Array, runs: Runs | None = None) -> Array:
        if runs is not None:
            return hide(self.mask, self._project_runs(directions, runs))
        if self.values.dtype == self.dtype:
            return hide(self.mask, inner(self.flat, directions))
        return Storage.project(self, directions)

    def divided(self, weights: Array, basis: Array) -> tuple["Dense", Array]:
        ratios, logs = divide_entries(
            hide(self.mask, self.flat.astype(self.dtype)), dot(weights, basis)
        )
        return Dense(ratios, None, self.split), self.split.total(logs)

    def mapped(self, function: Callable[[Array], Array]) -> "Dense":
        return Dense(function(self.values.astype(self.dtype)), self.mask, self.split)

    def cleared(self) -> "Dense":
        return Dense(hide(self.mask, self.flat), None, self.split, self.narrow)

    def has_negative(self) -> Array:
        return self.split.any(hide(self.mask, self.flat.astype(self.dtype)) < 0)

    def _project_runs(self, directions: Array, runs: Runs) -> Array:
        """Slice the runs straight from the matrix; slicing whole rows first would read them all."""
        rows, flat = self.local_rows, self.flat
        groups = SHARES[0] * -(-len(runs.starts) // (SHARES[0] * _RUNS_AT_ONCE))
        extra = -len(runs.starts) % groups
        starts = jnp.pad(runs.starts, (0, extra), mode="edge").reshape(groups, -1)
        parts = jnp.pad(directions.T, ((0, extra * runs.width), (0, 0)))
        parts = parts.reshape(groups, -1, len(directions))
        masks = None
        if runs.mask is not None:
            masks = jnp.pad(runs.mask, (0, extra * runs.width)).reshape(groups, -1)

        def apply(numbers: Array) -> Array:
            def product(group: Array | int) -> Array:
                size = len(numbers), runs.width
                pieces = [lax.dynamic_slice(flat, (numbers[0], s), size) for s in starts[group]]
                block = jnp.concatenate(pieces, axis=1).astype(self.dtype)
                block = hide_columns(None if masks is None else masks[group], block)
                return dot(block, parts[group])

            used = -(-runs.used // starts.shape[1])
            return fori_loop(1, used, lambda group, total: total + product(group), product(0))

        return map_chunks(apply, tuning().chunk_entries // sum(parts.shape[1:]), arange(rows))
