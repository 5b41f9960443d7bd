"""Time `solve` beside SPA, plain and compressed, on planted float32 data that is on the device."""

import subprocess
import sys
from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import nnls
from tqdm import tqdm

import qimch_jax as qimch
from benchmarks.common import Report, parser, planted, recovery
from benchmarks.peers import spa, vca
from benchmarks.problems import residual
from benchmarks.weights import embeddings
from qimch_jax.benchmark.problems import NOISE
from qimch_jax.benchmark.rivals import compressed_spa, spa_jax
from qimch_jax.benchmark.timing import Row, race, timed

SHAPES = ["1000000x200x10", "100000x2000x20", "20000x20000x20"]
SCALING = ["500x500x10", "10000x200x10", "100000x200x10", "100000x2000x10", "100000x200x100"]
SUBSAMPLE = 3072  # as many rows as "sampled" reads
LOOPED_ROWS = 20_000
COLD = """
import time, jax, numpy as np, qimch_jax
X = jax.numpy.asarray(np.load({path!r})); key = jax.random.key(0); start = time.perf_counter()
jax.block_until_ready(qimch_jax.solve(key, X, None, {k})); print(time.perf_counter() - start)
"""

read = jax.jit(lambda X: (X * X).sum(axis=1))


def compiled(k: int, method: str, *matrices: Any) -> tuple[float, Any]:
    """The time to compile `solve` under jit, and the program."""

    def run(key: jax.Array, X: Any, Y: Any = None) -> jax.Array:
        return qimch.solve(key, X, Y, k, method).anchors

    return timed(lambda: jax.jit(run).lower(jax.random.key(0), *matrices).compile())


def compare(shape: str, repeats: int, thorough: bool) -> Row:
    n, m, k = map(int, shape.split("x"))
    key, (host, labels) = jax.random.key(0), planted(n, m, k)
    X = jax.device_put(host)
    seconds, verified = compiled(k, "verified", X)
    runners = {
        "numpy": partial(spa, host, k),
        "jax": partial(spa_jax, X, k),
        "compressed": partial(compressed_spa, key, X, k),
        "verified": partial(verified, key, X),
        "eager": lambda: qimch.solve(key, X, None, k).anchors,
    }
    if thorough:
        runners["twice"] = partial(compiled(k, "verified", X, X)[1], key, X, X)
        if m >= 1000:
            runners["sketched"] = partial(compiled(k, "sketched", X)[1], key, X)
    wrong = [name for name, run in runners.items() if recovery(run(), labels) < 1]
    times = race(
        runners | {"read": partial(read, X), "index": partial(qimch.build_index, X)}, repeats
    )
    times |= dict.fromkeys(wrong, np.nan)  # a time counts only if every anchor is right
    baseline, ours = np.nanmin([times["numpy"], times["jax"]]), times["verified"]

    row = {"n × m, k": f"{n:,} × {m:,}, {k}", "SPA ms": 1e3 * baseline}
    row |= {"compressed ms": 1e3 * times["compressed"], "verified ms": 1e3 * ours}
    row |= {"verified × SPA": baseline / ours, "× compressed": times["compressed"] / ours}
    row["outside jit ms"] = 1e3 * times["eager"]
    row["temporary ÷ X"] = verified.memory_analysis().temp_size_in_bytes / X.nbytes
    row["jit compile s"] = seconds
    if thorough:
        index = sum(leaf.nbytes for leaf in jax.tree.leaves(qimch.build_index(X)))
        row |= {"reads": ours / times["read"], "(X, X) ÷ (X, None)": times["twice"] / ours}
        row |= {"index reads": times["index"] / times["read"], "index ÷ X": index / X.nbytes}
    if "sketched" in times:
        row["sketched × SPA"] = baseline / times["sketched"]
    return row


