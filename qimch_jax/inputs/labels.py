"""Labels along an axis, by which a basis or a mask is put in the order of X."""

from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np


class Labels(NamedTuple):
    """Those of one axis."""

    axis: str  # its name in errors
    values: np.ndarray
    default: bool  # whether they may be only the positions, which the library counted by itself


def packages_of(data: Any) -> set[str]:
    """Those that define the type of `data` and its bases. None is imported."""
    return {base.__module__.partition(".")[0] for base in type(data).__mro__}


def labels_of(data: Any) -> tuple[Labels | None, ...]:
    """For each axis of a labelled container. Any other has none."""
    packages = packages_of(data)
    if "xarray" in packages and hasattr(data, "dims"):
        indexes = getattr(data, "indexes", {})
        return tuple(
            Labels(str(axis), np.asarray(indexes[axis]), False) if axis in indexes else None
            for axis in data.dims
        )
    if "pandas" in packages and hasattr(data, "iloc"):
        return tuple(map(_counted, ("index", "columns"), data.axes))
    if "anndata" in packages and hasattr(data, "var_names"):
        return _counted("obs_names", data.obs_names), _counted("var_names", data.var_names)
    if packages & {"polars", "pyarrow"} and hasattr(data, "columns"):
        names = getattr(data, "column_names", None) or data.columns
        return None, _counted("columns", names)
    return ()


def _counted(axis: str, labels: Any) -> Labels:
    values, positions = np.asarray(labels), range(len(labels))
    if values.dtype.kind in "iu":
        return Labels(axis, values, np.array_equal(values, positions))
    plain = all(str(v).removeprefix("column_") == str(i) for i, v in enumerate(values))
    return Labels(axis, values, plain)


def order_of(name: str, given: Labels | None, wanted: Labels | None) -> np.ndarray | None:
    """Where each of the `wanted` labels of X is among those `given`; None to go by position."""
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
    matched = all(counts[key] == 1 for key in need) and len({*need}) == len(need)
    if matched and (len(have) == len(need) or not wanted.default):
        return np.array([places[key] for key in need], np.intp)
    if given.default or wanted.default:
        return None
    absent = [v for v, key in zip(wanted.values.tolist(), need, strict=True) if not counts[key]]
    fault = f"lacks {absent[:5]} of X's" if absent else "has another order, and labels repeat"
    raise ValueError(
        f"{name} is labelled {given.values[:5].tolist()}... along {given.axis!r}, and {fault}; "
        f"give it the labels of X's {wanted.axis!r}, or pass np.asarray({name}) to go by position."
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
