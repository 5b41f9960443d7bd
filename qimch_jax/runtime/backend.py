"""Every size, strategy and precision that depends on the hardware."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass

import jax
import jaxlib

JAXLIB_VERSION = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3]))
"""Without any suffix, such as that of 0.10.2+rocm7 or 0.11.0rc1."""


@dataclass(frozen=True)
class Tuning:
    """How to cut up work. The defaults suit a CPU, which wants each step to stay in its cache."""

    stepwise: bool = True
    """Whether a call outside `jit` runs stage by stage, compiling only the stages that it needs."""
    unroll: int = 1
    """Small steps that a loop takes at once. On a GPU, its counter costs as much as such a step."""
    scores_at_once: bool = False
    """Whether rival sets of anchors are fitted as a batch, even though most are usually copies."""
    unrolled_search: int = 0
    """Prefix sums up to which a binary search is unrolled. More take very long to compile."""
    chunk_entries: int = 2**20
    """Entries of a dense matrix that one step of a loop over its rows holds."""
    sweep_rows: int = 2**15
    """Projected rows that one step of a sweep holds."""
    nnls_entries: int = 2**14
    """Weights that one chunk of non-negative least squares holds."""
    finish_rows: int = 8
    """The most rows that one step of its exact finish takes."""
    finish_entries: int = 2**15
    """Entries of the bases, one for each of those rows, that it holds."""
    cover_entries: int = 2**14
    """Rows times rays times lanes that the certificate fits in one step."""
    refit_rows: int = 2**6
    """Rows with doubtful entries that the screen fits again at once."""
    gram_entries: int = 2**21
    """Entries of Gram matrices, one for each row with gaps, that one batch inverts."""
    sparse_entries: int = 2**14
    """Stored entries of a sparse matrix that one step of a product holds."""
    lapack_entries: int = 2**13
    """Entries of the tallest matrix to factor in one piece. Above this OpenBLAS starts threads,
    which then spin for tens of milliseconds on the cores that the next pass needs."""
    batched_qr_rows: int = 2**30
    """Rows up to which a batch of QR factors is one call. Past them, CUDA loops over the batch."""
    stream_bytes: int = 2**23
    """Bytes of a host array that travel to the device at once."""
    square_svd: bool = False
    """Whether an SVD begins with a QR factorisation. CUDA would build a square factor of the longer
    side."""
    pays_by_lane: bool = True
    """Whether a product with the matrix takes longer at 32 columns than at 8. An accelerator waits
    for its memory either way."""


_CPU = Tuning()
# An accelerator wants few, large steps. These values are reasoned from that and from counts of
# what XLA compiles for an H100. They have not been timed on one.
_ACCELERATOR = Tuning(
    stepwise=False,
    unroll=16,
    scores_at_once=True,
    unrolled_search=2**16,
    chunk_entries=2**26,
    sweep_rows=2**21,
    nnls_entries=2**24,
    finish_rows=2**17,
    finish_entries=2**24,
    cover_entries=2**22,
    refit_rows=2**12,
    gram_entries=2**24,
    sparse_entries=2**21,
    lapack_entries=2**30,
    batched_qr_rows=128,
    stream_bytes=2**27,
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


# Part of jit's cache key, so that a program which was traced for one kind is not run on another.
_platform = jax.make_user_context(None)


def computing_on(kind: str) -> AbstractContextManager[None]:
    """The context in which `platform` is this `kind`."""
    return _platform(kind)


def platform() -> str:
    """The kind of device: as the entry point found it, or else that of JAX's default device."""
    device = _platform.value or jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def free_bytes() -> int:
    """Of the default device's own memory; 0 for a CPU, which has none apart from the host's."""
    usage = jax.local_devices(backend=platform())[0].memory_stats() or {}
    return usage.get("bytes_limit", 0) - usage.get("bytes_in_use", 0)


def has_float64() -> bool:
    """Whether the device can compute in float64.

    On a TPU, JAX's `eigh` and `svd` stop at a tolerance of 1e-6 in any type. That is sound beside
    float32's tolerance of 1e-4, but beside float64's 1e-9 it gives wrong ranks and anchors.
    """
    return platform() != "tpu"


def tuning() -> Tuning:
    """The choices for the kind of device that the call computes on."""
    return _CPU if platform() == "cpu" else _ACCELERATOR
