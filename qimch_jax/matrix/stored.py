"""A matrix as plain arrays, for a pickle; and the names by which older pickles know its classes."""

import sys
import types
from typing import Any

from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.chunked import open_reader
from qimch_jax.matrix.conventions import Encoding
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.gaps import Gaps, masked_columns
from qimch_jax.matrix.host import Host
from qimch_jax.matrix.lazy import Lazy
from qimch_jax.matrix.sparse import Sparse
from qimch_jax.matrix.split import Split, Whole
from qimch_jax.matrix.view import View, view_of

_KINDS: dict[str, Any] = {"dense": Dense, "host": Host, "sparse": Sparse}


def to_plain(matrix: Matrix) -> dict[str, Any]:
    """A matrix as a caller gave it, with its masks, in objects that are not this package's."""
    view = view_of(matrix)
    kind = next(name for name, cls in _KINDS.items() if type(view.source) is cls)
    fields = vars(view.source) | {"split": vars(view.split)}
    if isinstance(view.source, Host) and view.source.file is not None:
        data = view.source.file.data
        if isinstance(data, Lazy):
            columns, encoding = data.axis, data.encoding._asdict()
            data = {
                "data": data.data,
                "columns": columns,
                "loader": data.loader,
                "encoding": encoding,
            }
        fields["file"] = data
    plain = {"kind": kind, "fields": fields}
    if (gaps := view.gaps) is not None:
        plain |= {"entries": gaps.entries, "columns": gaps.columns.value}
        plain["markers"] = gaps.markers and gaps.markers.value
    return plain


def from_plain(plain: dict[str, Any]) -> Matrix:
    """The inverse of `to_plain`."""
    fields = plain["fields"] | {"split": Split(**plain["fields"]["split"])}
    if (data := fields.get("file")) is not None:
        if isinstance(data, dict):
            data = Lazy(data["data"], data["columns"], data["loader"], Encoding(**data["encoding"]))
        fields["file"] = open_reader(fields["name"], data)
    source = _KINDS[plain["kind"]](**fields)
    if "columns" not in plain:
        return source
    mask, markers = plain["entries"], plain["markers"]
    if mask is not None and len(mask) != source.layout[0]:
        mask = Whole(mask)
    markers = None if markers is None else Whole(markers)
    return View(source, Gaps(mask, markers, Whole(plain["columns"])))


class _Columns:
    """What 0.2.0 kept a mask of columns in."""

    source: Any
    shown: Whole


def upgrade(matrix: Matrix | _Columns) -> Matrix:
    """The matrix of an index that 0.1.0 or 0.2.0 pickled. Its storage kept its name and fields."""
    if isinstance(matrix, _Columns):
        return View(matrix.source, masked_columns(matrix.shown.value))
    return matrix


def _revive(module: str, **classes: type) -> None:
    name = f"qimch_jax.{module}"
    sys.modules[name] = types.ModuleType(name)
    vars(sys.modules[name]).update(classes)


_revive("containers")
_revive("containers.lazy", Lazy=Lazy)
_revive("matrix.columns", Columns=_Columns)
_revive("matrix.gapped", Gapped=View)  # whose fields it had, as far as it had any
