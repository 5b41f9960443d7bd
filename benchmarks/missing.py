"""Measure what masks cost in time and memory, and what gaps cost in spectral angle."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qimch_jax as qimch
from benchmarks.common import SCENES, Report, load, parser, planted, recovery
from qimch_jax.benchmark.timing import Row, race
from qimch_jax.datasets import spectral_angle

KEY, K = jax.random.key(0), 10
SHAPES = [(10_000, 200), (500_000, 200), (50_000, 2000)]


def masks(labels: np.ndarray, m: int) -> dict[str, Any]:
    """Each hides a tenth of the rows or columns, or 30% of the entries."""
    rng = np.random.default_rng(1)
    return {
        "none": None,
        "rows": (rng.random(len(labels)) > 0.1) | (labels >= 0),
        "columns": rng.random((1, m)) > 0.1,
        "entries": rng.random((len(labels), m), np.float32) > 0.3,
    }


def solve(X: jax.Array, where: Any) -> Any:
    return qimch.solve(KEY, X, None, K, where=where)


def factorize(X: jax.Array, where: Any) -> Any:
    return qimch.factorize(KEY, X, K, where=where)


def cost(function: Callable[..., Any], shape: tuple[int, int], noise: float, repeats: int) -> Row:
    """Times under `jit`, as multiples of that with no mask."""
    host, labels = planted(*shape, K, noise=noise)
    X, wheres = jax.device_put((host, masks(labels, shape[1])))
    programs = {name: jax.jit(function).lower(X, mask).compile() for name, mask in wheres.items()}
    runners = {name: partial(programs[name], X, mask) for name, mask in wheres.items()}
    spoiled = jnp.where(wheres["columns"], X, jnp.nan)
    runners["columns of NaN"] = partial(programs["columns"], spoiled, wheres["columns"])
    seconds = race(runners, repeats)
    row: Row = {"call": function.__name__, "shape": f"{shape[0]:,} × {shape[1]:,}", "noise": noise}
    row["ms, no mask"] = 1000 * seconds["none"]
    row |= {
        name: seconds[name] / seconds["none"]
        for name in ("rows", "columns", "columns of NaN", "entries")
    }
    row["recovered, entries"] = recovery(runners["entries"]().anchors, labels)
    for name in ("none", "entries"):
        row[f"MB, {name}"] = programs[name].memory_analysis().temp_size_in_bytes / 1e6
    return row


def patterns(rng: np.random.Generator, n: int, m: int) -> dict[str, np.ndarray]:
    """Masks that are true where a scene is observed."""
    columns = np.arange(m)
    turned = (columns - rng.integers(m, size=(n, 1))) % m
    return {
        "clean": np.ones(n, bool),
        "30% at random": rng.random((n, m)) > 0.3,
        "50% at random": rng.random((n, m)) > 0.5,
        "a run of 25%": turned >= m // 4,
        "a run of 50%": turned >= m // 2,
        "two sensors": np.where(rng.random((n, 1)) < 0.5, columns < 0.6 * m, columns >= 0.4 * m),
    }


def angles(name: str, seeds: int) -> Row:
    scene = load(name)
    X, truth = scene["X"].astype(np.float32), scene[SCENES[name]]
    found: dict[str, list[float]] = {}
    for seed in range(seeds):
        for pattern, where in patterns(np.random.default_rng(seed), *X.shape).items():
            basis = qimch.factorize(jax.random.key(seed), X, len(truth), where=where).basis
            found.setdefault(pattern, []).append(float(spectral_angle(truth, basis)))
    return {"scene": name} | {pattern: np.median(values) for pattern, values in found.items()}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--repeats", type=int, default=9)
    options.add_argument("--seeds", type=int, default=5)
    args = options.parse_args()
    report = Report("missing", args)
    costs = [cost(solve, shape, 0.0, args.repeats) for shape in SHAPES]
    costs += [cost(call, SHAPES[1], 0.03, args.repeats) for call in (solve, factorize)]
    report.table("Time with a mask, as a multiple of that without; and temporary memory", costs)
    report.table("Median spectral angle in degrees", [angles(name, args.seeds) for name in SCENES])


if __name__ == "__main__":
    main()
