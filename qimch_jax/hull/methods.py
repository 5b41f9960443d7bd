"""The settings of `solve`. A setting left as None is chosen from the shapes and k."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from qimch_jax.inputs.checks import check_count, check_real


@dataclass(frozen=True, kw_only=True)
class Method:
    """The base of all settings. The public classes document their inherited fields too."""

    num_projections: int | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if field.name.startswith(("num_", "max_")):
                value = check_count(field.name, value, 0 if field.name == "max_rounds" else 1)
            elif field.name == "tolerance":
                value = check_real(field.name, value, 1e-14, 0.1)
            object.__setattr__(self, field.name, value)


@dataclass(frozen=True, kw_only=True)
class Tuned(Method):
    """The settings of the methods that verify and repair their anchors; see `Verified`."""

    num_samples: int | None = None
    num_draws: int | None = None
    tolerance: float | None = None
    max_rounds: int = 24
    max_passes: int = 8


@dataclass(frozen=True, kw_only=True)
class Verified(Tuned):
    """Settings for the default method, which reads every entry and checks the anchors on every row.

    It estimates the row space of X from a sample of rows, and projects all rows onto that space.
    Random one-dimensional projections then nominate extreme rows, of which those that span the
    largest volume become the anchors. It checks these against every row, and replaces them while
    better ones turn up. The search usually reads X once. Only this method can report
    `Status.CERTIFIED`.

    A setting that is left as None is chosen from k and from the shape and type of X.

    Attributes:
        num_projections: the number of random projections that nominate anchors; the paper's p.
        num_samples: the number of rows from which the row space is estimated; the paper's s.
        num_draws: the number of rows, drawn in proportion to their leverage scores, among which
            every projection looks for its extreme rows.
        tolerance: the largest distance from the cone, as a fraction of a row's norm, at which the
            row still counts as inside. The default is 1e-4 in float32 and 1e-9 in float64.
        max_rounds: the largest number of times, in each pass, that the anchors are revised after
            a check against all rows. These rounds use the projected rows and do not read X. With
            0, the anchors are chosen from the first nominees and are not revised.
        max_passes: the largest number of passes over X. A further pass is made if some rows lie
            far from the estimated row space, and it takes those rows into the sample. One is also
            made if a search in fewer than k directions could fit X far better. The count starts
            again if the columns are rescaled.
    """


@dataclass(frozen=True, kw_only=True)
class Sketched(Tuned):
    """Settings for a method that reads a few columns of every row, and a few rows in full.

    It runs the search of `Verified` on those columns, and takes all of its settings too. Use it for
    data with thousands of columns. The status is at best `APPROXIMATE`.

    Attributes:
        num_columns: the largest number of columns to read in a pass; by default 8 (k + 4). It is
            raised to at least k and to a multiple of 8, since columns are read in runs of eight.
    """

    num_columns: int | None = None


@dataclass(frozen=True, kw_only=True)
class Sampled(Tuned):
    """Settings for a method that reads only a random sample of the rows.

    It runs the search of `Verified` on that sample, and takes all of its settings too. It cannot
    find an anchor that it did not draw, and the status is at best `APPROXIMATE`. If X is an
    `Index`, the time does not grow with the number of rows.

    Attributes:
        num_rows: the number of rows to draw; by default 3,072, or 128 k if that is more. Half are
            drawn in proportion to their squared norms, and half uniformly. From a file that has no
            index, all are drawn uniformly.
    """

    num_rows: int | None = None


@dataclass(frozen=True, kw_only=True)
class Published(Method):
    """The settings that `Paper` and `DCA` share, and that both document."""

    ensemble: str = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ensemble not in _ENSEMBLES:
            raise ValueError(f"ensemble must be one of {_ENSEMBLES}, got {self.ensemble!r}.")

    def projections(self, k: int) -> int:
        """p: by default the paper's 100 for k = 10, and in proportion to k log k beyond."""
        return self.num_projections or max(100, math.ceil(10 * k * math.log10(k)))


@dataclass(frozen=True, kw_only=True)
class Paper(Published):
    """Settings for Algorithm 2 of Du, Hsieh, Liu and Tao, for research and reproduction.

    The algorithm approximates the top left singular vectors Ṽ of the matrix from sampled rows and
    columns (Algorithm 1; see `sampling.subsample`). For each random projection, it draws rows in
    proportion to their squared projected values, and votes for the row that is drawn most often.
    With a separate Y, the vote goes to the row of Y that lies just beyond that one. The k rows
    with the most votes are the anchors. They are not checked, so the status is at best
    `APPROXIMATE`.

    Attributes:
        num_projections: the number p of random projections. The default is 100, or 10 k log₁₀ k if
            that is more.
        ensemble: the distribution of the projection vectors: "gaussian", "unit" (standard basis
            vectors), "data" (rows of X) or "sparse" (±1 in about √m places).
        num_samples: the number s of columns, and of rows, that Algorithm 1 samples.
        num_entries: the number N_Z of sampled entries from which inner products are estimated.
        num_draws: the number N_X of rows of X that are drawn for each projection, in the step that
            the paper calls post-selection.
        num_library_draws: the number N_Y of rows that are drawn likewise from a separate Y. By
            default it equals `num_draws`.
        max_rank: the number of singular vectors in Ṽ; by default k. With a separate Y, it should be
            the rank of Y.
        max_rounds: the largest number of rounds of rejection sampling for those draws. Each round
            makes at least 16,384 proposals.
    """

    num_samples: int = 2000
    num_entries: int = 2**17
    num_draws: int = 2048
    num_library_draws: int | None = None
    max_rank: int | None = None
    max_rounds: int = 32


@dataclass(frozen=True, kw_only=True)
class DCA(Published):
    """Settings for divide-and-conquer anchoring (Zhou, Bilmes and Guestrin), the paper's baseline.

    It computes random projections of all rows exactly, and each projection votes for its extreme
    rows. The k rows with the most votes are the anchors. They are not checked, so the status is at
    best `APPROXIMATE`.

    Attributes:
        num_projections: the number p of random projections. The default is 100, or 10 k log₁₀ k if
            that is more.
        ensemble: the distribution of the projection vectors: "gaussian", "unit" (standard basis
            vectors), "data" (rows of X) or "sparse" (±1 in about √m places).
        dimension: the dimension of each projection. With 1, the vote goes to the farthest row along
            a line, which needs rows of a common scale, such as rows that sum to one. With 2, votes
            go to the rows at the two extreme angles in a plane, whatever their scale.
    """

    dimension: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_count("dimension", self.dimension) > 2:
            raise ValueError(f"dimension must be 1 or 2, got {self.dimension}.")


_ENSEMBLES = ("gaussian", "unit", "data", "sparse")
_BY_NAME: dict[str, type[Method]] = {
    "verified": Verified,
    "sketched": Sketched,
    "sampled": Sampled,
    "paper": Paper,
    "dca": DCA,
}


def as_method(method: Any) -> Method:
    """The settings that `method` is, or names."""
    if isinstance(method, Method) and type(method) in _BY_NAME.values():
        return method
    if isinstance(method, str) and method in _BY_NAME:
        return _BY_NAME[method]()
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"method must be one of {', '.join(map(repr, _BY_NAME))}, or settings such as "
        f"qimch_jax.Verified(); got {method!r}."
    )
