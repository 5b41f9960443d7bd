"""Arrays with attributes. Each reader gives its stored values, and `conventions` their meaning."""

import base64
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from qimch_jax.inputs.contents import Contents
from qimch_jax.inputs.conventions import ATTRIBUTES, MARKERS, SCALING, numbers, read_encoding
from qimch_jax.inputs.labels import Labels
from qimch_jax.inputs.stale import without_stale

_ANY_LOADER = "a reader that keeps its attributes and axes, such as xarray.load_dataarray"


def from_sliceable(data: Any) -> Contents:
    """From h5py, h5netcdf, zarr or dask, or anything else with a shape, a type and slices."""
    owner = getattr(data, "_dset", data)  # h5py has no public way back from `astype`
    given: Any = owner.attrs if isinstance(getattr(owner, "attrs", None), Mapping) else {}
    attributes = {key: given[key] for key in ATTRIBUTES if key in given}
    axes = getattr(data, "dimensions", ())
    netcdf = bool(axes) or "_Netcdf4Coordinates" in given
    if type(owner).__module__.startswith("h5py"):
        # As netCDF has it, an axis is named after the dataset that gives its coordinates.
        axes = [a.label or (len(a) and str(a[0].name).rpartition("/")[2]) for a in owner.dims]
    elif getattr(getattr(data, "metadata", None), "zarr_format", None) == 3:
        axes, fill = data.metadata.dimension_names or (), attributes.get("_FillValue")
        if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):  # xarray's double
            attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    elif "_ARRAY_DIMENSIONS" in given:  # xarray's in zarr 2, whose own fill marks its gaps
        axes = given["_ARRAY_DIMENSIONS"]
        attributes.setdefault("_FillValue", data.fill_value)
    loader = _ANY_LOADER if attributes or any(axes) else "np.array({})"
    loader = "{}.compute()" if hasattr(data, "compute") else loader
    data = owner if attributes else data  # which speak of the stored type
    encoding = read_encoding(attributes, data.dtype, netcdf)
    return Contents(data, encoding, (), tuple(axes) if all(axes) else (), loader)


def from_netcdf(variable: Any) -> Contents:
    """From netCDF4 or SciPy, whatever the variable's masking and scaling are set to."""
    attributes = {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}
    stored = _Undecoded(variable) if hasattr(variable, "ncattrs") else variable.data
    scales = stored.settings.scale if hasattr(variable, "ncattrs") else variable.maskandscale
    encoding = read_encoding(attributes, stored.dtype, netcdf=True)._replace(shows_values=scales)
    return Contents(stored, encoding, (), variable.dimensions, _ANY_LOADER)


def from_xarray(name: str, data: Any) -> Contents:
    """xarray moves the attributes that it has applied to `encoding`. The rest are applied here."""
    variable, indexes = getattr(data, "variable", data), getattr(data, "indexes", {})
    done, unpacked = variable.encoding, bool({*SCALING} & {*variable.encoding})
    attributes = variable.attrs | {key: done[key] for key in (*SCALING, "_Unsigned") if key in done}
    masked = any(numbers(done.get(key)) for key in MARKERS)
    netcdf = "original_shape" in done and done.get("_FillValue") is None
    typed = "dtype" in done and np.dtype(done["dtype"]).kind in "iuf"
    encoding = read_encoding(attributes, done["dtype"] if typed else variable.dtype, netcdf)
    markers = encoding.markers + (np.nan,) * masked
    encoding = encoding._replace(markers=markers, unpacked=unpacked, shows_values=unpacked)

    # `data` would load a lazy variable, and xarray has no public way to ask first.
    in_memory = variable._in_memory or isinstance(variable._data, Array)
    from_file = bool({"dtype", "source"} & {*done})
    if (in_memory or not from_file) and variable.dtype != bool:
        encoding = without_stale(name, encoding, variable, from_file)
    indexed = {axis: Labels(str(axis), np.asarray(indexes[axis]), False) for axis in indexes}
    values, loader = (variable.data, "{}.copy()") if in_memory else (variable, "{}.load()")
    return Contents(values, encoding, tuple(map(indexed.get, variable.dims)), variable.dims, loader)


def from_spectral(name: str, image: Any) -> Contents:
    """An ENVI image or library, opened or loaded, or a slice of a loaded image."""
    header, is_library = _header(image), hasattr(image, "spectra")
    ignored, divisor = header.get("data ignore value"), header.get("reflectance scale factor")
    if is_library:
        data = np.asarray(image.spectra)
    elif isinstance(image, np.ndarray):  # `load` has divided by the scale, unless told not to
        data, markers = np.asarray(image), np.array(numbers(ignored))
        with np.errstate(over="ignore"):
            divided = markers.astype(data.dtype) / (numbers(divisor) or [1.0])[0]
        ignored, divisor = [*markers, *divided], None
    elif hasattr(image, "open_memmap") and (data := image.open_memmap()) is not None:
        divisor = image.scale_factor
    else:
        raise TypeError(f"{name} cannot be mapped from its file; read it with {name}[:, :].")
    attributes = {"_FillValue": ignored, "scale_factor": [1 / v for v in numbers(divisor) if v]}
    encoding = read_encoding(attributes, data.dtype)._replace(shows_values=not is_library)

    def per_band(key: str) -> np.ndarray | None:
        """Unless the caller has picked some bands. A slice may also reverse them."""
        listed = np.array(numbers(header.get(key)))[:: -1 if data.strides[-1] < 0 else 1]
        return listed if len(listed) == data.shape[-1] else None

    good, wavelengths = per_band("bbl"), per_band("wavelength")
    if good is None and numbers(header.get("bbl")) and hasattr(image, "metadata"):
        raise ValueError(f"{name}.metadata['bbl'] must list {data.shape[-1]} bands; mend it.")
    bands = None if wavelengths is None else Labels("wavelength", wavelengths, True)
    labels = (None,) * (data.ndim - 1) + (bands,)
    return Contents(data, encoding, labels, (), "{}.load()", None if good is None else good != 0)


class _Undecoded:
    """The stored values of a netCDF4 variable, whose settings are left as they were."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, np.dtype(variable.dtype)
        self.chunks = variable.chunking() if hasattr(variable, "chunking") else None
        # One that spans several files keeps its settings in its parts, which are not public.
        self.settings = getattr(variable, "_recVar", [variable])[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        mask, scale = self.settings.mask, self.settings.scale
        self.variable.set_auto_maskandscale(False)
        try:
            return np.asarray(self.variable[key])
        finally:
            self.variable.set_auto_mask(mask)
            self.variable.set_auto_scale(scale)


def _header(image: Any) -> dict[str, Any]:
    while isinstance(image, np.ndarray) and not hasattr(image, "metadata"):
        image = np.ndarray.base.__get__(image)
    centers = getattr(getattr(image, "bands", None), "centers", None)
    header = {"wavelength": centers} | getattr(image, "metadata", {})
    # On opening a library, `spectral` puts NaN in place of its ignore value.
    file = getattr(getattr(image, "params", None), "filename", None)
    if hasattr(image, "spectra") and file and header.get("data ignore value") == "NaN":
        read = sys.modules[type(image).__module__].read_envi_header
        for stem in (Path(file).with_suffix(""), file):
            for path in filter(Path.is_file, (Path(f"{stem}.hdr"), Path(f"{stem}.HDR"))):
                return header | {"data ignore value": read(path).get("data ignore value", "NaN")}
    return header
