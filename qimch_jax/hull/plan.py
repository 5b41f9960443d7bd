"""What one search is given: its rows, its sizes and its random numbers."""

from typing import NamedTuple

from jax import Array

from qimch_jax.hull.methods import Sketched, Tuned
from qimch_jax.linalg.products import default_tolerance
from qimch_jax.linalg.sketch import sharp_sample_size
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.buckets import LANES, MIN_PROBES, bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.records import record, static
from qimch_jax.sampling.columns import RUN_WIDTH, runs_for
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.prefix import WORDS

# Samples have this many rows, or fewer if that would be more entries than this.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 1024, 2**19
_AUDITED_ROWS = 512  # drawn at random, unless the sample is the whole matrix
# With these the divide step alone finds the anchors of the paper's data: each is drawn several
# times, and both ends of p projections miss one of k with probability k · exp(−2p / k). Past the
# caps it is cheaper to let repair find the last few.
_DRAWS_PER_SLOT, _MAX_DRAWS = 32, 512
_PROJECTIONS_PER_SLOT, _MAX_PROJECTIONS = 5, 96
_SPARE_LANES_WIDTH = 4096  # columns up to which more probes are cheaper than idle lanes
_SPOT_ROWS = 16


class Randomness(NamedTuple):
    """The random numbers of a pass, Gaussian or as words (random uint32). Passes share them."""

    sample: Array  # words that choose the rows of the sample, and start subspace iteration
    pilot: Array  # ... the rows from which column units are judged
    draws: Array  # ... the draws from Ṽ
    accept: Array  # ... which draws the rejection step accepts
    audit: Array  # ... the rows on which a residual is estimated
    runs: Array  # ... the runs of columns
    spot: Array  # ... the whole rows that check an answer from those columns
    probes: Array  # Gaussian, a row for each
    projections: Array  # Gaussian, the paper's B_t


@record
class Plan:
    """Sizes follow from the buckets of n, m and k, so padding changes none of them."""

    k: Array
    """The most anchors. Outside `jit` it is a value, so that one program serves several."""
    random: Randomness
    slots: int = static()
    """The length of arrays of anchors; at least k."""
    tolerance: float = static()
    max_rounds: int = static()
    max_passes: int = static()
    convex: bool = static()
    """Whether rows are lifted, so that their convex hull is a cone."""
    runs: int = static()
    """Runs of columns that a pass reads; 0 if it reads all."""
    samples: int = static()
    """Rows from which the sketch is made."""
    sharp: int = static()
    """The same, if the anchors are from another matrix. Those are told apart by X's span alone."""
    size: int = static()
    """The sketch's coordinates, r."""
    suspects: int = static()
    """Rows far from the sketch's span, which the next pass takes into its sample."""

    @property
    def lanes(self) -> int:
        """The columns of the table."""
        used = self.size + len(self.random.probes)
        return used + -used % LANES


class Problem(NamedTuple):
    """The rows to search, and how."""

    X: Matrix
    Y: Matrix | None
    separate: Array  # whether Y is known to be another matrix than X
    key: Array
    importance: Array | None  # how many rows each row of X stands for, if X is a sample
    plan: Plan


def make_plan(key: Array, X: Matrix, k: Array, slots: int, method: Tuned, convex: bool) -> Plan:
    """Fill in what `method` leaves open."""
    (rows, columns), room, runs = bucket_shape(X.shape), bucket_slots(slots), 0
    if isinstance(method, Sketched):
        runs = -(-max(method.num_columns or runs_for(slots) * RUN_WIDTH, slots) // RUN_WIDTH)
        runs = runs if runs * RUN_WIDTH < X.shape[1] else 0
    width = runs * RUN_WIDTH or columns
    spare_lanes = -(min(room, rows, width) + MIN_PROBES) % LANES * (width <= _SPARE_LANES_WIDTH)

    def sample_size(entries_per_row: int, least: int) -> int:
        return max(min(_SAMPLE_ENTRIES // bucket(entries_per_row), _SAMPLE_ROWS), least)

    suspects, least = room + 4, 4 * room + 16
    samples = min(
        max(method.num_samples or sample_size(width, bucket(least)), room + suspects), rows
    )
    sharp = max(sharp_sample_size(X.shape, slots), min(samples, X.shape[0]))
    sees_all = X.shape[0] <= samples and not runs
    audited = min(
        sample_size(max(columns, room**2), bucket(0)), rows if sees_all else _AUDITED_ROWS
    )
    words = {
        "sample": (max(samples, sharp_sample_size((rows, columns), slots)),),
        "pilot": (rows if sees_all else min(sample_size(columns, least), rows),),
        "draws": (WORDS, method.num_draws or min(_DRAWS_PER_SLOT * room, _MAX_DRAWS)),
        "accept": (),
        "audit": (WORDS, audited),
        "runs": (),
        "spot": (_SPOT_ROWS,),
    }
    projections = method.num_projections or min(_PROJECTIONS_PER_SLOT * room, _MAX_PROJECTIONS)
    probes = MIN_PROBES + spare_lanes, width + (convex and not runs)
    normals = {"probes": probes, "projections": (projections, room)}
    random = Randomness(**draw(key, Stream.SEARCH, words, normals, X.dtype))
    limits = method.tolerance or default_tolerance(X.dtype), method.max_rounds, method.max_passes
    size = min(slots, samples, X.shape[0], runs * RUN_WIDTH or X.shape[1] + convex)
    return Plan(k, random, slots, *limits, convex, runs, samples, sharp, size, suspects)
