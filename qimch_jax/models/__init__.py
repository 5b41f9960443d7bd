"""Latent-variable models that are learned by finding the anchors of a cone."""

from qimch_jax.models.cones import Cones, cluster_cones
from qimch_jax.models.hidden_markov import HMM, hmm
from qimch_jax.models.mixture import Mixture, multiview_mixture
from qimch_jax.models.topic import Topics, topics

__all__ = [
    "HMM",
    "Cones",
    "Mixture",
    "Topics",
    "cluster_cones",
    "hmm",
    "multiview_mixture",
    "topics",
]
