"""The search for a matrix's own anchors: sketch, read, find, audit, and read again if need be."""

import jax
import jax.numpy as jnp
from jax import Array

from qimch_jax.hull.audit import Selection, Verdict, judge, select_rows
from qimch_jax.hull.columns import sketch_sample
from qimch_jax.hull.outcome import Outcome, blank_outcome, keep_better
from qimch_jax.hull.plan import Plan
from qimch_jax.hull.repair import Findings, find_anchors
from qimch_jax.hull.sweep import PROBE_MARGIN
from qimch_jax.linalg.decompositions import pinv
from qimch_jax.linalg.products import dot, finite, nonzero, normalize, peak, squares
from qimch_jax.linalg.sketch import Sketch, start_columns
from qimch_jax.linalg.volume import pick_from_gram
from qimch_jax.lockstep import agree
from qimch_jax.loops import NO, ZERO, choose, repeat, when
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.table import Table
from qimch_jax.sampling.draws import draw
from qimch_jax.sampling.prefix import WORDS
from qimch_jax.sampling.uniform import spread_rows

# A row earns another pass if it would outweigh the sketch's weakest direction by this factor.
_OUTWEIGHS = 1.5
# Answers with the same anchors in another order differ by rounding, which must not pick the winner.
_TIE = 1e-4
_SPOT_ROWS = 16  # read whole, to see whether a cover in the sketched columns holds in all


