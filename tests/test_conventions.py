"""One file, one meaning: every reader of a file gives the values that its makers' readers do."""

import dask
import dask.array
import h5netcdf
import h5py
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pytest
import rioxarray
import scipy.io
import spectral.io.envi as envi
import xarray as xr
import zarr

import qimch_jax as qimch
from qimch_jax.sklearn import AnchorNMF

NAMES, SHAPE = ("band", "y", "x"), (12, 5, 7)
RNG = np.random.default_rng(0)
GAPS = RNG.random(SHAPE) < 0.1
BASIS = RNG.random((3, 12))

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*no geotransform")


def read(held, **options):
    """All that the library sees of a container, with NaN in the gaps."""
    index = qimch.build_index(held, **options)
    rows = np.arange(index.shape[0])
    if index.matrix.has_gaps:
        values, seen = index.matrix.observe(jnp.asarray(rows))
        return np.where(seen, values, np.nan)
    return np.asarray(index.rows(rows))


def assert_reads(held, expected, **options):
    """`expected` has the file's axes."""
    expected = np.moveaxis(np.ma.filled(np.ma.asarray(expected, float), np.nan), 0, -1)
    np.testing.assert_allclose(read(held, **options), expected.reshape(-1, SHAPE[0]), 1e-6, 1e-6)


def stored(dtype, low, high, fill=None):
    values = np.random.default_rng(1).uniform(low, high, SHAPE).astype(dtype)
    return values if fill is None else np.where(GAPS, np.array(fill, dtype), values)


i2, f4 = np.int16, np.float32
PACKED = {"scale_factor": 1e-3, "add_offset": 0.5}
# The stored values, their attributes, and whether xarray applies all of those.
FILES = {
    "fill": (stored(f4, 0, 1, -9999), {"_FillValue": f4(-9999)}, True),
    "NaN as fill": (stored(f4, 0, 1, np.nan), {"_FillValue": f4(np.nan)}, True),
    "missing value": (stored(i2, 0, 99, -1), {"missing_value": i2(-1)}, True),
    "packed": (stored(i2, -900, 900, -32768), PACKED | {"_FillValue": i2(-32768)}, True),
    "packed floats": (stored(f4, 0, 9, -1), PACKED | {"_FillValue": f4(-1)}, True),
    "offset alone": (stored("i1", -99, 99), {"add_offset": f4(100)}, True),
    "unsigned": (stored("i1", -99, -2, -1), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, True),
    "range": (stored(f4, -0.1, 1.1), {"valid_range": f4([0, 1])}, False),
    "minimum": (stored(i2, -10, 90), {"valid_min": i2(0)}, False),
    "packed range": (stored(i2, -99, 999), PACKED | {"valid_range": i2([0, 900])}, False),
    "unsigned range": (
        stored(i2, -20000, -1),
        PACKED | {"_Unsigned": "true", "valid_range": i2([0, -2000])},
        False,
    ),
}


def write_netcdf(path, values, attributes, format="NETCDF4"):
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in zip(NAMES, values.shape, strict=True):
            file.createDimension(name, size)
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("r", values.dtype, NAMES, fill_value=fill)
        variable[:] = values
        variable.setncatts(attributes)
    return path


def through_netcdf4(mask, scale):
    def reader(path):
        variable = netCDF4.Dataset(path)["r"]
        variable.set_auto_mask(mask)
        variable.set_auto_scale(scale)
        return variable

    return reader


def through_scipy(decodes):
    def reader(path):
        file = scipy.io.netcdf_file(path.with_suffix(".cdf"), mmap=False, maskandscale=decodes)
        return file.variables["r"]

    return reader


def through_zarr(version, opener):
    def reader(path):
        store = path.with_suffix(".zarr")
        xr.load_dataset(path, mask_and_scale=False).to_zarr(store, zarr_format=version)
        return opener(store)["r"]

    return reader


def through_h5netcdf(path):
    file = h5netcdf.File(path)
    variable = file["r"]
    variable.keeps_open = file
    return variable


