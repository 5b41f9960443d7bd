"""Arrays with attributes. Each reader gives its stored values, and `conventions` decodes them."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.axes import Axes
from qimch_jax.inputs.contents import Contents
from qimch_jax.inputs.labels import labels_of
from qimch_jax.inputs.stale import without_stale
from qimch_jax.matrix.conventions import (
    GAP,
    MARKERS,
    SCALING,
    Encoding,
    from_base64,
    from_envi,
    numbers,
    read_encoding,
)
from qimch_jax.matrix.lazy import Lazy, find_mapping

_ANY_LOADER = "a reader that applies its attributes, such as xarray.load_dataarray"


def from_sliceable(name: str, data: Any) -> Contents:
    """From h5py, h5netcdf, zarr or dask, or anything else with a shape, a type and slices."""
    attributes = getattr(data, "attrs", None)
    attributes = _readable(attributes) if isinstance(attributes, Mapping) else {}
    names = getattr(data, "dimensions", ())
    netcdf = bool(names) or "_Netcdf4Coordinates" in attributes
    if type(data).__module__.startswith("h5py"):
        names = [_hdf5_name(axis) for axis in data.dims]
    elif getattr(getattr(data, "metadata", None), "zarr_format", None) == 3:
        names = data.metadata.dimension_names or ()
        attributes["_FillValue"] = from_base64(attributes.get("_FillValue"))
    elif "_ARRAY_DIMENSIONS" in attributes:  # xarray's in zarr 2, whose own fill marks its gaps
        names = attributes["_ARRAY_DIMENSIONS"]
        attributes.setdefault("_FillValue", data.fill_value)
    axes = Axes.named(name, names) if names and all(names) else Axes()
    return _decoded(name, data, read_encoding(attributes, data.dtype, netcdf), axes, None)


def from_netcdf4(name: str, variable: Any) -> Contents:
    """Whatever its masking and scaling are set to."""
    attributes = {key: getattr(variable, key) for key in variable.ncattrs()}
    encoding = read_encoding(attributes, variable.dtype, netcdf=True)
    stored, axes = _Undecoded(variable), Axes.named(name, variable.dimensions)
    mask, scale = stored.settings
    return _decoded(name, stored, encoding, axes, "{}[:]" if mask and scale else None, scale, True)


def from_scipy_netcdf(name: str, variable: Any) -> Contents:
    """The same."""
    encoding = read_encoding(variable._attributes, variable.data.dtype, netcdf=True)
    axes = Axes.named(name, variable.dimensions)
    return _decoded(name, variable.data, encoding, axes, None, variable.maskandscale)


def from_xarray(name: str, data: Any, of_memory: Callable[[str, Any], Contents]) -> Contents:
    """xarray moves the attributes that it has applied to `encoding`. The rest are applied here."""
    variable = getattr(data, "variable", data)
    done, attributes = variable.encoding, dict(variable.attrs)
    unpacked = bool({*SCALING} & {*done})
    attributes |= {key: done[key] for key in (*SCALING, "_Unsigned") if key in done}
    masked = any(numbers(done.get(key)) for key in MARKERS)
    netcdf = "original_shape" in done and done.get("_FillValue") is None
    typed = "dtype" in done and np.dtype(done["dtype"]).kind in "iuf"
    encoding = read_encoding(attributes, done["dtype"] if typed else variable.dtype, netcdf)
    encoding = encoding._replace(markers=encoding.markers + (np.nan,) * masked, unpacked=unpacked)

    axes = Axes.named(name, variable.dims)._replace(labels=labels_of(data))
    # `data` would load a lazy variable, and xarray has no public way to ask first.
    in_memory = getattr(variable, "_in_memory", False) or isinstance(variable._data, Array)
    from_file = bool({"dtype", "source"} & {*done})
    if in_memory or not from_file:
        encoding = without_stale(name, encoding, variable, from_file)
    if in_memory:
        values, _, mask, *_ = of_memory(name, variable.data)
        mask = None if mask is None else np.moveaxis(mask, axes.columns, -1)
        return _decoded(name, values, encoding, axes, None, unpacked)._replace(mask=mask)
    stored = variable if variable.chunks is None else variable.data
    return _decoded(name, stored, encoding, axes, "{}.load()", unpacked, wrap=True)


def from_spectral(name: str, image: Any) -> Contents:
    """An ENVI image or library, opened or loaded, or a slice of a loaded image."""
    header = _header(image)
    ignored, divisor = header.get("data ignore value"), header.get("reflectance scale factor")
    data: Any
    if hasattr(image, "spectra"):  # a library
        data = np.asarray(image.spectra)
    elif isinstance(image, np.ndarray):  # `load` has divided by the scale, unless told not to
        data, markers = np.asarray(image), np.array(numbers(ignored))
        with np.errstate(over="ignore"):
            divided = markers.astype(data.dtype) / (numbers(divisor) or [1.0])[0]
        ignored, divisor = [*markers, *divided], None
    else:
        data = image.open_memmap(interleave="bip") if hasattr(image, "_open_memmap") else None
        divisor = image.scale_factor
        if data is None:
            raise TypeError(
                f"{name} is a {type(image).__name__} that cannot be mapped from its file; read "
                f"it first, with {name}[:, :]."
            )
    encoding = read_encoding(from_envi(ignored, divisor), data.dtype)
    contents = _decoded(name, data, encoding, Axes(), "{}.load()", not hasattr(image, "spectra"))

    good = np.array(numbers(header.get("bbl"))) != 0
    if len(good) == data.shape[-1]:
        good = good[::-1] if data.strides[-1] < 0 else good  # a slice may reverse the bands
        return contents._replace(mask=good.reshape((1,) * (data.ndim - 1) + (-1,)))
    if len(good) and hasattr(image, "metadata"):  # or else the caller has picked the bands
        raise ValueError(
            f"{name} has {data.shape[-1]} bands, but its header's bbl has {len(good)}; mend "
            f"{name}.metadata['bbl']."
        )
    return contents


def _decoded(
    name: str,
    data: Any,
    encoding: Encoding,
    axes: Axes,
    loader: str | None,
    shows_values: bool = False,
    wrap: bool = False,
) -> Contents:
    """The contents of stored `data`. It is neither copied nor wrapped if it needs no decoding.

    `loader` is as in `Lazy`, if the reader has such an expression. `shows_values` is whether the
    reader unpacks what the caller sees. With `wrap`, even plain `data` needs a `Lazy`.
    """
    columns, dtype = axes.columns, np.dtype(data.dtype)
    if dtype.kind not in "biuf" or not data.shape:
        return Contents(data)  # for the checks to refuse
    if {np.size(encoding.scale), np.size(encoding.offset)} - {1, data.shape[columns]}:
        raise ValueError(f"{name} must have one scale_factor and add_offset, or one per column.")
    if isinstance(data, Array | np.ndarray) and columns != -1:
        data, columns = (jnp if isinstance(data, Array) else np).moveaxis(data, columns, -1), -1

    masked = _may_have_masks(data)
    if encoding.is_plain(dtype) and not masked:
        if wrap or columns != -1:
            data = Lazy(data, columns, loader or _ANY_LOADER, Encoding())
        return Contents(data, encoding.markers, None, axes)
    if isinstance(data, Array | np.ndarray) and find_mapping(data) is None:
        data = encoding.decode(data)
    else:
        data = Lazy(data, columns, "{}.compute()" if masked else loader or _ANY_LOADER, encoding)

    def translate(marker: float) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            stored = np.full((1, data.shape[-1]), marker).astype(dtype)
        if np.size(encoding.scale) + np.size(encoding.offset) > 2 and not np.isnan(marker):
            raise ValueError(
                f"{name} has a scale for each column; in place of missing=, pass where=."
            )
        holds = dtype.kind == "f" or stored[0, 0] == marker
        return float(encoding.decode(stored)[0, 0]) if holds else marker

    markers = (GAP,) * (bool(encoding.markers) or encoding.limited or masked)
    return Contents(data, markers, None, axes, None if shows_values else translate)


class _Undecoded:
    """The stored values of a netCDF4 variable, whose settings are left as they were."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, np.dtype(variable.dtype)
        self.chunks = variable.chunking() if hasattr(variable, "chunking") else None

    @property
    def settings(self) -> tuple[bool, bool]:
        """Whether it masks and scales. One that spans several files keeps those in its parts."""
        part = getattr(self.variable, "_recVar", [self.variable])[0]
        return part.mask, part.scale

    def __getitem__(self, key: Any) -> np.ndarray:
        mask, scale = self.settings
        self.variable.set_auto_maskandscale(False)
        try:
            return np.asarray(self.variable[key])
        finally:
            self.variable.set_auto_mask(mask)
            self.variable.set_auto_scale(scale)


