"""Every size, strategy and precision that depends on the hardware."""

import re
from dataclasses import dataclass

import jax
import jaxlib

JAXLIB_VERSION = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3]))
"""Without any suffix, such as that of 0.10.2+rocm7 or 0.11.0rc1."""


@dataclass(frozen=True)
class Tuning:
    """How to cut up work on one kind of device."""

    stepwise: bool
    """Whether a call outside `jit` runs stage by stage, compiling only the stages that it needs."""
    search_method: str
    """The `method` of `jnp.searchsorted` on a table of prefix sums."""
    chunk_entries: int
    """Entries of a dense matrix that one step of a loop over its rows holds."""
    sweep_rows: int
    """Projected rows that one step of a sweep holds."""
    nnls_entries: int
    """Weights that one chunk of non-negative least squares holds."""
    finish_rows: int
    """The most rows that its exact finish takes at once. All wait for the slowest."""
    finish_entries: int
    """Entries of the bases, one for each of those rows, that it holds."""
    refit_rows: int
    """Rows with doubtful entries that the screen fits again at once."""
    gram_entries: int
    """Entries of Gram matrices, one for each row with gaps, that one batch inverts."""
    sparse_entries: int
    """Stored entries of a sparse matrix that one step of a product holds."""
    lapack_entries: int
    """Entries of the tallest matrix to factor in one piece. Above this OpenBLAS starts threads,
    which then spin for tens of milliseconds on the cores that the next pass needs."""
    stream_bytes: int
    """Bytes of a host array that travel to the device at once."""
    steps_per_test: int
    """Small steps that a loop takes between tests of its condition. On a GPU, the host waits for
    the device at each test."""
    cover_rows: int
    """The most rows that one step of the certificate's non-negative least squares holds."""
    shares_solvers: bool
    """Whether jobs in one program share a copy of their solver. That halves its compilation, but
    adds two branches to each step, and pads the smaller job to the size of the larger."""
    square_svd: bool
    """Whether an SVD begins with a QR factorisation. CUDA would build a square factor of the longer
    side."""
    pays_by_lane: bool
    """Whether a product with the matrix takes longer at 32 columns than at 8. An accelerator waits
    for its memory either way."""


# A CPU wants each step to stay in its cache. An accelerator wants few, large steps; its
# values are reasoned from that and have not been timed.
_CPU = Tuning(
    stepwise=True,
    search_method="scan",
    chunk_entries=2**20,
    sweep_rows=2**15,
    nnls_entries=2**14,
    finish_rows=8,
    finish_entries=2**12,
    refit_rows=2**6,
    gram_entries=2**21,
    sparse_entries=2**14,
    lapack_entries=2**13,
    stream_bytes=2**23,
    steps_per_test=1,
    cover_rows=2**8,
    shares_solvers=True,
    square_svd=False,
    pays_by_lane=True,
)
_ACCELERATOR = Tuning(
    stepwise=False,
    search_method="scan_unrolled",
    chunk_entries=2**26,
    sweep_rows=2**20,
    nnls_entries=2**24,
    finish_rows=2**17,
    finish_entries=2**24,
    refit_rows=2**12,
    gram_entries=2**24,
    sparse_entries=2**21,
    lapack_entries=2**30,
    stream_bytes=2**27,
    steps_per_test=8,
    cover_rows=2**20,
    shares_solvers=False,
    square_svd=True,
    pays_by_lane=False,
)


# Entries in a stage's arguments. Below the first, unoptimised code is soon done anyway. From the
# second on, the run matters more than the compilation.
_LIGHT_ENTRIES, _LARGE_ENTRIES = 2**19, 2**23
# These jaxlibs still have XLA's earlier code generator, which takes half the time of its successor.
_HAS_EARLIER_EMITTERS = JAXLIB_VERSION < (0, 11)


def compiler_options(entries: int, heavy: bool, by_rows: bool) -> tuple[tuple[str, object], ...]:
    """For a stage that runs by itself on a CPU, and whose arguments have so many `entries`.

    If it mostly adds up long rows, the earlier code generator's result is several times as fast.
    """
    options: dict[str, object] = {}
    if entries < _LARGE_ENTRIES:
        options = {
            "xla_backend_optimization_level": int(heavy or entries >= _LIGHT_ENTRIES),
            "xla_llvm_disable_expensive_passes": True,
            "xla_cpu_parallel_codegen_split_count": 2,
        }
    if _HAS_EARLIER_EMITTERS and (options or by_rows):
        options["xla_cpu_use_fusion_emitters"] = False
    return tuple(options.items())


def has_float64() -> bool:
    """Whether the default backend can compute in float64.

    On a TPU, JAX's `eigh` and `svd` stop at a tolerance of 1e-6 in any type. That is sound beside
    float32's tolerance of 1e-4, but beside float64's 1e-9 it gives wrong ranks and anchors.
    """
    return jax.default_backend() != "tpu"


def tuning() -> Tuning:
    """The choices for JAX's default backend."""
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