READERS = {
    "netCDF4": through_netcdf4(True, True),
    "netCDF4, unmasked": through_netcdf4(False, True),
    "netCDF4, unscaled": through_netcdf4(True, False),
    "h5py": lambda path: h5py.File(path)["r"],
    "h5netcdf": through_h5netcdf,
    "SciPy": through_scipy(False),
    "SciPy, decoding": through_scipy(True),
    "xarray": xr.open_dataarray,
    "xarray, loaded": xr.load_dataarray,
    "xarray, on dask": lambda path: xr.open_dataarray(path, chunks={"y": 2}),
    "xarray, undecoded": lambda path: xr.open_dataarray(path, mask_and_scale=False),
    "xarray, undecoded and loaded": lambda path: xr.load_dataarray(path, mask_and_scale=False),
    "zarr 2": through_zarr(2, zarr.open),
    "zarr 3": through_zarr(3, zarr.open),
    "xarray on zarr": through_zarr(3, xr.open_zarr),
}


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("reader", READERS)
def test_every_reader_gives_the_file_s_meaning(reader, file, tmp_path):
    values, attributes, xarray_agrees = FILES[file]
    path = write_netcdf(tmp_path / "r.nc", values, attributes)
    write_netcdf(tmp_path / "r.cdf", values, attributes, "NETCDF3_64BIT")
    with netCDF4.Dataset(path) as dataset:
        expected = dataset["r"][:]
    assert np.ma.is_masked(expected) or file == "offset alone"
    held = READERS[reader](path)
    assert_reads(held, expected)
    if xarray_agrees:
        assert_reads(held, xr.load_dataarray(tmp_path / "r.cdf").values)


@pytest.mark.parametrize("reader", ["netCDF4, unmasked", "h5py", "h5netcdf", "SciPy", "xarray"])
def test_what_was_never_written_is_a_gap(reader, tmp_path):
    values = stored(f4, 0, 1, netCDF4.default_fillvals["f4"])
    write_netcdf(tmp_path / "r.cdf", values, {}, "NETCDF3_64BIT")
    held = READERS[reader](write_netcdf(tmp_path / "r.nc", values, {}))
    assert_reads(held, np.ma.array(values, mask=GAPS))


def test_a_netcdf4_variable_keeps_its_settings(tmp_path):
    variable = through_netcdf4(False, True)(write_netcdf(tmp_path / "r.nc", *FILES["packed"][:2]))
    before = variable[:]
    read(variable)
    assert not np.ma.isMaskedArray(variable[:]) and np.array_equal(variable[:], before)


@pytest.mark.parametrize("reader", ["netCDF4", "h5py", "xarray"])
def test_a_range_of_values_on_packed_integers(reader, tmp_path):
    values = stored(i2, -999, 999)
    path = write_netcdf(tmp_path / "r.nc", values, PACKED | {"valid_range": [0.0, 1.0]})
    assert_reads(READERS[reader](path), np.ma.masked_outside(values * 1e-3 + 0.5, 0, 1))


@pytest.mark.parametrize("reader", ["netCDF4", "h5py", "xarray", "xarray, undecoded and loaded"])
def test_nodata_is_in_stored_units(reader, tmp_path):
    values = stored(i2, 0, 999, -9999)
    path = write_netcdf(tmp_path / "r.nc", values, PACKED | {"nodata": -9999})
    assert_reads(READERS[reader](path), np.ma.array(values * 1e-3 + 0.5, mask=GAPS))


@pytest.mark.parametrize("reader", ["netCDF4", "netCDF4, unscaled", "h5py", "xarray"])
@pytest.mark.parametrize("precision", [f4, float])
def test_missing_is_a_value_as_the_reader_shows_it(reader, precision, tmp_path):
    values = stored(i2, 0, 999, 32767)
    packing = {"scale_factor": precision(1e-4), "add_offset": precision(-0.1)}
    held = READERS[reader](write_netcdf(tmp_path / "r.nc", values, packing))
    shown = np.asarray(held[:])[GAPS][0]
    assert_reads(held, np.ma.array(values * 1e-4 - 0.1, mask=GAPS), missing=shown)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}], ids=str)
def test_geotiff(options, tmp_path):
    values = stored(i2, 0, 999, -9999)
    array = xr.DataArray(values, dims=NAMES, attrs=PACKED).rio.write_nodata(-9999)
    array.rio.to_raster(tmp_path / "r.tif")
    held = rioxarray.open_rasterio(tmp_path / "r.tif", **options)
    assert_reads(held, np.ma.array(values * 1e-3 + 0.5, mask=GAPS))


@pytest.mark.parametrize("chunks", [None, {"y": 2}])
def test_attributes_apply_as_long_as_they_fit_the_values(chunks, tmp_path):
    values = stored(i2, 0, 900)
    path = write_netcdf(tmp_path / "r.nc", values, PACKED | {"valid_range": i2([0, 900])})
    packed = xr.open_dataarray(path, mask_and_scale=False, chunks=chunks)
    expected = values * 1e-3 + 0.5
    with xr.set_options(keep_attrs=True):
        assert_reads(packed.where(packed >= 0).astype(f4), expected)
        assert_reads(1.5 * xr.open_dataarray(path, chunks=chunks), 1.5 * expected)
        for by_hand in (packed * 1e-3 + 0.5, packed.copy(data=expected)):
            with pytest.warns(UserWarning, match="scale_factor or add_offset, which is ignored"):
                assert_reads(by_hand, expected)
    percent = xr.load_dataarray(path)
    percent *= 100
    with pytest.warns(UserWarning, match="valid range, which is ignored"):
        assert_reads(percent, 100 * expected)


