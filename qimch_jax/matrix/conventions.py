"""What the attributes of a file say about its stored values, whichever library opened it.

They are those of netCDF and the CF conventions, and GDAL's `nodata`. An ENVI header is translated
into them. This module knows no reader.
"""

import base64
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

GAP = float(np.finfo(np.float32).min)
"""Stands for a masked entry. NaN would not do, since NaN that nobody declared is an error."""

MARKERS = "_FillValue", "missing_value", "nodata", "nodatavals"
SCALING = "scale_factor", "add_offset"

# What netCDF stores where nothing was written. Its guide says to assume none for single bytes.
NETCDF_FILL = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}


class Encoding(NamedTuple):
    """A value is `stored * scale + offset`. `markers` and the valid range are in stored units."""

    markers: tuple[float, ...] = ()
    low: float = -np.inf
    high: float = np.inf
    scale: Any = 1.0  # or one for each column
    offset: Any = 0.0
    kind: str = "f"  # of the stored numbers: "i" or "u" for integers, whatever their type says
    unpacked: bool = False  # whether the reader has applied the scale and the offset already

    @property
    def packed(self) -> bool:
        return bool(np.any(self.scale != 1) or np.any(self.offset != 0))

    @property
    def limited(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    def is_plain(self, dtype: np.dtype) -> bool:
        """Whether an array of this type holds the values themselves, and markers for all gaps."""
        return not (self.packed or self.limited or {self.kind, dtype.kind} == {"i", "u"})

    def decode(self, block: Any) -> Any:
        """The values of `block`, which has its columns last, with `GAP` in its gaps."""
        xp: Any = jnp if isinstance(block, Array) else np
        gaps, values = np.ma.getmask(block), xp.asarray(block)
        dtype = decoded_dtype(values.dtype)
        if {self.kind, values.dtype.kind} == {"i", "u"}:
            values = values.astype(f"{self.kind}{values.dtype.itemsize}")

        def per_column(numbers: Any) -> Any:
            return np.reshape(numbers, (1,) * (values.ndim - 1) + (-1,))

        stored = values
        if self.packed and self.unpacked:
            stored = (values - per_column(self.offset)) / per_column(self.scale)
            stored = stored.astype(np.float32) if self.kind == "f" else xp.round(stored)
        with np.errstate(over="ignore", invalid="ignore"):
            for marker in self.markers:
                gaps = gaps | (xp.isnan(values) if np.isnan(marker) else values == marker)
                if stored is not values:  # to within the reader's rounding
                    gaps = gaps | (abs(stored - marker) <= 1e-6 * abs(marker))
            if self.limited:
                gaps = gaps | (stored < self.low) | (stored > self.high)
            if self.packed and not self.unpacked:
                values = values * per_column(self.scale) + per_column(self.offset)
            values = values.astype(dtype, copy=False)
        return xp.where(gaps, dtype.type(GAP), values) if xp is jnp or gaps.any() else values


def decoded_dtype(stored: Any) -> np.dtype:
    """float64 stays, and other real types become float32. The rest is refused later."""
    stored = np.dtype(stored)
    if stored.kind not in "biuf":
        return stored
    return np.dtype(np.float64 if stored.str[1:] == "f8" else np.float32)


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

    def as_stored(value: float) -> float:
        """Attributes have the variable's own type, so `_Unsigned` applies to them too."""
        if kind != dtype.kind != "f" and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
            return float(np.array(int(value), dtype).astype(f"{kind}{dtype.itemsize}"))
        return value

    markers = [value for key in MARKERS for value in numbers(attributes.get(key))]
    if netcdf and "_FillValue" not in attributes and dtype.str[1:] in NETCDF_FILL:
        markers.append(float(NETCDF_FILL[dtype.str[1:]]))
    encoding = Encoding(tuple(np.unique([*map(as_stored, markers)]).tolist()), kind=kind)
    encoding = encoding._replace(scale=scale, offset=offset)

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
    return encoding._replace(low=as_stored(float(limits[0])), high=as_stored(float(limits[1])))


def from_envi(ignored: Any, divisor: Any) -> dict[str, Any]:
    """The attributes that say what `data ignore value` and `reflectance scale factor` do."""
    return {"_FillValue": ignored, "scale_factor": [1 / v for v in numbers(divisor) if v]}


def from_base64(fill: Any) -> Any:
    """In zarr 3, xarray writes a floating `_FillValue` as the base64 of a double."""
    if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):
        return np.frombuffer(base64.b64decode(fill), "<f8")
    return fill


def numbers(value: Any) -> list[float]:
    """Those in an attribute, which may be a number, its text, several of those, or neither."""
    try:
        return [float(item) for item in np.ravel(value) if item is not None]
    except (TypeError, ValueError):
        return []
