"""The distances of a batch of rows from a cone: the one least-squares problem of the search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.stages.verify import PROBE_MARGIN
from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import arange, dot, epsilon
from qimch_jax.linalg.reductions import sums
from qimch_jax.linalg.sketch import NEGLIGIBLE
from qimch_jax.runtime.staging import stage

SPARE = 2
"""Rays beyond k, since a cone may grow through more of them than it ends with."""

# Of a row's distance from the span. A fit that is off by so much adds a thousandth to its square.
_SLACK = 1 / 64


class Batch(NamedTuple):
    """Rays and rows of length at most 1, in coordinates that are fitted and probes that are not."""

    anchors: Array  # (a,), the rays' row numbers
    rays: Array  # (a, d + q)
    rows: Array  # (a + count, d + q); each of the first a may not use the ray of its own number


class Misfit(NamedTuple):
    """For each row of a `Batch`, what its best weights leave. The lengths are squared."""

    errors: Array  # (a + count, d + q)
    within: Array  # in the coordinates; with the rounding of the sum, where large weights cancel
    off: Array  # in the probes, with their margin
    lengths: Array  # of the rows themselves, likewise


def lay_out(coordinates: Array, probes: Array, rows: int, d: int, q: int) -> Array:
    """`coordinates` and `probes` side by side, with zeros up to the shape of a `Batch`."""
    parts = (coordinates, d), (probes, q)
    return jnp.hstack([jnp.pad(a, ((0, rows - len(a)), (0, n - a.shape[1]))) for a, n in parts])


@stage("d", "tolerance", "steps", heavy=True, sweeps=16)
def fit(batch: Batch, d: int, tolerance: float, steps: int | None = None) -> Misfit:
    """Non-negative least squares in the first `d` columns; `steps` is as in `Effort`."""
    _, rays, rows = batch
    others = arange(len(rows))[:, None] != arange(len(rays))[None, :]
    slack = _SLACK * PROBE_MARGIN * jnp.max(jnp.abs(rows[:, d:]), axis=1, keepdims=True)
    weights = nnls(
        rays[:, :d],
        rows[:, :d],
        allowed=others,
        slack=slack,
        enough=NEGLIGIBLE * tolerance,
        unit=True,
        effort=Effort(steps, spare_rounds=True),
    ).weights
    errors = rows - dot(weights, rays)
    fitted = (np.arange(rows.shape[1]) < d)[None, :]
    margins = np.where(fitted, 1, PROBE_MARGIN).astype(rows.dtype)
    rounding = epsilon(rows) * weights
    terms = (
        jnp.where(fitted, errors, 0),
        jnp.where(fitted, 0, margins * errors),
        margins * rows,
        rounding,
    )
    width = max(rows.shape[1], len(rays))
    wide = [jnp.pad(a**2, ((0, 0), (0, width - a.shape[1]))) for a in terms]
    return Misfit(errors, *sums(wide[0] + wide[3], wide[1], wide[2]))
