"""Length-square sampling, and the subroutines of quantum-inspired algorithms that build on it.

Length-square sampling draws a row, a column or an entry of a matrix with probability proportional
to its squared norm. An `Index` provides such draws.
"""

from qimch_jax.sampling.implicit import ImplicitFactor, subsample
from qimch_jax.sampling.index import Index, build_index
from qimch_jax.sampling.products import estimate_inner_product, sample_product

__all__ = [
    "ImplicitFactor",
    "Index",
    "build_index",
    "estimate_inner_product",
    "sample_product",
    "subsample",
]
