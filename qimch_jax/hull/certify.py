"""A certificate for rays that are not rows of the matrix."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.stages.cover import pose_block, revise, start_cover
from qimch_jax.hull.stages.fit import fit
from qimch_jax.hull.stages.verify import bound_distances
from qimch_jax.linalg.distance import span_of
from qimch_jax.linalg.products import arange, dot, finite, inner, normalize
from qimch_jax.linalg.sketch import embed, probes_off
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.buckets import MIN_PROBES
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import YES, Job, in_turn
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw


def certify(key: Array, X: Matrix, rays: Array, tolerance: float) -> Array:
    """Whether every row of X is within the tolerance of the cone of any `rays`, (count, m)."""
    gaussian = draw(key, Stream.CERTIFICATE, {}, {"probes": (MIN_PROBES, X.shape[1])}, X.dtype)
    embedding, vertices, w, numbers = agree(_embed_span(rays, gaussian["probes"]))
    table, size = Table(X.project(embedding), X.split), min(rays.shape)
    rows = min(tuning().cover_rows, X.local_rows)
    bounds = bound_distances(table, vertices, w, size)
    job = Job(
        lambda state: state.goes_on,
        partial(pose_block, table, size=size, rows=rows, d=size),
        partial(revise, table, None, tolerance=tolerance),
    )
    start = start_cover(table, numbers, vertices, bounds, YES, rows, tolerance)
    return in_turn(partial(fit, d=size, tolerance=tolerance), [job], start).holds


@stage()
def _embed_span(rays: Array, probes: Array) -> tuple[Array, Array, Array, Array]:
    """An embedding with coordinates in the rays' span; the rays under it, their sum and numbers."""
    basis = span_of(rays)[0]
    embedding = embed(basis, probes_off(basis, probes))
    vertices = inner(normalize(finite(rays))[0], embedding)
    w = jnp.where(
        arange(len(embedding)) < len(basis), dot(jnp.ones(len(rays), rays.dtype), vertices), 0
    )
    return embedding, vertices, w, arange(len(rays))
