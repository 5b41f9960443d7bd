"""Separate three compounds that elute together, so that no scan shows the middle one alone."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import qimch_jax as qimch
from qimch_jax.datasets import spectral_angle

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output/chromatogram.png"))
args = parser.parse_args()


def bell(x: np.ndarray, centers: list[float], width: float) -> np.ndarray:
    return np.exp(-(((x[:, None] - centers) / width) ** 2) / 2)


# A simulated run with a diode-array detector: 200 scans of 150 wavelengths, with 0.5% noise.
minutes, nanometres = np.linspace(4, 6, 200), np.linspace(210, 400, 150)
spectra = (bell(nanometres, [225, 245, 260], 10) + 0.6 * bell(nanometres, [280, 350, 315], 14)).T
X = bell(minutes, [4.8, 5.0, 5.2], 0.15) * [1, 0.6, 0.8] @ spectra
X += 0.005 * X.std() * np.random.default_rng(0).normal(size=X.shape)

result = qimch.factorize(jax.random.key(0), X, 3)
print(f"purest scans: {spectral_angle(X[result.anchors], spectra):.1f}° from the true spectra")
print(f"factorize: {spectral_angle(result.basis, spectra):.1f}°, pure {bool(result.pure)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
heights = np.asarray(result.basis).max(axis=1)
left.plot(minutes, result.weights * heights)
left.set(title="Elution", xlabel="time (min)", ylabel="absorbance")
right.plot(nanometres, result.basis.T / heights)
right.plot(nanometres, spectra.T, "k:", linewidth=1)
right.set(title="Spectra (dotted: true)", xlabel="wavelength (nm)")
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
