"""Two ways to turn a cone into a polytope, whose vertices a search by volume can find.

Without noise only the first is right: divide each row by u·w, for a w that is positive on the
whole cone. With noise that division blows up faint rows, so the affine one is tried as well: it
takes the weights to sum to one, and moves each row straight onto the plane where they do.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.divide import Lengths
from qimch_jax.linalg.decompositions import inverse_root
from qimch_jax.linalg.products import (
    arange,
    argmax,
    dot,
    epsilon,
    finite,
    inner,
    nonzero,
    normalize,
    peak,
    squares,
)
from qimch_jax.linalg.sketch import Sketch, faintest
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import YES, ZERO, repeat, when
from qimch_jax.sampling.draws import golden_steps, uniform

# A row whose product with w is below this share of a typical one's calls for a better w.
_MARGIN = 0.02
_NEW_ROWS, _REFITS = 128, 8  # of each of two kinds, that a refit of w takes in; and the most refits
_NEWTON_STEPS, _HALVINGS = 32, 8  # limits on each fit, and on each line search
# The longest point is stretched by this share, and the others in proportion. That settles ties for
# the outer one: the midpoints of a triangle's sides span as much area as any two of them and a
# corner. Any share below 1 leaves a mixture's coordinates in the true anchors below 1.
_STRETCH = 1 / 8
_GRID = 1024  # points at which the secular equation is tried


class Geometry(NamedTuple):
    """Maps row i of the table, z, to the point (z @ linear + shift) * scales[i]."""

    linear: Array  # (lanes, r)
    shift: Array  # (r,)
    scales: Array  # (n,), zero for a row of zeros

    def points(self, table: Table, rows: Array) -> Array:
        """Those of these `rows`; zero for -1."""
        moved = dot(table.take(rows), self.linear) + self.shift[None, :]
        return moved * table.split.take(self.scales, rows)[:, None]


def cone_geometry(table: Table, sketch: Sketch, lengths: Lengths) -> Geometry:
    """Divide by u·w. The sketch's own w, the sample's mean direction, suits non-negative data."""
    rank = nonzero(sketch.rank).astype(sketch.w.dtype)
    sizes = jnp.where(_is_read(lengths), lengths.whitened / rank, 0)  # about 1, as u·w is
    counted = sizes > sketch.softness * (1 + 2 / jnp.sqrt(rank))  # noise may point any way
    signed = table.split.any(_too_low(lengths.along, sizes, counted))

    def refit(along: Array) -> Array:
        return _along_positive_w(table, sketch, along, sizes, counted)

    divisors = jnp.maximum(when(signed, refit, finite(lengths.along)), 0) + sketch.softness
    scales = jnp.where(sizes > 0, 1 / nonzero(divisors), 0)
    stretch = 1 + sizes * scales * (_STRETCH / table.split.max(peak(sizes * scales)))
    return Geometry(_whitener(table, sketch), 0 * sketch.w, scales * stretch)


def affine_geometry(table: Table, sketch: Sketch, lengths: Lengths) -> Geometry:
    """Move rows onto the plane that fits the sample best, along its normal in the given units.

    That normal is the last axis of the sample's covariance, which in whitened coordinates is
    I − c cᵀ for the mean c. So it follows from the root t of a secular equation,
    Σ c² / (1 − t g) = 1, in which g is the squared whitening, as a share of its largest.
    """
    center, gains = sketch.center, (sketch.whitening * (1 / peak(sketch.whitening))) ** 2
    grid = 1 - jnp.exp2(-arange(_GRID).astype(center.dtype) * (16 / _GRID))
    solutions = center[None, :] / (1 - jnp.outer(grid, gains))
    across = normalize(solutions[argmax(-jnp.abs(dot(solutions, center) - 1))])[0]
    normal = across * gains / nonzero(dot(across, across * gains))
    flatten = jnp.eye(sketch.size, dtype=across.dtype) - jnp.outer(across, normal)
    linear = dot(_whitener(table, sketch), flatten)
    return Geometry(linear, across - dot(center, flatten), _is_read(lengths).astype(center.dtype))


def _is_read(lengths: Lengths) -> Array:
    return finite(lengths.sizes) >= faintest(lengths.sizes.dtype)


def _too_low(along: Array, sizes: Array, counted: Array) -> Array:
    return counted & (along <= _MARGIN * sizes)


def _whitener(table: Table, sketch: Sketch) -> Array:
    axes = jnp.eye(table.values.shape[1], sketch.size, dtype=sketch.w.dtype)
    return axes * sketch.whitening[None, :]


def _along_positive_w(
    table: Table, sketch: Sketch, along: Array, sizes: Array, counted: Array
) -> Array:
    """The rows' products with a w that is positive on all that are `counted`.

    Each refit adds rows on which the last w was too low, as in Clarkson's algorithm: the lowest,
    and an even spread, since those may be copies of one. If the cone holds a line there is no such
    w, and the rows' `sizes` stand in.
    """
    spread = uniform(golden_steps(jnp.uint32(0), len(along)), along.dtype)

    too_low = partial(_too_low, sizes=sizes, counted=counted)

    def refit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        along, pool, _, number = state
        lowness = jnp.exp(-jnp.arcsinh(along / nonzero(sizes)))
        scores = jnp.stack([lowness, jnp.where(too_low(along), 1 + spread, spread)])
        best = partial(top_rows, count=_NEW_ROWS, split=table.split)
        pool = pool.at[number].set(jax.vmap(best)(jnp.where(counted[None, :], scores, 0)))
        w, separates = agree(_separate(normalize(sketch.whiten(table.take(pool.ravel())))[0]))
        along = finite(dot(table.values, sketch.on_table(w, table.values.shape[1])))
        return along, pool, separates & table.split.any(too_low(along)), number + 1

    start: tuple[Array, ...] = along, jnp.full((_REFITS, 2, _NEW_ROWS), -1, jnp.int32), YES, ZERO
    along = repeat(lambda state: state[2] & (state[3] < _REFITS), refit, start)[0]
    fails = table.split.any(counted & (along <= 0))
    ratios = jnp.where(counted, along / nonzero(sizes), 0)
    rows = table.split.total(jnp.sum(counted, dtype=along.dtype))
    return jnp.where(fails, sizes, along * (rows / nonzero(table.split.total(jnp.sum(ratios)))))


def _separate(directions: Array) -> tuple[Array, Array]:
    """A w, and whether it is positive on all `directions`, which have unit length or are zero.

    It minimises Σ max(0, 1 − w·d)² by Newton's method, as a linear SVM does.
    """
    goal = jnp.sign(squares(directions))
    identity = jnp.eye(directions.shape[1], dtype=directions.dtype)
    rates = jnp.exp2(-arange(_HALVINGS).astype(goal.dtype))

    def lack(w: Array) -> Array:
        return jnp.maximum(goal - dot(directions, w), 0)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        w, number = state
        active = directions.T * jnp.sign(lack(w))[None, :]
        hessian = inner(active, active)
        root = inverse_root(hessian + 16 * epsilon(w) * nonzero(jnp.trace(hessian)) * identity)
        trials = w[None, :] + jnp.outer(rates, dot(dot(root, dot(active, lack(w))), root))
        costs = squares(jnp.maximum(goal[None, :] - inner(trials, directions), 0))
        return trials[argmax(-costs)], number + 1

    def is_short(w: Array) -> Array:
        return jnp.any(lack(w) > 0.5)

    start = jnp.zeros_like(directions[0]), ZERO
    w = while_loop(lambda s: is_short(s[0]) & (s[1] < _NEWTON_STEPS), step, start)[0]
    return w, ~is_short(w)
