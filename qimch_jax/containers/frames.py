"""Numbers from data frames and from arrays of objects. None and `pandas.NA` are declared gaps."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np


def from_frame(name: str, frame: Any) -> tuple[np.ndarray, np.ndarray | None]:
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
