"""Plots of a factorisation. They need the `plot` extra, and each returns its matplotlib figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from qimch_jax.inputs.checks import check_layout
from qimch_jax.inputs.contents import Contents, is_sparse
from qimch_jax.inputs.convert import unpack_basis
from qimch_jax.inputs.unpack import unpack
from qimch_jax.matrix.reader import Reader
from qimch_jax.runtime.extras import require

__all__ = ["abundances", "cone", "faults", "spectra"]

_MAX_POINTS = 20_000
_MAPS_IN_A_ROW = 4


def spectra(
    basis: Any, *, wavelengths: Any = None, labels: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Draw each component as a curve.

    Args:
        basis: the components, of shape (k, m). NaN and masked entries leave a gap in the curve, and
            a row of zeros is not drawn.
        wavelengths: (m,), the position or the name of each column on the horizontal axis. By
            default it is the column's number.
        labels: a name for each of the k components. By default they are numbered.
        ax: the matplotlib axes to draw on. By default a new figure is made.
    """
    basis = _values("basis", basis)
    if basis.ndim != 2:
        raise ValueError(f"basis must have shape (k, m), got {basis.shape}.")
    x = np.arange(basis.shape[1]) if wavelengths is None else _positions(wavelengths)
    if x.shape != basis.shape[1:]:
        raise ValueError(f"wavelengths must have shape {basis.shape[1:]}, got {x.shape}.")
    # The detectors of one sensor often overlap. Names keep their order.
    order = np.arange(len(x)) if x.dtype.kind == "U" else np.argsort(x, kind="stable")
    ax = _axes(ax, (7, 4))
    for j, label in enumerate(_labels(labels, len(basis))):
        if np.nan_to_num(basis[j]).any():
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
    """Draw an abundance map for each component: its fraction of each pixel's total weight.

    Args:
        weights: the weights of a factorised image cube, of shape (height, width, k). A pixel whose
            weights are all zero is left blank.
        anchors: (k,), pixel numbers in C order, such as a factorisation's `anchors`. Each is
            circled on its component's map, unless it is -1.
        labels: a name for each of the k components. By default they are numbered.
        figure: an empty matplotlib figure to draw in. By default a new one is made.
    """
    weights = _values("weights", weights)
    anchors = None if anchors is None else np.ma.filled(np.ma.asarray(anchors), -1).ravel()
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


def faults(factorization: Any, *, figure: Any = None) -> Any:
    """Draw the residual of each row of a factorisation, and mark the rows that are outliers.

    For an image cube of shape (height, width, m), it draws `row_residuals` and `outliers` as two
    maps. For any other shape, it plots the residuals against the row number.

    Args:
        factorization: the result of `factorize` or `refine`.
        figure: an empty matplotlib figure to draw in. By default a new one is made.
    """
    if getattr(factorization, "row_residuals", None) is None:
        raise ValueError(
            "factorization has no row_residuals; pass the result of factorize, and compute it "
            "again if an earlier release stored it."
        )
    residuals = np.asarray(factorization.row_residuals)
    flags = factorization.outliers
    flags = np.zeros(residuals.shape, bool) if flags is None else np.asarray(flags)
    title = f"set aside: {flags.sum():,} of {flags.size:,}"
    # Faults can be orders of magnitude above the rest. Masked rows have no residual.
    residuals = np.where(np.isfinite(residuals) & (residuals > 0), residuals, np.nan)
    scale = "linear" if np.isnan(residuals).all() else "log"
    if figure is None:
        figure = _pyplot().figure(figsize=(8, 3.6), layout="constrained")
    if residuals.ndim != 2:
        ax, flagged = figure.subplots(), np.flatnonzero(flags)
        ax.plot(residuals.ravel(), ".", color="0.45", markersize=3, rasterized=True)
        ax.plot(flagged, residuals.ravel()[flagged], "o", color="red", fillstyle="none")
        ax.set(xlabel="row", ylabel="residual", yscale=scale, title=title)
        return figure
    left, right = figure.subplots(1, 2)
    # An anchor is fitted exactly, and would take up most of the colour scale.
    least = np.nanpercentile(residuals, 1) if scale == "log" else None
    figure.colorbar(
        left.imshow(residuals, norm=scale, vmin=least, interpolation="nearest"), ax=left
    )
    right.imshow(flags, cmap="Reds", vmin=0, vmax=1, interpolation="nearest")
    right.plot(*np.nonzero(flags)[::-1], ",", color="darkred")  # which no resampling can lose
    left.set(title="residual", xticks=[], yticks=[])
    right.set(title=title, xticks=[], yticks=[])
    return figure


