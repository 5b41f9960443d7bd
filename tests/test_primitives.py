"""The reductions and the random numbers on which everything else stands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from qimch_jax.linalg.products import normalize, norms
from qimch_jax.linalg.reductions import best, largest, sums, total
from qimch_jax.sampling.draws import Stream, draw


@pytest.mark.parametrize("shape", [(5, 7), (40, 300), (3, 5000)])
@pytest.mark.parametrize("axis", [0, -1])
def test_reductions_agree_with_numpy(shape, axis):
    a = np.random.default_rng(0).integers(9, size=shape).astype("f4")

    @jax.jit
    def run(a):
        plain = total(a, axis), largest(a, axis), largest(a > 7, axis), *best(a, axis)
        slope = jax.grad(lambda a: jnp.sum(total(a * a, axis)))(a)
        return *plain, *sums(a, 2 * a, axis=axis), slope

    added, highest = a.sum(axis), a.max(axis)
    expected = added, highest, highest > 7, highest, a.argmax(axis), added, 2 * added, 2 * a
    np.testing.assert_equal([np.asarray(part) for part in run(a)], list(expected))


def numbers(key, stream=Stream.SEARCH, size=20_000):
    return draw(key, stream, {"a": (size,), "b": (size,)}, {"c": (size,)}, np.dtype("f4"))


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_draws_are_independent_across_keys_streams_and_arrays(kind):
    keys = [jax.random.key(seed, impl=kind) for seed in range(3)]
    drawn = [numbers(key, stream) for key in keys for stream in (Stream.SEARCH, Stream.POOL)]
    rows = [np.asarray(d[name]) / 2**32 for d in drawn for name in "ab"]
    rows += [scipy.stats.norm.cdf(d["c"]) for d in drawn]
    assert min(scipy.stats.kstest(row, "uniform").pvalue for row in rows) > 1e-4
    neighbours = [np.roll(row, 1) for row in rows]
    assert np.abs(np.corrcoef(rows + neighbours) - np.eye(2 * len(rows))).max() < 0.035


def test_a_longer_draw_begins_as_a_shorter_one():
    short, long = numbers(jax.random.key(0), size=9), numbers(jax.random.key(0))
    for name in "abc":
        np.testing.assert_allclose(short[name], long[name][:9], rtol=1e-6)


@pytest.mark.parametrize(("dtype", "decades"), [("f4", 35), ("f8", 300)])
@pytest.mark.parametrize("columns", [3, 200, 5000])
def test_lengths_in_any_unit(dtype, decades, columns):
    rows = np.random.default_rng(0).uniform(0.5, 1, (71, columns)) * (-1) ** np.arange(columns)
    units = np.logspace(-decades, decades, len(rows))
    a, lengths = (rows * units[:, None]).astype(dtype), np.linalg.norm(rows, axis=1)
    with jax.enable_x64(dtype == "f8"):
        directions, found = jax.jit(normalize)(a)
        slopes = jax.jit(jax.grad(lambda a: jnp.sum(norms(a))))(a)
        np.testing.assert_allclose(found, lengths * units, rtol=1e-5)
        np.testing.assert_allclose([directions, slopes], [rows / lengths[:, None]] * 2, rtol=1e-5)
        a[:3, 1], a[3] = [np.nan, np.inf, -np.inf], 0
        found = np.asarray(jax.jit(norms)(a))
    assert not np.isfinite(found[:3]).any() and found[3] == 0