def test_a_packed_memory_map_is_not_loaded(tmp_path):
    values = stored(i2, 0, 900)
    np.save(tmp_path / "r.npy", values)
    held = xr.DataArray(np.load(tmp_path / "r.npy", mmap_mode="r"), dims=NAMES, attrs=PACKED)
    assert not qimch.build_index(held).matrix.in_memory
    assert_reads(held, values * 1e-3 + 0.5)


def test_packed_values_under_jit():
    values, attributes, _ = FILES["packed"]

    def weigh(values):
        array = xr.DataArray(xr.Variable(NAMES, values, attributes, fastpath=True))
        return qimch.weights(array, BASIS)

    decoded = np.moveaxis(np.ma.array(values * 1e-3 + 0.5, mask=GAPS), 0, -1)
    np.testing.assert_allclose(jax.jit(weigh)(values), qimch.weights(decoded, BASIS), atol=1e-4)


def test_the_estimator_decodes_too(tmp_path):
    values = stored(i2, 0, 999, -2000)[:, 0].T
    dataset = h5py.File(tmp_path / "r.h5", "w").create_dataset("r", data=values)
    dataset.attrs.update(PACKED)
    decoded = np.ma.array(values * 1e-3 + 0.5, f4, mask=values == -2000)
    ours = AnchorNMF(1, missing=-2000, random_state=0).fit(dataset).components_
    np.testing.assert_allclose(ours, AnchorNMF(1, random_state=0).fit(decoded).components_, 1e-5)


def test_masks_of_delayed_chunks():
    whole = np.ma.array(stored(f4, 0, 1, 77), mask=GAPS)
    moved = np.moveaxis(whole, 0, -1)
    parts = [np.ma.filled(moved[:1], 0), moved[1:]]
    chunks = [dask.array.from_delayed(dask.delayed(a), a.shape, a.dtype) for a in parts]
    assert_reads(dask.array.concatenate(chunks), np.moveaxis(np.ma.concatenate(parts), -1, 0))

    hidden = dask.array.from_array(moved.data).map_blocks(np.ma.masked_equal, 77, meta=np.ones(1))
    assert_reads(hidden, whole)


HEADER = {"data ignore value": -9999, "reflectance scale factor": 1000}


@pytest.mark.parametrize("interleave", ["bil", "bsq"])
def test_an_envi_image_opened_loaded_and_cropped(interleave, tmp_path):
    values = np.moveaxis(stored(i2, 0, 999, -9999), 0, -1)
    envi.save_image(str(tmp_path / "r.hdr"), values, interleave=interleave, metadata=HEADER)
    image = envi.open(str(tmp_path / "r.hdr"))
    expected = np.ma.array(np.moveaxis(np.asarray(image.load()), -1, 0), mask=GAPS)
    assert_reads(image, expected)
    assert_reads(image.load(), expected)
    assert_reads(image.load()[:4, :5][1:], expected[:, 1:4, :5])
    assert qimch.weights(image.load()[:4, :5, :6], BASIS[:, :6]).shape == (4, 5, 3)


def test_bad_bands_follow_a_reversal(tmp_path):
    values, good = stored(f4, 1, 2), np.arange(12) > 2
    header = {"bbl": good.astype(int).tolist()}
    envi.save_image(str(tmp_path / "r.hdr"), np.moveaxis(values, 0, -1), metadata=header)
    image = envi.open(str(tmp_path / "r.hdr")).load()
    assert_reads(image[:, :, ::-1], (values * good[:, None, None])[::-1])


def test_an_envi_library(tmp_path):
    values = stored(f4, 0, 999, -9999).reshape(12, -1)
    envi.SpectralLibrary(values.T, dict(HEADER)).save(str(tmp_path / "r"))
    header = tmp_path / "r.hdr"  # as other programs write it, and `spectral` does not
    header.write_text(header.read_text().replace("value = NaN", "value = -9999"))
    assert_reads(envi.open(str(header)), np.ma.masked_less(values / 1000, 0))


def test_a_scale_for_each_column(tmp_path):
    values, scales = stored(i2, 0, 99), np.arange(1.0, 13)
    held = xr.DataArray(values, dims=NAMES, attrs={"scale_factor": scales})
    assert_reads(held, values * scales[:, None, None])
    with pytest.raises(ValueError, match="one scale_factor"):
        read(held[:5])
    assert_reads(held, np.ma.masked_equal(values, 7) * scales[:, None, None], missing=7)
