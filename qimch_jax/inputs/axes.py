"""The names and labels of a container's axes, and what follows them: columns, masks and bases."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.labels import Labels, labels_of, order_of

_SPECTRAL = {"band", "bands", "wavelength", "wavelengths", "wavenumber", "wavenumbers", "wl"}
_SPATIAL = {"x", "y", "lon", "lat", "longitude", "latitude", "easting", "northing"}


class Axes(NamedTuple):
    """The axes as the caller's container has them."""

    names: tuple[Any, ...] = ()
    columns: int = -1
    labels: tuple[Labels | None, ...] = ()

    @classmethod
    def named(cls, name: str, names: Sequence[Any]) -> "Axes":
        """The columns are the spectral axis; or else the last, unless that is one of a map's."""
        names = tuple(names)
        words = [str(axis).lower() for axis in names]
        found = [i for i, word in enumerate(words) if word in _SPECTRAL][-1:]
        if not found and len(words) > 2 and {*words[-2:]} <= _SPATIAL:
            found = [i for i, word in enumerate(words) if word not in _SPATIAL]
        if len(found) > 1:
            raise ValueError(
                f"{name} has the dimensions {names}, and it is not clear which holds the columns; "
                f"put that one last, as {name}.transpose(..., {names[found[-1]]!r}) does."
            )
        return cls(names, -1 if found in ([], [len(names) - 1]) else found[0])

    @property
    def column_labels(self) -> Labels | None:
        return self.labels[self.columns] if self.labels else None

    def align(self, where: Any) -> Any:
        """A mask for the caller's container, as a mask for the array with its columns last."""
        if where is None:
            return where
        labels, own = labels_of(where), getattr(where, "dims", None)
        if labels and own is not None and {*own} <= {*self.names}:  # xarray broadcasts by name
            order = [own.index(axis) for axis in self.names if axis in own]
            absent = [i for i, axis in enumerate(self.names) if axis not in own]
            where = np.expand_dims(np.transpose(np.asarray(where), order), absent)
            labels = tuple(labels[own.index(a)] if a in own else None for a in self.names)
        mine = list(self.labels)
        if len(labels) == len(mine) - 1:  # a mask of rows
            del mine[self.columns]
        pairs = zip(labels, mine, strict=True) if len(labels) == len(mine) else ()
        for axis, (given, wanted) in enumerate(pairs):
            if given is None or wanted is None or len(given.values) == 1 < len(wanted.values):
                continue
            if (places := order_of("where", given, wanted)) is not None:
                where = np.take(np.asarray(where), places, axis)
        if self.columns == -1 or np.ndim(where) != len(self.names):
            return where
        xp = jnp if isinstance(where, Array) else np
        return xp.moveaxis(np.asarray(where) if labels else where, self.columns, -1)
