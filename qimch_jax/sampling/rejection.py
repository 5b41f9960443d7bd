"""Length-square samples of a thin matrix times a vector, by masked rejection."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.linalg.products import count, dot, normalize
from qimch_jax.matrix.execute import execute
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import repeat
from qimch_jax.sampling.index import Index, as_index

_MIN_PROPOSALS = 256  # in a round, so that a few draws do not need many rounds


def cosines(rows: Array, vectors: Array) -> Array:
    """The cosine of each row with each vector, (vectors, rows).

    A row proposed in proportion to its squared length, and accepted with its squared cosine, is
    drawn in proportion to its squared product with the vector.
    """
    return dot(normalize(vectors)[0], normalize(rows)[0].T)


def rejection_sample(
    key: Array,
    propose: Callable[[Array, int], tuple[Array, Array]],
    shape: tuple[int, ...],
    max_rounds: int,
    least: int = _MIN_PROPOSALS,
) -> Array:
    """Accepted items along the last axis of `shape`, then -1 where the rounds ran out.

    `propose(key, size)` returns `size` items, and for each leading position in `shape` the
    probability of accepting each item. A round has at least `least` proposals.
    """
    wanted = shape[-1]
    size = max(wanted, least)

    def store(samples: Array, filled: Array, accepted: Array, items: Array) -> Array:
        slots = jnp.where(accepted, filled + jnp.cumsum(accepted, dtype=jnp.int32) - 1, wanted)
        return samples.at[slots].set(items, mode="drop")

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        samples, filled, rounds = state
        propose_key, accept_key = jax.random.split(jax.random.fold_in(key, rounds))
        items, chance = propose(propose_key, size)
        accepted = (jax.random.uniform(accept_key, chance.shape, chance.dtype) < chance).reshape(
            -1, size
        )
        samples = jax.vmap(store, (0, 0, 0, None))(samples, filled, accepted, items)
        return samples, filled + count(accepted), rounds + 1

    empty = jnp.full(shape, -1, jnp.int32).reshape(-1, wanted)
    start = empty, jnp.zeros(len(empty), jnp.int32), jnp.int32(0)
    samples = repeat(lambda s: jnp.any(s[1] < wanted) & (s[2] < max_rounds), step, start)[0]
    return samples.reshape(shape)


@entry_point
def sample_product(key: Array, V: Any, q: Any, count: int, *, max_rounds: int = 256) -> Array:
    """Draw row i with probability `(V @ q)[i]² / ‖V @ q‖²`, without forming `V @ q`.

    This is the rejection sampler in appendix B of Du et al. A draw takes `‖V‖_F² ‖q‖² / ‖V @ q‖²`
    proposals on average, which is k when V has k orthonormal columns.

    Args:
        key: a JAX PRNG key.
        V: an `Index`, or a matrix of shape (n, k), which is then indexed first.
        q: a vector of shape (k,).
        count: the number of rows to draw, with replacement.
        max_rounds: the largest number of rounds, each of at least `count` proposals.

    Returns:
        The row numbers, int32[count]. Draws that were not made within the limit are -1, and come
        last.
    """
    key, index = check_key(key), as_index("V", V)
    q = jnp.asarray(q).astype(index.dtype)
    if q.shape != index.shape[1:]:
        raise ValueError(f"q must have shape {index.shape[1:]} to fit V, got shape {q.shape}.")
    wanted, max_rounds = check_count("count", count), check_count("max_rounds", max_rounds)
    return execute(_sample, key, index, q, wanted=wanted, max_rounds=max_rounds)


def _sample(key: Array, index: Index, q: Array, wanted: int, max_rounds: int) -> Array:
    def propose(key: Array, size: int) -> tuple[Array, Array]:
        rows = index.sample_rows(key, size)
        return rows, cosines(index.rows(rows), q[None, :])[0] ** 2

    return rejection_sample(key, propose, (wanted,), max_rounds)
