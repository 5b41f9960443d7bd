"""Find which spectra of a library make up a whole scene, and which make up each pixel."""

import jax
import numpy as np

import qimch_jax as qimch

# A library of 300 smooth, made-up spectra, and 5,000 noisy mixtures of six of them.
rng = np.random.default_rng(0)
bands = np.linspace(0, 1, 120)
centers, widths = rng.random((300, 5, 1)), rng.uniform(0.02, 0.15, (300, 5, 1))
library = np.prod(1 - 0.5 * np.exp(-(((bands - centers) / widths) ** 2)), axis=1)
present = rng.choice(300, 6, replace=False)
shares = rng.dirichlet(np.full(6, 2.0), 5000)
scene = shares @ library[present] + 0.01 * rng.normal(size=(5000, 120))

result = qimch.factorize(jax.random.key(0), scene, 6, Y=library, sum_to_one=True)
print("present:", sorted(present.tolist()))
print("found:  ", sorted(result.anchors.tolist()))
print(f"recovered {qimch.datasets.recovery_rate(result.anchors, present):.0%}")
print(f"residual {result.residual:.4f}; the purest pixel is {shares.max():.0%} one material")

# A varied scene: each of 500 pixels has one to three spectra of its own.
truth = np.zeros((500, 300))
for pixel in truth:
    size = rng.integers(1, 4)
    pixel[rng.choice(300, size, replace=False)] = rng.dirichlet(np.full(size, 5.0))
scene = truth @ library + 0.01 * rng.normal(size=(500, 120))

for limit in None, 3:
    used = np.asarray(qimch.weights(scene, library, sum_to_one=True, max_nonzero=limit)) > 0
    right = (used == (truth > 0)).all(axis=1)
    print(
        f"max_nonzero={limit}: {used.sum(axis=1).mean():.1f} spectra a pixel, "
        f"and just the right ones in {right.mean():.0%}"
    )
