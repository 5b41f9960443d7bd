"""The settings of `solve`. A setting left as None is chosen from the shapes and k."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from qimch_jax.matrix.checks import check_count, check_real


@dataclass(frozen=True, kw_only=True)
class Method:
    """What every method has.

    Attributes:
        num_projections: the paper's p, the number of random projections in the divide step.
    """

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
    """What the methods that verify and repair have.

    Attributes:
        num_samples: the paper's s, the number of rows from which the row space is estimated.
        num_draws: the number of rows drawn from Ṽ, a pool that all projections share.
        tolerance: how far from the cone a covered row may be, as a share of its length. The
            default is 1e-4 in float32 and 1e-9 in float64.
        max_rounds: a limit on rounds of repair. 0 returns the divide step's own answer.
        max_passes: a limit on the passes that widen the row space.
    """

    num_samples: int | None = None
    num_draws: int | None = None
    tolerance: float | None = None
    max_rounds: int = 24
    max_passes: int = 8


@dataclass(frozen=True, kw_only=True)
class Verified(Tuned):
    """Read every entry, once as a rule, and certify the answer. The default."""


@dataclass(frozen=True, kw_only=True)
class Sketched(Tuned):
    """Read a few columns of every row, and a few whole rows. For wide data.

    Attributes:
        num_columns: how many columns to read; at least k, and in whole runs of adjacent ones.
    """

    num_columns: int | None = None


@dataclass(frozen=True, kw_only=True)
class Sampled(Tuned):
    """Read sampled rows only. Given an index, the time does not grow with the number of rows.

    Attributes:
        num_rows: how many rows to read: half in proportion to squared length, half uniformly.
    """

    num_rows: int | None = None


@dataclass(frozen=True, kw_only=True)
class Published(Method):
    """What the published algorithms have. They take the rows with the most votes, unchecked.

    Attributes:
        ensemble: what the projections are drawn from: "gaussian", "unit" (standard basis vectors),
            "data" (rows of X) or "sparse" (±1 in about √m places).
    """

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
    """Algorithm 2 of Du, Hsieh, Liu and Tao, for research and reproduction.

    Attributes:
        num_samples: s, the columns and the rows that Algorithm 1 samples.
        num_entries: N_Z, the entries from which inner products are estimated.
        num_draws: N_X, the rows of X that post-selection draws in each projection.
        num_library_draws: N_Y, the same for a separate Y; by default N_X.
        max_rank: the columns of Ṽ; by default k. For a separate Y, it should be Y's rank.
        max_rounds: a limit on rounds of rejection sampling, each of at least 16,384 proposals.
    """

    num_samples: int = 2000
    num_entries: int = 2**17
    num_draws: int = 2048
    num_library_draws: int | None = None
    max_rank: int | None = None
    max_rounds: int = 32


@dataclass(frozen=True, kw_only=True)
class DCA(Published):
    """Divide-and-conquer anchoring with exact projections: the paper's baseline.

    Attributes:
        dimension: 1 takes the farthest row along a line, which needs rows of one scale (such as
            rows that sum to one). 2 takes the two extreme angles in a plane, which does not.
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
