import dataclasses
import gc
import os
from importlib.metadata import version
from pathlib import Path

# Nearly all of the suite's time is compilation, which is several times faster with these flags.
FLAGS = [
    "--xla_force_host_platform_device_count=4",
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",  # the workers already keep the cores busy
]
if version("jaxlib").startswith("0.10."):
    # The second is for the stages that ask to be optimised. An unknown option ends the process.
    FLAGS += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=true,"
        "xla_cpu_disable_slp_vectorizer=true,-fast-isel=true,-enable-misched=false,-disable-lsr=true",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# Workers and subprocesses share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest

from qimch_jax.runtime import backend

gc.set_threshold(100_000, 50, 100)  # traces are millions of objects, and nearly all are kept
jax.config.update("jax_numpy_rank_promotion", "raise")
# Full optimisation would fall to the flags' level 0, at which a large stage runs for many seconds.
backend._LARGE_ENTRIES = 2**62


def pytest_collection_modifyitems(config, items):
    """`make test` leaves out the slow tests, and `make test-all` runs them too."""
    if not os.environ.get("QIMCH_SLOW"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def bounded_caches():
    """Each compiled kernel is a memory mapping, and a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a small matrix is streamed in several blocks."""
    small = dataclasses.replace(backend.tuning(), stream_bytes=100_000)
    monkeypatch.setattr(backend, "_CPU", small)


@pytest.fixture(scope="session")
def real():
    """Loads a public data set from the folder that QIMCH_DATA names, or skips the test."""

    def load(name):
        path = Path(os.environ.get("QIMCH_DATA", "")) / f"{name}.npz"
        if "QIMCH_DATA" not in os.environ or not path.exists():
            pytest.skip(f"needs {name}.npz in the folder named by QIMCH_DATA")
        return dict(np.load(path))

    return load
