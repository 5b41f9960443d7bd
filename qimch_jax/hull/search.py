"""The search for anchors.

One pass takes the paper's steps, and then checks them:

1. Sketch. A sample of rows gives a basis of the row space, and a few probes: random directions
   off that space, which measure how far a row is from it.
2. Project. One product with the matrix gives the table: each row's coordinates and probes.
3. Divide. Each of p random projections elects its extreme rows, the winners, by sampling.
4. Conquer. Rows are divided by their length along a direction w, as in ℓ1 normalisation; this is
   the cone geometry. Among the winners, those that then span the most volume become the anchors.
5. Verify and repair. Each row is written as a combination of the anchors. The coefficients bound
   its distance from the cone, and show better candidates. Steps 4 and 5 repeat until the bound
   clears every row, a fresh start gains nothing, or `max_rounds` is reached.

With a separate Y, rows of Y that cover those anchors then take their place.

If the sample has at most k directions, X may lie in a cone exactly, and the aim is a certificate: a
check that every row is within the tolerance of the cone. Step 5 usually gives it. If not:

6. Cover. Rows that the bound does not clear are fitted by non-negative least squares. A cone with
   more extreme rays than its rank gains its other anchors here.

If the sample has more than k directions, through noise or too small a k, its sketch is called
noisy. Then, or if step 6 fails, the aim is the least residual:

7. Compare. The anchors compete, on whole rows, with two sets that suit noise: the largest simplex
   in an affine plane (as in N-FINDR), and the picks of the successive projection algorithm (SPA).
   Rows far off the best set's span are suspects, which the next pass takes into its sample.
   If there are none, and fewer directions might fit far better, the next pass has fewer.

This file only steers. `repeat` and `when` are compiled under `jit` and run in Python outside it,
where a stage that the data does not need is never compiled. `agree` does nothing on one device; on
several, it gives all of them the same value. Arrays of row numbers hold -1 for no row.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.hull.answer import Answer, Findings, no_answer
from qimch_jax.hull.check import Pass, Proposal, check, own_proposal
from qimch_jax.hull.library.search import Library, credit, own_anchors, propose, widen
from qimch_jax.hull.plan import Plan, Randomness
from qimch_jax.hull.progress import Progress, advance, no_progress, own_rows
from qimch_jax.hull.projection import project
from qimch_jax.hull.repair import Repaired, conquer_and_repair
from qimch_jax.hull.sketching import fits_whole_rows, sketch_rows
from qimch_jax.hull.stages.conquer import count_votes, gather
from qimch_jax.hull.stages.divide import Survey, divide, survey
from qimch_jax.hull.stages.geometry import Geometry
from qimch_jax.linalg.products import nonzero
from qimch_jax.linalg.reductions import total
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.base import Matrix, Runs
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.loops import NO, fetched, repeat, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.uniform import put_rows, spread_rows


class _Votes(NamedTuple):
    directions: Array
    winners: Array


def search(
    X: Matrix,
    library: Library | None,
    scale: Array,
    importance: Array | None,
    plan: Plan,
    random: Randomness,
) -> tuple[Answer, Findings]:
    """Find the anchors among the rows of X, or of the `library`.

    The columns of both have been multiplied by `scale`. If X is a sample, row i stands for
    `importance[i]` rows.
    """
    end = repeat(
        lambda state: state.best.unfinished & (state.best.passes < plan.max_passes),
        partial(_pass, X, library, scale, importance, plan, random),
        no_progress(plan, X.local_rows, library is not None),
    )
    return end.best, end.findings


def _pass(
    X: Matrix,
    library: Library | None,
    scale: Array,
    importance: Array | None,
    plan: Plan,
    random: Randomness,
    last: Progress,
) -> Progress:
    best, plan = last.best, replace(plan, k=last.k)

    # 1. Sketch. The sketched method also picks the runs of columns that it will read.
    sample, embedding, sketch, runs = _sketch(X, library, best, own_rows(last), plan, random)

    # 2. Project
    if runs is None:
        values, sketch = project(X, embedding, sketch, sample, best, plan, random)
    else:
        values = X.project(embedding, runs)
    table = Table(values, X.split)

    # 3, 4 and 5. Divide, conquer, verify and repair
    Y = None if library is None else library.Y
    seen, votes, found, proposal, answer, energies = _elect(
        table, sketch, sample, plan, random, library is not None
    )
    this = Pass(X, Y, plan, sketch, table, seen, scale, importance, random.audit)
    if library is not None:
        sketched = sample, embedding, runs
        proposal, selected = propose(this, library, found, proposal, sketched, last, random)
        answer = _as_proposed(answer, proposal)
    exact = ~fetched(sketch.noisy) & ~fetched(seen.nonfinite)
    if plan.runs:  # a certificate would be of some columns only, so try a few whole rows first
        spot = partial(fits_whole_rows, X, table, sketch, proposal, plan, random)
        exact, answer = when(exact, spot, (exact, answer))

    # 6 and 7. Cover and compare
    answer = answer._replace(certified=fetched(exact) & fetched(proposal.covered))
    in_doubt = ~answer.certified & ~fetched(answer.nonfinite)
    answer = when(in_doubt, partial(check, this, found, proposal, exact, last.spare), answer)

    own = answer.anchors if library is None else own_anchors(selected, answer.anchors)
    answer, hints = answer._replace(votes=_tally(table, sketch, votes, own, found.cone)), None
    if library is not None:
        answer, hints = credit(selected, answer, last, plan.runs > 0, plan.tolerance)
    findings = Findings(table.values, sample, sketch)
    return advance(last, answer, findings, hints, energies, plan)


@stage(heavy=True, sweeps=0)
def _sketch(
    X: Matrix, library: Library | None, best: Answer, own: Array, plan: Plan, random: Randomness
) -> tuple[Array, Array, Sketch, Runs | None]:
    """The sample, with the suspects and X's `own` anchors so far; and `sketch_rows` of it."""
    sample = spread_rows(X, random.sample[: plan.samples])
    if library is not None:
        sample = widen(X, library, sample, plan, random)
    if plan.samples < X.shape[0]:
        sample = put_rows(sample, best.suspects, own)
    return sample, *sketch_rows(X, sample, best, plan, random)


