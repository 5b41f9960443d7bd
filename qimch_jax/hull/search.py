"""One pass of the search for anchors.

It takes the paper's steps, and then checks them:

1. Sketch. A sample of rows gives a basis of the row space, and a few probes: random directions
   off that space, which measure how far a row is from it.
2. Project. One product with the matrix gives the table: each row's coordinates and probes.
3. Divide. Each of p random projections elects its extreme rows, the winners, by sampling.
4. Conquer and repair. The winners that span the most volume become the anchors. Sweeps of the
   table then find the rows that add more, which sampling cannot, and those are swapped in.
5. Certify. A row's coordinates in the anchors bound its distance from their cone.

Data without noise usually ends there. With a separate Y, rows of Y that cover those anchors first
take their place. If rows remain in doubt:

6. Cover. Unless the sample has more than k directions, those rows are fitted exactly. A cone with
   more extreme rays than its rank gains its other anchors here.
7. Compare. Failing that, the anchors compete by residual with two sets that suit noise. Rows far
   off the sketch's span are suspects, which the next pass takes into its sample.

This file steers. `repeat` and `when` are compiled under `jit` and run in Python outside it, where a
stage that the data does not need is never compiled. `agree` does nothing on one device; on
several, it gives all of them the same value. Arrays of row numbers hold -1 for no row.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.answer import Answer, Course, Hints, no_answer, renumber
from qimch_jax.hull.certificate import SPARE, Cone, Growth, bound, cover
from qimch_jax.hull.compare import Rivals, compare, draw_audit
from qimch_jax.hull.conquer import Simplex, as_cone, repair
from qimch_jax.hull.divide import Lengths, count_votes, divide, measure_rows
from qimch_jax.hull.geometry import Geometry, affine_geometry, cone_geometry
from qimch_jax.hull.library.search import credit, propose
from qimch_jax.hull.plan import Plan, Problem
from qimch_jax.hull.projection import project
from qimch_jax.hull.sketching import sketch_rows, spot_check
from qimch_jax.linalg.products import arange, nonzero, normalize
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.linalg.volume import successive_projection
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.lockstep import agree
from qimch_jax.runtime.loops import NO, choose, fetched, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.prefix import draw_by_mass

# A swap earns another round if it adds a larger share of volume than noise could, or this share.
_CLEAR_GAIN = 0.02


class Found(NamedTuple):
    """What a pass leaves, besides its table."""

    answer: Answer
    sketch: Sketch
    tails: Array  # the share of the drawn rows' norm that lies off the first 0, 1, ... directions
    hints: Hints


class _Elected(NamedTuple):
    """What steps 1 to 4 leave, besides the table."""

    sketch: Sketch
    lengths: Lengths
    geometry: Geometry
    directions: Array  # (2p, r), of the projections
    winners: Array  # (2p,)
    simplex: Simplex
    tails: Array  # as in `Found`


def search(problem: Problem, course: Course, scale: Array) -> tuple[Found, Array]:
    """One pass, on columns that have been multiplied by `scale`; and its table."""
    (X, Y, separate, *_, plan), (last, _, spare, hints) = problem, course

    # 1 and 2. Sketch and project
    embedded = sketch_rows(X, course, None if Y is None else separate, plan)
    table, sketch = Table(project(X, embedded, last, plan), X.split), embedded.sketch

    # 3, 4 and 5. Divide, conquer and repair, certify
    elected, cone, answer = _elect(table, sketch, plan, Y is not None)
    if Y is not None:
        from_library = partial(propose, problem, last, table, embedded, elected.lengths.leverage)
        cone, hints = when(separate, from_library, (cone, hints))
        answer = _of_cone(answer, cone, sketch, separate)

    # 6. Cover
    def covered(answer: Answer) -> Answer:
        revises = ~fetched(separate) & (plan.max_rounds > 0)
        growth = Growth(elected.geometry.scales, plan.k, sketch.rank, revises)
        grown = cover(table, cone, growth, plan.size, plan.tolerance)
        return _of_cone(answer, grown, sketch, separate)

    # 7. Compare
    def compared(answer: Answer) -> Answer:
        sets, settled = _both_geometries(table, elected, answer, separate, plan)
        rays = None if Y is None else Y.take(answer.anchors)
        rivals = Rivals(sets, settled, spare, separate, rays)
        audit = draw_audit(problem, sketch, elected.lengths, cone.bounds, rivals)
        return agree(compare(audit, rivals, embedded, scale, plan, answer))

    def remedies(answer: Answer) -> Answer:
        # A table of some columns says too little of a library's rows.
        exact = ~fetched(sketch.noisy) & (~fetched(separate) | (plan.runs == 0))
        answer = when(exact & ~fetched(answer.certified), covered, answer)
        if plan.runs:
            answer = when(answer.certified, partial(spot_check, X, plan), answer)
        return when(~fetched(answer.certified), compared, answer)

    in_doubt = ~fetched(answer.certified) | (plan.runs > 0)
    answer = when(in_doubt & ~fetched(answer.nonfinite), remedies, answer)

    own = answer.anchors if Y is None else choose(separate, hints.extremes, answer.anchors)
    answer = answer._replace(votes=_votes(table, elected, own))
    if Y is not None:
        answer, hints = choose(separate, credit(answer, hints, plan), (answer, hints))
    return Found(answer, sketch, elected.tails, hints), table.values


@stage("has_library", heavy=True, by_rows=True)
def _elect(
    table: Table, sketch: Sketch, plan: Plan, has_library: bool
) -> tuple[_Elected, Cone, Answer]:
    """Steps 3 to 5. The answer stands if it is certified."""
    lengths, size, random = measure_rows(table, sketch), plan.size, plan.random
    geometry = cone_geometry(table, sketch, lengths)
    drawn = draw_by_mass(lengths.leverage, random.draws, table.split)
    points, projections = geometry.points(table, drawn), random.projections[:, :size]
    directions, winners = agree(divide(drawn, points, projections, random.accept))
    gain = jnp.minimum(sketch.softness, _CLEAR_GAIN)
    simplex = repair(table, geometry, winners, gain, plan.max_rounds)

    anchors, vertices, duals = as_cone(table, geometry, simplex)
    cone = bound(table, anchors, vertices, duals[:size], plan.tolerance)
    extra, beyond = plan.slots + SPARE - size, plan.slots * has_library
    cone = cone._replace(
        anchors=jnp.pad(anchors, (0, extra), constant_values=-1),
        vertices=jnp.pad(vertices, ((0, extra), (beyond, 0))),
    )

    energies = jnp.sum(table.take(drawn) ** 2, axis=0)
    tails = jnp.sqrt(jnp.cumsum(energies[::-1])[::-1] / nonzero(jnp.sum(energies)))
    answer = no_answer(plan)._replace(
        residual=tails[size],
        misfit=tails[size],
        loss=jnp.zeros_like(tails[size]),
        settled=simplex.settled,
        nonfinite=table.split.any(~jnp.isfinite(lengths.sizes)),
        empty=cone.holds & (sketch.rank == 0),
        unfinished=NO,
    )
    elected = _Elected(sketch, lengths, geometry, directions, winners, simplex, tails)
    return elected, cone, _of_cone(answer, cone, sketch, NO)


@stage()
def _of_cone(answer: Answer, cone: Cone, sketch: Sketch, separate: Array) -> Answer:
    """`answer`, with the anchors of the `cone`, which may be from a `separate` Y."""
    certified = cone.holds & ~sketch.noisy & ~answer.nonfinite
    anchors = cone.anchors[: len(answer.anchors)]
    return answer._replace(anchors=anchors, certified=certified, settled=answer.settled | separate)


@stage(heavy=True, by_rows=True)
def _both_geometries(
    table: Table, elected: _Elected, answer: Answer, separate: Array, plan: Plan
) -> tuple[Array, Array]:
    """The first two fields of `Rivals`.

    The affine geometry has its turn if rows lie clearly outside the cone, and noise may be why.
    With fewer directions than k there is none.
    """
    first, sketch = elected.simplex, elected.sketch

    def affine(_: Simplex) -> Simplex:
        geometry = affine_geometry(table, sketch, elected.lengths)
        candidates = jnp.concatenate([first.extremes, elected.winners])
        directions, lengths = normalize(geometry.points(table, candidates))
        picks = successive_projection(directions, lengths, plan.k, plan.size)
        return repair(table, geometry, renumber(picks, candidates), _CLEAR_GAIN, plan.max_rounds)

    needed = (first.outside > _CLEAR_GAIN) & (sketch.rank == plan.k) & ~separate
    needed &= plan.max_rounds > 0  # it starts from what the sweep found
    second = when(needed, affine, first)
    own = jnp.where(arange(plan.slots) < plan.k, answer.anchors, -1)
    other = jnp.pad(second.anchors, (0, plan.slots - plan.size), constant_values=-1)
    sets = jnp.stack([own, jnp.where(needed, other, own)])
    return sets, jnp.stack([answer.settled, second.settled])


@stage(sweeps=0)
def _votes(table: Table, elected: _Elected, anchors: Array) -> Array:
    points = elected.geometry.points(table, jnp.concatenate([elected.winners, anchors]))
    return count_votes(elected.directions, points[: -len(anchors)], points[-len(anchors) :])
