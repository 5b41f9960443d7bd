"""The lengths and the random numbers on which everything else stands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from qimch_jax.linalg.products import normalize, norms
from qimch_jax.sampling.draws import Stream, draw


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
