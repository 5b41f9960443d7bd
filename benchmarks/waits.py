"""Count what an accelerator would wait for: tests of loop conditions, branches and SVDs.

The programs are those of the accelerator tuning, but they run on any device, and nothing is timed.
A loop whose length is known when it is compiled needs no test.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm import tqdm

import qimch_jax as qimch
from benchmarks.common import Report, parser, planted, recovery
from benchmarks.problems import plant, polygon
from qimch_jax.benchmark.timing import Row
from qimch_jax.runtime import backend

COLUMNS, NOISE = 40, 10 ** (-30 / 20)


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """Programs that are traced meanwhile take the accelerator tuning, and count as they run."""
    counts: Counter[str] = Counter()
    while_loop, fori_loop, cond, svd = lax.while_loop, lax.fori_loop, lax.cond, jnp.linalg.svd

    def counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            jax.debug.callback(lambda: counts.update([name]))
            return function(*args, **kwargs)

        return run

    def loop(condition: Any, body: Any, state: Any) -> Any:
        return counted("loop tests", while_loop)(condition, counted("loop tests", body), state)

    def ranged(lower: Any, upper: Any, body: Any, state: Any) -> Any:
        if not isinstance(upper, jax.core.Tracer):
            return fori_loop(lower, upper, body, state)
        return counted("loop tests", fori_loop)(lower, upper, counted("loop tests", body), state)

    with ExitStack() as stack:
        for owner, name, value in [
            (backend, "_CPU", backend._ACCELERATOR),
            (lax, "while_loop", loop),
            (lax, "fori_loop", ranged),
            (lax, "cond", counted("branches", cond)),
            (jnp.linalg, "svd", counted("SVDs", svd)),
            (jnp.linalg, "pinv", counted("SVDs", jnp.linalg.pinv)),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield counts
        jax.effects_barrier()


def count(X: np.ndarray, Y: np.ndarray | None, labels: np.ndarray, **options: Any) -> Row:
    k = int(labels.max()) + 1
    with counting() as counts:
        run = jax.jit(lambda X, Y: qimch.solve(jax.random.key(0), X, Y, k, **options))
        solution = jax.block_until_ready(run(X, Y))
    row: Row = {name: counts[name] for name in ("loop tests", "branches", "SVDs")}
    status = qimch.Status(int(solution.status)).name
    return row | {"recovery": recovery(solution.anchors, labels), "status": status}


def problems(n: int) -> Iterator[tuple[str, Row]]:
    X, labels = planted(n, COLUMNS, 10)
    yield "clean", count(X, None, labels)
    X, labels = planted(n, COLUMNS, 10, noise=NOISE)
    yield "30 dB", count(X, None, labels)
    yield "30 dB, sum_to_one", count(X, None, labels, sum_to_one=True)
    yield "30 dB, robust", count(X, None, labels, robust=True)
    rng = np.random.default_rng(1)
    order = rng.permutation(210)
    Y = np.vstack([X[labels >= 0], rng.random((200, COLUMNS), np.float32)])[order]
    yield "30 dB, a library of 210", count(X, Y, np.where(order < 10, order, -1))
    X = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    yield "30 dB, a tenth missing", count(X, None, labels, missing=np.nan)
    X, labels = planted(n, 100, 50, noise=NOISE)
    yield "30 dB, k = 50, 100 columns", count(X, None, labels)
    # The accelerator tuning fits all rows again for each ray, which takes a CPU long.
    for sides, rows in (9, n), (20, min(n, 2000)):
        rng = np.random.default_rng(0)
        X, anchors = plant(rng, polygon(rng, sides), rows, 0.3)
        labels = np.full(rows, -1)
        labels[anchors] = np.arange(sides)
        yield f"{sides} rays in three dimensions, {rows:,} rows", count(X, None, labels)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--rows", type=int, default=1_000_000)
    args = options.parse_args()
    report = Report("waits", args)
    rows = [{"problem": name} | row for name, row in tqdm(problems(args.rows), total=9)]
    report.table(f"One solve of {args.rows:,} rows", rows)


if __name__ == "__main__":
    main()
