"""The warning for fill that nobody declared, which can be given only outside `jit`."""

import warnings
from typing import Any

import numpy as np

from qimch_jax.clean.screen import Faults
from qimch_jax.inputs.masks import check_markers
from qimch_jax.runtime.loops import is_traced


class FillWarning(UserWarning):
    """X seems to hold a value for no data that nobody declared."""


def warn_of_fill(faults: Faults, missing: Any, stacklevel: int) -> None:
    """Name the value, with a remedy that adds to the caller's `missing`."""
    if is_traced(faults.marker, missing) or np.isnan(marker := np.asarray(faults.marker)):
        return
    texts = [_text(value) for value in (*check_markers(missing), marker)]
    remedy = texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
    warnings.warn(
        f"X holds the value {texts[-1]} in a way that looks like fill for no data. It was kept out "
        f"of the anchors, but counts in weights and residuals. If it is fill, pass "
        f"missing={remedy}; if it is data, pass robust=False.",
        FillWarning,
        stacklevel=stacklevel + 1,
    )


def _text(value: Any) -> str:
    """The shortest that reads back as `value` in its own type."""
    text = str(np.asarray(value)[()]).removesuffix(".0")
    return text.replace("nan", "np.nan").replace("inf", "np.inf")
