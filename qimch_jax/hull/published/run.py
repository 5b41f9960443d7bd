"""The published methods on a cone, or on the lifted rows of a convex hull."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.convex import lift
from qimch_jax.hull.methods import DCA, Paper
from qimch_jax.hull.misfit import hull_residual
from qimch_jax.hull.published.common import residual_rows
from qimch_jax.hull.published.dca import solve_dca
from qimch_jax.hull.published.paper import solve_paper
from qimch_jax.hull.solution import Outcome, Solution
from qimch_jax.linalg.products import default_tolerance
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.sample import take_sample
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.loops import detached
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.index import Index, as_index, matrix_of
from qimch_jax.sampling.uniform import spread_rows

# Post-selection tells rows apart by their squared projections, which a tall height would even out.
_LOWERED = 8


def solve_published(
    key: Array,
    X: Matrix | Index,
    Y: Matrix | Index | None,
    k: int,
    method: Paper | DCA,
    convex: bool,
) -> Outcome:
    """`solve`, for checked arguments; and the transform under which the hull is a cone."""

    def run(X: Matrix | Index, Y: Matrix | Index | None) -> Solution:
        algorithm: Any = solve_paper if isinstance(method, Paper) else solve_dca
        return algorithm(key, as_index("X", X), None if Y is None else as_index("Y", Y), k, method)

    X, Y = detached((X, Y))
    ones, tolerance = jnp.ones(X.shape[1], X.dtype), default_tolerance(X.dtype)
    if not convex:
        return Outcome(run(X, Y), Transform(ones), jnp.int32(1))

    X, Y = matrix_of(X), None if Y is None else matrix_of(Y)
    transform = lift(key, X, ones, tolerance, read_all=True).transform
    low = transform._replace(height=transform.origin()[-1] / _LOWERED)
    solution = run(X.transformed(low), None if Y is None else Y.transformed(low))

    words = draw(key, Stream.PUBLISHED, {"rows": (residual_rows(X.shape[1], k),)}, {}, X.dtype)
    sample = take_sample(X, spread_rows(X, words["rows"]))
    anchors = take_sample(X if Y is None else Y, solution.anchors)
    residual = hull_residual(sample, anchors, tolerance)
    residual = jnp.where(jnp.isnan(solution.residual), jnp.nan, residual)
    return Outcome(dataclasses.replace(solution, residual=residual), transform, jnp.int32(1))
