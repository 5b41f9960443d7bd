"""A large NumPy array, files larger than their memory use, and a sparse matrix. Needs Linux."""

import multiprocessing
import re
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np
import scipy.sparse

import qimch_jax as qimch
from benchmarks.common import Report, parser, planted, planted_blocks, recovery
from benchmarks.peers import spa
from qimch_jax.benchmark.timing import Row, race, timed


def anonymous_peak(function: Callable[[], Any]) -> tuple[float, float, Any]:
    """The most anonymous memory, in GB, held during a call; the time; and the result."""
    peak, done = 0.0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.005):
            status = Path("/proc/self/status").read_text()
            peak = max(peak, int(re.findall(r"RssAnon:\s*(\d+)", status)[0]) * 1024e-9)

    threading.Thread(target=watch, daemon=True).start()
    seconds, result = timed(function)
    done.set()
    return peak, seconds, result


class Counted:
    """An array that counts the rows read from it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.dtype, self.rows = array, array.shape, array.dtype, 0

    def __getitem__(self, key: Any) -> np.ndarray:
        block = self.array[key]
        self.rows += len(block)
        return block


def host_array() -> Row:
    X, labels = planted(100_000, 2000, 20)
    X, key = X.copy(), jax.random.key(0)  # as NumPy would allocate it, not aligned
    times = race({"ours": lambda: qimch.solve(key, X, None, 20), "SPA": lambda: spa(X, 20)}, 7)
    row = {
        "solve s": times["ours"],
        "NumPy SPA s": times["SPA"],
        "× SPA": times["SPA"] / times["ours"],
    }
    return row | {"recovery": recovery(qimch.solve(key, X, None, 20).anchors, labels)}


def mapped_file(gigabytes: float, columns: int, folder: Path) -> Row:
    n, k, key = int(gigabytes * 1e9 / 4 / columns), 10, jax.random.key(0)
    blocks, labels = planted_blocks(n, columns, k)
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        for _, block in blocks:
            block.tofile(file)
        file.flush()
        X = np.memmap(file.name, np.float32, "r", shape=(n, columns))
        peak, _, solution = anonymous_peak(lambda: qimch.solve(key, X, None, k, progress=True))
        counted = Counted(X)
        seconds = timed(lambda: qimch.solve(key, counted, None, k))[0]
    row = {"n × m": f"{n:,} × {columns}", "anonymous GB": peak, "passes": counted.rows / n}
    return row | {"warm s": seconds, "recovery": recovery(solution.anchors, labels)}


def compressed_file(folder: Path) -> Row:
    """A noisy cube in HDF5, with the chunks that h5py chooses."""
    (X, labels), key = planted(160_000, 100, 10, noise=0.01), jax.random.key(0)
    with tempfile.TemporaryDirectory(dir=folder) as name, h5py.File(f"{name}/X.h5", "w") as file:
        cube = file.create_dataset("X", data=X.reshape(400, 400, 100), compression="gzip")
        solve = partial(qimch.solve, key, cube, None, 10)
        times = race({"solve": solve, "read": lambda: cube[...]}, 3)
        row = {"solve s": times["solve"], "read whole s": times["read"]}
        row["solve ÷ read"] = times["solve"] / times["read"]
        return row | {"recovery": recovery(solve().anchors, labels)}


def sparse_matrix() -> Row:
    """Each row mixes three of 20 anchors that have 20 entries each."""
    n, m, k, rng = 200_000, 500_000, 20, np.random.default_rng(0)
    places = np.repeat(np.arange(k), 20), rng.integers(m, size=20 * k)
    basis = scipy.sparse.csr_array((rng.uniform(0.1, 1, 20 * k), places), (k, m), np.float32)
    labels = np.full(n, -1)
    labels[rng.choice(n, k, replace=False)] = np.arange(k)
    used = np.where(
        labels[:, None] >= 0, labels[:, None], rng.random((n, k)).argsort(axis=1)[:, :3]
    )
    places = np.repeat(np.arange(n), 3), used.ravel()
    X = scipy.sparse.csr_array((rng.uniform(0.1, 1, 3 * n), places), (n, k), np.float32) @ basis

    def run() -> qimch.Solution:
        return qimch.solve(jax.random.key(0), X, None, k)

    peak, _, solution = anonymous_peak(run)
    row = {"entries a row": X.nnz / n, "anonymous GB": peak, "warm s": timed(run)[0]}
    row["status"] = qimch.Status(int(solution.status)).name
    return row | {"recovery": recovery(solution.anchors, labels)}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--gigabytes", type=float, default=8)
    options.add_argument("--columns", type=int, default=250)
    args = options.parse_args()
    report = Report("large", args)
    jobs = {
        "NumPy array, 100,000 × 2,000, k = 20": (host_array,),
        "Memory-mapped file, k = 10": (mapped_file, args.gigabytes, args.columns, args.output),
        "Compressed HDF5, 400 × 400 × 100, k = 10": (compressed_file, args.output),
        "Sparse, 200,000 × 500,000, k = 20": (sparse_matrix,),
    }
    for title, job in jobs.items():  # a process each, so that memory starts from nothing
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            report.table(title, [pool.submit(*job).result()])


if __name__ == "__main__":
    main()
