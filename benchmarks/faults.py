"""Put the faults of real sensors into real scenes, and measure the angle beside the usual tools."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import qimch_jax as qimch
from benchmarks.common import SCENES, Report, load, parser, planted
from benchmarks.scenes import METHODS
from qimch_jax.benchmark.timing import Row, race
from qimch_jax.datasets import spectral_angle

FAULTS = (
    "none",
    "one spike",
    "ten spikes",
    "salt and pepper",
    "cosmic rays",
    "stripes",
    "noisy bands",
    "saturation",
    "fill",
    "foreign rows",
    "photon noise",
    "20 dB",
    "10 dB",
)


def unscreened(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return np.asarray(qimch.factorize(jax.random.key(seed), X, k, robust=False).basis)


RIVALS: dict[str, Callable[[np.ndarray, int, int], np.ndarray]] = {
    "factorize": METHODS["factorize"],
    "robust=False": unscreened,
    **{name: METHODS[name] for name in ("VCA", "SPA", "scikit-learn NMF")},
}


def spoil(X: np.ndarray, fault: str, rng: np.random.Generator) -> np.ndarray:
    """Put a `fault` into X, and return which columns are fit to score the answer on."""
    (n, m), peak, order = X.shape, np.percentile(X, 99.9), rng.permutation(len(X))
    sound = np.ones(m, bool)
    if fault in ("one spike", "ten spikes"):
        count, height = (1, 20) if fault == "one spike" else (10, 8)
        X[order[:count], rng.integers(m, size=count)] = height * peak
    elif fault == "salt and pepper":
        hit = rng.random(X.shape) < 0.01
        X[hit] = peak * rng.integers(2, size=hit.sum())
    elif fault == "cosmic rays":
        for row in order[: n // 100]:
            start = rng.integers(m - 12)
            X[row, start : start + rng.integers(3, 13)] += rng.uniform(3, 10) * peak
    elif fault == "stripes":
        for column in rng.permutation(m)[:10]:
            X[rng.integers(100) :: 100, column] = 0
    elif fault == "noisy bands":
        sound[rng.permutation(m)[:8]] = False
        X[:, ~sound] += rng.normal(0, 0.3 * peak, (n, 8))
    elif fault == "saturation":
        X[order[:20]] = np.minimum(6 * X[order[:20]], 1.5 * peak)
    elif fault == "fill":
        X[order[: n // 20]] = -9999
    elif fault == "foreign rows":
        X[order[: n // 200]] = rng.uniform(0, peak, (n // 200, m))
    elif fault == "photon noise":
        X[:] = rng.poisson(100 * X.clip(0) / peak)
    elif fault.endswith("dB"):
        X += rng.normal(0, np.sqrt(np.mean(X**2) / 10 ** (int(fault[:2]) / 10)), X.shape)
    return sound


def angles(name: str, seeds: int) -> list[Row]:
    scene, rows = load(name), []
    truth = scene[SCENES[name]]
    for fault in FAULTS:
        found: dict[str, list[float]] = {method: [] for method in RIVALS}
        for seed in range(seeds):
            X = scene["X"].astype(np.float32)
            sound = spoil(X, fault, np.random.default_rng(seed))
            for method, run in RIVALS.items():
                basis = run(X, len(truth), seed)
                found[method].append(float(spectral_angle(basis[:, sound], truth[:, sound])))
        row: Row = {"scene": name, "fault": fault}
        row |= {method: np.median(values) for method, values in found.items()}
        rows.append(row | {"our worst": max(found["factorize"])})
    return rows


def draw(tables: dict[str, list[Row]]) -> Any:
    figure, axes = plt.subplots(
        1, len(tables), figsize=(10, 4.8), sharey=True, layout="constrained"
    )
    for ax, (name, rows) in zip(axes, tables.items(), strict=True):
        for method, marker in zip(RIVALS, "o.s^x", strict=True):
            ax.plot([row[method] for row in rows], FAULTS, marker, label=method)
        ax.set(title=name, xscale="log", xlabel="mean spectral angle in degrees")
        ax.set_xticks([1, 3, 10, 30], labels=["1", "3", "10", "30"])
        ax.grid(axis="y", alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def cost(n: int, m: int, k: int) -> Row:
    """Outside `jit`, at 30 dB."""
    X, key = jax.device_put(planted(n, m, k, noise=0.03)[0]), jax.random.key(0)
    run = partial(qimch.factorize, key)
    runners = {"off": partial(run, X, k, robust=False), "on": partial(run, X, k)}
    runners["spike"] = partial(run, X.at[n // 2, 0].set(100), k)
    seconds = race(runners, 5)
    row: Row = {"n × m": f"{n:,} × {m:,}", "robust=False ms": 1e3 * seconds["off"]}
    return row | {
        "screened, sound": seconds["on"] / seconds["off"],
        "screened, one spike": seconds["spike"] / seconds["off"],
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    args = options.parse_args()
    report = Report("faults", args)
    warnings.filterwarnings("ignore", "X holds the value")
    report.table("Time of factorize", [cost(n, 200, 10) for n in (10_000, 500_000)])
    tables = {name: angles(name, args.seeds) for name in ("samson", "jasper")}
    report.table("Median angle in degrees", [row for rows in tables.values() for row in rows])
    report.save(draw(tables))


if __name__ == "__main__":
    main()
