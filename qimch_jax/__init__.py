"""The general minimum conical hull problem in JAX: which k rows of Y hold all rows of X?"""

from qimch_jax import datasets, models, sampling
from qimch_jax.factor.choice import Choice, choose_k
from qimch_jax.factor.factorize import Factorization, factorize
from qimch_jax.factor.refine import refine
from qimch_jax.factor.weights import weights
from qimch_jax.hull.methods import DCA, Paper, Sampled, Sketched, Verified
from qimch_jax.hull.published.theory import theorem_sizes
from qimch_jax.hull.solution import Solution, Status
from qimch_jax.hull.solve import solve
from qimch_jax.sampling.index import Index, build_index

__version__ = "0.2.0"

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
    "models",
    "refine",
    "sampling",
    "solve",
    "theorem_sizes",
    "weights",
]
