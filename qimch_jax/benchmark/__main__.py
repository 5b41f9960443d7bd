"""Race `solve` and `weights` against SPA on JAX's device, without noise and at 30 dB."""

import argparse
import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax import Array

from qimch_jax import solve, weights
from qimch_jax.benchmark.problems import NOISE, Judge, Shape, default_shapes, planted
from qimch_jax.benchmark.rivals import compressed_spa, spa_jax
from qimch_jax.benchmark.timing import Row, machine, markdown, race, timed, use_device
from qimch_jax.hull.task import MAX_ANCHORS

_LEGEND = """
ms is the median time of a compiled call, and "x SPA" how many times as fast as SPA that is.
"found" is the share of the planted anchors. An answer is right if it fits a sample of rows about
as well as those anchors do with SciPy's weights. weights is given the planted anchors."""


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit code, which is 1 if an answer of this library was wrong."""
    options = _parser().parse_args(arguments)
    if options.device:
        use_device(options.device)
    shapes = options.shapes or default_shapes(options.quick)
    rows: list[Row] = []
    about = machine()
    print(", ".join(f"{name} {value}" for name, value in about.items()), flush=True)
    for number, shape in enumerate(shapes):
        report = partial(print, f"[{number + 1}/{len(shapes)}] {shape}:", file=sys.stderr)
        rows += _compare(shape, 3 if options.quick else 7, report)
        if options.json:
            options.json.write_text(json.dumps({"machine": about, "results": rows}, indent=1))
    print(f"\n{markdown(rows)}\n{_LEGEND}")
    return int(any(row["answer"] != "right" and "SPA" not in row["method"] for row in rows))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m qimch_jax.benchmark", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small shape, and fewer timings")
    parser.add_argument("--device", choices=("cpu", "gpu", "tpu"), help="by default JAX's choice")
    shapes = "rows, columns and anchors, such as 100000x200x10; by default three that fit in memory"
    parser.add_argument("--shapes", nargs="+", type=_shape, metavar="NxMxK", help=shapes)
    parser.add_argument("--json", type=_path, metavar="PATH", help="also write the results there")
    return parser


def _shape(text: str) -> Shape:
    if not re.fullmatch(r"\d+x\d+x\d+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form 100000x200x10")
    shape = Shape(*map(int, text.split("x")))
    if not 2 <= shape.k <= min(shape.n, shape.m, MAX_ANCHORS):
        raise argparse.ArgumentTypeError(f"in {text}, K must be from 2 to min(N, M, {MAX_ANCHORS})")
    return shape


def _path(text: str) -> Path:
    if Path(text).is_dir() or not Path(text).parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a file in a folder that exists")
    return Path(text)


def _compare(shape: Shape, repeats: int, report: Callable[[str], None]) -> Iterator[Row]:
    key, k = jax.random.key(0), shape.k
    methods: dict[str, Callable[[Array, Array, Array], Array]] = {
        "SPA": lambda _, X, __: spa_jax(X, k),
        "compressed SPA": lambda key, X, _: compressed_spa(key, X, k),
        "solve": lambda key, X, _: solve(key, X, None, k).anchors,
        "weights": lambda _, X, anchors: weights(X, X[anchors]),
    }
    types, programs = planted.eval_shape(key, shape, 0.0), {}
    for name, method in methods.items():
        report(f"compiling {name}")
        programs[name] = timed(partial(_compile, method, key, *types))

    for noise, size in ("none", 0.0), ("30 dB", NOISE):
        report("timing with noise" if size else "timing without noise")
        problem = planted(jax.random.key(1), shape, size)
        runners = {name: partial(run, key, *problem) for name, (_, run) in programs.items()}
        judge, times = Judge(*problem), race(dict(runners), repeats)
        for name, run in runners.items():
            answer, searches = run(), name != "weights"
            right = judge.accepts_anchors(answer) if searches else judge.accepts_weights(answer)
            yield {
                "shape": str(shape),
                "noise": noise,
                "method": name,
                "compile s": programs[name][0],
                "ms": 1e3 * times[name],
                "x SPA": times["SPA"] / times[name] if searches else None,
                "found": judge.found(answer) if searches else None,
                "answer": "right" if right else "WRONG",
            }
        del problem, runners, judge, run  # so that the device never holds two matrices


def _compile(method: Callable[..., Array], *arguments: Any) -> Any:
    return jax.jit(method).lower(*arguments).compile()


if __name__ == "__main__":
    sys.exit(main())
