"""The successive projection algorithm (SPA), a greedy choice of rows that span a large volume."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.linalg.products import arange, argmax, dot, epsilon, nonzero, squares
from qimch_jax.runtime.carries import scan

_LOST = 64  # rounding units of a row's squared length, below which its distance is unknown


def successive_projection(rows: Array, priority: Any, k: Any, slots: int) -> Array:
    """Pick k rows, each the farthest, times its `priority`, from the span of those before it.

    A step takes one product with the `rows`, whose lengths must be near 1 or zero. When all
    distances are lost in rounding, it takes any row with a priority. The result is (slots,), and
    -1 past k or where the rows have run out.
    """
    lengths = squares(rows)

    def step(state: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Array]:
        """`rest` is each row's squared distance from the span of `basis`, or -inf once taken."""
        basis, rest = state
        heights = jnp.where(rest > _LOST * epsilon(rows) * lengths, rest * priority**2, 0)
        pick = argmax(jnp.where(rest > -jnp.inf, heights, -1))
        row = rows[pick] - dot(dot(basis, rows[pick]), basis)
        row *= lax.rsqrt(nonzero(squares(row)))
        basis = jnp.where((arange(slots) == slot)[:, None], row[None, :], basis)
        left = jnp.where(arange(len(rows)) == pick, -jnp.inf, rest - dot(rows, row) ** 2)
        return (basis, left), jnp.where((rest[pick] > -jnp.inf) & (slot < k), pick, -1)

    basis = jnp.zeros((slots, rows.shape[1]), rows.dtype)
    rest = jnp.where(lengths * priority > 0, lengths, -jnp.inf)
    return scan(step, (basis, rest), arange(slots), small=True)[1]
