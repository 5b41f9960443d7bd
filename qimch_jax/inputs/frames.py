"""Numbers from data frames and from arrays of objects. Null, None and NA are declared gaps."""

import itertools
import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np

from qimch_jax.inputs.contents import Contents
from qimch_jax.inputs.labels import named

# What readers call a column without a header, which is how a frame's index is saved.
_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?|__UNNAMED__\d+)?")
_ABSENT = "NoneType", "NAType"
_LEAST_COUNTED = 8  # rows; fewer numbers may follow one another by chance


def from_frame(name: str, frame: Any, is_library: bool) -> Contents:
    """A frame or a column of pandas, polars or Arrow, without an index that was saved as data.

    A library may have columns of text, such as its spectra's names, which are left out too.
    """
    if not (is_pandas := hasattr(frame, "iloc")) and not hasattr(frame, "columns"):
        return Contents(_from_column(name, frame, "drop it"))
    labels = frame.axes[-1] if is_pandas else getattr(frame, "column_names", None) or frame.columns
    first = len(list(itertools.takewhile(_UNNAMED.fullmatch, map(str, labels))))
    first = 0 if first == len(labels) else first
    # Arrow names the index, and puts it last.
    kept = [j for j in range(first, len(labels)) if "__index_level_" not in str(labels[j])]
    rows = named("index", frame.index) if is_pandas else None
    if is_pandas and frame.ndim == 1:
        row = frame.iloc[[j for j in kept if not (is_library and _is_text(frame.iloc[j]))]]
        return Contents(_from_column(name, row, "drop it"), labels=(named("index", row.index),))

    kinds = set(frame.dtypes.iloc[kept]) if is_pandas else set()
    if len(kinds) == 1 and all(isinstance(a, np.dtype) and a.kind in "biufc" for a in kinds):
        values: Any = (frame if len(kept) == len(labels) else frame.iloc[:, kept]).to_numpy()
    else:
        columns = {j: frame.iloc[:, j] if is_pandas else frame[labels[j]] for j in kept}
        kept = [j for j in kept if not (is_library and _is_text(columns[j]))]
        remedy = f"drop it, with {name}.drop(columns={{!r}})" if is_pandas else "drop it"
        parts = [
            _from_column(f"column {labels[j]!r} of {name}", columns[j], remedy.format(labels[j]))
            for j in kept
        ]
        values = np.ma.column_stack(parts) if parts else np.empty((len(frame), 0))
    own = named("columns", np.asarray(labels)[kept])
    if kept and not (is_library or own.loose):
        _refuse_count(name, labels[kept[0]], values[:, 0])
    return Contents(values, labels=(rows, own))


def from_objects(name: str, objects: np.ndarray, remedy: str) -> np.ma.MaskedArray:
    """As numbers, with a mask that includes any that `objects` has."""
    gaps, objects = np.ma.getmaskarray(objects), np.ma.filled(objects, False)
    kinds = set(map(type, objects.flat))
    absent = {kind for kind in kinds if kind.__name__ in _ABSENT}
    if wrong := {k for k in kinds - absent if not issubclass(k, numbers.Real | Decimal | np.bool_)}:
        example = next(item for item in objects.flat if type(item) in wrong)
        raise TypeError(f"{name} must hold real numbers, but holds {example!r:.40}; {remedy}.")
    if absent:
        gaps = gaps | np.reshape([type(item) in absent for item in objects.flat], objects.shape)
    dtype = bool if kinds - absent <= {bool, np.bool_} else np.float64
    return np.ma.masked_array(np.where(gaps, False, objects).astype(dtype), gaps)


def _from_column(name: str, column: Any, remedy: str) -> np.ma.MaskedArray:
    nullable = type(getattr(getattr(column, "dtype", None), "na_value", None)).__name__ == "NAType"
    nulls = column.is_null() if hasattr(column, "is_null") else column.isna() if nullable else False
    values = np.ma.masked_array(np.asarray(column))
    values[np.asarray(nulls)] = np.ma.masked
    if values.dtype.kind in "biufc":
        return values
    objects = values if values.dtype == object else values.astype(str).astype(object)
    return from_objects(name, objects, f"{remedy}, or convert it to float")


def _is_text(column: Any) -> bool:
    """Whether it holds something, but no number."""
    values = np.asarray(column)
    if values.dtype != object:
        return values.dtype.kind not in "biufc"
    held = [v for v in values.flat if type(v).__name__ not in _ABSENT and v == v]
    return bool(held) and not any(isinstance(v, numbers.Real | Decimal) for v in held)


def _refuse_count(name: str, label: Any, column: np.ndarray) -> None:
    """An index with a name cannot be told from data, except by its values."""
    rises = np.ma.filled(column[1:] == column[:-1] + 1, False)
    if isinstance(label, str) and len(column) >= _LEAST_COUNTED and rises.all():
        raise ValueError(
            f"column {label!r} of {name} only counts the rows, as a saved index does; drop it, or "
            "if it is data, pass a NumPy array."
        )
