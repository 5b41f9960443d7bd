"""Unmix the Indian Pines scene: print its anchors, and draw their spectra, places and maps.

The AVIRIS cube (Baumgardner, Biehl and Landgrebe, Purdue University; CC BY 3.0) ships in tensorly.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import qimch_jax as qimch
from qimch_jax import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-k", type=int, default=6, help="the number of materials")
parser.add_argument("--output", type=Path, default=Path("output/indian_pines.png"))
args = parser.parse_args()

scene = load_indian_pines()
cube = np.asarray(scene.tensor, dtype=np.float32)  # 145 × 145 pixels, 200 bands
result = qimch.factorize(jax.random.key(0), cube, args.k)

for j, anchor in enumerate(result.anchors.tolist()):
    print(f"material {j}: anchor {anchor}, the pixel at {divmod(anchor, cube.shape[1])}")
print(f"residual {result.residual:.4f}, status {qimch.Status(int(result.status)).name}")

figure = plt.figure(figsize=(10, 9), layout="constrained")
top, bottom = figure.subfigures(2, 1, height_ratios=[2, 3])
left, right = top.subplots(1, 2, width_ratios=[3, 2])
plot.spectra(result.basis, wavelengths=scene.ticks[1], ax=left)
left.set(title="Spectra", xlabel="wavelength (nm)", ylabel="radiance (counts)")
plot.cone(cube, result.basis, ax=right)
right.set_title("The cone, in projection")
right.get_legend().remove()
plot.abundances(result.weights, anchors=result.anchors, figure=bottom)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
