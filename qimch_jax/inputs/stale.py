"""Attributes that outlive the values of which they spoke.

xarray keeps them through `where`, after which they still hold, and through arithmetic, after which
they do not. Only the values can tell the two apart.
"""

import warnings
from typing import Any

import numpy as np

from qimch_jax.inputs.conventions import GAP, Encoding
from qimch_jax.runtime.loops import is_traced

_SAMPLE = 4096


def without_stale(name: str, encoding: Encoding, variable: Any, from_file: bool) -> Encoding:
    """`encoding`, less what does not fit an xarray `variable` that the caller may have changed.

    `from_file` is whether it still has the `encoding` with which it was opened.
    """
    unlimited = encoding._replace(low=-np.inf, high=np.inf)
    packed = encoding.packed and not encoding.unpacked
    if not (packed or from_file):
        return unlimited  # its units are no longer known
    if not (packed or encoding.limited) or is_traced(variable.data):
        return encoding

    values = _sample(variable.data)
    values = values[np.isfinite(values) & ~np.isin(values, encoding.markers)]
    if packed and (encoding.kind != "f" or not from_file) and np.any(values % 1):
        _warn(name, "scale_factor or add_offset", "are not packed integers")
        return unlimited._replace(scale=1.0, offset=0.0)
    if len(values) > 1 and np.mean(encoding.decode(values[:, None]) == GAP) > 0.5:
        _warn(name, "valid range", "are mostly outside it")
        return unlimited
    return encoding


def _sample(data: Any) -> np.ndarray:
    """Distinct values from all over an array, or from the middle chunk of dask's."""
    if hasattr(data, "blocks"):
        data = data.blocks[tuple(count // 2 for count in data.numblocks)].compute()
    places = np.linspace(0, data.size - 1, min(data.size, _SAMPLE)).astype(np.int64)
    return np.unique(np.asarray(data[np.unravel_index(places, data.shape)]))


def _warn(name: str, attribute: str, finding: str) -> None:
    warnings.warn(
        f"{name} has a {attribute}, which is ignored because its values {finding}. If you have "
        f"converted them, drop the attributes with {name}.drop_attrs(); if not, apply them first.",
        stacklevel=2,
    )
