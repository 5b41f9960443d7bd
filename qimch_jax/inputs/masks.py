"""From `where=`, `missing=` and what a container declares, to a matrix with the cheapest masks."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qimch_jax.inputs.unpack import from_dlpack
from qimch_jax.linalg.products import count, dot
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import drive
from qimch_jax.matrix.gaps import Gaps
from qimch_jax.matrix.host import Host
from qimch_jax.matrix.split import Whole
from qimch_jax.matrix.view import View, mask_columns, view_of
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.staging import stage


class Masks(NamedTuple):
    """Each is None, or true where the matrix is observed."""

    rows: Any = None  # (n,)
    columns: Any = None  # (m,)
    entries: Any = None  # with the matrix's axes, of which any but the last may have length 1

    def both(self, other: "Masks") -> "Masks":
        """The masks that show what these and the `other` both show."""
        return Masks(*map(_both, self, other))


def _both(one: Any, other: Any) -> Any:
    return other if one is None else one if other is None else one & other


def sort_mask(where: Any, layout: tuple[int, ...]) -> Masks:
    """A caller's mask, by what its shape says that it hides."""
    if where is None:
        return Masks()
    if isinstance(where, list | tuple) and is_traced(where):
        where = jnp.asarray(where)
    where = where if hasattr(where, "is_null") else from_dlpack("where", where)
    mask = where if isinstance(where, Array) else np.asarray(np.ma.filled(where, False))
    if mask.dtype != bool:
        raise TypeError(
            f"where must be a boolean mask, got type {mask.dtype}; pass a comparison such as "
            "np.isfinite(X), which is true where X is observed."
        )
    *leading, columns = layout
    rows = math.prod(leading)
    if mask.shape in (layout[:-1], (rows,)):
        return Masks(rows=_placed(mask.reshape(rows)))
    if mask.ndim != len(layout) or any(
        size not in (1, wanted) for size, wanted in zip(mask.shape, layout, strict=True)
    ):
        raise ValueError(
            f"where must have one entry for each row, shape {layout[:-1]}, got shape {mask.shape}. "
            f"A mask of columns has shape {(1,) * len(leading) + (columns,)}, and a mask of "
            f"entries {layout}."
        )
    if mask.shape[-1] == 1:
        xp = jnp if isinstance(mask, Array) else np
        return Masks(rows=_placed(xp.broadcast_to(mask[..., 0], leading).reshape(rows)))
    return Masks(columns=mask.reshape(columns)) if mask.size == columns else Masks(entries=mask)


def _placed(mask: Any) -> Array:
    return mask if isinstance(mask, Array) else jax.device_put(mask)


def check_markers(missing: Any) -> tuple[Any, ...]:
    """The values of `missing=`, each a real scalar that may be traced."""
    several = isinstance(missing, list | tuple) or getattr(missing, "ndim", 0) == 1
    markers = tuple(missing) if several else () if missing is None else (missing,)
    for marker in markers:
        value = marker if isinstance(marker, Array) else np.asarray(marker)
        if value.ndim or not any(jnp.issubdtype(value.dtype, t) for t in (np.integer, np.floating)):
            shown = f"an array of shape {value.shape}" if value.ndim else repr(missing)
            raise TypeError(
                f"missing must be a number, such as np.nan or -9999, or a tuple of them; got "
                f"{shown}. A boolean mask goes to where=."
            )
    return markers


def refuse_gaps(name: str, matrix: Matrix, user: str, remedy: str) -> None:
    """Raise if `matrix` has a mask of entries, which `user` cannot take."""
    if matrix.has_gaps:
        raise TypeError(
            f"{name} has unobserved entries that are not whole rows or columns, which {user} "
            f"cannot take; {remedy}."
        )


def apply_masks(name: str, matrix: Matrix, masks: Masks, markers: tuple[Any, ...]) -> Matrix:
    """`matrix`, with these masks and markers besides its own. Those of entries cost it a pass."""
    matrix = mask_columns(matrix.masked(masks.rows), masks.columns)
    if masks.entries is None and not markers:
        return matrix
    gapped = _with_gaps(name, matrix, masks.entries, markers)
    rows, columns, whole, rectangular = drive(_survey, gapped, per_row=(True, False, False, False))
    if is_traced(rectangular) or not rectangular:
        return mask_columns(gapped.masked(rows), columns)
    return mask_columns(gapped.source if whole else gapped.source.masked(rows), columns)


def _with_gaps(name: str, matrix: Matrix, mask: Any, markers: tuple[Any, ...]) -> View:
    source, gaps = view_of(matrix).source, view_of(matrix).gaps
    if not isinstance(source, Dense | Host):
        raise TypeError(
            f"{name} is sparse, and sparse storage cannot take missing= or a mask of entries; "
            f"mask whole rows or columns with where=, or pass {name}.todense()."
        )
    values = _as_read(markers, source)
    if gaps and matrix.has_gaps:
        values = jnp.concatenate([gaps.markers.value, values])
        mask = _both(mask, gaps.entries)
    if mask is not None and source.traced:
        mask = _placed(mask)
    if mask is not None and len(mask) != source.layout[0]:
        mask = Whole(mask)
    columns = np.ones(source.layout[-1], bool) if matrix.column_mask is None else matrix.column_mask
    return View(source, Gaps(mask, Whole(values), Whole(columns)))


def _as_read(markers: tuple[Any, ...], source: Dense | Host) -> Array:
    """The markers, rounded as entries that hold them are: in storage, and then when read."""
    stored = source.stored_dtype
    stored = stored if jnp.issubdtype(stored, jnp.floating) else source.dtype
    if is_traced(markers):
        stored = jax.dtypes.canonicalize_dtype(np.dtype(stored).newbyteorder("="))
        return jnp.stack([jnp.asarray(v).astype(stored).astype(source.dtype) for v in markers])
    with np.errstate(over="ignore"):
        values = np.array([float(v) for v in markers]).astype(stored).astype(source.dtype)
    return values  # type: ignore[return-value]


def _survey(matrix: View) -> tuple[Array, Array, Array, Array]:
    """Which rows and which columns have an observed entry, and two flags.

    The first is whether every row has one. The second is whether those rows are fully observed in
    those columns, so that no mask of entries is needed.
    """
    if is_traced(matrix) and matrix.traced:
        matrix = jax.lax.stop_gradient(matrix)
    return _summarize(*matrix.sweep(Partial(_count_seen)), matrix.split)


def _count_seen(block: Array, seen: Array) -> tuple[Array, Array]:
    seen = seen.astype(jnp.float32)  # on a CPU, products are the fastest way down columns
    return jnp.sum(seen, axis=1), dot(jnp.ones(len(seen), seen.dtype), seen)


@stage("split")
def _summarize(in_row: Array, in_column: Array, split: Any) -> tuple[Array, Array, Array, Array]:
    rows, columns = in_row > 0, in_column > 0
    ragged = rows & (in_row.astype(jnp.int32) != count(columns))
    return rows, columns, ~split.any(~rows), ~split.any(ragged)


def marked_rows(basis: Array, missing: Any) -> np.ndarray:
    """Which rows hold a `missing` value other than zero, which any basis may. None do under jit."""
    markers = check_markers(missing)
    if is_traced(basis, markers):
        return np.zeros(len(basis), bool)
    with np.errstate(over="ignore"):
        values = np.array([float(marker) for marker in markers if marker != 0], basis.dtype)
    return np.asarray(np.isin(basis, values).any(axis=1))
