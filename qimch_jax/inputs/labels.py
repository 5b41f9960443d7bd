"""Labels along an axis, by which a basis or a mask is put in the order of X."""

import numbers
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

_RECALIBRATED = 1.1  # the most by which two lists of one instrument's bands differ in proportion
_RECIPROCAL = 1e7, 1e4  # a wavenumber times its wavelength, in nm or in µm


class Labels(NamedTuple):
    """Those of one axis."""

    axis: str  # its name in errors
    values: np.ndarray
    loose: bool  # whether they give way to positions: a library's own count, or a header's bands
    needed: Any = True  # which of them another array must have


def named(axis: str, labels: Any) -> Labels:
    """Labels that may be only the positions, as a library counts them by itself."""
    values = np.asarray(labels)
    if values.dtype.kind in "iu":
        return Labels(axis, values, np.array_equal(values, range(len(values))))
    counted = all(str(v).removeprefix("column_") == str(i) for i, v in enumerate(values))
    return Labels(axis, values, counted)


def order_of(name: str, given: Labels | None, wanted: Labels | None) -> np.ndarray | None:
    """Where each of the `wanted` labels of X is among those `given`; None to go by position.

    It is -1 for one that is absent but not needed.
    """
    if given is None or wanted is None:
        return None
    with suppress(TypeError):  # pandas' NA cannot be compared
        if np.array_equal(given.values, wanted.values):
            return None
    single = np.float32 in (given.values.dtype, wanted.values.dtype)
    have, need = ([_key(v, single) for v in a.values] for a in (given, wanted))
    if have == need:
        return None
    counts, places = Counter(have), {key: i for i, key in enumerate(have)}
    order = np.array([places.get(key, -1) for key in need])
    counted = any(a.loose and a.values.dtype.kind != "f" for a in (given, wanted))
    absent = wanted.values[(order < 0) & (wanted.needed | counted)].tolist()
    repeat = any(counts[key] > 1 for key in need) or len({*need}) < len(need)
    if not (absent or repeat or (counted and wanted.loose and len(have) != len(need))):
        return order
    if counted:
        return None
    if (given.loose or wanted.loose) and len(have) == len(need):
        ranked = _by_rank(have, need)
        if np.all((order < 0) | (order == ranked)):  # or some bands are plainly elsewhere
            return ranked if np.any(np.diff(ranked) != 1) else None
    fault = f"lacks {absent[:5]} of X's" if absent else "has another order, and labels repeat"
    raise ValueError(
        f"{name} is labelled {given.values[:5].tolist()}... along {given.axis!r}, and {fault}; "
        f"give it the labels of X's {wanted.axis!r}, or pass a NumPy array to go by position."
    )


def _key(label: Any, single: bool) -> Any:
    """A wavelength is the same label as text, and to within rounding: `single` or double."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        with suppress(ValueError):
            label = int(label) if label.isdigit() else float(label)
    if type(label).__name__ == "NAType" or label != label:
        return None
    if isinstance(label, float | np.floating) and not float(label).is_integer():
        return float(np.float32(label)) if single else float(f"{label:.12g}")
    return label


def _by_rank(have: Any, need: Any) -> np.ndarray:
    """The order of the same bands in other units, or calibrated again; or else the positions."""
    if not all(isinstance(v, numbers.Real) and v for v in have + need):
        return np.arange(len(have))
    products = np.sort(have) * np.sort(need)[::-1]
    if any(np.allclose(products, product, rtol=0.01) for product in _RECIPROCAL):
        have = 1 / np.array(have)
    ratios = np.sort(have) / np.sort(need)
    order = np.argsort(have, stable=True)[np.argsort(np.argsort(need, stable=True))]
    return order if ratios.max() < _RECALIBRATED * ratios.min() else np.arange(len(have))
