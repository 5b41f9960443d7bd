"""Every size, strategy and precision that depends on the hardware."""

from dataclasses import dataclass

import jax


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
    """Entries of dual bases that one batch of non-negative least squares holds."""
    sparse_entries: int
    """Stored entries of a sparse matrix that one step of a product holds."""
    lapack_entries: int
    """Entries of the tallest matrix to factor in one piece. Above this OpenBLAS starts threads,
    which then spin for tens of milliseconds on the cores that the next pass needs."""
    stream_bytes: int
    """Bytes of a host array that travel to the device at once."""


# A CPU wants each step to stay in its cache. An accelerator wants few, large steps; its
# values are reasoned from that and have not been timed.
_CPU = Tuning(True, "scan", 2**20, 2**14, 2**17, 2**14, 8000, 2**23)
_ACCELERATOR = Tuning(False, "scan_unrolled", 2**26, 2**20, 2**24, 2**21, 2**30, 2**27)


def has_float64() -> bool:
    """Whether the default backend can compute in float64.

    On a TPU, JAX's `eigh` and `svd` stop at a tolerance of 1e-6 in any type. That is sound beside
    float32's tolerance of 1e-4, but beside float64's 1e-9 it gives wrong ranks and anchors.
    """
    return jax.default_backend() != "tpu"


def tuning() -> Tuning:
    """The choices for JAX's default backend."""
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
