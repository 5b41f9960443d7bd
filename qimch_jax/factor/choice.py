"""How many anchors the data has."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.carries import scan
from qimch_jax.hull.methods import Method
from qimch_jax.hull.plan import default_tolerance, sharp_sample_size
from qimch_jax.hull.solve import solve
from qimch_jax.linalg.decompositions import pinv, singular_values
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    dot,
    finite,
    inner,
    nonzero,
    normalize,
    peak,
    squares,
)
from qimch_jax.linalg.subspace import frame_of, reject
from qimch_jax.loops import ZERO
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.checks import check_count, check_key
from qimch_jax.matrix.execute import execute
from qimch_jax.records import record
from qimch_jax.sampling.draws import draw
from qimch_jax.sampling.index import as_source, matrix_of
from qimch_jax.sampling.prefix import WORDS
from qimch_jax.sampling.uniform import spread_rows
from qimch_jax.transfers import allow_transfers

_CURVE_ROWS = 1024
# White noise's largest singular value passes its edge by this many Tracy–Widom units one time in
# several thousand.
_DEVIATIONS = 4.0


@record
class Choice:
    """A choice of k, and the curve behind it.

    Attributes:
        k: int32; 0 if X is all zero or, under `jit`, holds NaN or inf.
        residuals: (max_k,), where entry i is an estimate of the residual that i + 1 anchors leave.
        clear: whether what k anchors leave is nothing or white noise. If not, as on most real
            scenes, k is the knee of the curve, and the curve deserves a look.
    """

    k: Array
    residuals: Array
    clear: Array


@allow_transfers
def choose_k(
    key: Array, X: Any, max_k: int = 20, *, method: str | Method = "verified", where: Any = None
) -> Choice:
    """Estimate the number of anchors, from one search for `max_k` of them.

    Without noise it is the number that the search needs. With white noise it is the number of
    singular values above the noise's own. Otherwise it is the knee of the curve of residuals.

    Args:
        key: a PRNG key.
        X: (n, m) or a cube (..., m), of any kind that `solve` takes.
        max_k: the largest k to consider; it is lowered to the number of rows.
        method: as in `solve`.
        where: a boolean for each row of X. A row where it is false is ignored.
    """
    key, source = check_key(key), as_source("X", X, where)
    max_k = min(check_count("max_k", max_k), source.shape[0])
    solution = solve(key, source, None, max_k, method)
    return execute(_choose, key, matrix_of(source), solution.anchors, solution.residual)


def _choose(key: Array, matrix: Matrix, anchors: Array, residual: Array) -> Choice:
    size = sharp_sample_size(matrix.shape, len(anchors))
    words = draw(key, ZERO - 3, {"sample": (WORDS, size)}, {}, matrix.dtype)["sample"]
    sample, rays = matrix.take(spread_rows(matrix, words)), matrix.take(anchors)
    return _decide(*lax.stop_gradient((finite(sample), finite(rays), residual)))


@jax.jit
def _decide(sample: Array, anchors: Array, residual: Array) -> Choice:
    scale = 1 / peak(jnp.concatenate([sample, anchors]).ravel())
    sample, anchors = sample * scale, anchors * scale
    found = count(squares(anchors) > 0)
    curve = _curve(sample[:: -(-len(sample) // _CURVE_ROWS)], anchors)
    rank = _rank_above_noise(sample, len(anchors))
    exact = residual <= default_tolerance(sample.dtype)

    # The knee: the point farthest below the chord of the curve, on a log scale.
    logs = jnp.log(jnp.maximum(curve, default_tolerance(sample.dtype)))
    knee = 1 + argmax(jnp.linspace(logs[0], logs[-1], len(curve), dtype=logs.dtype) - logs)
    k = jnp.where(exact, found, jnp.where(rank > 0, rank, knee))
    return Choice(jnp.minimum(k, found), curve, (found > 0) & (exact | (rank > 0)))


def _curve(rows: Array, anchors: Array) -> Array:
    """Drop the anchor that is missed least, again and again, and note each residual."""
    rays = normalize(anchors)[0]
    frame = frame_of(rays)
    rows = jnp.concatenate([rows, anchors])  # so that a rare anchor is missed by someone
    directions, lengths = normalize(inner(rows, frame))
    off, total = jnp.sum(squares(reject(rows, frame))), nonzero(jnp.sum(squares(rows)))
    k = len(rays)

    def step(rays: Array, size: Array) -> tuple[Array, Array]:
        fit = nnls(rays, directions)
        residual = jnp.sqrt((off + dot(lengths**2, squares(fit.residuals))) / total)
        # Its loss is at least its weights times its distance from the span of the others.
        loss = dot(lengths**2, fit.weights**2) / nonzero(squares(pinv(rays).T))
        present = squares(rays) > 0
        drop = (arange(k) == argmax(jnp.where(present, -loss, -jnp.inf))) & (count(present) >= size)
        return jnp.where(drop[:, None], 0, rays), residual

    return scan(step, inner(rays, frame), arange(k) + 1, reverse=True)[1]


def _rank_above_noise(sample: Array, limit: int) -> Array:
    """The least rank, up to `limit`, past which the spectrum is that of white noise; else 0."""
    values = singular_values(sample) ** 2
    ranks = arange(len(values)).astype(values.dtype)
    rows, columns = (count(squares(a) > 0).astype(values.dtype) - ranks for a in (sample, sample.T))
    variance = jnp.cumsum(values[::-1])[::-1] / nonzero(rows * columns)
    high, wide = jnp.sqrt(nonzero(rows)), jnp.sqrt(nonzero(columns))
    edge = variance * (high + wide + _DEVIATIONS / 2 * jnp.cbrt(1 / high + 1 / wide)) ** 2
    # With few values left, any of them would pass for noise.
    white = (values <= edge) & (jnp.minimum(rows, columns) >= 2) & (ranks >= 1) & (ranks <= limit)
    return argmax(white)
