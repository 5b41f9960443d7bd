"""How many anchors the data has."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.hull.methods import Method
from qimch_jax.hull.solution import Solution
from qimch_jax.hull.task import crop_solution, make_task, run_task
from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.linalg.decompositions import pinv, singular_values
from qimch_jax.linalg.nnls import nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    default_tolerance,
    dot,
    inner,
    median,
    nonzero,
    normalize,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import noise_edge, sharp_sample_size
from qimch_jax.linalg.subspace import frame_of, reject
from qimch_jax.matrix.base import Matrix, hide
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.sample import Sample, growth, take_sample
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.carries import scan
from qimch_jax.runtime.records import record
from qimch_jax.runtime.transfers import allow_transfers
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.index import matrix_of
from qimch_jax.sampling.uniform import spread_rows

_CURVE_ROWS = 1024
_FAINT = 0.5  # of the median length; shorter rows count for less, and all others alike
# Ratios of neighbouring singular values: one that uneven noise seldom shows, and the factor by
# which one must exceed another to outweigh it.
_GAP, _WIDER = 2.0, 4.0
# A spectrum fades if this many squared values are within this factor of the noise's edge, and the
# last of them is within this ratio of the next.
_FADING, _BARELY, _SLOW = 3, 1.5, 1.05


@record
class Choice:
    """The result of `choose_k`: an estimate of the number of anchors, and the evidence for it.

    Attributes:
        k: the estimate, as int32. It is 0 if X is all zero or, under `jit`, holds NaN or inf.
        residuals: (max_k,), where entry i estimates the relative residual with i + 1 anchors. If
            the search had to rescale columns of very different sizes, these are the residuals of
            the rescaled data.
        clear: whether the data leaves little doubt about k. It is true if k anchors leave no
            residual or only white noise, and the singular values do not point more strongly to a
            smaller k. If it is false, as on most real scenes, take k as a rough guide and look at
            `residuals`.
    """

    k: Array
    residuals: Array
    clear: Array


@allow_transfers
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

    Without noise, the estimate is the number of anchors whose cone contains every row. With white
    noise, it is the number of singular values above those of the noise. Otherwise it is the
    position of the last singular value that stands well apart from all the smaller ones.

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
    known = None if task.evidence is None else task.evidence.rank
    solution = crop_solution(solution, task.k)
    return execute(_choose, key, matrix_of(task.X), solution, transform, known)


def _choose(
    key: Array, matrix: Matrix, solution: Solution, transform: Transform, known: Array | None
) -> Choice:
    size = sharp_sample_size(matrix.shape, len(solution.anchors))
    words = draw(key, Stream.CHOICE_OF_K, {"sample": (size,)}, {}, matrix.dtype)["sample"]
    sample, anchors = (
        take_sample(matrix, rows) for rows in (spread_rows(matrix, words), solution.anchors)
    )
    columns = matrix.shape[1] if matrix.column_mask is None else count(matrix.column_mask)
    found = lax.stop_gradient((sample, anchors, solution.residual, transform))
    return _decide(*found, columns, known)


@jax.jit
def _decide(
    sample: Sample,
    anchors: Sample,
    residual: Array,
    transform: Transform,
    columns: Array,
    known: Array | None,
) -> Choice:
    """If gaps were filled, `known` is the rank of the observed entries, or 0."""
    rows, rays = sample.under(transform), anchors.under(transform)
    scale = 1 / peak(jnp.concatenate([rows, rays]).ravel())
    rows, rays = rows * scale, rays * scale
    tolerance, found = default_tolerance(rows.dtype), count(anchors.present)
    curve = _curve(rows[:: -(-len(rows) // _CURVE_ROWS)], rays)
    exact = jnp.maximum(residual, curve[-1]) <= tolerance

    convex = int(transform.offset is not None)
    if convex:  # the mean is one direction for certain, and the height has no noise
        present = sample.present.astype(rows.dtype)
        rows = rows[:, : sample.rows.shape[1]]
        rows = hide(sample.present, rows - dot(present, rows)[None, :] / nonzero(jnp.sum(present)))
    values = singular_values(rows)
    knee, broken = _last_break(rows, len(rays), convex)
    rank, stands_out = _rank_above_noise(rows, values, len(rays), convex, broken)
    if known is not None:
        # Filled entries have no noise, which makes that of the rest look uneven, and so like rank.
        # A hull around the origin has one more vertex than directions.
        known += (values[known - 1] > _GAP * values[known]).astype(known.dtype) * convex
        caps = (known > convex) & (known <= jnp.where(rank > 0, rank, knee))
        rank, stands_out = jnp.where(caps, known, rank), caps | stands_out

    # In few columns, noise too is covered by enough rays. Those each add little to the fit.
    full = count(values > tolerance * values[0]) == columns
    may_be_noise = full & (found > columns + convex) & ~_falls_most_at(curve, found)
    # So is noise in few rows, by making an anchor of each.
    every_row = (found > 1) & (found == count(jnp.any(sample.under(transform) != 0, axis=1)))
    may_be_noise |= every_row
    k = jnp.where(exact & ~(every_row & (rank > 1)), found, jnp.where(rank > 0, rank, knee))
    clear = (found > 0) & jnp.where(exact, ~may_be_noise, stands_out)
    return Choice(jnp.minimum(k, found), curve * growth(sample, transform), clear)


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


def _last_break(rows: Array, limit: int, centered: int) -> tuple[Array, Array]:
    """The last rank, up to `limit`, whose singular value stands apart from all the later ones.

    Materials give distinct values, and their variation a slow decay. So a value counts if it is
    twice the next, or outweighs the rest together. `centered` is as in `_rank_above_noise`.
    Also returns whether there is such a value; if not, the rank is that at the widest gap.
    """
    directions, lengths = normalize(rows)
    weights = jnp.minimum(lengths / nonzero(_FAINT * median(lengths)), 1)
    energy = singular_values(directions * weights[:, None]) ** 2
    ranks, following = arange(len(energy)) + 1 + centered, jnp.append(energy[1:], 0)
    size = jnp.minimum(count(lengths > 0), count(squares(rows.T) > 0) + centered)
    gaps = jnp.where((ranks >= 2) & (ranks < size), energy / nonzero(following), 0)
    # The last few values of any noise outweigh the rest. The first is the mean's, and always does.
    outweighs = (energy > jnp.cumsum(following[::-1])[::-1]) & (ranks >= 2) & (2 * ranks <= size)
    breaks = outweighs | ((gaps >= _GAP**2) & (ranks + 2 <= size))
    last = jnp.max(jnp.where(breaks & (ranks <= limit), ranks, 0))
    widest = ranks[argmax(jnp.where(ranks <= limit, gaps, 0))]
    return jnp.where(last > 0, last, jnp.where(jnp.any(breaks), limit, widest)), last > 0


def _rank_above_noise(
    rows: Array, values: Array, limit: int, centered: int, broken: Array
) -> tuple[Array, Array]:
    """The least rank, up to `limit`, past which the singular `values` are those of white noise.

    Returns it, and whether it is the only rank that the values suggest. If there is none, it
    returns the rank at a gap that dwarfs all others, or else 0. `centered` is 1 if the rows
    have lost their mean, which then counts as one direction. `broken` is from `_last_break`.
    """
    energy, order = values**2, arange(len(values))
    height, width = (count(squares(a) > 0) - order for a in (rows, rows.T))
    left = jnp.minimum(height - centered, width)  # the values from each one on
    height, width = (nonzero(size).astype(values.dtype) for size in (height, width))
    variance = jnp.cumsum(energy[::-1])[::-1] / (height * width)
    edge = variance * noise_edge(height, width)
    ranks = order + centered
    white = (energy <= edge) & (left >= 2) & (ranks >= 1) & (ranks <= limit)
    first = argmax(white)

    # The last few values of any noise look white, so a short tail counts only after a gap.
    gaps = jnp.append(values[:1], values[:-1]) / nonzero(values)
    holds = white[first] & ((left[first] >= first) | (gaps[first] >= _GAP))
    # Values that sink slowly into the noise are variation, and their number is the sample's doing.
    faint = count((order < first) & (energy < _BARELY * edge[first]))
    fades = (faint >= _FADING) & (gaps[first] < _SLOW)
    holds &= ~(fades & broken)
    # The gap after the first value is that of the mean, and is often the widest.
    rivals = jnp.where((ranks >= 2) & (ranks <= limit) & (left >= 2), gaps, 0)
    widest = argmax(rivals)
    dwarfs = rivals[widest] > _WIDER * jnp.max(jnp.where(order == widest, 1, rivals))
    rank = jnp.where(holds, ranks[first], jnp.where(dwarfs, ranks[widest], 0))
    return rank, holds & ~fades & (rivals[widest] <= _WIDER * gaps[first])