def cone(X: Any, basis: Any, *, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw the rows of X in a cross-section of the components' cone.

    Rows and components are scaled onto a common hyperplane, and projected on the plane in which the
    components are most spread out. A row inside the cone appears within the components' polygon.

    Args:
        X: the data, of shape (n, m) or (..., m). At most 20,000 evenly spaced rows are drawn. A
            dense row with NaN or masked entries is placed by its other entries.
        basis: the components, of shape (k, m), such as `solution.take(X)` or `result.basis`.
        labels: a name for each of the k components. By default they are numbered.
        ax: the matplotlib axes to draw on. By default a new figure is made.
    """
    X = unpack("X", X)
    basis, rows = _values("basis", unpack_basis("basis", basis, X.column_labels())), _spaced_rows(X)
    if basis.ndim != 2 or rows.shape[1] != basis.shape[1]:
        raise ValueError(f"basis must have shape (k, {rows.shape[1]}), got {basis.shape}.")
    shown = np.isfinite(basis).all(axis=0)
    if not shown.any():
        raise ValueError("basis has gaps in every column; pass a factorisation's basis.")
    basis, rows = basis[:, shown].astype(np.float64), rows[:, shown]
    lengths = np.linalg.norm(basis, axis=1)
    kept = np.flatnonzero(lengths > 0)
    rays = basis[kept] / lengths[kept, None]
    rows = rows if scipy.sparse.issparse(rows) else _fill_from_span(rows, rays)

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


def _values(name: str, data: Any) -> np.ndarray:
    """`data` as floats, with NaN in its gaps."""
    contents = unpack_basis(name, data).loaded()
    return _with_nan(contents, contents.values)


def _with_nan(contents: Contents, values: Any) -> np.ndarray:
    masked = contents.masked(values)
    return np.where(masked.mask, np.nan, masked.data) if masked.mask.any() else masked.data


def _positions(wavelengths: Any) -> np.ndarray:
    """Headers hold wavelengths as text."""
    x = np.asarray(wavelengths)
    if x.dtype.kind not in "OSUT":
        return x
    try:
        return x.astype(np.float64)
    except (TypeError, ValueError):
        return np.array(x.tolist(), str) if all(isinstance(v, str | bytes) for v in x.flat) else x


def _spaced_rows(contents: Contents) -> Any:
    X = contents.values
    check_layout("X", tuple(X.shape), X.dtype)
    count = math.prod(X.shape[:-1])
    numbers = np.arange(0, count, math.ceil(count / _MAX_POINTS))
    if scipy.sparse.issparse(X):  # by way of COO, which merges repeated entries
        return X.tocoo().reshape(count, -1).tocsr()[numbers]
    if is_sparse(X):
        return np.asarray(X.reshape(count, -1)[numbers].todense())
    reader = X if isinstance(X, Reader) else Reader("X", np.asarray(X))
    return _with_nan(contents, reader.take(numbers))


def _fill_from_span(rows: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """`rows`, with their gaps filled by least squares. One with too few entries keeps its NaN."""
    seen = np.isfinite(rows)
    patterns, which = np.unique(np.packbits(seen, axis=1), axis=0, return_inverse=True)
    rows, rank = np.where(seen, rows, np.nan), np.linalg.matrix_rank(rays)
    for pattern in range(len(patterns)):
        members = np.flatnonzero(which.ravel() == pattern)
        shown = seen[members[0]]
        if rank <= shown.sum() < len(shown):
            fit = np.linalg.lstsq(rays[:, shown].T, rows[members][:, shown].T)[0]
            rows[np.ix_(members, ~shown)] = fit.T @ rays[:, ~shown]
    return rows


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def _axes(ax: Any, size: tuple[float, float]) -> Any:
    return _pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _labels(labels: Sequence[str] | None, k: int) -> Sequence[str]:
    if labels is not None and len(labels) != k:
        raise ValueError(
            f"labels must have one entry for each of {k} materials, got {len(labels)}."
        )
    return [f"material {j}" for j in range(k)] if labels is None else list(labels)


def _color(j: int) -> str:
    """One colour for a material in every picture."""
    return f"C{j}"
