"""Make room for known components among the anchors of a search that knew nothing of them.

To pin them inside the search is less sure. A reference spectrum is a few degrees off its material,
so a row of that material then keeps a place, at the cost of a fainter one.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.solution import Outcome
from qimch_jax.hull.task import Task, run_task
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.linalg.nnls import ROUGH, nnls
from qimch_jax.linalg.products import (
    arange,
    argmax,
    count,
    default_tolerance,
    finite,
    inner,
    median,
    nonzero,
    normalize,
    norms,
    squares,
)
from qimch_jax.linalg.sketch import sharp_sample_size
from qimch_jax.linalg.subspace import reject, span_of_rays
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.buckets import bucket_shape
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import YES, compiling, is_traced
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.index import matrix_of
from qimch_jax.sampling.uniform import spread_rows

# A known component is absent from X if the sine of its angle from the anchors' span exceeds two
# limits. The first, about 10°, allows for a reference that was measured elsewhere. The second is a
# multiple of the same sine for the median row of X.
_MISMATCH, _BEYOND_NOISE = 0.17, 3.0
_NEIGHBOURS = 8  # sampled rows that are averaged for each known one, in `_are_present`
_JUDGES = 2048  # rows whose squared residual is the loss; fewer can take a material for a variant
_TRIED = 8  # anchors whose removal is tried, each time that one must be dropped
_FAINT = 4.0  # times the noise; a shorter row's direction counts less than the others'


class Beside(NamedTuple):
    """The known rows beside a search's anchors, in orthonormal coordinates that hold both."""

    known: Array  # (j, d), unit rows
    anchors: Array  # (slots, d)
    sample: Array  # (rows, d), of X
    noise: Array  # the median distance of a sampled row from their span
    wanted: Array  # the most anchors, k − j
    present: Array  # (j,), which known rows X holds


def search_beside(task: Task, known: Array, k: int) -> Outcome:
    """`run_task`, with at least k slots. Any anchor that is one of the `known` rows is -1."""
    first, slots = 0, max(task.slots, k)
    if task.Y is not None:
        first, Y = len(known), _before_library(known, matrix_of(task.Y))
        task = task._replace(Y=Y, k=k, slots=k)
    found = run_task(task)
    anchors = _renumber(found.solution.anchors, first, slots)
    return found._replace(solution=dataclasses.replace(found.solution, anchors=anchors))


@stage("first", "slots")
def _renumber(anchors: Array, first: int, slots: int) -> Array:
    return jnp.pad(jnp.maximum(anchors - first, -1), (0, slots - len(anchors)), constant_values=-1)


def _before_library(known: Array, Y: Matrix) -> Matrix:
    """The `known` rows and then those of Y, in memory."""
    if not is_traced(Y) and not compiling():  # while its rows have the caller's numbers
        raise_nonfinite("Y", Y, "drop those rows, or mask those columns")
    mask = None if Y.mask is None else jnp.concatenate([jnp.ones(len(known), bool), Y.mask])
    rows = jnp.concatenate([known.astype(Y.dtype), execute(_take_all, Y)])
    return Matrix(Dense(rows)).masked(mask, Y.column_mask)


def _take_all(matrix: Matrix) -> Array:
    return matrix.take_all()


def pose_beside(
    key: Array, X: Matrix, anchors: Array, known: Array, k: Array, transform: Transform
) -> tuple[Beside, Array, Array]:
    """For whole `anchors` and an X under `transform`; also the frame, and the sample's numbers."""
    size = min(_JUDGES, sharp_sample_size(bucket_shape(X.shape), len(anchors)))
    numbers = spread_rows(X, draw(key, Stream.KNOWN, {"sample": (size,)}, {}, X.dtype)["sample"])
    return *agree(_pose(known, anchors, X.take(numbers), k, transform)), numbers


@stage()
def _pose(
    known: Array, anchors: Array, sample: Array, k: Array, transform: Transform
) -> tuple[Beside, Array]:
    known, anchors, sample = finite(transform.apply(known)), finite(anchors), finite(sample)
    frame = span_of_rays(normalize(jnp.concatenate([known, anchors]))[0])
    present = _are_present(known, anchors, sample)
    rays, own, inside = (inner(a, frame) for a in (normalize(known)[0], anchors, sample))
    noise = median(norms(reject(sample, frame)))
    return Beside(rays, own, inside, noise, k - len(known), present), frame


def _are_present(known: Array, anchors: Array, sample: Array) -> Array:
    """Which `known` rows are about as near the span of the `anchors` as X's own `sample` is.

    The anchor of a dark material is mostly noise, so the span also gets the mean of the rows that
    are most like each known one.
    """
    known, anchors, sample = (normalize(finite(a))[0] for a in (known, anchors, sample))
    nearest = lax.top_k(inner(known, sample), min(_NEIGHBOURS, len(sample)))[1]
    means = normalize(jnp.sum(sample[nearest], axis=1))[0]
    typical = median(norms(reject(sample, span_of_rays(anchors))))
    own = norms(reject(known, span_of_rays(jnp.concatenate([anchors, means]))))
    return own <= jnp.maximum(_MISMATCH, _BEYOND_NOISE * typical)


@stage()
def count_present(problem: Beside) -> Array:
    """How many of the k components X holds, at most."""
    return jnp.maximum(problem.wanted + count(problem.present), 1)


def judges_of(problem: Beside, more: Array) -> Array:
    """The sample and `more` rows, of unit length unless they are so faint as to be mostly noise."""
    directions, lengths = normalize(jnp.concatenate([problem.sample, more]))
    return directions * (lengths / nonzero(jnp.hypot(lengths, _FAINT * problem.noise)))[:, None]


@stage(heavy=True)
def make_room(problem: Beside, anchors: Array) -> Array:
    """-1 for each known row, and then the `anchors` that are needed beside them, if they fit.

    An anchor inside the cone of the rest goes first. Then those nearest to it are left out in turn,
    and the one goes whose absence the sample misses least.
    """
    slots, own = len(anchors), normalize(problem.anchors)[0]
    judges, order = judges_of(problem, problem.anchors), arange(slots + len(problem.known))

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = state[0]
        rays = jnp.concatenate([hide(kept, own), problem.known])
        apart = squares(nnls(rays, own, allowed=order[:slots, None] != order[None, :]).residuals)
        spare = kept & (apart <= default_tolerance(apart.dtype) ** 2)
        tried = lax.top_k(jnp.where(kept, -apart, -jnp.inf), min(_TRIED, slots))[1]
        allowed = tried[:, None, None] != order[None, None, :]
        left = nnls(rays, judges[None], allowed=allowed, effort=ROUGH).residuals
        least_missed = tried[argmax(jnp.where(kept[tried], -jnp.sum(squares(left), 1), -jnp.inf))]
        leaver = jnp.where(jnp.any(spare), argmax(spare), least_missed)
        drops = jnp.any(spare) | (count(kept) > problem.wanted)
        return kept & ~(drops & (arange(slots) == leaver)), drops

    kept = while_loop(lambda state: state[1], drop, (anchors >= 0, YES))[0]
    packed = jnp.where(kept, anchors, -1)[jnp.argsort(~kept, stable=True)]
    return jnp.roll(packed, len(problem.known))