def with_noise(shape: str, repeats: int) -> Row:
    n, m, k = map(int, shape.split("x"))
    key, (host, labels) = jax.random.key(0), planted(n, m, k, noise=NOISE)
    X = jax.device_put(host)
    runners = {
        "SPA": partial(spa_jax, X, k),
        "compressed": partial(compressed_spa, key, X, k),
        "verified": partial(compiled(k, "verified", X)[1], key, X),
    }
    row: Row = {"n × m, k": f"{n:,} × {m:,}, {k}"}
    row |= {f"{name} ms": 1e3 * seconds for name, seconds in race(runners, repeats).items()}
    return row | {
        f"{name} found": f"{recovery(run(), labels):.0%}" for name, run in runners.items()
    }


def many_anchors(k: int, repeats: int) -> Row:
    """Among 2,000 embeddings, which no k of them fit exactly."""
    key, host = jax.random.key(0), embeddings(k, 2000)[0].astype(np.float32)
    X = jax.device_put(host)
    runners = {
        "SPA": partial(spa_jax, X, k),
        "verified": partial(compiled(k, "verified", X)[1], key, X),
    }
    row: Row = {"k": k} | {f"{name} ms": 1e3 * t for name, t in race(runners, repeats).items()}
    return row | {f"{name} residual": residual(host, host[run()]) for name, run in runners.items()}


def unmixing(shape: str, repeats: int) -> Row:
    """A whole factorisation at 30 dB. SciPy's loop is timed on some rows, and scaled to all."""
    n, m, k = map(int, shape.split("x"))
    key, (host, labels) = jax.random.key(0), planted(n, m, k, noise=NOISE)
    X, basis = jax.device_put(host), host[labels >= 0]
    columns, some = np.ascontiguousarray(basis.T, np.float64), host[:LOOPED_ROWS]
    runners = {
        "factorize": partial(qimch.factorize, key, X, k),
        "weights": partial(qimch.weights, X, basis),
        "VCA": partial(vca, host, k, 0),
        "NNLS": lambda: sum(nnls(columns, x)[1] for x in some),
    }
    times = race(runners, repeats)
    times["NNLS"] *= n / len(some)
    row = {"n × m, k": f"{n:,} × {m:,}, {k}"} | {f"{name} s": t for name, t in times.items()}
    row["factorize × (VCA + NNLS)"] = (times["VCA"] + times["NNLS"]) / times["factorize"]
    row["weights × NNLS"] = times["NNLS"] / times["weights"]
    ours, theirs = runners["factorize"]().anchors, runners["VCA"]()
    return row | {"found": f"{recovery(ours, labels):.0%} / {recovery(theirs, labels):.0%}"}


def sublinear(n: int, repeats: int) -> Row:
    m, k, key = 200, 10, jax.random.key(0)
    host, labels = planted(n, m, k, pure=0.01)
    X = jax.device_put(host)
    index = qimch.build_index(X)
    sampled = partial(compiled(k, "sampled", index)[1], key)

    @jax.jit
    def rival(X: jax.Array) -> jax.Array:
        rows = jax.random.randint(key, (SUBSAMPLE,), 0, n)
        return rows[spa_jax(X[rows], k)]

    runners = {"numpy": partial(spa, host, k), "jax": partial(spa_jax, X, k)}
    runners |= {"ours": partial(sampled, index), "rival": partial(rival, X)}
    times = race(runners | {"eager": partial(qimch.solve, key, index, None, k, "sampled")}, repeats)
    row = {"n": n, "sampled ms": 1e3 * times["ours"]}
    row["× SPA"] = min(times["numpy"], times["jax"]) / times["ours"]
    row["outside jit ms"] = 1e3 * times["eager"]
    row["subsampled SPA ms"] = 1e3 * times["rival"]
    row["copies: found"] = (
        f"{recovery(sampled(index), labels):.0%} / {recovery(rival(X), labels):.0%}"
    )

    del host, X, index, runners
    host, labels = planted(n, m, k)
    lone = host[labels >= 0]
    mass = float(np.einsum("ij,ij->i", host, host).sum(dtype=np.float64))
    host[labels >= 0] = lone * np.sqrt(0.01 * mass / np.sum(lone**2, axis=1, keepdims=True))
    X = jax.device_put(host)
    ours, theirs = recovery(sampled(qimch.build_index(X)), labels), recovery(rival(X), labels)
    return row | {"lone heavy rows: found": f"{ours:.0%} / {theirs:.0%}"}


