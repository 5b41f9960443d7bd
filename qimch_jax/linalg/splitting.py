"""Rough non-negative least squares on many subsets of one basis, by ADMM.

One small factorisation serves all rows and all subsets, and every step is one product. So it
compiles and runs in a fraction of the exact solvers' time, and is good to about a hundredth.
"""

import jax.numpy as jnp
from jax import Array

from qimch_jax.carries import fori_loop
from qimch_jax.linalg.decompositions import eigh
from qimch_jax.linalg.products import count, dot, finite, inner, nonzero

_STEPS, _RELAXATION = 40, 1.6
_LEAST_EIGENVALUE = 1e-5  # of the largest; dependent rays must not bring the penalty to zero


def rough_nnls(rays: Array, rows: Array, allowed: Array) -> tuple[Array, Array]:
    """The weights, (..., k), and residuals, (..., m), of `rows` on the `allowed` ones of `rays`.

    Args:
        rays: (k, m), each of length about 1, or zero.
        rows: (..., m).
        allowed: (..., k), boolean, with as many axes as `rows`, against which it broadcasts.
    """
    values, vectors = eigh(finite(inner(rays, rays)))
    live = jnp.arange(len(rays), 0, -1, jnp.int32) <= count(jnp.any(rays != 0, axis=1))
    logs = jnp.log(nonzero(jnp.maximum(values, _LEAST_EIGENVALUE * values[-1])))
    # The best penalty lies between the extreme eigenvalues, on a log scale.
    penalty = jnp.exp(jnp.sum(jnp.where(live, logs, 0)) / nonzero(count(live)).astype(logs.dtype))
    inverse = inner(vectors / (jnp.maximum(values, 0) + penalty)[None, :], vectors)
    free = dot(rows, dot(rays.T, inverse))

    def project(point: Array) -> Array:
        return jnp.where(allowed, jnp.maximum(point, 0), 0)

    def step(_: Array, point: Array) -> Array:
        """`point` is the sum of the feasible weights and the scaled multipliers."""
        weights = project(point)
        return point + _RELAXATION * (free + dot(2 * weights - point, penalty * inverse) - weights)

    weights = project(fori_loop(0, _STEPS, step, project(free)))
    return weights, rows - dot(weights, rays)
