"""Draw recovery against noise (m = 40, k = 20) beside SPA, VCA and SNPA."""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import qimch_jax as qimch
from benchmarks import peers
from benchmarks.common import Report, parser
from qimch_jax.datasets import dirichlet, middle_points, recovery_rate

K = 20
mixtures = partial(dirichlet, n=210, m=40, k=K, concentration=0.5)
FAMILIES = {
    "Middle points": (middle_points, [0, 0.1, 0.2, 0.3, 0.4, 0.5]),
    "Middle points, condition 1e3": (
        partial(middle_points, condition=1e3),
        [0, 0.1, 0.2, 0.3, 0.4, 0.5],
    ),
    "Dirichlet": (mixtures, [0, 0.1, 0.2, 0.3, 0.4, 0.5]),
    "Dirichlet, condition 1e3": (
        partial(mixtures, condition=1e3),
        [0, 0.003, 0.01, 0.03, 0.06, 0.1],
    ),
}
METHODS = {
    "qimch_jax": lambda X, seed: qimch.solve(jax.random.key(seed), X, None, K).anchors,
    "SPA": lambda X, _: peers.spa(X.astype(np.float64), K),
    "VCA": lambda X, seed: peers.vca(X, K, seed),
    "SNPA": lambda X, _: peers.snpa(X, K),
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=20)
    args = options.parse_args()
    report = Report("noise", args)
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharey=True, layout="constrained")
    for ax, (title, (make, levels)) in zip(axes.ravel(), FAMILIES.items(), strict=True):
        rows = []
        for level in tqdm(levels, desc=title):
            problems = [make(jax.random.key(seed), noise=level) for seed in range(args.seeds)]
            rates = {
                name: np.mean(
                    [
                        recovery_rate(run(np.asarray(p.X), i), p.anchors)
                        for i, p in enumerate(problems)
                    ]
                )
                for name, run in METHODS.items()
            }
            rows.append({"noise": level} | rates)
        report.table(title, rows)
        for name in METHODS:
            first = name == "qimch_jax"
            ax.plot(
                levels,
                [row[name] for row in rows],
                "o-",
                label=name,
                zorder=2 + first,
                lw=1.2 + first,
            )
        ax.set(title=title, xlabel="noise", ylabel="recovery rate")
    axes[0, 0].legend(frameon=False)
    report.save(figure)


if __name__ == "__main__":
    main()
