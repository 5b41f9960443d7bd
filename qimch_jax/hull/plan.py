"""The sizes of one search, and its random numbers."""

from typing import NamedTuple

import numpy as np
from jax import Array

from qimch_jax.hull.methods import Sampled, Sketched, Tuned
from qimch_jax.linalg.products import default_tolerance
from qimch_jax.linalg.sketch import sharp_sample_size
from qimch_jax.runtime.buckets import LANES, MIN_PROBES, bucket, bucket_shape, bucket_slots
from qimch_jax.runtime.records import record, static
from qimch_jax.sampling.columns import RUN_WIDTH, runs_for
from qimch_jax.sampling.draws import Stream, draw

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
_GLANCE = 4  # a glance takes one row of the sample in this many


@record
class Plan:
    """Sizes follow from the buckets of n, m and k, so padding does not change the answer."""

    k: Array
    """The most anchors. Outside `jit` it is a value, so that one program serves several."""
    slots: int = static()
    """The length of arrays of anchors; at least k."""
    dtype: np.dtype = static()
    tolerance: float = static()
    max_rounds: int = static()
    max_passes: int = static()
    runs: int = static()
    """Runs of columns that a pass reads; 0 if it reads all."""
    width: int = static()
    """At least the number of columns that a pass reads."""
    probes: int = static()
    samples: int = static()
    """Rows from which the sketch is made."""
    sharp: int = static()
    """The same, if the anchors are from another matrix. Those are told apart by X's span alone."""
    sampled: int = static()
    """The length of a pass's sample."""
    size: int = static()
    """Its coordinates, r."""
    glance: int = static()
    """Rows of that sample that are tried first, and suffice if they show rank k and no noise."""
    whole_rows: int = static()
    """Rows that can be held with all their columns."""
    draws: int = static()
    projections: int = static()
    audited: int = static()
    """Rows on which a residual is estimated."""
    suspects: int = static()
    """Rows far from the anchors' span, which the next pass takes into its sample."""
    sees_all: bool = static()
    """Whether the sample is the whole matrix, so that no row remains to be found."""

    @property
    def lanes(self) -> int:
        """The columns of the table."""
        return self.size + self.probes + -(self.size + self.probes) % LANES


def make_plan(
    shape: tuple[int, int],
    dtype: np.dtype,
    k: Array,
    slots: int,
    method: Tuned,
    lifted: bool,
    has_library: bool,
) -> Plan:
    """Fill in what `method` leaves open. If rows are `lifted`, they have one more column."""
    (rows, columns), room = bucket_shape(shape), bucket_slots(slots)
    runs = 0
    if isinstance(method, Sketched):
        runs = -(-max(method.num_columns or runs_for(slots) * RUN_WIDTH, slots) // RUN_WIDTH)
        runs = runs if runs * RUN_WIDTH < shape[1] else 0
    width = runs * RUN_WIDTH or columns
    spare_lanes = -(min(room, rows, width) + MIN_PROBES) % LANES

    def sample_size(entries_per_row: int, least: int) -> int:
        return max(min(_SAMPLE_ENTRIES // bucket(entries_per_row), _SAMPLE_ROWS), least)

    suspects, least = room + 4, 4 * room + 16
    samples = max(method.num_samples or sample_size(width, bucket(least)), room + suspects)
    sees_all = shape[0] <= samples and not runs
    audited = sample_size(max(columns, room**2), bucket(0))
    # Beside a read of the whole matrix, a glance would save nothing.
    glances = (bool(runs) or isinstance(method, Sampled)) and not sees_all
    glance = max(samples // _GLANCE, bucket(least)) if glances else samples
    sharp = max(sharp_sample_size(shape, slots), min(samples, shape[0]))
    sampled = sharp if has_library and not runs else min(samples, shape[0])
    certain = suspects + 4 * room + 2  # with both geometries' anchors, the leaders and a threshold
    return Plan(
        k=k,
        slots=slots,
        dtype=dtype,
        tolerance=method.tolerance or default_tolerance(dtype),
        max_rounds=method.max_rounds,
        max_passes=method.max_passes,
        runs=runs,
        width=width + (lifted and not runs),
        probes=MIN_PROBES + (spare_lanes if width <= _SPARE_LANES_WIDTH else 0),
        samples=min(samples, rows),
        sharp=sharp,
        sampled=sampled,
        size=min(slots, sampled, runs * RUN_WIDTH or shape[1] + lifted),
        glance=min(glance, samples, rows),
        whole_rows=rows if sees_all else min(sample_size(columns, least), rows),
        draws=method.num_draws or min(_DRAWS_PER_SLOT * room, _MAX_DRAWS),
        projections=method.num_projections or min(_PROJECTIONS_PER_SLOT * room, _MAX_PROJECTIONS),
        audited=min(audited, rows if sees_all else _AUDITED_ROWS) + certain,
        suspects=suspects,
        sees_all=sees_all,
    )


class Randomness(NamedTuple):
    """All random numbers of a search, Gaussian or as words (random uint32). Passes share them."""

    sample: Array  # words that choose the rows of the sample, and start subspace iteration
    pilot: Array  # ... the rows from which column units are judged
    draws: Array  # ... the draws from Ṽ
    accept: Array  # ... which draws the rejection step accepts
    audit: Array  # ... the rows on which a residual is estimated
    runs: Array  # ... the runs of columns
    spot: Array  # ... the whole rows that check an answer from those columns
    probes: Array  # Gaussian, (probes, width)
    projections: Array  # Gaussian, the paper's B_t


def draw_randomness(key: Array, plan: Plan) -> Randomness:
    """In one call of the generator, since each costs compile time."""
    room = bucket_slots(plan.slots)
    words = {
        "sample": (max(plan.samples, plan.sharp),),
        "pilot": (plan.whole_rows,),
        "draws": (plan.draws,),
        "accept": (),
        "audit": (),
        "runs": (),
        "spot": (_SPOT_ROWS,),
    }
    normals = {
        "probes": (plan.probes, plan.width),
        "projections": (plan.projections, room),
    }
    return Randomness(**draw(key, Stream.SEARCH, words, normals, plan.dtype))
