"""Other builds of jaxlib, and machines with other devices."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qimch_jax.benchmark.timing import use_device
from qimch_jax.runtime import backend, staging
from qimch_jax.runtime.entry import entry_point


@pytest.mark.parametrize("version", ["0.10.2+rocm7", "0.10.2.dev20260101", "0.10.2rc1"])
def test_a_version_with_a_suffix_imports(version):
    code = f"import jax, jaxlib; jaxlib.__version__ = {version!r}; "
    code += "import qimch_jax.runtime.backend as b"
    printed = subprocess.check_output([sys.executable, "-c", code + "; print(b.JAXLIB_VERSION)"])
    assert printed.strip() == b"(0, 10, 2)"


@pytest.mark.parametrize("option", [("xla_unheard_of", 1), ("xla_backend_optimization_level", "x")])
def test_a_refused_compiler_option_is_dropped_and_not_tried_again(option, monkeypatch):
    tried, jit = [], jax.jit

    def recording(function, **options):
        tried.append(options["compiler_options"])
        return jit(function, **options)

    monkeypatch.setattr(staging, "compiler_options", lambda *_: (option,))
    monkeypatch.setattr(jax, "jit", recording)
    for factor in (2, 3):
        scale = staging.stage()(lambda x, factor=factor: factor * x)
        assert scale(np.float32(5)) == 5 * factor
    assert tried == [dict([option]), None, None]


def test_a_stage_s_own_failure_is_raised_and_keeps_the_options():
    def fail(x):
        raise OSError("no such row")

    refused = set(staging._refused)
    failing = staging.stage()(lambda x: jax.pure_callback(fail, x, x))
    with pytest.raises(jax.errors.JaxRuntimeError, match="no such row"):
        failing(jnp.ones(2)).block_until_ready()
    assert staging._refused == refused


def test_a_call_is_tuned_for_the_device_that_it_computes_on(monkeypatch):
    cpu, kind = jax.devices("cpu")[0], entry_point(lambda *_: backend.platform())
    committed = jax.device_put(np.ones(2), cpu)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert kind(np.ones(2)) == "gpu" and kind(np.ones(2), committed) == "cpu"
    with jax.default_device(cpu):
        assert kind(np.ones(2)) == "cpu"


def test_benchmarks_leave_the_maker_of_a_gpu_to_jax(monkeypatch):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    use_device("gpu")
    assert settings == {"jax_platforms": ""}
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with pytest.raises(SystemExit, match="no GPU"):
        use_device("gpu")
