"""From `where=` and markers to a matrix with the cheapest masks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.inputs.contents import Contents
from qimch_jax.inputs.labels import order_of
from qimch_jax.inputs.unpack import open_container
from qimch_jax.linalg.products import count, dot
from qimch_jax.matrix.base import both, working_dtype
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import drive
from qimch_jax.matrix.host import Host
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.loops import detached, is_traced


def align_mask(where: Any, X: Contents) -> Any:
    """A mask for the caller's container, as a boolean array for X's values. Its gaps are false."""
    mask, _, labels, axes, *_ = open_container("where", where)
    if not isinstance(mask, Array):
        mask = np.asarray(np.ma.filled(mask, False))
    if mask.dtype != bool:
        raise TypeError(
            f"where must be a boolean mask, got type {mask.dtype}; pass a comparison such as "
            "X > 0, which is true where X is observed."
        )
    xp, own = jnp if isinstance(mask, Array) else np, list(X.labels)
    if axes and {*axes} <= {*X.axes}:  # xarray broadcasts by name
        mask = xp.transpose(mask, [axes.index(axis) for axis in X.axes if axis in axes])
        mask = xp.expand_dims(mask, [i for i, axis in enumerate(X.axes) if axis not in axes])
        labels = tuple(dict(zip(axes, labels, strict=False)).get(axis) for axis in X.axes)
    if len(labels) == len(own) - 1:  # a mask of rows
        del own[X.axis]
    for axis, (given, wanted) in enumerate(zip(labels, own, strict=False)):
        broadcasts = mask.shape[axis] == 1 or len(labels) != len(own)
        if not broadcasts and (order := order_of("where", given, wanted)) is not None:
            mask = xp.take(mask, order, axis)
    return xp.moveaxis(mask, X.axis, -1) if mask.ndim == len(X.axes) > 0 else mask


def sort_mask(mask: Any, layout: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """As a mask of rows, of columns or of entries, by what its shape says. The others are None."""
    *leading, columns = layout
    rows = math.prod(leading)
    if mask.shape in (layout[:-1], (rows,)):
        return jax.device_put(mask.reshape(rows)), None, None
    fits = all(size in (1, wanted) for size, wanted in zip(mask.shape, layout, strict=False))
    if mask.ndim != len(layout) or not fits:
        raise ValueError(
            f"where must have one entry for each row, shape {layout[:-1]}, got shape {mask.shape}. "
            f"A mask of columns has shape {(1,) * len(leading) + (columns,)}, and a mask of "
            f"entries {layout}."
        )
    if mask.shape[-1] == 1:
        return jnp.broadcast_to(mask[..., 0], leading).reshape(rows), None, None
    return (None, mask.reshape(columns), None) if mask.size == columns else (None, None, mask)


def find_gaps(name: str, matrix: Matrix, entries: Any, markers: tuple[Any, ...]) -> Matrix:
    """`with_gaps`, and a pass to see if masks of rows and columns will do, which cost far less."""
    if matrix.is_sparse:
        raise TypeError(
            f"{name} is sparse, and sparse storage cannot take missing= or a mask of entries; "
            f"mask whole rows or columns with where=, or pass {name}.todense()."
        )
    gapped = with_gaps(matrix, entries, as_read(markers, matrix.storage.dtype))
    rows, columns, whole, rectangular = drive(_survey, gapped, per_row=(True, False, False, False))
    if is_traced(rectangular) or not rectangular:
        return gapped.masked(rows, columns)
    plain = dataclasses.replace(matrix, observed=None).viewed(markers=None)
    return plain.masked(None if whole else rows, columns)


def with_gaps(matrix: Matrix, entries: Any, markers: Array) -> Matrix:
    """With this mask of `entries`, which may be None, and these `markers` besides its own."""
    observed, layout = matrix.observed, matrix.layout
    if entries is not None:
        entries = both(entries, observed and observed.values)
        on_device = matrix.traced or is_traced(entries)
        xp: Any = jnp if on_device else np
        observed = (Dense if on_device else Host)(xp.broadcast_to(entries, layout))
    if matrix.has_gaps:
        markers = jnp.concatenate([matrix.view.markers, markers])  # type: ignore[list-item]
    shown = both(matrix.column_mask, np.ones(layout[-1], bool))
    return dataclasses.replace(matrix, observed=observed).viewed(markers=markers, column_mask=shown)


def as_read(markers: tuple[Any, ...], stored: Any) -> Array:
    """The markers, rounded as entries that hold them are: in storage, and then when read."""
    working, xp = working_dtype(stored), jnp if is_traced(markers) else np
    if jnp.issubdtype(stored, jnp.floating) and np.dtype(stored).itemsize < working.itemsize:
        markers = tuple(xp.asarray(v).astype(np.dtype(stored).newbyteorder("=")) for v in markers)
    with np.errstate(over="ignore"):
        return xp.array([xp.asarray(marker).astype(working) for marker in markers], working)


def refuse_gaps(name: str, matrix: Matrix, user: str, remedy: str) -> None:
    """Raise if `matrix` has a mask of entries, which `user` cannot take."""
    if matrix.has_gaps:
        raise TypeError(
            f"{name} has unobserved entries that are not whole rows or columns, which {user} "
            f"cannot take; {remedy}."
        )


def _count_seen(block: Array, seen: Array) -> tuple[Array, Array]:
    seen = seen.astype(jnp.float32)  # on a CPU, products are the fastest way down columns
    return jnp.sum(seen, axis=1), dot(jnp.ones(len(seen), seen.dtype), seen)


def _survey(matrix: Matrix) -> tuple[Array, Array, Array, Array]:
    """Which rows and which columns have an observed entry, and two flags.

    The first is whether every row has one. The second is whether those rows are fully observed in
    those columns, so that no mask of entries is needed.
    """
    in_row, in_column = detached(matrix).sweep(Partial(_count_seen))
    rows, columns = in_row > 0, in_column > 0
    ragged = rows & (in_row.astype(jnp.int32) != count(columns))
    return rows, columns, ~matrix.split.any(~rows), ~matrix.split.any(ragged)
