"""Every kind of array gives the dense answer."""

import os

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import spectral.io.envi
import zarr
from jax.experimental import sparse as jax_sparse

import qimch_jax as qimch
from benchmarks.problems import K, M, found, noisy, plant
from qimch_jax import Status

KEY = jax.random.key(0)
LINES, SAMPLES = 7, 429  # 3003 rows: no block ends where a line does


pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    basis = (rng.random((K, M)) < 0.2) * rng.random((K, M)) + np.eye(K, M)
    return plant(rng, basis, LINES * SAMPLES)


def cube(X):
    return X.reshape(LINES, SAMPLES, -1)


def memmap(X, path):
    np.save(path / "X.npy", X)
    return np.load(path / "X.npy", mmap_mode="r")


def hdf5(X, path):
    return h5py.File(path / "X.h5", "w").create_dataset("X", data=X, chunks=True)


def envi(interleave):
    def make(X, path):
        spectral.io.envi.save_image(
            str(path / "X.hdr"), cube(X), interleave=interleave, byteorder=1
        )
        return spectral.io.envi.open(str(path / "X.hdr")).open_memmap()

    return make


def messy(X):
    """Each entry split in two, in random order, with the zeros of one row stored."""
    rows, columns = np.nonzero((X != 0) | (np.arange(len(X)) == 5)[:, None])
    order = np.random.default_rng(0).permutation(2 * len(rows))
    values = np.tile(X[rows, columns] / 2, 2)[order]
    return values, np.c_[np.tile(rows, 2), np.tile(columns, 2)][order]


def messy_csr(X, path):
    values, places = messy(X)
    order = np.argsort(places[:, 0], kind="stable")
    starts = np.searchsorted(places[order, 0], np.arange(len(X) + 1))
    return scipy.sparse.csr_matrix((values[order], places[order, 1], starts), X.shape)


