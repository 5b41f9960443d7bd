"""A matrix as plain arrays, for a pickle; and the matrices in the pickles of 0.1.0 and 0.2.0."""

import sys
from collections import namedtuple
from types import SimpleNamespace
from typing import Any

from qimch_jax.inputs.conventions import Encoding
from qimch_jax.inputs.masks import with_gaps
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.host import Host
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.reader import Reader
from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.sparse import Sparse

# Those pickles name the classes of a matrix, of which only the fields are wanted. These are the
# modules that they name and that are gone. This one stands in for each, with the names below.
_MOVED = "containers.lazy matrix.chunked matrix.columns matrix.gapped matrix.gaps matrix.split"
sys.modules.update({f"qimch_jax.{module}": sys.modules[__name__] for module in _MOVED.split()})
Lazy = ChunkedReader = Columns = Gapped = SimpleNamespace
Gaps, Whole = namedtuple("Gaps", "mask markers columns"), namedtuple("Whole", "value")


def to_plain(matrix: Matrix) -> dict[str, Any]:
    """A matrix as a caller gave it, with its masks, in objects that are not this package's."""
    fields = vars(matrix.storage) | {"mask": matrix.mask, "split": vars(matrix.split)}
    if file := fields.get("file"):
        encoding = file.encoding and file.encoding._asdict()
        fields |= {"name": file.name, "file": vars(file) | {"encoding": encoding}}
    gaps = {"entries": matrix.observed and matrix.observed.values, "markers": matrix.view.markers}
    return {"fields": fields | {"narrow": matrix.narrow}, "columns": matrix.column_mask} | gaps


def from_plain(plain: dict[str, Any]) -> Matrix:
    """The inverse of `to_plain`, as it is or was in any release."""
    fields = plain["fields"]
    storage: Any = Dense(fields["values"])
    if "starts" in fields:
        arrays = (fields[name] for name in ("values", "rows", "columns", "starts"))
        storage = Sparse(*arrays, fields.get("shape") or fields["extent"])  # type: ignore[call-arg]
    elif "file" in fields:
        storage = Host(fields["values"], _reader(fields.get("name"), fields["file"]))
    matrix = Matrix(storage, split=Split(**fields["split"]), narrow=fields.get("narrow", False))
    matrix = matrix.masked(fields["mask"], plain.get("columns", fields.get("shown")))
    markers = plain.get("markers")
    return matrix if markers is None else with_gaps(matrix, plain["entries"], markers)


def upgrade(old: Any) -> Matrix:
    """From the objects that 0.1.0 or 0.2.0 pickled."""
    plain: dict[str, Any] = {}
    if hasattr(old, "source"):
        gaps = old.gaps if hasattr(old, "gaps") else (None, None, old.shown)
        arrays = (a[0] if isinstance(a, Whole) else a for a in gaps)
        old, plain = old.source, dict(zip(("entries", "markers", "columns"), arrays, strict=True))
    fields = vars(old) | {"split": vars(old.split)}
    if fields.get("file"):
        fields["file"] = lazy = old.file.data
        if isinstance(lazy, Lazy):
            encoding = {"markers": lazy.markers, "scale": 1 / lazy.scale}
            fields["file"] = vars(lazy) | {"encoding": encoding}
    return from_plain(plain | {"fields": fields})


def _reader(name: Any, file: Any) -> Reader | None:
    if not isinstance(file, dict):
        return None if file is None else Reader(name, file)
    encoding = file["encoding"] and Encoding(**file["encoding"])
    axis = file["columns" if "columns" in file else "axis"]  # as 0.3.0 called it
    return Reader(name, file["data"], axis, encoding, file["loader"])
