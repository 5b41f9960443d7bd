"""The warning for fill that nobody declared, which can be given only outside `jit`."""

import warnings
from typing import Any

import numpy as np

from qimch_jax.clean.screen import Faults
from qimch_jax.inputs.checks import check_markers, show_markers
from qimch_jax.runtime.loops import is_traced


class FillWarning(UserWarning):
    """X seems to hold a value for no data that nobody declared."""


def warn_of_fill(faults: Faults, missing: Any, stacklevel: int) -> None:
    """Name the value, with a remedy that adds to the caller's `missing`."""
    if is_traced(faults.marker, missing) or np.isnan(marker := np.asarray(faults.marker)):
        return
    warnings.warn(
        f"X holds the value {marker[()]!s} in a way that looks like fill for no data. It was kept "
        "out of the anchors, but counts in weights and residuals. If it is fill, pass "
        f"{show_markers((*check_markers(missing), marker))}; if it is data, pass robust=False.",
        FillWarning,
        stacklevel=stacklevel + 1,
    )
