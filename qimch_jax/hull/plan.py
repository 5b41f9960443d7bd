"""The sizes of one search, all fixed before it is compiled."""

import math
from dataclasses import dataclass

import numpy as np

from qimch_jax.hull.methods import Sketched, Tuned, Verified
from qimch_jax.linalg.products import default_tolerance
from qimch_jax.linalg.sketch import LANES

# Random directions off the sketched row space. Six already miss a row that is ten tolerances off
# it only once in 10⁹ times; more are used where the pass is cheap anyway.
_PROBES, _CHEAP_PROBES, _CHEAP_ENTRIES = 6, 16, 2**18
_CHEAP_WIDTH = 4096  # up to this, probes also take the lanes that would be padding
# Samples of whole rows are held to these numbers of entries, so that wide rows stay affordable.
_SKETCH_ENTRIES, _AUDIT_ENTRIES = 2**19, 2**19
_SKETCH_ROWS, _AUDIT_ROWS, _DRAWS, _PROJECTIONS = 1024, 768, 512, 96
_RUN_WIDTH = 8  # columns; half a cache line of float32


@dataclass(frozen=True)
class Plan:
    """Sizes and limits for a matrix of `rows` × `columns`."""

    rows: int
    columns: int
    k: int
    dtype: np.dtype
    tolerance: float
    max_rounds: int
    max_passes: int
    runs: int
    """Runs of columns that a pass reads; 0 if it reads all."""
    run_width: int
    rank: int
    """Coordinates that a pass keeps."""
    probes: int
    samples: int
    """Rows that the sketch draws."""
    draws: int
    projections: int
    audited: int
    """Rows that the audit draws, or all rows if there are no more."""
    suspects: int
    """Rows far from the sketched span, which the next pass takes into its sketch."""

    @property
    def width(self) -> int:
        """Columns that a pass reads."""
        return self.runs * self.run_width or self.columns

    @property
    def complete(self) -> bool:
        """Whether the sketch sees the whole matrix, so that a second pass could add nothing."""
        return self.samples == self.rows and not self.runs


def make_plan(shape: tuple[int, int], dtype: np.dtype, k: int, method: Tuned) -> Plan:
    """Fill in what `method` leaves open."""
    rows, columns = shape
    runs = 0
    if isinstance(method, Sketched):
        # A run for each anchor and a few more, in case each anchor has columns of its own.
        runs = -(-max(method.num_columns or (k + 4) * _RUN_WIDTH, k) // _RUN_WIDTH)
        runs = runs if runs * _RUN_WIDTH < columns else 0
    width = runs * _RUN_WIDTH or columns
    # The methods that read less are chosen for speed, and settle for a smaller sample.
    most = min(_SKETCH_ENTRIES // width, _SKETCH_ROWS // (1 if isinstance(method, Verified) else 2))
    samples = method.num_samples or max(most, 3 * k + 16)
    suspects = min(k + 4, rows)
    audited = min(max(_AUDIT_ENTRIES // max(columns, k * k), 48), _AUDIT_ROWS) // 3 * 3
    audited = rows if rows <= audited + suspects else audited
    # Both ends of p projections miss one of k like anchors with probability k · exp(−2p / k).
    # Past the cap it is cheaper to let repair find the last few.
    projections = min(max(32, math.ceil(k * (math.log(k) + 6))), _PROJECTIONS)
    rank = min(k, width, rows)
    probes = _CHEAP_PROBES if rows * width <= _CHEAP_ENTRIES else _PROBES
    return Plan(
        rows=rows,
        columns=columns,
        k=k,
        dtype=dtype,
        tolerance=method.tolerance or default_tolerance(dtype),
        max_rounds=method.max_rounds,
        max_passes=method.max_passes,
        runs=runs,
        run_width=_RUN_WIDTH,
        rank=rank,
        probes=probes + (-(rank + probes) % LANES if width <= _CHEAP_WIDTH else 0),
        samples=min(max(samples, k + suspects), rows),
        draws=method.num_draws or _DRAWS,
        projections=method.num_projections or projections,
        audited=audited,
        suspects=suspects,
    )
