"""Tables and spectral libraries as people save them give the result of clean arrays."""

import io
import re
from functools import partial

import h5py
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import xarray as xr
from spectral.io import envi

import qimch_jax as qimch
from benchmarks.problems import K, M, found, nnls, noisy, standard
from qimch_jax.sklearn import AnchorNMF

KEY = jax.random.key(0)
CLEAN, ANCHORS = standard(0)
X, BASIS = noisy(np.random.default_rng(0), CLEAN, 0.01)[:60], CLEAN[ANCHORS]
BANDS, ORDER = np.round(400.5 + 50.25 * np.arange(M), 2), np.random.default_rng(0).permutation(M)
FRAME, LIBRARY = pd.DataFrame(X, columns=BANDS), pd.DataFrame(BASIS, columns=BANDS)
NAMES, SOME = [f"mineral {j}" for j in range(K)], np.arange(M) % 9 > 1


def assert_fits(weights, columns=slice(None), rows=slice(None)):
    truth = np.array([nnls(BASIS[:, columns].T, x)[0] for x in X[rows, columns]])
    np.testing.assert_allclose(np.reshape(weights, truth.shape), truth, atol=2e-4)


def test_each_row_of_a_list_has_its_own_order_and_gaps():
    orders = [np.random.default_rng(i).permutation(M) for i in range(len(X))]
    series = [FRAME.iloc[i, order] for i, order in enumerate(orders)]
    arrays = [xr.DataArray(row.to_numpy(), {"band": row.index}) for row in series]
    for rows in (series, arrays, tuple(series)):
        assert_fits(qimch.weights(rows, LIBRARY))
    holed = [row.astype("Float32").where(pd.Series(SOME, BANDS)) for row in series]
    assert_fits(qimch.weights(holed, LIBRARY), SOME)
    rows = [row.iloc[::-1] for _, row in LIBRARY.assign(name=NAMES).iterrows()]
    assert_fits(qimch.weights(FRAME, [pd.Series(BASIS[0]), *rows[1:5], *BASIS[5:]]))
    with pytest.raises(ValueError, match=r"X\[1\] is labelled.* lacks"):
        qimch.weights([series[0], series[1].rename(lambda band: band + 1)], LIBRARY)


@pytest.mark.parametrize(
    "listed",
    [BANDS, BANDS / 1000, BANDS.round(), BANDS + 3, 1e7 / BANDS],
    ids=["the same", "micrometres", "rounded", "recalibrated", "wavenumbers"],
)
def test_envi_headers_label_their_bands(listed, tmp_path):
    cube, header = X.reshape(6, 10, M), {"wavelength": BANDS.tolist()}
    envi.save_image(str(tmp_path / "X.hdr"), cube, metadata=header)
    header = {"wavelength": listed[ORDER].tolist()}
    envi.SpectralLibrary(BASIS[:, ORDER], header).save(str(tmp_path / "library"))
    image, library = (envi.open(str(tmp_path / name)) for name in ("X.hdr", "library.hdr"))
    for held in (image, image.load(), image.load()[:, :, ::-1], FRAME):
        assert_fits(qimch.weights(held, library))
    assert_fits(qimch.weights(image, pd.DataFrame(BASIS, columns=listed).iloc[:, ::-1]))
    with pytest.raises(ValueError, match="lacks"):
        qimch.weights(image, pd.DataFrame(BASIS, columns=BANDS + 50.25))
    # Labels that are no wavelengths say nothing of the order.
    for labels in (np.arange(M) + 1, [f"B{j}" for j in range(M)]):
        assert_fits(qimch.weights(image, pd.DataFrame(BASIS, columns=labels)))


