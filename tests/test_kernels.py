"""The small routines under the search, against NumPy and SciPy."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems import distances, spa
from qimch_jax.hull.conquer import conquer
from qimch_jax.linalg.decompositions import qr
from qimch_jax.linalg.distance import close_distances, rough_distances
from qimch_jax.linalg.nnls import ROUGH, nnls
from qimch_jax.linalg.observed import regress
from qimch_jax.linalg.sketch import fit_sketch
from qimch_jax.linalg.volume import successive_projection
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.table import Table, top_rows
from qimch_jax.runtime.loops import when
from qimch_jax.sampling.prefix import draw_by_mass
from qimch_jax.sampling.products import median_of_means
from qimch_jax.sampling.uniform import spread_rows


def words(seed, count):
    return np.random.default_rng(seed).integers(2**32, size=count, dtype=np.uint32)


def test_a_branch_runs_under_vmap_only_if_some_member_needs_it():
    runs = []

    def double(x):
        jax.debug.callback(lambda: runs.append(1))
        return 2 * x

    nested = jax.jit(jax.vmap(jax.vmap(lambda x: when(x > 0, double, x))))
    x = -np.arange(1.0, 7).reshape(2, 3)
    np.testing.assert_array_equal(nested(x), x)
    jax.effects_barrier()
    assert not runs
    x[1, 2] = 5
    np.testing.assert_array_equal(nested(x), np.where(x > 0, 2 * x, x))
    jax.effects_barrier()
    assert runs


@pytest.mark.parametrize("share", [1, 0.3, 0.004])
def test_spread_rows_are_even_over_the_visible_ones(share):
    mask = np.random.default_rng(0).random(10_000) < share
    visible, ones = np.flatnonzero(mask), jnp.ones((10_000, 1))
    rows = np.asarray(spread_rows(Matrix(Dense(ones)).masked(jnp.asarray(mask)), words(0, 100)))
    if len(visible) < 100:
        assert rows.tolist() == [*visible, *[-1] * (100 - len(visible))]
    else:
        places = np.searchsorted(visible, rows) / len(visible)
        assert mask[rows].all() and np.all(np.abs(places - (np.arange(100) + 0.5) / 100) < 0.006)
    if share == 1:
        np.testing.assert_array_equal(rows, spread_rows(Matrix(Dense(ones)), words(0, 100)))


@pytest.mark.parametrize("items", [1000, 100_000])
def test_draws_follow_the_mass(items):
    mass = np.random.default_rng(0).random(items).astype(np.float32) * (np.arange(items) % 3 > 0)
    mass[[1, -2]] = 0.2 * mass.sum(), 0.1 * mass.sum()
    drawn = np.asarray(draw_by_mass(jnp.asarray(mass), words(1, (3, 20_000)), Split()))
    assert np.all(np.diff(drawn) >= 0) and np.all(mass[drawn] > 0)
    shares = np.cumsum(np.bincount(drawn, minlength=items)) / len(drawn)
    np.testing.assert_allclose(shares, np.cumsum(mass, dtype=float) / mass.sum(), atol=0.015)
    assert (draw_by_mass(jnp.zeros(items), words(1, (3, 8)), Split()) == -1).all()


def test_the_median_of_five_in_every_order():
    orders = np.array(list(itertools.permutations(range(5))), np.float32).T
    assert (median_of_means(orders) == 2).all()


@pytest.mark.parametrize("seed", range(5))
def test_pivots_end_where_no_single_swap_adds_volume(seed):
    points = np.random.default_rng(seed).normal(size=(200, 6)).astype(np.float32)
    points[:, 4:] = 0
    anchors, inverse = np.full(6, -1, np.int32), np.eye(6, dtype=np.float32)
    for _ in range(8):
        anchors, inverse = jax.jit(conquer)(points, np.arange(200), anchors, inverse)
    assert (anchors[4:] == -1).all()
    coordinates = np.linalg.solve(points[anchors[:4], :4].T, points[:, :4].T)
    assert np.abs(coordinates).max() < 1.0001
    np.testing.assert_allclose(inverse.T[:4] @ points.T, coordinates, atol=1e-4)


@pytest.mark.parametrize("rows", [30, 3000, 300_000])
def test_the_best_rows_overall_and_at_both_ends_of_each_form(rows):
    rng = np.random.default_rng(0)
    scores = (rng.permutation(rows) - rows / 2).astype("f4")
    order = np.argsort(-scores)[:20]
    found = top_rows(jnp.asarray(scores), 20, Split())
    np.testing.assert_array_equal(found, np.where(scores[order] > 0, order, -1))

    values = np.c_[scores, np.arange(rows), -1 - rng.permutation(rows), 0 * scores].astype("f4")
    forms, shift, scales = jnp.eye(4), jnp.zeros(4), jnp.full(rows, 2.0)
    tops, found = map(np.asarray, Table(jnp.asarray(values)).extremes(forms, shift, scales, 4))
    ends = 2 * np.stack([values.T, -values.T])
    np.testing.assert_array_equal(tops.max(axis=2), ends.max(axis=2, initial=0))
    np.testing.assert_array_equal(found >= 0, tops > 0)
    np.testing.assert_array_equal(np.take_along_axis(ends, found, 2) * (found >= 0), tops)


@pytest.mark.parametrize("spread", [1, 0.03, 1e-3])
def test_splitting_bounds_distances_from_above_and_closely(spread):
    rng = np.random.default_rng(0)
    anchors = (1 + spread * rng.normal(size=(8, 30))).astype("f4")
    rows = rng.normal(1, 1.5, (200, 8)) @ anchors + spread * rng.normal(size=(200, 30)) + 20
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype("f4")
    exact, alike = distances(rows, anchors), np.ones(200, "f4")
    bounds = jax.jit(rough_distances)(rows, anchors, alike)[0]
    assert np.all(np.sqrt(bounds) >= exact - 1e-6)
    close = jax.jit(close_distances)(rows, anchors[None], alike, np.inf)
    assert close.sum() == pytest.approx(np.sum(exact**2), rel=0.04)


def test_successive_projection_is_pivoted_qr():
    rows = np.random.default_rng(0).random((300, 50)).astype(np.float32)
    lengths = np.linalg.norm(rows, axis=1)
    pick = jax.jit(successive_projection, static_argnums=3)
    assert set(pick(rows / lengths[:, None], lengths, 6, 8).tolist()) == {*spa(rows, 6), -1}
    # Past the rank it takes other rows that are not zero, until there are none.
    copies = np.where(np.isin(np.arange(300), [3, 70, 71, 200])[:, None], rows[0], 0) / lengths[0]
    assert sorted(pick(copies, lengths, 6, 8).tolist()) == [-1] * 4 + [3, 70, 71, 200]


@pytest.mark.parametrize("rank", [3, 7])
def test_nnls_for_dependent_rays_and_for_independent_ones(rank):
    rng = np.random.default_rng(0)
    rays, targets = (rng.normal(size=(n, 7)).astype("f4") / 3 for n in (7, 300))
    rays = np.abs(rays) * (np.arange(7) < rank)[None, :] + np.eye(7, dtype="f4") * (rank == 7)
    weights, residuals, converged = nnls(rays, targets)
    assert converged.all() and (weights >= 0).all()
    np.testing.assert_allclose(residuals, targets - weights @ rays, atol=1e-5)
    np.testing.assert_allclose(
        np.linalg.norm(residuals, axis=1), distances(targets, rays), atol=1e-5
    )


@pytest.mark.parametrize("columns", [40, 3000])
def test_the_sketch_finds_the_rank_the_span_and_the_noise(columns):
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(4, columns))
    rows = rng.normal(size=(256, 4)) @ basis
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    probes = rng.normal(size=(8, columns)).astype("f4")

    embedding, sketch = fit_sketch(rows.astype("f4"), words(0, 256), probes, 6, 8, 1e-4)
    assert sketch.rank == 4 and not sketch.noisy and not embedding[4:8].any()
    np.testing.assert_allclose(np.linalg.norm(rows @ embedding[:8].T, axis=1), 1, atol=1e-5)
    assert np.abs(rows @ embedding[8:].T).max() < 1e-5

    deviation = 0.02 / columns**0.5
    rows += deviation * rng.normal(size=rows.shape)
    _, sketch = fit_sketch(rows.astype("f4"), words(0, 256), probes, 4, 8, 1e-4)
    assert sketch.noisy and sketch.deviation == pytest.approx(deviation, rel=0.15)


def test_regression_on_observed_entries():
    rng = np.random.default_rng(0)
    basis = np.vstack([np.linalg.qr(rng.normal(size=(30, 4)))[0].T, np.zeros((2, 30))])
    seen = (rng.random((50, 30)) > 0.4).astype(float)
    values, ridge = rng.normal(size=seen.shape) * seen, rng.random(6)
    c, variances, *_ = jax.jit(regress)(values, seen, basis, ridge, 4)
    inverses = np.linalg.inv((basis * seen[:, None]) @ basis.T + np.diag(ridge))
    np.testing.assert_allclose(c, np.einsum("bij,bj->bi", inverses, values @ basis.T), atol=1e-5)
    np.testing.assert_allclose(variances[:, :4], np.einsum("bii->bi", inverses)[:, :4], rtol=1e-4)
    c, _, misfits, lengths = jax.jit(regress)(values, seen, basis, 0 * ridge, 4)
    np.testing.assert_allclose(misfits, np.linalg.norm(values - seen * (c @ basis), axis=1), 1e-4)
    np.testing.assert_allclose(lengths, np.linalg.norm(values, axis=1), rtol=1e-4)


def test_rough_weights_on_subsets_are_near_scipy():
    rng = np.random.default_rng(0)
    rays = rng.random((6, 12))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rows = (rng.normal(0.5, 0.5, (50, 6)) @ rays + 0.05 * rng.normal(size=(50, 12))).astype("f4")
    allowed = ~np.eye(6, dtype=bool)[:, None, :]
    weights, residuals, _ = nnls(
        jnp.asarray(rays, jnp.float32), rows[None], allowed=allowed, effort=ROUGH
    )
    assert (weights >= 0).all() and not np.where(allowed, 0, weights).any()
    for kept, left in zip(allowed[:, 0], residuals, strict=True):
        np.testing.assert_allclose(
            np.linalg.norm(left, axis=1), distances(rows, rays[kept]), atol=0.02
        )


@pytest.mark.parametrize(("shape", "batches"), [((2, 3, 6, 4), "2"), ((2, 3, 200, 100), "0")])
def test_lapack_gets_no_batch_that_would_block_its_threads(shape, batches):
    matrices = np.random.default_rng(0).random(shape, np.float32)
    factor = jax.jit(jax.vmap(jax.vmap(qr)))
    axes = re.findall(r'@lapack.*num_batch_dims = "(\d)"', factor.lower(matrices).as_text())
    assert set(axes) == {batches}
    np.testing.assert_allclose(np.matmul(*map(np.asarray, factor(matrices))), matrices, atol=1e-5)