KINDS = {
    "big-endian Fortran": lambda X, _: np.asfortranarray(X.astype(">f8")),
    "strided": lambda X, _: np.repeat(X[::-1], 2, axis=1)[::-1, ::2],
    "lists": lambda X, _: X.tolist(),
    "frame": lambda X, _: pd.DataFrame(X).astype({3: "Float64"}),
    "JAX cube": lambda X, _: jnp.asarray(cube(X)),
    "memmap": memmap,
    "h5py": hdf5,
    "h5py cube": lambda X, path: hdf5(cube(X), path),
    "zarr": lambda X, path: zarr.create_array(path / "X.zarr", data=X, chunks=(500, M)),
    "zarr cube": lambda X, path: zarr.create_array(path / "X.zarr", data=cube(X)),
    **{f"ENVI {name}": envi(name) for name in ("bip", "bil", "bsq")},
    "unsorted CSR": messy_csr,
    "COO with repeats": lambda X, _: scipy.sparse.coo_array((messy(X)[0], messy(X)[1].T), X.shape),
    "CSC": lambda X, _: scipy.sparse.csc_array(X),
    "LIL": lambda X, _: scipy.sparse.lil_matrix(X),
    "BCOO": lambda X, _: jax_sparse.BCOO(tuple(map(jnp.asarray, messy(X))), shape=X.shape),
    "BCSR": lambda X, _: jax_sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(X)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(kind, data, tmp_path):
    X, anchors = data
    held = KINDS[kind](X, tmp_path)
    for source, method in [(held, "verified"), (qimch.build_index(held), "sampled")]:
        assert found(qimch.solve(KEY, source, None, K, method)) == set(anchors)
    assert qimch.solve(KEY, held, None, K).status == Status.CERTIFIED
    assert found(qimch.solve(KEY, held, X[::-1], K)) == set(len(X) - 1 - anchors)
    assert found(qimch.solve(KEY, X[::-1], held, K)) == set(anchors)
    F = qimch.weights(held, X[anchors])
    assert F.shape == (*np.shape(held)[:-1], K)
    np.testing.assert_allclose(F.reshape(-1, K) @ X[anchors], X, atol=1e-5)


@pytest.mark.parametrize("kind", ["ENVI bil", "CSC"])
@pytest.mark.slow
def test_factorize_with_noise_and_a_mask(kind, data, tmp_path):
    X = noisy(np.random.default_rng(0), data[0], 0.02)
    X[[0, 1500, -1]] = np.nan
    good = np.isfinite(X).all(axis=1)
    held = KINDS[kind](X, tmp_path)
    with pytest.raises(ValueError, match="row 0"):
        qimch.solve(KEY, held, None, K)
    result, dense = (qimch.factorize(KEY, x, K, where=good) for x in (held, jnp.asarray(X)))
    np.testing.assert_array_equal(result.anchors, dense.anchors)
    np.testing.assert_allclose(result.basis, dense.basis, atol=1e-4)
    np.testing.assert_allclose(result.weights.reshape(-1, K), dense.weights, atol=1e-3)
    assert result.residual == pytest.approx(float(dense.residual), rel=1e-2)


def test_sparse_input_is_left_as_it_was(data):
    held = messy_csr(data[0], None)
    before = held.data.copy(), held.indices.copy()
    qimch.solve(KEY, held, None, K)
    np.testing.assert_equal((held.data, held.indices), before)


def test_repeated_booleans_read_as_one(data):
    present = data[0] > 0.1
    places = np.repeat(np.argwhere(present), 2, axis=0)
    true, rows = np.ones(len(places), bool), np.arange(len(present))
    coo = scipy.sparse.coo_array((true, places.T), present.shape)
    bcoo = jax_sparse.BCOO((jnp.asarray(true), jnp.asarray(places)), shape=present.shape)

    def read(held):
        return qimch.build_index(held).rows(rows)

    for got in (read(coo), read(bcoo), jax.jit(read)(bcoo)):
        np.testing.assert_array_equal(got, present)


def test_traced_bcoo(data):
    X, anchors = data
    F = jax.jit(qimch.weights)(KINDS["BCOO"](X, None), X[anchors])
    np.testing.assert_allclose(F @ X[anchors], X, atol=1e-5)


class Watched:
    """An array that counts the rows read from it, and fails on one."""

    def __init__(self, X, broken=-1):
        self.X, self.shape, self.dtype, self.broken, self.rows = X, X.shape, X.dtype, broken, 0

    def __getitem__(self, key):
        rows = np.arange(len(self.X))[key]
        if isinstance(key[0], slice) and self.broken in rows:
            raise RuntimeError("bad sector")
        self.rows += len(rows)
        return self.X[key]


def test_what_is_read(data, capsys):
    X, anchors = data
    watched = Watched(X)
    assert found(qimch.solve(KEY, watched, None, K, progress=True)) == set(anchors)
    assert len(X) < watched.rows < 1.4 * len(X)
    assert "reading X" in capsys.readouterr().err
    watched = Watched(np.tile(X[anchors], (5000, 1)))
    assert len(set(qimch.solve(KEY, watched, None, K, "sampled").anchors.tolist())) == K
    assert watched.rows <= 3072


def test_failed_reads_name_their_rows(data, tmp_path):
    X = data[0]
    with pytest.raises(OSError, match="rows 601 to 1201 of X: bad sector"):
        qimch.solve(KEY, Watched(X, broken=1000), None, K)
    mapped = memmap(X, tmp_path)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: qimch.solve(key, mapped, None, K))(KEY)
    os.truncate(tmp_path / "X.npy", mapped.offset + 2000 * M * 4 + 9)
    with pytest.raises(OSError, match=r"rows 2000 to 3002 of X.*truncated"):
        qimch.solve(KEY, mapped, None, K)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": qimch.Sketched(num_columns=24)}, {"sum_to_one": True}, {"missing": 0.0}],
    ids=str,
)
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.slow
def test_a_second_call_on_a_file_compiles_nothing(options, noise, data, tmp_path, caplog):
    held = memmap(noisy(np.random.default_rng(0), data[0], noise), tmp_path)
    qimch.solve(KEY, held, k=K, **options)
    with jax.log_compiles():
        qimch.solve(KEY, held, k=K, **options)
    assert "Compiling" not in caplog.text
