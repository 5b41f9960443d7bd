"""One contract for every storage under every view, against plain NumPy."""

import dataclasses
import pickle
import pickletools

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import xarray
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import Partial

import qimch_jax as qimch
from qimch_jax.matrix.base import Runs
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.mending import ColumnRule, RowRule
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime import backend
from qimch_jax.sampling.index import as_source

N, M = 52, 9
RNG = np.random.default_rng(0)
FACTORS = RNG.random((N, 2), "f4"), RNG.random((2, M), "f4")
X = (FACTORS[0] @ FACTORS[1] + 0.01 * RNG.random((N, M))).astype("f4")
X[[4, 40], [2, 7]] = 50  # what the mending view takes out
ROWS, COLUMNS, ENTRIES = np.arange(N) % 5 > 0, np.arange(M) != 3, RNG.random((N, M)) > 0.2
SCALE, OFFSET = np.float32(2.0 ** RNG.integers(4, size=M)), RNG.random(M, "f4")


@pytest.fixture(scope="module", autouse=True)
def several_blocks():
    """Of 16 rows or fewer, so that the last two overlap."""
    small = dataclasses.replace(backend.tuning(), chunk_entries=2 * M, stream_bytes=44 * M)
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "_CPU", small)
        yield
    jax.clear_caches()


def sharded(X):
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    return jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows")))


STORAGES = {
    "device": jnp.asarray,
    "cube": lambda X: jnp.asarray(X).reshape(4, -1, M),
    "host": np.asfortranarray,
    "chunks": lambda X: dask.array.from_array(X, (7, 4)),
    "bands first": lambda X: xarray.DataArray(dask.array.from_array(X.T), dims=("band", "x")),
    "sparse": scipy.sparse.csr_array,
    "sharded": sharded,
}


def masked(storage, mask):
    """The matrix with this `where=`, with NaN behind the mask; its values, and what is seen."""
    seen = np.broadcast_to(mask[:, None] if mask.ndim == 1 else mask, X.shape)
    data = STORAGES[storage](np.where(seen, X, np.float32("nan")))
    if storage == "bands first":
        mask = xarray.DataArray(mask, dims=("x", "band")[: mask.ndim])
    elif storage == "cube" and mask.ndim == 2:
        mask = mask.reshape(4 if len(mask) == N else 1, -1, M)
    return as_source("X", data, mask), np.where(seen, X, 0), seen


def filled(storage):
    matrix, _, seen = masked(storage, ENTRIES & ROWS[:, None])
    values = np.where(seen, X, FACTORS[0] @ FACTORS[1]) * ROWS[:, None]
    return matrix.viewed(coefficients=FACTORS[0], basis=FACTORS[1]), values, seen


def mended(storage):
    matrix, values, seen = masked(storage, ROWS)
    rows = RowRule(FACTORS[0], np.ones(N, "f4"), np.zeros(N, "f4"))
    rule = ColumnRule(FACTORS[1], np.ones(M, "f4"), np.ones(M, "f4"), np.full(2, np.nan, "f4"))
    view = matrix.viewed(row_rule=rows, column_rule=rule)
    return view, np.where(values == 50, FACTORS[0] @ FACTORS[1], values), seen


def lifted(matrix, values, seen):
    images = np.c_[values * SCALE - OFFSET, np.full(N, 3)] * seen.any(axis=1, keepdims=True)
    transform = Transform(SCALE, OFFSET, np.float32(3))
    return matrix.transformed(transform), images, np.pad(seen, ((0, 0), (0, 1)))


def some_rows(storage):
    matrix, values, _ = masked(storage, ROWS)
    order = np.random.default_rng(1).permutation(N).astype("i4")
    return matrix.subset(jnp.asarray(order)), values[order], np.ones((N, M), bool)


VIEWS = {
    "rows": lambda storage: masked(storage, ROWS),
    "columns": lambda storage: masked(storage, COLUMNS[None]),
    "lifted": lambda storage: lifted(*masked(storage, ROWS)),
    "subset": some_rows,
    "entries": lambda storage: masked(storage, ENTRIES),
    "mended": mended,
    "filled and lifted": lambda storage: lifted(*filled(storage)),
}
# Sparse storage takes no mask of entries. A subset of shards exists only inside their program.
NEVER = {("sparse", view) for view in list(VIEWS)[4:]} | {("sharded", "subset")}
CASES = [(storage, view) for storage in STORAGES for view in VIEWS if (storage, view) not in NEVER]


def step(block, seen, factors):
    return (block * factors[:, None], seen), jnp.sum(block, axis=0)


def read(matrix, rows, columns, basis, coefficients):
    local = coefficients[matrix.split.offset(matrix.local_rows) + jnp.arange(matrix.local_rows)]
    runs = Runs(jnp.asarray([5, 1]), jnp.int32(2), 3)
    swept, sums = matrix.sweep(Partial(step), local[:, 0])
    per_row = matrix.project(basis), matrix.project(basis[:, :6], runs), matrix.row_norms()
    samples = matrix.take(rows), matrix.observe(rows), matrix.entries(rows, columns)
    return (swept, *per_row, matrix.decompose(basis)), (
        *samples,
        matrix.take_all(),
        matrix.combine(local),
        sums,
    )


@pytest.mark.parametrize(("storage", "view"), CASES)
def test_every_way_to_read_gives_the_same_entries(storage, view):
    matrix, values, seen = VIEWS[view](storage)
    rng = np.random.default_rng(2)
    rows, columns = np.int32([51, 0, 4, 4, -1, 17]), np.int32([8, 1, 2, 3, 0, 5])
    basis = np.linalg.qr(rng.normal(size=(values.shape[1], 2)))[0].T.astype("f4")
    coefficients = rng.random((N, 3), "f4")
    arguments = map(jnp.asarray, (rows, columns, basis, coefficients))
    got = execute(read, matrix, *arguments, per_row=(True, False))

    coordinates, real = values @ basis.T, (rows >= 0)[:, None]
    per_row = (
        (values * coefficients[:, :1], seen),
        coordinates,
        values[:, [5, 6, 7, 1, 2, 3]] @ basis[:, :6].T,
        np.linalg.norm(values, axis=1),
        (coordinates, np.linalg.norm(values - coordinates @ basis, axis=1)),
    )
    taken = values[rows] * real
    samples = taken, (taken, seen[rows] & real), taken[np.arange(len(rows)), columns]
    expected = per_row, (*samples, values, coefficients.T @ values, values.sum(axis=0))
    assert matrix.shape == values.shape
    for one, other in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(one), other, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("storage", "view"),
    [c for c in CASES if c[0] != "sharded" and c[1] in ("rows", "columns", "entries")],
)
def test_a_pickled_index_names_no_private_class(storage, view):
    matrix, values, _ = VIEWS[view](storage)
    index = qimch.build_index(matrix)
    stored = pickle.dumps(index)
    texts = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("qimch_jax")} == {qimch.Index.__module__}
    opened, key = pickle.loads(stored), jax.random.key(0)
    np.testing.assert_array_equal(opened.rows(np.arange(N)), values)
    np.testing.assert_array_equal(opened.sample_columns(key, 20), index.sample_columns(key, 20))
