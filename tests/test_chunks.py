"""Files that are stored in chunks, of which each should be read as few times as possible."""

import dask.array
import h5py
import jax
import netCDF4
import numpy as np
import pytest
import xarray
import zarr

import qimch_jax as qimch
from benchmarks.problems import K, M, found, noisy, plant
from qimch_jax.inputs.unpack import unpack
from qimch_jax.matrix import reader as readers

KEY = jax.random.key(0)
SHAPE = 21, 143, M  # as many rows as the other tests of files have


pytestmark = pytest.mark.usefixtures("small_blocks")


class Counted:
    """An array in chunks, which counts the reads of each, and the most entries read at once."""

    def __init__(self, array, chunks):
        self.array, self.chunks, self.shape, self.dtype = array, chunks, array.shape, array.dtype
        self.sizes, self.reads, self.most = (
            chunks,
            np.zeros(-(-np.array(array.shape) // chunks), int),
            0,
        )

    def __getitem__(self, key):
        key = (*key, *[slice(None)] * (len(self.shape) - len(key)))
        axes = zip(self.shape, key, self.sizes, strict=True)
        self.reads[np.ix_(*(np.unique(np.arange(n)[part] // size) for n, part, size in axes))] += 1
        self.most = max(self.most, self.array[key].size)
        return self.array[key]


def cube(noise=0.0):
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((K, M)), SHAPE[0] * SHAPE[1])
    return (noisy(rng, X, noise) if noise else X).reshape(SHAPE), anchors


@pytest.mark.parametrize("chunks", [(6, 40, 16), (1, 50, M), (21, 143, 1), (4, 1, M), (700, 8)])
@pytest.mark.parametrize(("noise", "dtype", "reads"), [(0, "f4", 2), (0.01, "f4", 3)])
def test_solve_reads_each_chunk_at_most_three_times(chunks, noise, dtype, reads):
    X, anchors = cube(noise)
    file = Counted((X if len(chunks) == 3 else X.reshape(-1, M)).astype(dtype), chunks)
    assert found(qimch.solve(KEY, file, None, K)) == set(anchors)
    assert file.reads.max() <= reads


@pytest.mark.parametrize(
    "options", [{"method": qimch.Sketched(num_columns=24)}, {"sum_to_one": True}]
)
@pytest.mark.parametrize("noise", [0, 0.003])
def test_other_searches(options, noise):
    X, anchors = cube(noise)
    assert found(qimch.solve(KEY, Counted(X, (6, 40, 16)), None, K, **options)) == set(anchors)


def test_a_separate_y_costs_one_sample_more():
    X, anchors = cube()
    file, rows = Counted(X, (6, 40, 16)), np.union1d(anchors, np.arange(0, 3000, 6))
    Y = X.reshape(-1, M)[rows]
    assert qimch.solve(KEY, file, Y, K).status == qimch.Status.CERTIFIED
    assert file.reads.max() <= 3


def test_weights_read_each_chunk_once():
    X, anchors = cube()
    file, basis = Counted(X, (6, 40, 16)), X.reshape(-1, M)[anchors]
    np.testing.assert_allclose(qimch.weights(file, basis) @ basis, X, atol=1e-4)
    assert (file.reads == 1).all()


def test_zarr_fetches_each_chunk_at_most_three_times(tmp_path):
    fetched = []

    class Store(zarr.storage.LocalStore):
        async def get(self, key, *args, **kwargs):
            fetched.append(key)
            return await super().get(key, *args, **kwargs)

    X, anchors = cube(0.01)
    file = zarr.create_array(Store(tmp_path), data=X, chunks=(6, 40, 16))
    fetched.clear()
    assert found(qimch.solve(KEY, file, None, K)) == set(anchors)
    assert len(set(fetched)) == file.nchunks and max(map(fetched.count, fetched)) <= 3


@pytest.mark.parametrize("seed", range(40))
def test_any_chunks_give_the_right_rows_in_bounded_memory(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    shape = (*rng.integers(1, 12, rng.integers(1, 4)).tolist(), 5)
    X, most = rng.random(shape), 5 * int(rng.choice([1, 7, 40, 2000]))
    monkeypatch.setattr(readers, "_BAND_BYTES", 8 * most)
    file, flat = Counted(X, tuple(int(rng.integers(1, n + 3)) for n in shape)), X.reshape(-1, 5)
    if seed % 4 == 0:
        file.chunks = None
    reader = readers.Reader("X", file)

    np.testing.assert_array_equal(np.vstack(list(reader.bands(int(rng.integers(1, 30))))), flat)
    assert file.most <= most and (most < X.size or not file.chunks or (file.reads == 1).all())
    for size in (1, 10, 30):
        rows, columns = rng.integers(len(flat), size=size), rng.integers(5, size=size)
        np.testing.assert_array_equal(reader.take(np.unique(rows)), flat[np.unique(rows)])
        np.testing.assert_array_equal(reader.entries(rows, columns), flat[rows, columns])
        assert file.most <= most


def test_each_library_tells_of_its_chunks(tmp_path):
    X, chunks, names = cube()[0], (6, 40, 16), ("y", "x", "band")
    first = np.moveaxis(X, 2, 0)
    encoding = {"X": {"chunksizes": (16, 6, 40), "zlib": True}}
    xarray.Dataset({"X": (("band", "y", "x"), first)}).to_netcdf(
        tmp_path / "X.nc", encoding=encoding
    )
    with (
        h5py.File(tmp_path / "X.h5", "w") as hdf5,
        netCDF4.Dataset(tmp_path / "X.nc") as netcdf,
        xarray.open_dataset(tmp_path / "X.nc") as lazy,
    ):
        for held in (
            hdf5.create_dataset("X", data=X, chunks=chunks, compression="gzip"),
            zarr.create_array(tmp_path / "X.zarr", data=X, chunks=chunks),
            dask.array.from_array(X, chunks),
            xarray.DataArray(dask.array.from_array(X, chunks), dims=names),
            netcdf["X"],
            lazy["X"],
        ):
            reader, rows = unpack("X", held).values, np.arange(0, 3003, 7)
            assert [len(band) for band in reader.bands(1)] == [858, 858, 858, 429]
            np.testing.assert_array_equal(reader.take(rows), X.reshape(-1, M)[rows])


def test_values_outside_float32_are_refused():
    X, anchors = cube()
    file = Counted(1e-60 * X.astype("f8"), (6, 40, 16))
    with pytest.raises(ValueError, match="outside the range of float32"):
        qimch.solve(KEY, file, None, K)
    with pytest.raises(ValueError, match="outside the range of float32"):
        qimch.weights(file, X.reshape(-1, M)[anchors])