def resaved(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


SAVED = {
    "pandas": resaved,
    "pandas, twice": lambda frame: resaved(resaved(frame)),
    "pandas, shuffled": lambda frame: resaved(frame.set_axis(np.argsort(frame.to_numpy()[:, 0]))),
    "pandas, by name": lambda frame: resaved(frame.rename(index=lambda i: f"sample {i}")),
    "pandas, row by row": lambda frame: [row for _, row in resaved(frame).iterrows()],
    "polars": lambda frame: pl.read_csv(io.StringIO(frame.to_csv())),
    "Arrow": lambda frame: pyarrow.csv.read_csv(io.BytesIO(frame.to_csv().encode())),
    "Arrow, from pandas": lambda frame: pa.Table.from_pandas(frame, preserve_index=True),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_saved_index_is_not_data(kind):
    saved = SAVED[kind]
    for held, basis in [(saved(FRAME), saved(LIBRARY)), (saved(FRAME), BASIS), (X, saved(LIBRARY))]:
        assert_fits(qimch.weights(held, basis))


@pytest.mark.slow
def test_the_estimator_counts_no_saved_index_among_its_features():
    model = AnchorNMF(K, random_state=0).fit(resaved(pd.DataFrame(CLEAN, columns=BANDS)))
    assert model.n_features_in_ == M
    np.testing.assert_allclose(model.transform(resaved(FRAME)), model.transform(X), atol=1e-5)


def test_an_index_with_a_name_is_named_and_blank_headers_are_data():
    for held, label in [(resaved(FRAME.rename_axis("id")), "id"), (FRAME.reset_index(), "index")]:
        with pytest.raises(ValueError, match=f"column '{label}' of X only counts the rows"):
            qimch.weights(held, LIBRARY)
        assert_fits(qimch.weights(held.drop(columns=label), LIBRARY.reset_index()))
    for labels in (
        [f"Unnamed: {j}" for j in range(M)],
        ["a", *(f"Unnamed: {j}" for j in range(1, M))],
    ):
        assert_fits(qimch.weights(pd.DataFrame(X, columns=labels), BASIS))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_library_may_name_its_rows(convert):
    library = LIBRARY.rename(columns=str).assign(name=NAMES, date=pd.Timestamp("2020-01-01"))
    library = convert(library[["name", *map(str, BANDS), "date"]])
    for held in (FRAME, X):
        assert_fits(qimch.weights(held, library))
    np.testing.assert_array_equal(qimch.match(library, BASIS), np.arange(K))
    solution = qimch.solve(KEY, CLEAN, library, K)
    assert solution.status == qimch.Status.CERTIFIED
    np.testing.assert_array_equal(solution.take(library), BASIS[np.asarray(solution.anchors)])


def test_text_among_a_library_s_numbers_is_named():
    library = LIBRARY.astype(object)
    library.iloc[2, 3] = "n/a"
    with pytest.raises(TypeError, match=rf"column .*{BANDS[3]}.* of basis .* holds 'n/a'"):
        qimch.weights(FRAME, library)


@pytest.mark.parametrize("marker", [np.nan, -9999])
def test_a_basis_may_lack_whole_bands(marker):
    basis = np.where(SOME, BASIS, np.float32(marker))
    for weigh in (qimch.weights, jax.jit(qimch.weights, static_argnames="missing")):
        assert_fits(weigh(X, basis, missing=marker), SOME)
    solution = qimch.solve(KEY, CLEAN, basis, K, missing=marker)
    assert solution.status == qimch.Status.CERTIFIED
    with pytest.raises(ValueError, match="basis holds NaN"):
        qimch.weights(X, np.where(SOME, BASIS, np.nan))


def test_a_basis_need_not_have_the_columns_that_x_leaves_out():
    assert_fits(qimch.weights(FRAME.assign(note=np.nan), LIBRARY, missing=np.nan))
    assert_fits(qimch.weights(FRAME.assign(note=None), LIBRARY))
    assert_fits(qimch.weights(FRAME, LIBRARY.loc[:, SOME], where=SOME[None]), SOME)
    with pytest.raises(ValueError, match=r"lacks \['note'\]"):
        qimch.weights(FRAME.assign(note=1.0), LIBRARY, missing=np.nan)
    # Bands that count from 1 are not matched with columns that count from 0.
    inner = np.arange(M) < M - 1
    counted = xr.DataArray(np.where(inner, X, np.nan), {"row": range(60), "band": range(1, M + 1)})
    assert_fits(qimch.weights(counted, pd.DataFrame(BASIS), missing=np.nan), inner)
    empty = LIBRARY.astype(object)
    empty[BANDS[-1]] = None
    assert_fits(qimch.weights(FRAME, empty), inner)


@pytest.mark.parametrize("mark", [-1.23e34, 9.97e36, 1e20, np.finfo(np.float32).min])
def test_a_deleted_channel_is_left_out(mark):
    basis = BASIS.copy()
    basis[np.flatnonzero(~SOME) % K, ~SOME] = mark
    for weigh in (qimch.weights, jax.jit(qimch.weights)):
        assert_fits(weigh(X, basis), SOME)
    solution = qimch.solve(KEY, CLEAN, np.vstack([basis, X]), K)
    assert found(solution) == set(range(K)) and solution.status == qimch.Status.CERTIFIED
    assert jax.jit(lambda Y: qimch.solve(KEY, X, Y, K).status)(basis) == qimch.Status.NONFINITE
    basis[4] = mark  # no channel is left
    with pytest.raises(ValueError, match="basis holds NaN, inf or a missing value"):
        qimch.weights(X, basis)


def test_large_units_are_no_mark():
    units = np.where(np.arange(K) == 3, np.float32(1e25), 1)
    assert_fits(qimch.weights(X, BASIS * units[:, None]) * units[None])
    flat = np.vstack([1e-19 * BASIS, np.ones((1, M), np.float32)])  # cross-sections, and an offset
    np.testing.assert_allclose(qimch.weights(X[:1] * 0 + 2, flat)[0, -1], 2, rtol=1e-4)


def test_a_null_in_a_mask_is_false():
    nullable = FRAME.where(np.broadcast_to(SOME, X.shape)).convert_dtypes()
    assert_fits(qimch.weights(FRAME, BASIS, where=nullable > -9), SOME)
    polars = pl.from_pandas(nullable.rename(columns=str))
    assert_fits(qimch.weights(X, BASIS, where=polars.select(pl.all() > -9)), SOME)
    stripes = pd.DataFrame({str(band): np.arange(60) % 2 == 0 for band in BANDS})
    assert_fits(qimch.weights(FRAME, BASIS, where=stripes)[::2], rows=slice(None, None, 2))
    rows = pd.Series([True, pd.NA, False] * 20, dtype="boolean")
    weights = qimch.weights(FRAME, BASIS, where=rows)
    assert_fits(weights[::3], rows=slice(None, None, 3))
    assert not weights[1::3].any()


def test_a_converted_dataset_keeps_its_attributes(tmp_path):
    with h5py.File(tmp_path / "X.h5", "w") as file:
        dataset = file.create_dataset("X", data=np.where(SOME, 4.0 * X.astype(float), -9999))
        dataset.attrs.update(scale_factor=0.25, _FillValue=-9999)
        assert_fits(qimch.weights(dataset.astype("f4"), BASIS), SOME)


def test_the_channels_of_a_microscope_s_stack_are_its_columns():
    stack = np.moveaxis(X.reshape(1, 2, 5, 6, M), -1, 1)
    assert_fits(qimch.weights(xr.DataArray(stack, dims=list("tczyx")), BASIS))
    unclear = xr.DataArray(stack, dims=["t", "stain", "z", "y", "x"])
    with pytest.raises(ValueError, match=r"X.transpose\(\.\.\., its name\)"):
        qimch.weights(unclear, BASIS)
    assert_fits(qimch.weights(unclear.transpose(..., "stain"), BASIS))


def test_the_way_to_load_a_file_keeps_its_meaning(tmp_path):
    stored = np.where(SOME, X, np.float32(-9999)).reshape(6, 10, M)
    array = xr.DataArray(stored, dims=("y", "x", "band"), attrs={"_FillValue": -9999.0})
    array.transpose("band", ...).to_netcdf(tmp_path / "X.nc")
    np.save(tmp_path / "X.npy", stored)
    envi.save_image(str(tmp_path / "X.hdr"), stored, metadata={"data ignore value": -9999})
    mapped = array.copy(data=np.load(tmp_path / "X.npy", mmap_mode="r"))
    opened = xr.open_dataarray(tmp_path / "X.nc"), envi.open(str(tmp_path / "X.hdr"))
    for held in (*opened, mapped, array.chunk()):
        with pytest.raises(TypeError, match="on disk") as caught:
            jax.jit(partial(qimch.weights, held))(BASIS)
        loaded = eval(re.search(r"load it first, with (.*)\.$", str(caught.value))[1], {"X": held})
        assert_fits(jax.jit(partial(qimch.weights, loaded))(BASIS), SOME)
