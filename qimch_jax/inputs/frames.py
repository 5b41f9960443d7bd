"""Numbers from data frames and from arrays of objects. Null, None and NA are declared gaps."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np


def from_pandas(name: str, frame: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The values of a data frame or a series, and where they are observed if not everywhere."""
    kinds = [frame.dtype] if frame.ndim == 1 else list(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in kinds):
        plain = len(set(kinds)) <= 1 or any(kind.kind == "c" for kind in kinds)
        return frame.to_numpy(None if plain else np.float64), None

    columns = [(frame.name, frame)] if frame.ndim == 1 else frame.items()
    values, seen = zip(*(_from_column(name, *column) for column in columns), strict=True)
    mask = np.stack(seen, axis=-1).reshape(frame.shape)
    return np.stack(values, axis=-1).reshape(frame.shape), None if mask.all() else mask


def _from_column(name: str, label: Any, column: Any) -> tuple[np.ndarray, np.ndarray]:
    kind = column.dtype
    if kind.kind in "biuf":
        nullable = type(getattr(kind, "na_value", None)).__name__ == "NAType"
        seen = ~column.isna().to_numpy(bool) if nullable else np.ones(len(column), bool)
        return column.to_numpy(np.float64, na_value=np.nan), seen
    remedy = f"drop it, with {name}.drop(columns={label!r})"
    values, mask = from_objects(
        f"column {label!r} of {name}", column.astype(object).to_numpy(), None, remedy
    )
    return values, np.ones(len(column), bool) if mask is None else mask


def from_arrow(name: str, frame: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """`from_pandas`, for polars and for Arrow."""
    if not hasattr(frame, "columns"):
        values, seen = _from_arrow_column(name, frame)
    else:
        labels = getattr(frame, "column_names", None) or frame.columns
        columns = frame.get_columns() if hasattr(frame, "get_columns") else frame.columns
        parts = [
            _from_arrow_column(f"column {label!r} of {name}", column)
            for label, column in zip(labels, columns, strict=True)
        ]
        if not parts:
            return np.empty((len(frame), 0)), None
        values, seen = (np.column_stack(part) for part in zip(*parts, strict=True))
    return values, None if seen.all() else seen


def _from_arrow_column(name: str, column: Any) -> tuple[np.ndarray, np.ndarray]:
    values = np.asarray(column)
    if values.dtype.kind not in "biuf":
        objects = values.astype(object if values.dtype.kind == "O" else str).astype(object)
        values = from_objects(name, objects, None, "drop it, or convert it to float")[0]
    seen = np.expand_dims(~np.asarray(column.is_null()), tuple(range(1, values.ndim)))
    return values, np.broadcast_to(seen, values.shape)


def from_objects(
    name: str, objects: np.ndarray, mask: np.ndarray | None, remedy: str = "convert it to float"
) -> tuple[np.ndarray, np.ndarray | None]:
    """`objects` as float64, and `mask` without the entries that declare a gap."""
    objects = objects if mask is None else np.where(mask, objects, 0)
    kinds = set(map(type, objects.flat))
    absent = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
    wrong = {k for k in kinds - absent if not issubclass(k, numbers.Real | Decimal | np.bool_)}
    if wrong:
        example = next(item for item in objects.flat if type(item) in wrong)
        raise TypeError(f"{name} must hold real numbers, but holds {example!r:.40}; {remedy}.")
    if absent:
        seen = np.array([type(item) not in absent for item in objects.flat]).reshape(objects.shape)
        objects, mask = np.where(seen, objects, 0), seen if mask is None else seen & mask
    return objects.astype(np.float64), mask
