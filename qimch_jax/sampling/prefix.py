"""Length-square sampling by flat prefix sums.

Prefix sums in float32 are not monotone, and give a fifth of four million items no width at all.
So these are integers, and there are two levels with a fresh draw for each: a stored table over
blocks of items, and sums inside the block, made on demand.
"""

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import (
    arange,
    count,
    finite,
    nonzero,
    normalize,
    peak,
    search_sorted,
    squares,
)
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.records import record, static
from qimch_jax.sampling.draws import below, stratify

_UNITS = 2**30  # of probability; rounding up at most doubles their sum, which fits int32
_MIN_BLOCK = 32
_MAX_BLOCKS = 2**16  # so that rounding moves at most 2⁻¹⁴ of the probability

WORDS = 3
"""Random words for one draw: the shard, the block and the item."""


def prefix_sums(lengths: Array) -> Array:
    """Integer prefix sums of the squares, along the last axis. Only a zero has no width."""
    widths = jnp.ceil(normalize(lengths)[0] ** 2 * _UNITS).astype(jnp.int32)
    return jnp.cumsum(widths, axis=-1, dtype=jnp.int32)


def pick(lengths: Array, words: Array) -> Array:
    """For each row of `lengths`, a position drawn in proportion to its square; -1 if all zero."""
    sums = prefix_sums(lengths)
    position = count(sums <= below(words, sums[..., -1])[..., None])
    return jnp.where(sums[..., -1] > 0, position, -1)


@record
class Sampler:
    """Draws item i with probability lengths[i]² / total²."""

    lengths: Array  # this shard's
    sums: Array  # prefix sums over this shard's blocks
    norm: Array  # (1,), of this shard's lengths
    split: Split = static(default=Split())

    @property
    def total(self) -> Array:
        """The root of the sum of all squared lengths."""
        return normalize(self.split.gather(self.norm[0]))[1]

    def sample(self, words: Array) -> Array:
        """An item for each column of `words`, (WORDS, count); -1 if all lengths are zero."""
        size = _block_size(len(self.lengths))
        block = search_sorted(self.sums, below(words[1], self.sums[-1]))
        members = block[:, None] * size + arange(size)[None, :]
        within = pick(finite(jnp.take(self.lengths, members, mode="fill", fill_value=0)), words[2])
        items = block * size + within + self.split.offset(len(self.lengths))
        items = jnp.where(within >= 0, items, -1)
        if not self.split.axes:
            return items
        shard = jnp.maximum(pick(self.split.gather(self.norm).T, words[0]), 0)
        return self.split.gather(items)[shard, arange(len(items))]

    def probability(self, items: Array) -> Array:
        """The chance of each item in one draw."""
        return (finite(self.split.take(self.lengths, items)) / nonzero(self.total)) ** 2


def build_sampler(lengths: Array, split: Split) -> Sampler:
    """A sampler over non-negative `lengths`, in any unit. NaN and inf are never drawn."""
    size = _block_size(len(lengths))
    clean = finite(lengths)
    scale = peak(clean)
    blocks = jnp.pad(clean * (1 / scale), (0, -len(lengths) % size)).reshape(-1, size)
    block_norms = jnp.sqrt(squares(blocks))
    total = scale * jnp.sqrt(squares(block_norms))
    return Sampler(lengths, prefix_sums(block_norms), total[None], split)


def draw_by_mass(mass: Array, words: Array, split: Split) -> Array:
    """An item for each column of `words`, (WORDS, count), in proportion to `mass` and in order.

    All are -1 if there is no mass. Few items need only one level of prefix sums, and their draws
    are stratified.
    """
    if split.axes or len(mass) > _MAX_BLOCKS:
        return jnp.sort(build_sampler(jnp.sqrt(mass), split).sample(words))
    mass = finite(mass)
    widths = jnp.ceil(mass * (1 / nonzero(jnp.sum(mass))) * _UNITS).astype(jnp.int32)
    sums = jnp.cumsum(widths, dtype=jnp.int32)
    return jnp.where(sums[-1] > 0, search_sorted(sums, below(stratify(words[1]), sums[-1])), -1)


def _block_size(items: int) -> int:
    return max(min(_MIN_BLOCK, items), -(-items // _MAX_BLOCKS))
