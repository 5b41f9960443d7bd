"""Masked rejection: a fixed number of proposals in each round, of which the accepted are kept."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import count, dot, normalize
from qimch_jax.runtime.loops import repeat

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
