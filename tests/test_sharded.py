"""Rows split over four simulated devices, and over two processes."""

import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from planted import K, M, found, noisy, plant, polygon

import qimch_jax as qimch
from qimch_jax import Status

KEY = jax.random.key(0)
ROWS = 40_004

pytestmark = pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")


@pytest.fixture(autouse=True)
def never_cached(monkeypatch):
    """Sharded programs loaded from the persistent cache have misbehaved; see docs/large-data.md."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, name)
    monkeypatch.setenv(name.upper(), "1e9")
    jax.config.update(name, 1e9)
    yield
    jax.config.update(name, before)


def place(X, kind, shape=(4,), names=("pixels",)):
    mesh = jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))
    return jax.device_put(X, NamedSharding(mesh, PartitionSpec(names)))


def test_under_jit_on_auto_axes_only_small_arrays_travel():
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((K, M)), ROWS)
    mask = np.ones(ROWS, bool)

    def on_mesh(array):
        return place(array, AxisType.Auto, (2, 2), ("a", "b"))

    run = jax.jit(lambda X, mask: qimch.solve(KEY, X, None, K, where=mask))
    run = run.lower(on_mesh(X), on_mesh(mask)).compile()
    exchanges = re.findall(
        r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)\S*\(", run.as_text()
    )
    shapes = [s for result in exchanges for s in re.findall(r"\[([\d,]+)\]", result)]
    sizes = [[int(size) for size in shape.split(",")] for shape in shapes]
    assert sizes and max(map(max, sizes)) < ROWS // 4 and max(map(math.prod, sizes)) < X.size / 20

    many_sided = plant(rng, polygon(rng, 9), ROWS, 0.3)
    for data, planted, status in [
        (X, anchors, Status.CERTIFIED),
        (*many_sided, Status.CERTIFIED),
        (noisy(rng, X, 0.01), anchors, Status.APPROXIMATE),
    ]:
        solution = run(on_mesh(data), on_mesh(mask))
        assert found(solution) == set(planted) and solution.status == status
    X[-3:] = np.nan  # as padding might be
    assert run(on_mesh(X), on_mesh(mask)).status == Status.NONFINITE
    assert found(run(on_mesh(X), on_mesh(np.arange(ROWS) < ROWS - 3))) == set(anchors)


def test_explicit_axes_with_an_index_and_a_library():
    rng = np.random.default_rng(1)
    X, anchors = plant(rng, rng.random((K, M)), ROWS)
    X[:10_001] *= 3
    held = place(X, AxisType.Explicit)
    index = qimch.build_index(held)
    shares = np.bincount(np.asarray(index.sample_rows(KEY, 20_000)) // 10_001) / 20_000
    np.testing.assert_allclose(shares, (X**2).reshape(4, -1).sum(1) / (X**2).sum(), atol=0.01)
    np.testing.assert_array_equal(index.entry([7, ROWS - 1], 3), X[[7, -1], 3])

    result = qimch.factorize(KEY, index, K, Y=place(X[::-1], AxisType.Explicit))
    assert set(result.anchors.tolist()) == set(ROWS - 1 - anchors)
    assert result.status == Status.CERTIFIED
    assert result.weights.sharding.shard_shape(result.weights.shape) == (ROWS // 4, K)
    np.testing.assert_allclose(np.asarray(result.weights) @ np.asarray(result.basis), X, atol=1e-4)


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).parents[1] / "examples" / "multi_host.py"
    environment = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"].replace("count=4", "count=2")}
    processes = [
        subprocess.Popen(
            [sys.executable, script, "--coordinator", address, "--hosts", "2", "--rank", str(rank)],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("CERTIFIED" in out and "recovered 100%" in out for out in outputs)
