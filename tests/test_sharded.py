"""Rows split over four simulated devices, and over two processes."""

import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from packaging.version import Version

import qimch_jax as qimch
from benchmarks.problems import K, M, found, noisy, plant, polygon
from qimch_jax import Status

KEY = jax.random.key(0)
ROWS = 40_004

ROOT = str(Path(__file__).parents[1])  # from which a subprocess imports benchmarks.problems

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices"),
]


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


def test_gaps_in_sharded_rows():
    rng = np.random.default_rng(2)
    X, anchors = plant(rng, rng.random((K, M)), ROWS)
    seen, marked = (rng.random(X.shape) > 0.15 for _ in range(2))
    seen[:, 3] = False
    held = place(np.where(seen, X, np.nan), AxisType.Explicit)
    result = qimch.factorize(KEY, held, K, where=place(marked, AxisType.Explicit), missing=np.nan)
    assert found(result) == set(anchors) and result.status == Status.CERTIFIED
    assert result.weights.sharding.shard_shape(result.weights.shape) == (ROWS // 4, K)
    fitted = np.asarray(result.weights) @ np.asarray(result.basis)
    np.testing.assert_allclose(fitted, X * seen.any(axis=0), atol=2e-3)
    weights = qimch.weights(held, result.basis, where=seen & marked)  # a mask from the host
    np.testing.assert_allclose(np.asarray(weights), np.asarray(result.weights), atol=1e-4)


def test_a_file_beside_a_sharded_matrix_is_refused_for_that_reason(tmp_path):
    X = np.ones((8, 3), np.float32)
    np.save(tmp_path / "Y.npy", X)
    Y = np.load(tmp_path / "Y.npy", mmap_mode="r")
    with pytest.raises(TypeError, match=r"Y is on disk.*sharded.*np.array\(Y\)") as caught:
        qimch.solve(KEY, place(X, AxisType.Explicit), Y, 2)
    assert "jit" not in str(caught.value)


RELOADED = """
import jax, numpy as np, qimch_jax as qimch
from jax.sharding import NamedSharding, PartitionSpec
from benchmarks.problems import K, M, found, plant

rng = np.random.default_rng(0)
X, anchors = plant(rng, rng.random((K, M)), 40_004)
rows = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
index, Y = qimch.build_index(jax.device_put(X, rows)), jax.device_put(X[::-1], rows)
for seed in range(5):
    assert found(qimch.solve(jax.random.key(seed), index, Y, K)) == set(40_003 - anchors)
"""


def test_with_a_warm_persistent_cache(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "PYTHONPATH": ROOT}
    for _ in range(2):
        command = [sys.executable, "-c", RELOADED]
        subprocess.run(command, env=environment, check=True, timeout=600)


def test_only_programs_that_would_reload_wrongly_are_kept_out_of_the_cache():
    """The fault is a race, so a run that is right proves little. JAX stores no callback."""
    X = np.ones((8, 3), np.float32)
    affected = Version(jaxlib.__version__) < Version("0.12.1")

    def uncached(X, **layout):
        lowered = jax.jit(lambda X: qimch.weights(X, np.eye(3)), **layout).lower(X)
        return "callback" in lowered.as_text()

    assert not uncached(X)
    assert uncached(place(X, AxisType.Explicit)) == affected
    assert uncached(X, in_shardings=place(X, AxisType.Auto).sharding) == affected


def test_shards_that_round_differently_keep_in_step():
    script = Path(__file__).with_name("discordant.py")
    subprocess.run(
        [sys.executable, script], env=os.environ | {"PYTHONPATH": ROOT}, check=True, timeout=600
    )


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
