"""Time what a user waits for on small problems: first calls, compilation and batches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import qimch_jax as qimch
from benchmarks.common import Report, load, parser, planted, recovery
from qimch_jax.benchmark import rivals
from qimch_jax.benchmark.timing import Row, race, timed

KEY = np.array([0, 0], np.uint32)  # raw, so that the device can still be chosen
BATCH, ROWS, COLUMNS, K = 256, 500, 50, 5


def first_calls() -> list[Row]:
    """In this order, each with what the calls before it have compiled."""
    samson, jasper = (load(name)["X"].astype(np.float32) for name in ("samson", "jasper"))
    calls: dict[str, Callable[[], Any]] = {
        "factorize Samson (9,025 × 156), k = 3": partial(qimch.factorize, KEY, samson, 3),
        "37 rows fewer": partial(qimch.factorize, KEY, samson[:-37], 3),
        "k = 5": partial(qimch.factorize, KEY, samson, 5),
        "Jasper (10,000 × 198), k = 4": partial(qimch.factorize, KEY, jasper, 4),
        "half of Samson's rows": partial(qimch.factorize, KEY, samson[::2], 3),
        "Samson, k = 12": partial(qimch.factorize, KEY, samson, 12),
    }
    X = jax.device_put(planted(500, 500, 10)[0])
    solve = jax.jit(lambda key, X, Y: qimch.solve(key, X, Y, 10))
    calls["jit(solve), 500 × 500, k = 10"] = partial(solve, KEY, X, None)
    calls["the same with a Y"] = partial(solve, KEY, X, X)
    firsts = {name: timed(call)[0] for name, call in calls.items()}
    warm = race(calls, 5)
    return [{"call": name, "first s": firsts[name], "again ms": 1e3 * warm[name]} for name in calls]


def batches() -> list[Row]:
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(K), (BATCH, ROWS))
    labels = rng.permuted(np.tile(np.r_[:K, [-1] * (ROWS - K)], (BATCH, 1)), axis=1)
    weights = np.where(labels[..., None] >= 0, labels[..., None] == np.arange(K), weights)
    clean = weights @ rng.random((BATCH, K, COLUMNS))
    keys = jax.random.split(KEY, BATCH)
    ours = jax.jit(jax.vmap(lambda key, X: qimch.solve(key, X, None, K).anchors))
    spa = jax.jit(jax.vmap(partial(rivals.spa_jax, k=K)))
    rows = []
    for noise in (0, 0.01):
        X = jax.device_put((clean + noise * rng.normal(size=clean.shape)).astype(np.float32))
        times = race({"ours": partial(ours, keys, X), "SPA": partial(spa, X)}, 5)
        rate = np.mean(
            [recovery(*pair) for pair in zip(np.asarray(ours(keys, X)), labels, strict=True)]
        )
        rows.append(
            {
                "noise": noise,
                "ms": 1e3 * times["ours"],
                "SPA ms": 1e3 * times["SPA"],
                "recovery": rate,
            }
        )
    return rows


def main() -> None:
    report = Report("start", parser(__doc__).parse_args())
    jax.config.update("jax_enable_compilation_cache", False)
    report.table("First calls", first_calls())
    report.table(f"vmap over {BATCH} problems of {ROWS} × {COLUMNS}, k = {K}", batches())


if __name__ == "__main__":
    main()
