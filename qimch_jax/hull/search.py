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
from qimch_jax.linalg.products import nonzero
from qimch_jax.linalg.reductions import total
from qimch_jax.linalg.sketch import Sketch
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.runtime.loops import NO, repeat, when
from qimch_jax.runtime.staging import stage
from qimch_jax.sampling.uniform import put_rows, spread_rows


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
    sample = spread_rows(X, random.sample[: plan.samples])
    if library is not None:
        sample = widen(X, library, sample, plan, random)
    if plan.samples < X.shape[0]:
        sample = put_rows(sample, best.suspects, own_rows(last))
    embedding, sketch, runs = sketch_rows(X, sample, best, plan, random)

    # 2. Project
    if runs is None:
        values, sketch = project(X, embedding, sketch, sample, best, plan, random)
    else:
        values = X.project(embedding, runs)
    table = Table(values, X.split)

    # 3. Divide
    seen = survey(table, sketch, random.draws, plan.max_rounds > 0 and not plan.sees_all)
    directions, winners = divide(seen.drawn, seen.rows, sketch, random.projections, random.accept)
    Y = None if library is None else library.Y
    this = Pass(X, Y, plan, sketch, table, seen, scale, importance, random.audit)

    # 4 and 5. Conquer, verify and repair
    found = conquer_and_repair(table, sketch, winners, seen.leaders, sample, plan)
    proposal = own_proposal(table, found, plan.slots, 0 if library is None else plan.slots)
    if library is not None:
        sketched = sample, embedding, runs
        proposal, selected = propose(this, library, found, proposal, sketched, last, random)
    answer, exact, energies = _first_answer(no_answer(plan), found, proposal, sketch, seen)
    if plan.runs:  # a certificate would be of some columns only, so try a few whole rows first
        spot = partial(fits_whole_rows, X, table, sketch, proposal, plan, random)
        exact, answer = when(exact, spot, (exact, answer))

    # 6 and 7. Cover and compare
    answer, in_doubt = _by_bounds(answer, exact, proposal.covered)
    answer = when(in_doubt, partial(check, this, found, proposal, exact, last.spare), answer)

    own = answer.anchors if library is None else own_anchors(selected, answer.anchors)
    votes = count_votes(directions, gather(table, sketch, winners, own)[1], found.cone)
    answer, hints = answer._replace(votes=votes), None
    if library is not None:
        answer, hints = credit(selected, answer, last, plan.runs > 0, plan.tolerance)
    findings = Findings(table.values, sample, sketch)
    return advance(last, answer, findings, hints, energies, plan)


@stage()
def _first_answer(
    blank: Answer, found: Repaired, proposal: Proposal, sketch: Sketch, seen: Survey
) -> tuple[Answer, Array, Array]:
    """The answer if it is certified; whether it can be; and the energy in each lane."""
    energies = total(seen.rows**2, axis=0)
    off_span = jnp.sum(jnp.where(np.arange(len(energies)) < sketch.size, 0, energies))
    residual = jnp.sqrt(off_span / nonzero(jnp.sum(energies)))  # nothing else is then left
    answer = blank._replace(
        anchors=proposal.anchors[: len(blank.anchors)],
        residual=residual,
        misfit=residual,
        loss=jnp.zeros_like(residual),
        settled=found.settled[0] | proposal.of_library,
        nonfinite=seen.nonfinite,
        empty=found.covered & (sketch.rank == 0),
        unfinished=NO,
    )
    return answer, ~sketch.noisy & ~seen.nonfinite, energies


@stage()
def _by_bounds(answer: Answer, exact: Array, covered: Array) -> tuple[Answer, Array]:
    """With the certificate that step 5 may have given; and whether further steps are needed."""
    return answer._replace(certified=exact & covered), ~(exact & covered) & ~answer.nonfinite
