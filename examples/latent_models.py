"""A hidden Markov model, a multi-view mixture and a union of cones, each on planted data."""

import jax
import numpy as np

from qimch_jax import models

key, rng = jax.random.key(0), np.random.default_rng(0)

# Two states that tend to persist. Only the first emits 0, and only the second 3.
states = np.cumsum(rng.random(20_000) < 0.1) % 2
tokens = states + rng.integers(3, size=20_000)
chain = models.hmm(key, tokens, 2)
print("anchor symbols", sorted(chain.anchors.tolist()), "and transitions")
print(np.round(chain.transitions, 2))
print("decoded", chain.decode(tokens[:20]))

# Three components, each seen through three noisy views.
components = rng.choice(3, 1000, p=[0.5, 0.3, 0.2])
views = [rng.normal(size=(3, 8))[components] + rng.normal(size=(1000, 8)) for _ in range(3)]
print("proportions", np.sort(models.multiview_mixture(key, views, 3).proportions).round(2))

# Two cones of three rays each.
cone = rng.integers(2, size=1000)
X = (rng.exponential(size=(1000, 6)) * (cone[:, None] == np.arange(6) // 3)) @ rng.random((6, 30))
labels = models.cluster_cones(key, X + 0.02 * rng.normal(size=X.shape), 6, 2).labels
print(f"cones {max(np.mean(labels == cone), np.mean(labels != cone)):.0%} right")
