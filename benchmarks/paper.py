"""Reproduce the experiment of Du et al., and measure their theorems and the corrections."""

from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import qimch_jax as qimch
from benchmarks import divide, theorems
from benchmarks.common import Report, parser
from qimch_jax.benchmark.timing import Row
from qimch_jax.datasets import paper, recovery_rate

K = 10
SAMPLES = [500, 1000, 2000, 4000, 8000]
NOISES = [0, 1e-4, 3e-4, 6e-4, 1e-3, 2e-3, 0.1, 0.5, 2]
PANELS = {
    "The paper's noise": [0, 0.1, 0.5, 2],
    "Noise that the signal survives": [1e-4, 6e-4, 1e-3, 2e-3],
}


@partial(jax.jit, static_argnames="samples")
def reconstruction_error(key: jax.Array, X: jax.Array, samples: int) -> jax.Array:
    V = qimch.sampling.subsample(key, X, K, samples).rows(np.arange(len(X)))
    return jax.numpy.linalg.norm(V @ (V.T @ X) - X)


def experiment(seeds: int) -> list[Row]:
    methods: dict[Any, Any] = {s: qimch.Paper(num_samples=s, num_projections=100) for s in SAMPLES}
    rows = []
    for name, method in tqdm((methods | {"dca": "dca", "verified": "verified"}).items()):
        for noise in NOISES:
            rates, errors = [], []
            for seed in range(seeds):
                data, key = paper(jax.random.key(seed), noise=noise), jax.random.key(1000 + seed)
                rates.append(
                    recovery_rate(qimch.solve(key, data.X, None, K, method).anchors, data.anchors)
                )
                errors.append(
                    reconstruction_error(key, data.X, name) if name in methods else np.nan
                )
            row = {"method": name, "noise": noise, "rate": np.mean(rates), "rate sd": np.std(rates)}
            rows.append(row | {"error": np.mean(errors), "error sd": np.std(errors)})
    return rows


def draw(rows: list[Row]) -> Any:
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for (left, right), (title, noises) in zip(axes, PANELS.items(), strict=True):
        for i, noise in enumerate(noises):
            at = {row["method"]: row for row in rows if row["noise"] == noise}
            for ax, name in [(left, "rate"), (right, "error")]:
                mean, spread = (np.array([at[s][n] for s in SAMPLES]) for n in (name, f"{name} sd"))
                ax.plot(SAMPLES, mean, "o-", color=f"C{i}", label=f"μ = {noise:g}")
                ax.fill_between(SAMPLES, mean - spread, mean + spread, color=f"C{i}", alpha=0.15)
            left.axhline(at["dca"]["rate"], color=f"C{i}", linestyle="--", linewidth=1)
            left.plot(9500, at["verified"]["rate"], "*", color=f"C{i}", markersize=11)
        left.set(
            title=f"{title}\n(dashed: DCA; star: default)",
            ylabel="recovery rate",
            ylim=(-0.05, 1.05),
        )
        right.set(ylabel="‖Ṽ Ṽᵀ X − X‖", yscale="log")
        right.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        for ax in (left, right):
            ax.set(xlabel="s", xscale="log")
            ax.set_xticks(SAMPLES, map(str, SAMPLES))
            ax.set_xticks([], minor=True)
    return figure


def defaults() -> list[Row]:
    methods = {"paper": qimch.Paper(), "dca": qimch.DCA(), "dca, 2-D": qimch.DCA(dimension=2)}
    methods |= {f"dca, {name}": qimch.DCA(ensemble=name) for name in ("unit", "data", "sparse")}
    problems = [(jax.random.key(100 + seed), paper(jax.random.key(seed))) for seed in range(20)]
    return [
        {
            name: np.mean(
                [
                    recovery_rate(qimch.solve(key, p.X, None, K, method).anchors, p.anchors)
                    for key, p in problems
                ]
            )
            for name, method in methods.items()
        }
    ]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3, help="for each point of the experiment")
    args = options.parse_args()
    report = Report("paper", args)
    report.table("Recovery with default settings, 20 keys", defaults())
    rows = experiment(args.seeds)
    report.content["Experiment"] = rows
    report.save(draw(rows))
    rates = [
        {"μ": mu} | {str(r["method"]): r["rate"] for r in rows if r["noise"] == mu} for mu in NOISES
    ]
    report.table("Recovery against s", rates)
    report.table("What the divide step contributes", divide.contribution())
    for title, measure in theorems.MEASUREMENTS.items():
        report.table(title, measure())


if __name__ == "__main__":
    main()
