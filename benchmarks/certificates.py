"""Look for false certificates among random hard problems, by checking each with SciPy."""

from collections import Counter

import jax
import numpy as np
from tqdm import trange

import qimch_jax as qimch
from benchmarks.common import Report, parser
from benchmarks.problems import Generator, K, M, conditioned, distances, plant, polygon, scaled

TOLERANCE = 1e-4
BASES = {
    "plain": lambda rng: rng.random((K, M)),
    "signed": lambda rng: rng.normal(size=(K, K)) @ np.eye(K, M),
    "ill-conditioned": lambda rng: conditioned(rng, K, M, 10 ** rng.uniform(2, 5)),
    "nearly parallel": lambda rng: 1 + 10 ** rng.uniform(-4, -1) * rng.random((K, M)),
    "low rank": lambda rng: rng.random((rng.integers(1, K), M)),
    "polygon": lambda rng: polygon(rng, rng.integers(4, K + 3)),
    "more rays than rank": lambda rng: rng.random((K, 5)) @ rng.random((5, M)),
    "k too small": lambda rng: rng.random((K + 1, M)),
}


def hard_problem(rng: Generator, basis: np.ndarray) -> np.ndarray:
    """A few rows are nudged off a face or off the span, by about the tolerance. Scales vary."""
    X = plant(rng, basis, int(rng.choice([200, 1500])), 10 ** rng.uniform(-1, 0.5))[0].astype(float)
    for row in rng.choice(len(X), rng.integers(3)):
        push = rng.normal(size=M) if rng.random() < 0.5 else -np.linalg.pinv(basis, 1e-9)[:, 0]
        face = basis[min(1, len(basis) - 1) :].mean(axis=0)
        size = 10 ** rng.uniform(-5.5, -3) * np.linalg.norm(face) / np.linalg.norm(push)
        X[row] = (face + size * push) * 10.0 ** rng.integers(-6, 1)
    if rng.random() < 0.3:
        X *= 1 + 10 ** rng.uniform(-7, -4.5) * rng.normal(size=X.shape)
    return scaled(rng, X, rng.choice([0, 3, 9])).astype(np.float32)


def farthest(X: np.ndarray, anchors: np.ndarray) -> float:
    """The largest distance of a row from their cone, in tolerances, if it is above a half."""
    rows, rays = (a / np.linalg.norm(a, axis=1, keepdims=True) for a in (X, anchors))
    clipped = np.maximum(rows @ np.linalg.pinv(rays), 0) @ rays
    doubtful = rows[np.linalg.norm(rows - clipped, axis=1) > TOLERANCE / 2]
    return distances(doubtful, rays).max(initial=0) / TOLERANCE


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--problems", type=int, default=3000)
    args = options.parse_args()
    report, counts = Report("certificates", args), {name: Counter[str]() for name in BASES}
    for seed in trange(args.problems):
        rng, name = np.random.default_rng(seed), list(BASES)[seed % len(BASES)]
        basis = BASES[name](rng)
        X = hard_problem(rng, basis)
        Y = None
        if seed % 5 == 0:
            Y = rng.permutation(np.r_[basis, rng.random((40 - len(basis), M))]).astype(np.float32)
        solution = qimch.solve(jax.random.key(seed), X, Y, K)
        certified, anchors = solution.status == qimch.Status.CERTIFIED, np.asarray(solution.anchors)
        rays = (X if Y is None else Y)[anchors[anchors >= 0]]
        false = certified and farthest(X.astype(float), rays.astype(float)) > 1
        counts[name].update(problems=1, certified=int(certified), false=int(false))
    report.table("Certificates", [{"anchors": name, **row} for name, row in counts.items()])


if __name__ == "__main__":
    main()
