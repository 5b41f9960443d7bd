"""The general minimum conical hull problem in JAX: which k rows of Y hold all rows of X?"""

from qimch_jax import datasets, sampling
from qimch_jax.hull.methods import Sampled, Sketched, Verified
from qimch_jax.hull.solution import Solution, Status
from qimch_jax.hull.solve import solve
from qimch_jax.sampling.index import Index, build_index

__version__ = "0.1.0"

__all__ = [
    "Index",
    "Sampled",
    "Sketched",
    "Solution",
    "Status",
    "Verified",
    "build_index",
    "datasets",
    "sampling",
    "solve",
]