def search(key: Array, matrix: Matrix, plan: Plan, importance: Array | None = None) -> Outcome:
    """Find the anchors among the rows of `matrix`, each of which stands for `importance` rows."""
    blank = blank_outcome(plan)

    def one_pass(state: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        number, best = state
        random = _draw(key, number, plan)
        sample = spread_rows(matrix, random["sample"])
        if plan.samples < plan.rows:
            sample = when(number > 0, lambda rows: include(rows, best), sample)
        embedding, sketch, runs = agree(sketch_sample(matrix, sample, best.suspects, random, plan))
        table = Table(matrix.project(embedding, runs), matrix.split)
        found = find_anchors(table, sketch, sample, random, plan)

        def audit(first: Outcome) -> Outcome:
            rough = table.take(first.anchors)
            selection = select_rows(
                table, sketch, rough, found.anchors[:-1], random["audit"], importance, plan
            )
            start = first._replace(loss=blank.loss, empty=selection.empty)
            return _hold_contest(matrix, selection, found, sketch, start, plan)

        outcome, needed, spare = _unaudited(found, table.take(sample), sketch, blank)
        if plan.runs:
            ids = jnp.concatenate([outcome.anchors, spread_rows(matrix, random["spot"])])
            whole = matrix.take(ids)
            outcome, needed = _spot_check(outcome, sketch.whiten(table.take(ids)), whole, plan)
        return number + 1, keep_better(best, when(needed, audit, outcome), spare)

    return repeat(lambda s: s[1].again & (s[0] < plan.max_passes), one_pass, (ZERO, blank))[1]


@jax.jit
def include(sample: Array, last: Outcome) -> Array:
    """Put an answer's suspects and anchors in place of some rows of a sample."""
    known = jnp.concatenate([last.suspects, last.anchors])
    return sample.at[: len(known)].set(jnp.where(known >= 0, known, sample[: len(known)]))


def _draw(key: Array, number: Array, plan: Plan) -> dict[str, Array]:
    words = {
        "sample": (WORDS, plan.samples),
        "pool": (WORDS, plan.draws),
        "accept": (plan.draws,),
        "audit": (WORDS, plan.audited),
        "runs": (),
        "spot": (WORDS, _SPOT_ROWS),
    }
    normals = {
        "start": (plan.samples, start_columns(plan.rank, plan.samples, plan.width)),
        "probes": (plan.probes, plan.width),
        "projections": (plan.projections, plan.rank),
    }
    return draw(key, number, words, normals, plan.dtype)


@jax.jit
def _unaudited(
    found: Findings, sample: Array, sketch: Sketch, blank: Outcome
) -> tuple[Outcome, Array, Array]:
    """The first geometry's answer, whether it needs an audit, and whether the rank is below k."""
    # If the answer is certified, only the probes have a residual to show.
    off = jnp.sum(sample[:, len(sketch.center) :] ** 2)
    outcome = blank._replace(
        anchors=found.anchors[0],
        votes=found.votes[0],
        residual=jnp.sqrt(off / nonzero(jnp.sum(sample**2))),
        loss=jnp.zeros_like(off),
        certified=found.certified,
        settled=found.settled[0],
        nonfinite=found.nonfinite,
        empty=found.certified & jnp.all(found.anchors[0] < 0),
        noisy=sketch.noisy,
        again=NO,
    )
    needed = ~found.nonfinite & ~found.certified
    return outcome, needed, sketch.rank < len(sketch.center)


@jax.jit(static_argnames="plan")
def _spot_check(outcome: Outcome, seen: Array, whole: Array, plan: Plan) -> tuple[Outcome, Array]:
    """Apply weights from the columns that were `seen` to `whole` rows; the anchors come first."""
    k = plan.k
    seen, lengths = normalize(seen)
    whole = whole * (1 / peak(whole.ravel())) / nonzero(lengths)[:, None]
    missed = squares(whole[k:] - dot(dot(seen[k:], pinv(seen[:k])), whole[:k]))
    sizes = squares(whole[k:])
    holds = outcome.certified & jnp.all(missed <= plan.tolerance**2 * sizes)
    residual = jnp.sqrt(jnp.sum(missed) / nonzero(jnp.sum(sizes)))
    return outcome._replace(residual=residual), ~outcome.nonfinite & ~holds


def _hold_contest(
    matrix: Matrix,
    selection: Selection,
    found: Findings,
    sketch: Sketch,
    start: Outcome,
    plan: Plan,
) -> Outcome:
    """Judge each geometry's answer, and one from whole rows, on the same audited rows."""
    rows = matrix.take(selection.rows)

    def add_rival(found: Findings) -> Findings:
        return _pick_whole_rows(found, matrix.take(found.candidates), selection.rows, rows)

    if plan.max_rounds > 0:
        found = when(sketch.noisy, add_rival, found)
    floor = plan.tolerance / PROBE_MARGIN if plan.max_rounds and not plan.complete else jnp.inf

    def turn(state: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        number, leader = state
        anchors = matrix.take(found.anchors[number])
        verdict = judge(rows, selection, anchors, sketch.noisy, plan.samples, plan.suspects)
        return number + 1, _challenge(leader, found, number, verdict, sketch, floor)

    return repeat(lambda state: state[0] < found.attempts, turn, (ZERO, start))[1]


@jax.jit
def _pick_whole_rows(
    found: Findings, seen_rows: Array, audited: Array, audited_rows: Array
) -> Findings:
    """Add the answer of successive projection on the whole rows at hand.

    Noise can hide the weaker directions from a sketch while the anchors still stand out.
    """
    ids, rows = (
        jnp.concatenate([found.candidates, audited]),
        jnp.concatenate([seen_rows, audited_rows]),
    )
    picks = pick_from_gram(finite(rows), found.anchors.shape[1])
    anchors = jnp.where(picks >= 0, ids[picks], -1)
    same = (anchors[:, None] == found.anchors[-2][None, :]).astype(rows.dtype)
    return found._replace(
        anchors=found.anchors.at[-1].set(anchors),
        votes=found.votes.at[-1].set(dot(same, found.votes[-2])),
        settled=found.settled.at[-1].set(True),
        attempts=found.attempts + 1,
    )


@jax.jit
def _challenge(
    leader: Outcome, found: Findings, number: Array, verdict: Verdict, sketch: Sketch, floor: float
) -> Outcome:
    """The leader, or answer `number` if its loss is lower."""
    rival = leader._replace(
        anchors=found.anchors[number],
        votes=found.votes[number],
        residual=verdict.residual,
        loss=verdict.loss,
        settled=found.settled[number],
        suspects=verdict.farthest,
        again=verdict.distance > jnp.maximum(_OUTWEIGHS * sketch.weakest, floor),
    )
    winner = choose(verdict.loss < (1 - _TIE) * leader.loss, rival, leader)
    return winner._replace(nonfinite=leader.nonfinite | verdict.nonfinite)
