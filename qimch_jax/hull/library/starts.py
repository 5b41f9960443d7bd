"""Sets of candidates from which to begin a local search, each right for one kind of library."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.library.problem import Reduced
from qimch_jax.linalg.nnls import Effort, nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    dot,
    inner,
    nonzero,
    normalize,
    search_sorted,
    squares,
)
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.linalg.subspace import reject
from qimch_jax.linalg.volume import successive_projection
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import below
from qimch_jax.sampling.prefix import prefix_sums

_IN_USE = 3  # rows for each anchor, through which the fit of the mean may pass
_LEAST_CHANCE = 1e-3  # in a random start, of a row far from the span beside one in it


def nearness(off: Array, present: Array, sketch: Sketch, tolerance: float) -> Array:
    """1 for a unit row as near X's span as X's noise lets one tell; toward 0 farther off."""
    floor = jnp.maximum(sketch.deviation, tolerance)
    return jnp.where(present, floor / jnp.maximum(off, floor), 0)


@stage("k", heavy=True)
def first_starts(
    problem: Reduced, basis: Array, sketch: Sketch, k: int, tolerance: float
) -> tuple[Array, Array]:
    """Four starts, (4, k), and how close to X's span each candidate is, from 0 to 1.

    The first k targets are X's extremes.
    """
    candidates, goal = problem.candidates, problem.denoised
    present = squares(candidates) > 0
    near = nearness(jnp.sqrt(squares(reject(candidates, basis))), present, sketch, tolerance)
    # Those within a factor of a few of the k-th nearest cannot be told apart by distance.
    kth = jax.lax.top_k(near, min(k, len(near)))[0][jnp.maximum(sketch.rank - 1, 0)]
    close = jnp.minimum(4 * near / nonzero(kth), 1) ** 2

    # 1. Nearest to X's span: a library of unrelated rows.
    # 2. The library's own extremes in that span: other rows lie inside the anchors' cone.
    whitened = sketch.whiten(inner(candidates, basis))
    divisor = dot(whitened, sketch.w)
    points = whitened * jnp.where(divisor > 0, 1 / nonzero(divisor), 0)[:, None]
    points = jnp.pad(points, ((0, 0), (0, candidates.shape[1] - points.shape[1])))
    pick = jax.vmap(partial(successive_projection, k=k, slots=k))
    priorities = near**2 / nonzero(jnp.max(near, axis=-1) ** 2), close
    spanning, outermost = pick(jnp.stack([candidates, points]), jnp.stack(priorities))
    outermost = jnp.where(arange(k) < sketch.rank, outermost, -1)

    # 3. Nearest to X's own extremes: other rows lie in the span, but outside the cone.
    extremes = normalize(sketch.whiten(inner(goal.directions[:k], basis)))[0]
    gaps = squares(extremes[:, None, :] - normalize(whitened)[0][None, :, :])
    nearest = argmax(jnp.where(present[None, :], -gaps - 4 * (1 - close)[None, :], -jnp.inf))
    nearest = jnp.where(squares(extremes) > 0, nearest, -1)

    # 4. The rows that X's mean needs: X spans less than its anchors do.
    mean = normalize(dot(goal.lengths, goal.directions))[0]
    effort = Effort(steps=0, most=_IN_USE * k + 16)
    weights = nnls(candidates, mean, enough=tolerance / 8, unit=True, effort=effort).weights
    heaviest, needed = jax.lax.top_k(weights, k)
    needed = jnp.where(heaviest > 0, needed, -1)
    return jnp.stack([spanning, nearest, needed, outermost]), close


@stage()
def perturb(picks: Array, close: Array, words: Array) -> Array:
    """Replace about half of `picks` by random candidates near X's span."""
    sums = prefix_sums(jnp.sqrt(close + _LEAST_CHANCE * jnp.sign(close)))
    fresh = search_sorted(sums, below(words[0], sums[-1]))
    return jnp.where((words[1] & 1 == 1) & (sums[-1] > 0), fresh, picks)
