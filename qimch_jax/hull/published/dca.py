"""Divide-and-conquer anchoring (Zhou, Bilmes and Guestrin, 2014), with exact projections."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.methods import DCA
from qimch_jax.hull.published.common import conclude, draw_projections
from qimch_jax.hull.solution import Solution
from qimch_jax.linalg.products import argmax, epsilon, finite, normalize
from qimch_jax.matrix.shards import Split
from qimch_jax.runtime.loops import YES
from qimch_jax.sampling.index import Index

_SLACK = 8  # rounding units by which a row of Y may fall short of X's extreme, as its copy can


def solve_dca(key: Array, X: Index, Y: Index | None, k: int, method: DCA) -> Solution:
    """`solve`, for checked arguments."""
    projection_key, residual_key = jax.random.split(key)
    projections = method.projections(k)
    vectors = draw_projections(projection_key, X, method.ensemble, projections * method.dimension)
    library = X if Y is None else Y
    x = finite(X.matrix.project(vectors))
    y = x if Y is None else finite(Y.matrix.project(vectors))
    if method.dimension == 2:
        x, y = _angles(x, y, X.split)

    # Eqn. 4: the row of Y that is least beyond the farthest row of X. Zero rows are ignored.
    present = X.sampler.lengths[:, None] > 0
    farthest = jnp.max(X.split.gather(jnp.max(jnp.where(present, x, -jnp.inf), axis=0)), axis=0)
    gaps = y - farthest[None, :]
    slack = _SLACK * epsilon(x) * X.split.max(jnp.abs(x))
    beyond = (library.sampler.lengths[:, None] > 0) & (gaps >= -slack)
    scores = jnp.where(beyond, -jnp.abs(gaps), -jnp.inf)
    rows = jnp.where(jnp.any(beyond, axis=0), argmax(scores, 0) + library.split.offset(len(y)), -1)
    winners = library.split.best(jnp.max(scores, axis=0), rows)
    if method.dimension == 2:  # if X's shadow is no cone but the whole plane, it has no edges
        pointed = farthest[:projections] + farthest[projections:] < jnp.pi
        winners = jnp.where(jnp.tile(pointed, 2), winners, -1)
    return conclude(residual_key, X, library, winners, k, settled=YES)


def _angles(x: Array, y: Array, split: Split) -> tuple[Array, Array]:
    """In each plane, each row's angle from X's mean direction: anticlockwise, then clockwise."""
    x, y = (normalize(a.reshape(len(a), -1, 2))[0] for a in (x, y))
    across, up = split.total(jnp.sum(x, axis=0)).T[:, None, :]

    def measure(a: Array) -> Array:
        angle = jnp.arctan2(
            across * a[..., 1] - up * a[..., 0], across * a[..., 0] + up * a[..., 1]
        )
        return jnp.concatenate([angle, -angle], axis=1)

    return measure(x), measure(y)
