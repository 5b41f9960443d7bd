"""Other libraries' containers: their values, their axes, and the gaps that they declare."""

import anndata
import dask.array
import h5py
import jax
import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import spectral.io.envi as envi
import xarray as xr

import qimch_jax as qimch
from benchmarks.problems import K, M, found, plant
from qimch_jax import Status, plot
from qimch_jax.sklearn import AnchorNMF

KEY = jax.random.key(0)
CUBE = 7, 429, M
FILL = -9999


@pytest.fixture(scope="module")
def scene():
    """Whole numbers, which any format stores exactly; their anchors; and where they are seen."""
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 4, (CUBE[0] * CUBE[1], K))
    anchors = rng.choice(np.arange(100, len(weights)), K, replace=False)
    weights[anchors] = 10 * np.eye(K)
    X = (weights @ rng.integers(1, 100, (K, M))).astype(np.float32)
    seen = (np.arange(len(X)) >= 100)[:, None] & (rng.permutation(M) >= 5)[None, :]
    return X, anchors, seen


def cube(X):
    return X.reshape(CUBE)


def bands_first(X):
    return np.moveaxis(cube(X), 2, 0)


def netcdf(X, path, names=("y", "x", "band"), kind="f4", **attributes):
    with netCDF4.Dataset(path / "X.nc", "w", format="NETCDF3_64BIT") as file:
        for name, size in zip(names, X.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("r", kind, names, fill_value=FILL)
        variable[:] = X
        variable.setncatts(attributes)
    return path / "X.nc"


def packed(X, path):
    doubled = np.where(X == FILL, FILL, 2 * X)
    return netCDF4.Dataset(netcdf(cube(doubled), path, kind="i4", scale_factor=0.5))["r"]


def image(X, path, interleave="bil", scale=1, dtype=np.float32):
    """The bad bands hold anything, and only the header says which they are."""
    good = (X != FILL).any(axis=0)
    X = np.where(good, np.where(X == FILL, FILL, X * scale), 12345).astype(dtype)
    header = {"data ignore value": FILL, "bbl": good.astype(int).tolist()}
    header |= {"reflectance scale factor": scale}
    envi.save_image(str(path / "X.hdr"), cube(X), interleave=interleave, metadata=header)
    return envi.open(str(path / "X.hdr"))


def hdf5(X, path):
    dataset = h5py.File(path / "X.h5", "w").create_dataset("X", data=X)
    dataset.attrs["_FillValue"] = [FILL]
    return dataset


def labelled(X, **attributes):
    return xr.DataArray(bands_first(X), dims=("band", "y", "x"), attrs=attributes)


def masked(X):
    return np.ma.masked_equal(X, FILL)


DECLARING = {
    "masked array": lambda X, _: masked(X),
    "masked integers": lambda X, _: masked(cube(X).astype(np.int16)),
    "list of masked rows": lambda X, _: list(masked(X)),
    "netCDF4": lambda X, path: netCDF4.Dataset(netcdf(cube(X), path))["r"],
    "netCDF4, packed": packed,
    "netCDF4, bands first": lambda X, path: netCDF4.Dataset(
        netcdf(bands_first(X), path, ("wavelength", "lat", "lon"))
    )["r"],
    "SciPy's netCDF": lambda X, path: scipy.io.netcdf_file(
        netcdf(cube(X), path), mmap=False
    ).variables["r"],
    "h5py": hdf5,
    "ENVI": image,
    "ENVI, scaled": lambda X, path: image(X, path, "bsq", 1000, np.int32),
    "ENVI, loaded": lambda X, path: image(X, path, "bip", 1000, np.int32).load(),
    "xarray, nodata": lambda X, _: labelled(X, nodata=FILL),
    "xarray, dask": lambda X, _: labelled(X, _FillValue=FILL).chunk({"y": 4}),
    "xarray, lazy": lambda X, path: xr.open_dataarray(
        netcdf(bands_first(X), path, ("band", "y", "x"))
    ),
    "xarray, decoded": lambda X, path: xr.load_dataarray(netcdf(cube(X), path)),
    "dask, masked": lambda X, _: dask.array.from_array(masked(X), chunks=(1000, M), asarray=False),
    "frame, NA": lambda X, _: pd.DataFrame(X).astype("Int64").replace(FILL, pd.NA),
    "frame, None": lambda X, _: pd.DataFrame(np.where(X == FILL, None, X)),
}


@pytest.mark.parametrize("kind", DECLARING)
def test_declared_gaps_need_no_argument(kind, scene, tmp_path):
    X, anchors, seen = scene
    held = DECLARING[kind](np.where(seen, X, FILL), tmp_path)
    result = qimch.factorize(KEY, held, K)
    assert found(result) == set(anchors) and result.status == Status.CERTIFIED
    assert result.weights.shape in ((*CUBE[:2], K), (len(X), K))
    np.testing.assert_allclose(result.basis, (X * seen)[result.anchors], rtol=1e-5)
    np.testing.assert_allclose(result.weights.reshape(-1, K) @ result.basis, X * seen, rtol=1e-4)
    expected = plot.cone(X[seen.any(axis=1)], result.basis).axes[0].collections[0].get_offsets()
    drawn = plot.cone(held, result.basis).axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(drawn, expected, atol=1e-4)
    plt.close("all")


def test_the_estimator_honours_a_file_s_mask(scene, tmp_path):
    X, anchors, seen = scene
    variable = netCDF4.Dataset(netcdf(np.where(seen, X, FILL), tmp_path, ("pixel", "band")))["r"]
    model = AnchorNMF(K, random_state=0).fit(variable)
    assert set(model.anchors_) == set(anchors)
    np.testing.assert_allclose(model.transform(variable) @ model.components_, X * seen, rtol=1e-4)


def test_nan_that_a_container_does_not_declare_is_an_error(scene, tmp_path):
    X = np.where(scene[2], scene[0], FILL)
    X[200, np.argmax(scene[2][200])] = np.nan
    for kind in ("masked array", "netCDF4", "xarray, nodata"):
        with pytest.raises(ValueError, match="NaN, first in row 200"):
            qimch.solve(KEY, DECLARING[kind](X, tmp_path), None, K)


def test_masks_follow_named_axes(scene):
    X, anchors, seen = scene
    held = labelled(np.where(seen, X, np.nan))
    for where in (np.isfinite(held), np.isfinite(held.values), held.notnull().transpose("x", ...)):
        assert found(qimch.solve(KEY, held, None, K, where=where)) == set(anchors)
    held = labelled(np.where(seen.any(axis=0), X, np.nan))
    result = qimch.factorize(KEY, held, K, where=held.notnull().any(("y", "x")))
    assert found(result) == set(anchors) and result.weights.shape == (*CUBE[:2], K)
    with pytest.raises(ValueError, match=r"not clear which.*transpose"):
        qimch.solve(KEY, xr.DataArray(np.ones((2, 3, 4, 5)), dims=("a", "b", "y", "x")), None, 2)


PLAIN = {
    "objects": lambda X, _: pd.DataFrame(X).astype(object),
    "matrix": lambda X, _: scipy.sparse.csr_matrix(X).todense(),
    "AnnData": lambda X, _: anndata.AnnData(X),
    "AnnData, sparse view": lambda X, _: anndata.AnnData(scipy.sparse.csr_matrix(X))[:, :],
    "AnnData, backed": lambda X, path: backed(X, path),
    "AnnData, backed and sparse": lambda X, path: backed(scipy.sparse.csr_matrix(X), path),
    "an unnamed band axis": lambda X, _: xr.DataArray(bands_first(X), dims=("time", "y", "x")),
}


def backed(X, path):
    anndata.AnnData(X).write_h5ad(path / "X.h5ad")
    return anndata.read_h5ad(path / "X.h5ad", backed="r")


@pytest.mark.parametrize("kind", PLAIN)
def test_containers_without_gaps(kind, scene, tmp_path):
    X, anchors, _ = scene
    assert found(qimch.solve(KEY, PLAIN[kind](X, tmp_path), None, K)) == set(anchors)


class Endless:
    def __len__(self):
        return 10**9

    def __getitem__(self, key):
        raise AssertionError("iterated")


def test_what_is_not_a_matrix_is_refused_at_once(scene, tmp_path):
    X = scene[0]
    for held, message in [
        (pd.DataFrame(X).assign(site="a"), r"column 'site'.*drop\(columns='site'\)"),
        (Endless(), "Endless"),
        ([Endless()], "Endless"),
        (labelled(X).to_dataset(name="radiance"), "several arrays.*'radiance'"),
        (netCDF4.Dataset(netcdf(cube(X), tmp_path)), "several arrays.*'r'"),
        (anndata.AnnData(shape=(3, 2)), r"\.X is None"),
    ]:
        with pytest.raises(TypeError, match=message):
            qimch.solve(KEY, held, None, K)
        with pytest.raises(TypeError, match=message):
            AnchorNMF(K).fit(held)


def test_one_spectrum():
    rng = np.random.default_rng(0)
    basis, truth, seen = rng.random((K, M)), rng.random(K), rng.random(M) > 0.3
    x = truth @ basis
    for held, gaps in [
        (x.tolist(), {}),
        (pd.Series(x), {}),
        (np.ma.array(np.where(seen, x, 7), mask=~seen), {}),
        (np.where(seen, x, np.nan), {"missing": np.nan}),
        (np.where(seen, x, np.nan), {"where": seen}),
    ]:
        np.testing.assert_allclose(qimch.weights(held, basis, **gaps), truth, atol=1e-4)


def test_plots_take_text_series_and_masks():
    rng = np.random.default_rng(0)
    basis = rng.random((3, M))
    labels = pd.Series(["soil", "tree", "water"], index=[7, 5, 6])
    hidden = np.ma.array(basis, mask=np.broadcast_to(np.arange(M) == 4, basis.shape))
    wavelengths = 900 + 10 * np.arange(M)
    line = plot.spectra(hidden, wavelengths=wavelengths.astype(str), labels=labels).axes[0].lines[1]
    assert line.get_label() == "tree"
    np.testing.assert_array_equal(line.get_xydata().T, [wavelengths, hidden[1].filled(np.nan)])
    names = [f"B{j}" for j in range(M)]
    line = (
        plot.spectra(scipy.sparse.csr_matrix(basis).todense(), wavelengths=names).axes[0].lines[0]
    )
    assert line.get_xdata().tolist() == names

    maps = np.ma.array(np.ones((4, 5, 3)), mask=False)
    maps[1, 2] = np.ma.masked
    ax = plot.abundances(maps, labels=labels, anchors=pd.Series([3, 4, 5], labels.index)).axes[0]
    assert ax.get_title() == "soil" and np.argwhere(ax.images[0].get_array().mask).tolist() == [
        [1, 2]
    ]

    X = plant(rng, basis, 200)[0]
    points = [
        plot.cone(held, basis, labels=labels).axes[0].collections[0].get_offsets()
        for held in (
            X,
            scipy.sparse.csr_matrix(X).todense(),
            np.ma.array(X, mask=rng.random(X.shape) < 0.3),
        )
    ]
    np.testing.assert_allclose(points[1:], [points[0]] * 2, atol=1e-5)
    plt.close("all")
