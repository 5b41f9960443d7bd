"""Planted problems that are made on the device, and SciPy's judgement of the answers."""

import math
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import lsq_linear

from qimch_jax.linalg.products import dot
from qimch_jax.runtime.carries import fori_loop

NOISE = 10 ** (-30 / 20)
"""The norm of a noisy problem's noise, as a share of that of its signal."""

_MEMORY_SHARE = 1 / 8  # for X; a rival or the weights may need a copy or two more
_MOST_ENTRIES, _CPU_ENTRIES, _QUICK_ENTRIES = 2**30, 2**27, 2**22
_BLOCK_ENTRIES = 2**22  # random numbers take several times their own memory
_JUDGED = 64  # rows
_WORSE, _ROUNDING = 1.1, 1e-4  # a residual is right up to this factor and this share of X


class Shape(NamedTuple):
    n: int
    m: int
    k: int

    def __str__(self) -> str:
        return "x".join(map(str, self))


def default_shapes(quick: bool) -> list[Shape]:
    """A tall, a wider and a square matrix that fit the device's memory; if `quick`, a small one."""
    most = _CPU_ENTRIES if jax.default_backend() == "cpu" else _MOST_ENTRIES
    entries = int(min(_QUICK_ENTRIES if quick else most, _MEMORY_SHARE * _memory() / 4))
    side = _rounded(math.isqrt(entries))
    shapes = [Shape(_rounded(entries // m), m, k) for m, k in ((200, 10), (2000, 20), (side, 20))]
    return shapes[:1] if quick else shapes


def _memory() -> float:
    """In bytes; infinite if the system does not tell."""
    limit = (jax.devices()[0].memory_stats() or {}).get("bytes_limit")
    if not limit and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return limit or math.inf


def _rounded(size: int) -> int:
    """Down, to two digits."""
    return size - size % 10 ** max(len(str(size)) - 2, 0)


@jax.jit(static_argnames="shape")
def planted(key: Array, shape: Shape, noise: float) -> tuple[Array, Array]:
    """Even mixtures of k random rows, each of which also stands once by itself; and where."""
    (n, m, k), keys = shape, jax.random.split(key, 3)
    basis = jax.random.uniform(keys[0], (k, m), jnp.float32)
    anchors = n // k * jnp.arange(k) + jax.random.randint(keys[1], (k,), 0, n // k)
    size = min(max(_BLOCK_ENTRIES // m, 1), n)

    def write(number: Array, X: Array) -> Array:
        first = jnp.minimum(number * size, n - size)
        mixing_key, noise_key = jax.random.split(jax.random.fold_in(keys[2], number))
        shares = jax.random.exponential(mixing_key, (size, k), X.dtype)
        pure = (first + jnp.arange(size))[:, None] == anchors[None, :]
        shares = jnp.where(pure.any(axis=1, keepdims=True), pure, shares)
        block = dot(shares / shares.sum(axis=1, keepdims=True), basis)
        deviation = noise * jnp.sqrt(jnp.mean(block**2))
        block += deviation * jax.random.normal(noise_key, block.shape, X.dtype)
        return lax.dynamic_update_slice_in_dim(X, block, first, 0)

    return fori_loop(0, -(-n // size), write, jnp.zeros((n, m), jnp.float32)), anchors


class Judge:
    """Compares a residual on some rows of X with SciPy's on the planted anchors."""

    def __init__(self, X: Array, anchors: Array) -> None:
        self._X, self._anchors = X, np.asarray(anchors)
        self._numbers = np.r_[self._anchors, np.linspace(0, len(X) - 1, _JUDGED).astype(int)]
        self._rows = np.asarray(X[self._numbers], np.float64)
        self._best = self._least_residual(self._anchors)
        self._rounding = _ROUNDING * np.linalg.norm(self._rows)

    def found(self, anchors: Array) -> float:
        """The share of the planted anchors among these."""
        return float(np.isin(self._anchors, anchors).mean())

    def accepts_anchors(self, anchors: Array) -> bool:
        """With noise, another row may be as good as a planted one."""
        found = np.asarray(anchors)
        residual = self._least_residual(found[found >= 0]) if found.max() >= 0 else np.inf
        return bool(residual <= _WORSE * self._best + self._rounding)

    def accepts_weights(self, weights: Array) -> bool:
        """They are for the planted anchors, and must be optimal."""
        some = np.asarray(weights[self._numbers], np.float64)
        residual = np.linalg.norm(self._rows - some @ self._rows[: len(self._anchors)])
        return bool(some.min() >= 0 and residual <= self._best + self._rounding)

    def _least_residual(self, anchors: np.ndarray) -> float:
        frame, rays = np.linalg.qr(np.asarray(self._X[anchors], np.float64).T)
        fits = [lsq_linear(rays, row, (0, np.inf), "bvls").x for row in self._rows @ frame]
        return float(np.linalg.norm(self._rows - np.array(fits) @ (frame @ rays).T))
