"""Real data from other fields than imaging; the choice of k; and when to refine."""

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment, nnls

import qimch_jax as qimch
from benchmarks.common import MIXTURES, SCENES, Report, load, parser
from benchmarks.scenes import METHODS
from qimch_jax.benchmark.timing import Row
from qimch_jax.datasets import spectral_angle

SPECTRA, TISSUES = ("piano", "urban_pure"), ("rat_tissues", "multi_tissue")
RIVALS = ("factorize", "VCA", "SPA", "scikit-learn NMF")


def proportion_error(X: np.ndarray, basis: np.ndarray, truth: np.ndarray) -> float:
    """The RMSE of each sample's proportions. Samples are the rows of X, or else its columns."""
    amounts = np.asarray(qimch.weights(X, basis) if len(X) == len(truth) else basis.T, float)
    amounts = amounts * nnls(amounts, np.ones(len(amounts)))[0]  # in units that add up to one
    shares = amounts / amounts.sum(axis=1, keepdims=True).clip(1e-300)
    errors = np.mean((shares[:, :, None] - truth[:, None, :]) ** 2, axis=0)
    return float(np.sqrt(errors[linear_sum_assignment(errors)].mean()))


def compare(name: str, transposed: bool = False) -> Row:
    data = load(name)
    X = data["X"].astype(np.float32)
    X = X.T if transposed else X
    truth = data["endmembers" if name in SPECTRA else "proportions"]
    k = len(truth) if name in SPECTRA else truth.shape[1]
    row: Row = {"data": name + ", transposed" * transposed, "n × m": f"{len(X):,} × {X.shape[1]:,}"}
    row["error"] = "angle °" if name in SPECTRA else "RMSE"
    for method in RIVALS:
        bases = [METHODS[method](X, k, seed) for seed in range(5)]
        if name in SPECTRA:
            row[method] = np.median([spectral_angle(basis, truth) for basis in bases])
        else:
            row[method] = np.median([proportion_error(X, basis, truth) for basis in bases])
    return row


def counts(name: str) -> Row:
    data = load(name)
    truth = data["proportions"].T if name in TISSUES else data[SCENES.get(name, "endmembers")]
    row: Row = {"data": name, "reference": int(data.get("k", len(truth)))}
    for most in (8, 20, 40):
        chosen = [qimch.choose_k(jax.random.key(seed), data["X"], most).k for seed in range(5)]
        row[f"max_k={most}"] = np.median(chosen)
    return row


def refined(label: str, X: np.ndarray, truth: np.ndarray) -> Row:
    start = qimch.factorize(jax.random.key(0), X, len(truth), pure=True)
    row: Row = {"data": label, "pure=True": spectral_angle(start.basis, truth)}
    for volume in (0.0, 1.0):
        row[f"volume={volume:g}"] = spectral_angle(
            qimch.refine(X, start, volume=volume).basis, truth
        )
    return row


def mixtures(m: int, purest: float) -> Row:
    """1,000 mixtures of four random rows at 30 dB, in which no share is above `purest`."""
    rng = np.random.default_rng(0)
    truth, shares = rng.random((4, m)), rng.dirichlet(np.full(4, 0.5), 3000)
    X = shares[shares.max(axis=1) <= purest][:1000] @ truth
    X += rng.normal(0, np.sqrt(np.mean(X**2) / 1000), X.shape)
    return refined(f"m = {m:,}, purest row {purest:.0%}", X.astype(np.float32), truth)


def main() -> None:
    report = Report("fields", parser(__doc__).parse_args())
    rows = [compare(name) for name in (*SPECTRA, *TISSUES)]
    report.table("Other fields", [*rows, compare("rat_tissues", transposed=True)])
    report.table(
        "The choice of k", [counts(name) for name in (*SCENES, *SPECTRA, *TISSUES, *MIXTURES)]
    )
    rows = [mixtures(m, purest) for purest in (0.8, 1) for m in (40, 4000)]
    for name, reference in SCENES.items():
        rows.append(refined(name, load(name)["X"].astype(np.float32), load(name)[reference]))
    report.table("Angle in degrees after refine", rows)


if __name__ == "__main__":
    main()