def _may_have_masks(data: Any) -> bool:
    """dask knows the type of its chunks, but for those of `from_delayed` it only guesses."""
    layers = getattr(getattr(data, "dask", None), "layers", ())
    guessed = any(str(layer).startswith("from-value") for layer in layers)
    return guessed or isinstance(getattr(data, "_meta", None), np.ma.MaskedArray)


def _readable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """h5py raises for an attribute of a type that NumPy lacks."""
    found = {}
    for key in attributes:
        with suppress(OSError, TypeError):
            found[key] = attributes[key]
    return found


def _hdf5_name(axis: Any) -> str:
    """Its label, or as netCDF has it, the name of the dataset that gives its coordinates."""
    return axis.label or (str(axis[0].name).rpartition("/")[2] if len(axis) else "")


def _header(image: Any) -> dict[str, Any]:
    while isinstance(image, np.ndarray) and not hasattr(image, "metadata"):
        image = np.ndarray.base.__get__(image)
    header = dict(getattr(image, "metadata", {}))
    # On opening a library, `spectral` puts NaN in place of its ignore value.
    file = getattr(getattr(image, "params", None), "filename", None)
    if hasattr(image, "spectra") and file and header.get("data ignore value") == "NaN":
        read = sys.modules[type(image).__module__].read_envi_header
        for stem in (Path(file).with_suffix(""), file):
            for path in filter(Path.is_file, (Path(f"{stem}.hdr"), Path(f"{stem}.HDR"))):
                return header | {"data ignore value": read(path).get("data ignore value", "NaN")}
    return header
