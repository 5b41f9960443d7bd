"""How many anchors the data has."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.factor.held_out import Errors, held_out_errors
from qimch_jax.hull.methods import Method
from qimch_jax.hull.solution import Solution
from qimch_jax.hull.task import crop_solution, make_task, run_task
from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    default_tolerance,
    dot,
    inner,
    nonzero,
    normalize,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import sharp_sample_size
from qimch_jax.linalg.subspace import frame_of, reject
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.sample import Sample, growth, take_sample
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.carries import scan
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.records import record
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.index import matrix_of
from qimch_jax.sampling.uniform import spread_rows

_CURVE_ROWS = 1024
_LEAST_RANKS, _SPARE = 32, 8  # ranks that are judged, at least, and past the largest k
_ABRUPT = 4.0  # what counts as far more
# Of the error that components can remove. Materials remove more, and their variation less.
_PRICE = 0.04


@record
class Choice:
    """The result of `choose_k`: an estimate of the number of anchors, and the evidence for it.

    Attributes:
        k: the estimate, as int32. It is 0 if X is all zero or, under `jit`, holds NaN or inf.
        residuals: (max_k,), where entry i estimates the relative residual with i + 1 anchors. If
            the search had to rescale columns of very different sizes, these are the residuals of
            the rescaled data.
        clear: whether the data leaves little doubt about k. It is true if k anchors leave no
            residual, or if k components leave only noise. If it is false, as on most real scenes,
            take k as a rough guide and look at `residuals`.
    """

    k: Array
    residuals: Array
    clear: Array


@entry_point
def choose_k(
    key: Array,
    X: Any,
    max_k: int = 20,
    *,
    method: str | Method = "verified",
    where: Any = None,
    missing: Any = None,
    robust: bool = True,
    sum_to_one: bool = False,
) -> Choice:
    """Estimate the number of anchors, from one search for `max_k` of them.

    Without noise, the estimate is the number of anchors whose cone contains every row. With noise,
    it is the number of components that help to predict held-out entries of a sample. If their help
    fades slowly, as when materials vary, only those count that remove a fair share of the error.

    Args:
        key: a JAX PRNG key.
        X: the data, of shape (n, m) or (..., m), in any form that `solve` takes.
        max_k: the largest k to consider. If X has fewer rows, it is lowered to their number.
        method: the method that finds the anchors, as in `solve`.
        where: a boolean mask of the observed rows, columns or entries of X, as in `solve`.
        missing: the value that marks an unobserved entry of X, as in `solve`.
        robust: whether to screen X for corrupt data first, as in `factorize`, so that outliers are
            not counted as anchors.
        sum_to_one: whether to count the vertices of a convex hull, as in `solve`.

    Returns:
        A `Choice` with the estimate, the residual for each k, and whether the estimate is clear.
    """
    key, max_k = check_key(key), check_count("max_k", max_k)
    options = {"sum_to_one": sum_to_one, "robust": robust, "at_most": True}
    task = make_task(key, X, None, max_k, method, where, missing, **options)
    solution, transform, *_ = run_task(task)
    return execute(_choose, key, matrix_of(task.X), crop_solution(solution, task.k), transform)


def _choose(key: Array, matrix: Matrix, solution: Solution, transform: Transform) -> Choice:
    size = sharp_sample_size(matrix.shape, len(solution.anchors))
    shapes = {"sample": (size,), "start": (max(size, matrix.shape[1] + 1),)}
    words = draw(key, Stream.CHOICE_OF_K, shapes, {}, matrix.dtype)
    numbers = spread_rows(matrix, words["sample"]), solution.anchors
    sample, anchors = (take_sample(matrix, rows) for rows in numbers)
    columns = matrix.shape[1] if matrix.column_mask is None else count(matrix.column_mask)
    found = lax.stop_gradient((sample, anchors, solution.residual, transform))
    return _decide(*found, columns, words["start"])


@stage(heavy=True)
def _decide(
    sample: Sample,
    anchors: Sample,
    residual: Array,
    transform: Transform,
    columns: Array | int,
    words: Array,
) -> Choice:
    rows, rays = sample.under(transform), anchors.under(transform)
    scale = 1 / peak(jnp.concatenate([rows, rays]).ravel())
    rows, rays = rows * scale, rays * scale
    found, curve = count(anchors.present), _curve(rows[:: -(-len(rows) // _CURVE_ROWS)], rays)
    exact = jnp.maximum(residual, curve[-1]) <= default_tolerance(rows.dtype)

    convex = int(transform.offset is not None)
    if convex:  # the height has no noise, and could be predicted from any model
        rows = _off_the_origin(rows[:, : sample.rows.shape[1]], sample.present, words)
    errors = held_out_errors(rows, words, max(len(rays) + _SPARE, _LEAST_RANKS))
    rank, abrupt = _count(errors)

    # In few columns, noise too is covered by enough rays. Those each add little to the fit.
    full = errors.directions == columns
    may_be_noise = full & (found > columns + convex) & ~_falls_most_at(curve, found)
    # So is noise in few rows, by making an anchor of each.
    every_row = (found > 1) & (found == count(jnp.any(sample.under(transform) != 0, axis=1)))
    k = jnp.where(exact & ~(every_row & abrupt & (rank > 1)), found, jnp.minimum(rank, found))
    clear = jnp.where(exact, ~may_be_noise & ~every_row, abrupt & (rank <= found))
    return Choice(k, curve * growth(sample, transform), clear & (found > 0))


def _off_the_origin(points: Array, present: Array, words: Array) -> Array:
    """A hull, moved by its own size in a random direction, so that each vertex adds to the rank."""
    shares = present.astype(points.dtype) / nonzero(count(present)).astype(points.dtype)
    centered = points - dot(shares, points)[None, :]
    sizes = jnp.sqrt(dot(shares, centered**2))
    return hide(present, centered + jnp.where(words[: len(sizes)] % 2 == 0, sizes, -sizes)[None, :])


def _count(errors: Errors) -> tuple[Array, Array]:
    """The number of components, and whether the error stops falling abruptly there.

    It does if each removes far more than all later ones, and none of those more than the noise in
    one direction. Otherwise materials vary, the error fades, and each component has a price.
    """
    squared = errors.squared[1:]  # from one component on
    order = arange(len(squared))
    judged = order < jnp.maximum(errors.ranks - 1, 1)
    least = jnp.min(jnp.where(judged, squared, jnp.inf))
    noise = least / nonzero(errors.width).astype(least.dtype)
    gains = jnp.where(judged, -jnp.diff(squared, prepend=jnp.inf), 0)
    weakest, following = lax.cummin(gains), jnp.append(gains[1:], 0)
    later, unrest = (lax.cummax(a, reverse=True) for a in (following, jnp.abs(following)))
    ends = (later <= noise) & (weakest > _ABRUPT * (unrest + squared - least))
    strong = count(weakest > _ABRUPT * noise)
    ends &= (order <= strong) & (order + 1 < count(judged))  # a run of faint ones is fading

    sizes = jnp.sqrt(squared) - jnp.sqrt(least)
    costs = sizes + _PRICE * sizes[0] * order.astype(sizes.dtype)
    # Many equal components each remove less than the price, so half of the error must go anyway.
    cheapest = argmax(jnp.where(judged & (2 * sizes <= sizes[0]), -costs, -jnp.inf))
    last = jnp.max(jnp.where(ends, order, -1))
    return jnp.where(last >= 0, last, cheapest) + 1, (last >= 0) & (last < strong)


def _falls_most_at(curve: Array, k: Array) -> Array:
    """Whether the k-th anchor divides the residual by more than any other does."""
    logs = jnp.log(jnp.maximum(curve, default_tolerance(np.dtype(np.float32))))
    return argmax(-jnp.diff(logs, prepend=logs[:1])) == k - 1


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
        # Estimate each anchor's worth as its weights times its distance from the others' span.
        loss = dot(lengths**2, fit.weights**2) / nonzero(squares(pinv(rays).T))
        present = squares(rays) > 0
        drop = (arange(k) == argmax(jnp.where(present, -loss, -jnp.inf))) & (count(present) >= size)
        return jnp.where(drop[:, None], 0, rays), residual

    return scan(step, inner(rays, frame), arange(k) + 1, reverse=True)[1]
