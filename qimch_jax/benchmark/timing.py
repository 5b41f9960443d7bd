"""The device, the timer and the table."""

import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from qimch_jax import __version__

Row = dict[str, Any]


def use_device(kind: str) -> None:
    """Make `kind` JAX's default backend, or exit."""
    # JAX raises for any named platform that is absent, so it is left to find CUDA or ROCm itself.
    jax.config.update("jax_platforms", "" if kind == "gpu" else kind)
    try:
        found = jax.default_backend()
    except RuntimeError as error:
        raise SystemExit(f"--device {kind}: {error}") from None
    if kind == "gpu" and found != "gpu":
        raise SystemExit("--device gpu: JAX finds no GPU; install jax[cuda13] or a ROCm build.")


def machine() -> Row:
    """What the times depend on."""
    hardware = {"backend": jax.default_backend(), "device": jax.devices()[0].device_kind}
    versions = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    versions |= {"python": platform.python_version(), "qimch_jax": __version__}
    return hardware | {"cores": os.cpu_count()} | versions


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until its result is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(runners: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Each runner's median warm time. They take turns, so that a noisy spell hits them all."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(repeats + 1):
        for name, runner in runners.items():
            time.sleep(0.15)  # for the threads of BLAS to stop spinning
            seconds = timed(runner)[0]
            if seconds < 0.05:  # short enough to feel the cores waking up
                seconds = timed(runner)[0]
            times[name].append(seconds)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def markdown(rows: list[Row]) -> str:
    """A table, whose columns also line up as plain text."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(name)) for name in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return f"{float(value):,.0f}" if abs(value) >= 999.5 else f"{float(value):.3g}"
