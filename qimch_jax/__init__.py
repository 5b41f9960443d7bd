"""Separable NMF and the general minimum conical hull problem, in JAX.

The problem is to find k rows of Y, the anchors, such that every row of X is a non-negative
combination of them. Data points are rows: X has n points and m features. With Y = X the problem is
separable NMF, and the anchors are the pure pixels, or endmembers, of spectral unmixing.

"The paper" is that of Du, Hsieh, Liu and Tao, whose quantum-inspired algorithm this package builds
on.
"""

from qimch_jax import datasets, models, sampling
from qimch_jax.factor.choice import Choice, choose_k
from qimch_jax.factor.factorize import Factorization, factorize
from qimch_jax.factor.refine import refine
from qimch_jax.factor.weights import weights
from qimch_jax.hull.methods import DCA, Paper, Sampled, Sketched, Verified
from qimch_jax.hull.order import match
from qimch_jax.hull.published.theory import theorem_sizes
from qimch_jax.hull.solution import Solution, Status
from qimch_jax.hull.solve import solve
from qimch_jax.sampling.index import Index, build_index

__version__ = "0.3.0"

__all__ = [
    "DCA",
    "Choice",
    "Factorization",
    "Index",
    "Paper",
    "Sampled",
    "Sketched",
    "Solution",
    "Status",
    "Verified",
    "build_index",
    "choose_k",
    "datasets",
    "factorize",
    "match",
    "models",
    "refine",
    "sampling",
    "solve",
    "theorem_sizes",
    "weights",
]
