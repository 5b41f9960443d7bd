"""Labelled columns and masks follow X's labels, and frames and tensors of other libraries."""

import anndata
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import qimch_jax as qimch
from benchmarks.problems import K, M, N, found, nnls, standard
from qimch_jax.sklearn import AnchorNMF

KEY = jax.random.key(0)
X, ANCHORS = standard(0)
BASIS, TRUTH = X[ANCHORS], np.array([nnls(X[ANCHORS].T, x)[0] for x in X])
ORDER, BANDS = np.random.default_rng(0).permutation(M), np.round(400.1 + 7.4075 * np.arange(M), 4)
SEEN = np.random.default_rng(1).random(X.shape) > 0.1


def names(bands):
    return [f"{band:.4f}" for band in bands]


LABELLED = {
    "pandas": lambda A, bands: pd.DataFrame(A, columns=bands),
    "pandas, text": lambda A, bands: pd.DataFrame(A, columns=names(bands)),
    "xarray": lambda A, bands: xr.DataArray(A.T, {"wl": bands.astype("f4")}, ("wl", "row")),
    "polars": lambda A, bands: pl.DataFrame(A, names(bands), orient="row"),
    "Arrow": lambda A, bands: pa.table(list(np.ascontiguousarray(A.T)), names(bands)),
    "AnnData": lambda A, bands: anndata.AnnData(A, var=pd.DataFrame(index=names(bands))),
}


@pytest.mark.parametrize("kind", LABELLED)
def test_columns_are_matched_by_label(kind):
    shuffled = LABELLED[kind](BASIS[:, ORDER], BANDS[ORDER])
    for held in (LABELLED[kind](X, BANDS), LABELLED["pandas"](X, BANDS)):
        np.testing.assert_allclose(qimch.weights(held, shuffled), TRUTH, atol=1e-4)
    with pytest.raises(ValueError, match=r"basis is labelled.* lacks \['?400\.1"):
        qimch.weights(held, LABELLED[kind](BASIS, BANDS + 10))


