"""The rows of a long Y that are worth a closer look."""

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.library.starts import nearness
from qimch_jax.linalg.products import dot, finite, nonzero, normalize, squares
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.staging import stage


@stage("size", heavy=True)
def shortlist(
    table: Table, sketch: Sketch, extremes: Array, size: int, tolerance: float
) -> tuple[Array, Array]:
    """`size` distinct rows or -1, and whether the table holds NaN or inf.

    Half are nearest to X's span, a quarter outermost in it, and a quarter nearest to X's
    `extremes`, which are projected as the table is.
    """
    rank = sketch.size

    def describe(rows: Array) -> tuple[Array, Array, Array]:
        unit, lengths = normalize(finite(rows))
        near = nearness(jnp.sqrt(squares(unit[:, rank:])), lengths > 0, sketch, tolerance)
        return near, sketch.whiten(unit), ~jnp.all(jnp.isfinite(rows), axis=1)

    def scores(rows: Array) -> tuple[Array, Array, Array]:
        near, whitened, bad = describe(rows)
        divisor = dot(whitened, sketch.w)
        reach = jnp.where(divisor > 0, jnp.sqrt(squares(whitened)) / nonzero(divisor), 0)
        return near, near**2 * reach, bad

    def neighbours(extreme: Array) -> Array:
        def closeness(rows: Array) -> Array:
            near, whitened, _ = describe(rows)
            gap = squares(normalize(whitened)[0] - extreme[None, :])
            return near**2 / (gap + tolerance)

        return top_rows(table.map_rows(closeness), size // 4 // len(extremes), table.split)

    near, outer, bad = table.map_rows(scores)
    parts = [lax.map(neighbours, normalize(sketch.whiten(finite(extremes)))[0]).ravel()]
    parts.append(top_rows(outer, size // 4, table.split))
    parts.append(top_rows(near, size - sum(map(len, parts)), table.split))
    rows = jnp.sort(jnp.concatenate(parts))
    return jnp.where(rows == jnp.append(jnp.int32(-1), rows[:-1]), -1, rows), table.split.any(bad)
