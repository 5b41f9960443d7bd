"""What the attributes of a file say about its stored values, whichever library opened it.

They are those of netCDF and the CF conventions, and GDAL's `nodata`. An ENVI header is translated
into them. This module knows no reader.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

GAP = float(np.finfo(np.float32).min)
"""Stands for a masked entry. NaN would not do, since NaN that nobody declared is an error."""

MARKERS = "_FillValue", "missing_value", "nodata", "nodatavals"
SCALING = "scale_factor", "add_offset"
ATTRIBUTES = *MARKERS, *SCALING, "_Unsigned", "valid_range", "valid_min", "valid_max"


class Encoding(NamedTuple):
    """A value is `stored * scale + offset`. `markers` and the valid range are in stored units."""

    markers: tuple[float, ...] = ()
    low: float = -np.inf
    high: float = np.inf
    scale: Any = 1.0  # or one for each column
    offset: Any = 0.0
    kind: str = "f"  # of the stored numbers: "i" or "u" for integers, whatever their type says
    unpacked: bool = False  # whether the reader has applied the scale and the offset already
    shows_values: bool = False  # whether it does so for the caller, whose `missing` is then a value

    @property
    def packed(self) -> bool:
        return bool(np.any(self.scale != 1) or np.any(self.offset != 0))

    @property
    def limited(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    def is_plain(self, dtype: np.dtype) -> bool:
        """Whether an array of this type holds the values themselves, and markers for all gaps."""
        return not (self.packed or self.limited or {self.kind, dtype.kind} == {"i", "u"})

    def marking(self, markers: Any, dtype: np.dtype) -> "Encoding":
        """With more `markers`, which are numbers of the stored `dtype`."""
        stored = (self.as_stored(float(marker), dtype) for marker in markers)
        return self._replace(markers=tuple(np.unique([*self.markers, *stored]).tolist()))

    def as_stored(self, value: float, dtype: np.dtype) -> float:
        """Attributes have the variable's own type, so `_Unsigned` applies to them too."""
        flips = {self.kind, dtype.kind} == {"i", "u"}
        if flips and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
            return float(np.array(int(value), dtype).astype(f"{self.kind}{dtype.itemsize}"))
        return value

    @np.errstate(over="ignore", invalid="ignore")
    def find_gaps(self, values: Any) -> Any:
        """Which `values` are markers or out of range; False if none can be."""
        gaps, stored = np.False_, values
        if self.packed and self.unpacked:
            stored = (values - _per_column(self.offset, values)) / _per_column(self.scale, values)
            stored = stored.astype(np.float32) if self.kind == "f" else stored.round()
        for marker in map(float, self.markers):
            gaps = gaps | (values != values if np.isnan(marker) else values == marker)
            if stored is not values:  # to within the reader's rounding
                gaps = gaps | (abs(stored - marker) <= 1e-6 * abs(marker))
        return gaps | (stored < self.low) | (stored > self.high) if self.limited else gaps

    @np.errstate(over="ignore", invalid="ignore")
    def decode(self, block: Any) -> Any:
        """The values of `block`, which has its columns last, with `GAP` in its gaps.

        float64 stays, and other types become float32.
        """
        xp: Any = jnp if isinstance(block, Array) else np
        values = xp.asarray(block)
        dtype = np.float64 if values.dtype.str[1:] == "f8" else np.float32
        if {self.kind, values.dtype.kind} == {"i", "u"}:
            values = values.astype(f"{self.kind}{values.dtype.itemsize}")
        gaps = self.find_gaps(values) | np.ma.getmask(block)
        if self.packed and not self.unpacked:
            values = values * _per_column(self.scale, values) + _per_column(self.offset, values)
        values = values.astype(dtype, copy=False)
        return xp.where(gaps, dtype(GAP), values) if xp is jnp or gaps.any() else values


def _per_column(numbers: Any, values: Any) -> np.ndarray:
    return np.reshape(numbers, (1,) * (values.ndim - 1) + (-1,))


def read_encoding(attributes: Mapping[str, Any], dtype: Any, netcdf: bool = False) -> Encoding:
    """What `attributes` declare of values that are stored as `dtype`, perhaps in a netCDF file."""
    dtype = np.dtype(dtype)
    # Unpacking is done in the type of its attributes, so that values round as in other readers.
    types = {np.asarray(attributes[key]).dtype.str[1:] for key in SCALING if key in attributes}
    scale, offset = (
        np.array(numbers(attributes.get(key)) or [default], "f4" if types == {"f4"} else "f8")
        for key, default in zip(SCALING, (1.0, 0.0), strict=True)
    )
    kind = dtype.kind if dtype.kind in "iu" else "f"
    if kind != "f":
        unsigned = "".join(np.ravel(attributes.get("_Unsigned", "")).astype(str)).lower()
        kind = {"true": "u", "false": "i"}.get(unsigned, kind)

    markers = [value for key in MARKERS for value in numbers(attributes.get(key))]
    if netcdf and "_FillValue" not in attributes and dtype.kind in "iuf" and dtype.itemsize > 1:
        markers.append(_default_fill(dtype))
    encoding = Encoding(scale=scale, offset=offset, kind=kind).marking(markers, dtype)

    given = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
    if len(numbers(attributes.get("valid_range"))) == 2:
        given = list(np.ravel(attributes["valid_range"]))
    limits = np.array([(numbers(v) or [np.nan])[0] for v in given])
    if kind != "f" and encoding.packed and all(np.asarray(v).dtype.kind == "f" for v in given):
        # Limits of another type than packed integers are values, if integers could reach them.
        packed = np.round((limits - offset[0]) / scale[0], 3)
        if np.all(np.isinf(packed) | (np.abs(packed) <= 256.0**dtype.itemsize)):
            low, high = np.sort(packed).tolist()
            return encoding._replace(low=low, high=high)
    low, high = (encoding.as_stored(float(limit), dtype) for limit in limits)
    return encoding._replace(low=low, high=high)


def _default_fill(dtype: np.dtype) -> float:
    """What netCDF stores where nothing was written. Its guide says to assume none for a byte."""
    if dtype.kind == "f":
        return 15 * 2.0**119
    return np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min + 1


def numbers(value: Any) -> list[float]:
    """Those in an attribute, which may be a number, its text, several of those, or neither."""
    try:
        return [float(item) for item in np.ravel(value) if item is not None]
    except (TypeError, ValueError):
        return []