@stage("has_library", heavy=True, by_rows=True)
def _elect(
    table: Table, sketch: Sketch, sample: Array, plan: Plan, random: Randomness, has_library: bool
) -> tuple[Survey, _Votes, Repaired, Proposal, Answer, Array]:
    """Steps 3 to 5. The last results are the answer if it is certified, and each lane's energy."""
    seen = survey(table, sketch, random.draws, plan.max_rounds > 0 and not plan.sees_all)
    votes = _Votes(*divide(seen.drawn, seen.rows, sketch, random.projections, random.accept))
    found = conquer_and_repair(table, sketch, votes.winners, seen.leaders, sample, plan)
    proposal = own_proposal(table, found, plan.slots, plan.slots * has_library)

    energies = total(seen.rows**2, axis=0)
    off_span = jnp.sum(jnp.where(np.arange(len(energies)) < sketch.size, 0, energies))
    residual = jnp.sqrt(off_span / nonzero(jnp.sum(energies)))  # nothing else is then left
    answer = no_answer(plan)._replace(
        anchors=proposal.anchors[: plan.slots],
        residual=residual,
        misfit=residual,
        loss=jnp.zeros_like(residual),
        settled=found.settled[0],
        nonfinite=seen.nonfinite,
        empty=found.covered & (sketch.rank == 0),
        unfinished=NO,
    )
    return seen, votes, found, proposal, answer, energies


@stage()
def _as_proposed(answer: Answer, proposal: Proposal) -> Answer:
    anchors = proposal.anchors[: len(answer.anchors)]
    return answer._replace(anchors=anchors, settled=answer.settled | proposal.of_library)


@stage(sweeps=0)
def _tally(table: Table, sketch: Sketch, votes: _Votes, anchors: Array, cone: Geometry) -> Array:
    return count_votes(votes.directions, gather(table, sketch, votes.winners, anchors)[1], cone)