def test_labels_that_only_count_go_by_position_unless_they_match():
    labelled, counted = pd.DataFrame(X, columns=BANDS), pd.DataFrame(BASIS)
    wider = pd.DataFrame(np.c_[np.ones(K), BASIS], columns=[1.0, *BANDS])
    for held, basis in [
        (labelled, counted),
        (labelled, wider),
        (X, pd.DataFrame(BASIS, columns=BANDS[ORDER])),
        (pd.DataFrame(X), counted.iloc[:, ORDER]),
        (pl.DataFrame(X, orient="row"), pd.DataFrame(BASIS, columns=BANDS)),
    ]:
        np.testing.assert_allclose(qimch.weights(held, basis), TRUTH, atol=1e-4)
    np.testing.assert_allclose(qimch.weights(labelled.iloc[5], wider), TRUTH[5], atol=1e-4)
    repeated = pd.DataFrame(X, columns=np.arange(M) // 2)
    with pytest.raises(ValueError, match="labels repeat"):
        qimch.weights(repeated, repeated.iloc[ANCHORS, ::-1])


@pytest.mark.slow
def test_a_library_and_known_rows_are_matched_too():
    frame = pd.DataFrame(X, columns=BANDS)
    shuffled = frame.iloc[ANCHORS, ORDER]
    assert qimch.solve(KEY, frame, shuffled, K).status == qimch.Status.CERTIFIED
    result = qimch.factorize(KEY, frame, K, known=shuffled.iloc[0])
    np.testing.assert_array_equal(result.basis[0], BASIS[0])
    refined = qimch.refine(frame, result, known=shuffled.iloc[:2], steps=1)
    np.testing.assert_array_equal(refined.basis[:2], BASIS[:2])
    model = AnchorNMF(K, known=shuffled.iloc[:1], random_state=0).fit(frame)
    np.testing.assert_array_equal(model.components_[0], BASIS[0])
    np.testing.assert_array_equal(model.transform(frame.iloc[:, ORDER]), model.transform(frame))


def test_masks_are_matched_by_label():
    rows, spoilt = np.random.default_rng(0).permutation(N), np.where(SEEN, X, 50)
    array = xr.DataArray(spoilt, {"pixel": np.arange(N), "band": BANDS})
    frame = pd.DataFrame(spoilt, columns=BANDS)
    for held, mask in [
        (array, (array < 50).isel(pixel=rows, band=ORDER).T),
        (frame, (frame < 50).iloc[rows, ORDER]),
    ]:
        np.testing.assert_allclose(qimch.weights(held, BASIS, where=mask), TRUTH, atol=1e-3)
    some = pd.Series(SEEN[:, 0]).iloc[rows]
    found = qimch.weights(pd.DataFrame(X), BASIS, where=some)
    np.testing.assert_allclose(found, TRUTH * SEEN[:, :1], atol=1e-4)
    with pytest.raises(ValueError, match=r"where is labelled.*'pixel', and lacks \[0\]"):
        qimch.weights(array, BASIS, where=(array < 50).assign_coords(pixel=np.arange(N) + 1))


def test_odd_labels():
    ids = [str(10**7 * (j + 1) + 11) for j in range(M)]
    for given, wanted in [([a.encode() for a in ids], ids), ([pd.NA, *ids[1:]],) * 2]:
        frame, basis = pd.DataFrame(X, columns=wanted), pd.DataFrame(BASIS, columns=given)
        for held in (basis.iloc[:, ORDER], [row.iloc[ORDER] for _, row in basis.iterrows()]):
            np.testing.assert_allclose(qimch.weights(frame, held), TRUTH, atol=1e-4)
    nearly = pd.DataFrame(BASIS, columns=[a[:-1] + "2" for a in ids])
    with pytest.raises(ValueError, match="lacks"):
        qimch.weights(pd.DataFrame(X, columns=ids), nearly)


def test_frames_mask_an_array_with_its_bands_first():
    array = xr.DataArray(X.T, {"band": BANDS, "pixel": np.arange(N) + 7})
    rows = pd.Series(SEEN[:, 0], np.arange(N) + 7)[::-1]
    found = qimch.weights(array, BASIS, where=rows)
    np.testing.assert_allclose(found, TRUTH * SEEN[:, :1], atol=1e-4)
    found = qimch.weights(array.where(SEEN.T), BASIS, where=pd.DataFrame(SEEN.T))
    np.testing.assert_allclose(found, TRUTH, atol=1e-3)


def test_nulls_are_gaps_and_nan_is_not():
    table = pa.table({str(j): pa.array(X[:, j], mask=~SEEN[:, j]) for j in range(M)})
    for held in (table, table.to_batches()[0], pl.from_arrow(table)):
        np.testing.assert_allclose(qimch.weights(held, BASIS), TRUTH, atol=1e-3)
    row = pa.array(X[0], mask=~SEEN[0])
    for held in (row, pa.chunked_array([row]), pl.Series(row)):
        np.testing.assert_allclose(qimch.weights(held, BASIS), TRUTH[0], atol=1e-3)
    frame = pl.from_arrow(table)
    with pytest.raises(ValueError, match="NaN"):
        qimch.weights(frame.fill_null(np.nan), BASIS)
    for other in (pl.lit("a"), pl.date(2020, 1, 1)):
        with pytest.raises(TypeError, match="column 'site' of X must hold real numbers"):
            qimch.weights(frame.with_columns(site=other), BASIS)


class Tensor:
    """Offers DLPack and nothing else."""

    def __init__(self, array):
        self.array, self.dtype = array, str(array.dtype)

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


def test_dlpack():
    assert found(qimch.solve(KEY, Tensor(X), None, K)) == set(ANCHORS)
    weights = qimch.weights(Tensor(np.where(SEEN, X, 50)), Tensor(BASIS), where=Tensor(SEEN))
    np.testing.assert_allclose(weights, TRUTH, atol=1e-3)
    coarse = jnp.asarray(X, jnp.bfloat16)
    np.testing.assert_array_equal(
        qimch.weights(Tensor(coarse), BASIS), qimch.weights(coarse, BASIS)
    )
    with pytest.raises(TypeError, match="cannot be shared through DLPack"):
        qimch.weights(Tensor(X.astype(">f4")), BASIS)