def cold(shape: str, report: Report) -> Row:
    """The first call of a fresh process, outside jit."""
    n, m, k = map(int, shape.split("x"))
    path, row = report.path.with_suffix(".npy"), {"n × m, k": f"{n:,} × {m:,}, {k}"}
    for name, noise in [("first call s", 0.0), ("with noise s", NOISE)]:
        np.save(path, planted(n, m, k, noise=noise)[0])
        code = COLD.format(path=str(path), k=k)
        row[name] = float(subprocess.check_output([sys.executable, "-c", code]))
    path.unlink()
    return row


def draw(rows: list[Row], sampled: list[Row]) -> Any:
    rows = [row for row in rows if row["n × m, k"].endswith("× 200, 10")]
    by_rows = {int(row["n × m, k"].split()[0].replace(",", "")): row for row in rows}

    def curve(column: str, more: dict[int, float]) -> Any:
        points = more | {n: row[column] for n, row in by_rows.items()}
        return zip(*sorted(points.items()), strict=True)

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    longer = {r["n"]: r["sampled ms"] * r["× SPA"] for r in sampled}
    ax.loglog(*curve("SPA ms", longer), "o-", color="0.4", label="SPA")
    ax.loglog(*curve("compressed ms", {}), "s--", color="0.6", label="compressed SPA")
    ax.loglog(*curve("verified ms", {}), "o-", label='"verified"')
    label = '"sampled", on an index (1% pure rows)'
    ax.loglog([r["n"] for r in sampled], [r["sampled ms"] for r in sampled], "o-", label=label)
    ax.set(xlabel="rows (200 columns, k = 10)", ylabel="milliseconds")
    ax.legend(frameon=False)
    return figure


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--shapes", nargs="*", default=SHAPES, help="each as NxMxK")
    options.add_argument("--scaling", nargs="*", default=SCALING, help="more, with fewer timings")
    options.add_argument("--anchors", nargs="*", type=int, default=[32, 128], help="of embeddings")
    options.add_argument("--unmixing", nargs="*", default=SHAPES[:1], help="with weights")
    options.add_argument("--sampled", nargs="*", type=int, default=[100_000, 2_000_000, 10_000_000])
    options.add_argument("--cold", nargs="*", default=[SCALING[0], SHAPES[0], SCALING[-1]])
    options.add_argument("--repeats", type=int, default=5)
    args = options.parse_args()
    report = Report("speed", args)
    jobs = {
        "Beside SPA": [partial(compare, shape, args.repeats, True) for shape in args.shapes],
        "At 30 dB": [partial(with_noise, shape, args.repeats) for shape in args.shapes],
        "Many anchors": [partial(many_anchors, k, args.repeats) for k in args.anchors],
        "Unmixing": [partial(unmixing, shape, min(args.repeats, 3)) for shape in args.unmixing],
        "Scaling": [partial(compare, shape, args.repeats, False) for shape in args.scaling],
        "Sampled": [partial(sublinear, n, args.repeats) for n in args.sampled],
        "Cold": [partial(cold, shape, report) for shape in args.cold],
    }
    with tqdm(total=sum(map(len, jobs.values())), unit="problem") as bar:
        for title, group in jobs.items():
            rows = []
            for job in group:
                rows.append(job())
                jax.clear_caches()
                bar.update()
            report.table(title, rows)
    tables = report.content
    if tables["Sampled"] and any("× 200, 10" in row["n × m, k"] for row in tables["Scaling"]):
        report.save(draw(tables["Beside SPA"] + tables["Scaling"], tables["Sampled"]))


if __name__ == "__main__":
    main()
