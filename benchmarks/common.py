"""Data and reports for all benchmarks."""

import argparse
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qimch_jax.benchmark.timing import Row, machine, markdown, use_device

# Each scene, and the array that holds its reference spectra.
SCENES = {"samson": "endmembers", "jasper": "endmembers", "hysu_large": "endmembers_field"}
MIXTURES = "amino", "hplc", "multiex", "flow_proteins6", "breast560", "grain_size"


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", help="cpu, gpu or tpu; by default JAX's choice")
    result.add_argument("--output", type=Path, default=Path("output"), help="for JSON and plots")
    return result


class Report:
    """Prints Markdown tables, and keeps them in a JSON file with the device and versions."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        if args.device:
            use_device(args.device)
        args.output.mkdir(parents=True, exist_ok=True)
        self.path = args.output / name
        self.content: dict[str, Any] = {"machine": machine()}
        print(self.content["machine"])

    def table(self, title: str, rows: list[Row]) -> None:
        self.content[title] = rows
        self.path.with_suffix(".json").write_text(json.dumps(self.content, indent=1, default=float))
        print(f"\n{title}\n\n{markdown(rows)}", flush=True)

    def save(self, figure: Any, suffix: str = "") -> None:
        figure.savefig(f"{self.path}{suffix}.png", dpi=90)


def planted_blocks(
    n: int, m: int, k: int, *, noise: float = 0.0, pure: float = 0.0
) -> tuple[Iterator[tuple[int, np.ndarray]], np.ndarray]:
    """Dirichlet mixtures a block at a time, and for each row the anchor that it is, or -1.

    Each anchor has one row, or a share `pure` of all rows. `noise` is a share of the norm.
    """
    rng = np.random.default_rng(0)
    basis = rng.random((k, m), np.float32)
    labels = np.full(n, -1, np.int16)
    rows = rng.choice(n, max(int(pure * n), 1) * k, replace=False)
    labels[rows] = np.arange(len(rows)) % k

    def blocks() -> Iterator[tuple[int, np.ndarray]]:
        size = max(2**23 // m, 1)
        for start in range(0, n, size):
            label = labels[start : start + size, None]
            weights = rng.standard_exponential((len(label), k), np.float32)
            weights = np.where(label >= 0, label == np.arange(k), weights / weights.sum(1)[:, None])
            block = weights @ basis
            if noise:
                deviation = noise * float(np.sqrt(np.mean(block**2)))
                block += deviation * rng.standard_normal(block.shape, np.float32)
            yield start, block

    return blocks(), labels


def planted(n: int, m: int, k: int, **options: float) -> tuple[np.ndarray, np.ndarray]:
    """`planted_blocks` in one array, aligned so that a CPU device shares it."""
    blocks, labels = planted_blocks(n, m, k, **options)
    raw = np.empty(n * m + 16, np.float32)
    X = raw[-raw.ctypes.data % 64 // 4 :][: n * m].reshape(n, m)
    for start, block in blocks:
        X[start : start + len(block)] = block
    return X, labels


def recovery(anchors: Any, labels: np.ndarray) -> float:
    anchors = np.asarray(anchors)
    return len(set(labels[anchors[anchors >= 0]]) - {-1}) / (labels.max() + 1.0)


def load(name: str) -> dict[str, np.ndarray]:
    """A public data set, from the folder that QIMCH_DATA names; see docs/benchmarks.md."""
    path = Path(os.environ.get("QIMCH_DATA", "")) / f"{name}.npz"
    if not path.exists():
        raise SystemExit(f"This needs {name}.npz in the folder named by QIMCH_DATA.")
    return dict(np.load(path))
