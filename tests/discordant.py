"""Solves on four devices that do not compute alike. A fault here is a hang, so it runs apart.

Products differ from shard to shard by some rounding units, and SVDs in their signs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import qimch_jax as qimch
from benchmarks.problems import K, M, found, noisy, plant, polygon
from qimch_jax import Status

plain_dot, plain_einsum, plain_svd = jnp.dot, jnp.einsum, jnp.linalg.svd
disturbed = []


def shard():
    axes = jax.sharding.get_abstract_mesh().manual_axes
    disturbed.append(axes)
    return jax.lax.axis_index(axes).astype(jnp.float32) if axes else jnp.float32(0)


def rounded(value):
    pattern = jnp.sin(jnp.arange(value.size, dtype=jnp.float32) * shard()).reshape(value.shape)
    return value * (1 + 3e-7 * pattern)


def svd(matrix, **options):
    if not options.get("compute_uv", True):
        return plain_svd(matrix, **options)
    left, values, right = plain_svd(matrix, **options)
    sign = 1 - 2 * (shard() % 2)
    return left * sign, values, right * sign


jnp.dot = lambda *args, **options: rounded(plain_dot(*args, **options))
jnp.einsum = lambda *args, **options: rounded(plain_einsum(*args, **options))
jnp.linalg.svd = svd

rows = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
for seed in range(4):
    rng = np.random.default_rng(seed)
    X, anchors = plant(rng, rng.random((K, M)), 4000)
    # Copies of an anchor tie, so that rounding decides between them.
    copies = rng.choice(np.setdiff1d(np.arange(4000), anchors), 20 * K, replace=False)
    tied = X.copy()
    tied[copies] = X[np.tile(anchors, 20)] * rng.uniform(0.5, 2, (20 * K, 1))
    original = np.arange(4000)
    original[copies] = np.tile(anchors, 20)
    for data, planted, label, status in [
        (tied, anchors, original, Status.CERTIFIED),
        (noisy(rng, X, 0.01), anchors, np.arange(4000), Status.APPROXIMATE),
        (*plant(rng, polygon(rng, 9), 4000, 0.3), np.arange(4000), Status.CERTIFIED),
    ]:
        solution = qimch.solve(jax.random.key(seed), jax.device_put(data, rows), None, K)
        assert set(label[list(found(solution))]) == set(planted) and solution.status == status
        for leaf in jax.tree.leaves(solution):
            assert len({np.asarray(part.data).tobytes() for part in leaf.addressable_shards}) == 1
assert any(disturbed)
