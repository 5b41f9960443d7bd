"""Pictures of a factorisation. They need the `plot` extra; each returns its matplotlib figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qimch_jax.extras import require

__all__ = ["abundances", "cone", "spectra"]

_MAX_POINTS = 20_000
_MAPS_IN_A_ROW = 4


def spectra(
    basis: Any, *, wavelengths: Any = None, labels: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Draw each row of `basis`, (k, m), as a curve over `wavelengths` or column numbers."""
    basis = np.asarray(basis)
    if basis.ndim != 2:
        raise ValueError(f"basis must have shape (k, m), got {basis.shape}.")
    x = np.arange(basis.shape[1]) if wavelengths is None else np.asarray(wavelengths)
    if x.shape != basis.shape[1:]:
        raise ValueError(f"wavelengths must have shape {basis.shape[1:]}, got {x.shape}.")
    order = np.argsort(x, kind="stable")  # the detectors of one sensor often overlap
    ax = _axes(ax, (7, 4))
    for j, label in enumerate(_labels(labels, len(basis))):
        if basis[j].any():
            ax.plot(x[order], basis[j, order], color=_color(j), linewidth=1.3, label=label)
    ax.set(xlabel="band" if wavelengths is None else "wavelength", ylabel="value")
    ax.legend(frameon=False, fontsize="small", ncols=math.ceil(len(basis) / 8))
    return ax.figure


def abundances(
    weights: Any,
    *,
    anchors: Any = None,
    labels: Sequence[str] | None = None,
    figure: Any = None,
) -> Any:
    """Draw a map of each material's share of `weights`, (height, width, k), and mark `anchors`."""
    weights = np.asarray(weights)
    if weights.ndim != 3:
        raise ValueError(
            f"weights must have shape (height, width, k), got {weights.shape}; factorize a cube, "
            "or reshape."
        )
    height, width, k = weights.shape
    total = weights.sum(axis=2, keepdims=True)
    shares = weights / np.where(total > 0, total, np.nan)  # masked pixels stay blank
    rows = math.ceil(k / _MAPS_IN_A_ROW)
    columns = math.ceil(k / rows)
    if figure is None:
        size = (2.8 * columns + 0.8, (2.8 * min(height / width, 2) + 0.3) * rows)
        figure = _pyplot().figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.set_axis_off()
    for j, label in enumerate(_labels(labels, k)):
        image = axes[j].imshow(shares[:, :, j], vmin=0, vmax=1, interpolation="nearest")
        axes[j].set_title(label, color=_color(j))
        if anchors is not None and anchors[j] >= 0:
            row, column = divmod(int(anchors[j]), width)
            axes[j].plot(column, row, "o", color="red", fillstyle="none", ms=11, clip_on=False)
    figure.colorbar(image, ax=list(axes), shrink=0.8, label="share")
    return figure


def cone(X: Any, basis: Any, *, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw a cross-section of the cone of `basis`, projected on a plane, with the rows of X.

    Pass `X[anchors]` or a factorisation's basis. At most 20,000 evenly spaced rows are drawn.
    """
    basis = np.asarray(basis, dtype=np.float64)
    X = X if hasattr(X, "shape") and not hasattr(X, "iloc") else np.asarray(X)
    if basis.ndim != 2 or X.shape[-1] != basis.shape[1]:
        raise ValueError(f"basis must have shape (k, {X.shape[-1]}), got {basis.shape}.")
    X = X.tocoo().tocsr() if hasattr(X, "tocsr") else X  # which merges repeated entries
    X = X if len(X.shape) == 2 else np.reshape(X, (-1, X.shape[-1]))
    rows = X[:: math.ceil(X.shape[0] / _MAX_POINTS)]
    lengths = np.linalg.norm(basis, axis=1)
    kept = np.flatnonzero(lengths > 0)
    rays = basis[kept] / lengths[kept, None]

    # The section is where w·x = 1; the plane is the one in which the corners are most spread.
    w = np.linalg.lstsq(rays, np.ones(len(rays)), rcond=1e-6)[0]
    corners = rays / (rays @ w)[:, None]
    center = corners.mean(axis=0)
    plane = np.zeros((basis.shape[1], 2))
    directions = np.linalg.svd(corners - center, full_matrices=False)[2][:2]
    plane[:, : len(directions)] = directions.T
    heights = np.asarray(rows @ w)
    visible = heights > 0
    points = np.asarray(rows @ plane)[visible] / heights[visible, None] - center @ plane
    corners = (corners - center) @ plane

    ax = _axes(ax, (5.5, 5))
    ax.scatter(*points.T, s=3, color="0.45", alpha=0.35, linewidths=0, rasterized=True)
    names = _labels(labels, len(basis))
    for i, j in enumerate(kept.tolist()):
        for other in corners[:i]:
            ax.plot(*np.stack([corners[i], other]).T, color="0.2", linewidth=0.5, alpha=0.5)
        ax.plot(*corners[i], "o", color=_color(j), markersize=9, label=names[j], zorder=3)
    low, high = corners.min(axis=0), corners.max(axis=0)
    margin = 0.25 * np.maximum(high - low, 0.2 * (high - low).max() + 1e-6)
    ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), xticks=[], yticks=[])
    ax.set(ylim=(low[1] - margin[1], high[1] + margin[1]))
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def _axes(ax: Any, size: tuple[float, float]) -> Any:
    return _pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _labels(labels: Sequence[str] | None, k: int) -> Sequence[str]:
    if labels is not None and len(labels) != k:
        raise ValueError(
            f"labels must have one entry for each of {k} materials, got {len(labels)}."
        )
    return [f"material {j}" for j in range(k)] if labels is None else labels


def _color(j: int) -> str:
    """One colour for a material in every picture."""
    return f"C{j}"
