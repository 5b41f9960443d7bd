"""Read X in the span of anchors from Y; certify them, or measure what they leave."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer
from qimch_jax.hull.compare import draw_audit
from qimch_jax.hull.plan import Plan
from qimch_jax.hull.stages import residual
from qimch_jax.hull.stages.cover import covers
from qimch_jax.linalg.distance import distances, span_of
from qimch_jax.linalg.products import count, finite, inner, normalize, squares
from qimch_jax.linalg.sketch import NEGLIGIBLE, embed, probes_off
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.buckets import MIN_PROBES
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import YES
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw


def check(
    X: Matrix,
    anchors: Array,
    answer: Answer,
    probes: Array,
    words: Array,
    importance: Array | None,
    plan: Plan,
) -> Answer:
    """`answer`, with what is known of its `anchors`, (slots, m). The probes are Gaussian."""
    rank = min(anchors.shape)
    embedding, vertices, dimensions = agree(_embed_span(anchors, probes, plan.tolerance))
    table = Table(X.project(embedding), X.split)
    certified = covers(table, vertices, rank, plan.tolerance)

    audit = draw_audit(X, table, vertices, (), None, importance, words, plan)
    _, off_cone = distances(audit.directions, anchors)
    share = residual.relative_residual(audit, off_cone)
    return answer._replace(
        residual=share,
        loss=jnp.where(certified, 0, share),
        certified=certified,
        settled=YES,
        nonfinite=audit.nonfinite,
        rank=dimensions,
        suspects=residual.farthest(audit, off_cone, plan.suspects)[0],
        unfinished=answer.unfinished & ~certified,
    )


def certify(key: Array, X: Matrix, rows: Array, tolerance: float) -> Array:
    """Whether every row of X is within the tolerance of the cone of any `rows`, (count, m)."""
    gaussian = draw(key, Stream.LIBRARY_CHECK, {}, {"probes": (MIN_PROBES, X.shape[1])}, X.dtype)[
        "probes"
    ]
    embedding, vertices, _ = agree(_embed_span(rows, gaussian, tolerance))
    return covers(Table(X.project(embedding), X.split), vertices, min(rows.shape), tolerance)


@stage()
def _embed_span(anchors: Array, probes: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """An embedding with coordinates in the anchors' span, their rays under it, and their rank."""
    basis, rays = span_of(anchors)
    embedding = embed(basis, probes_off(basis, probes))
    rank = count(squares(rays.T) > (NEGLIGIBLE * tolerance) ** 2)
    return embedding, inner(normalize(finite(anchors))[0], embedding), rank
