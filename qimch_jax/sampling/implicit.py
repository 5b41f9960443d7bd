"""The paper's Algorithm 1: a small SVD that defines left singular vectors without forming them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.linalg.decompositions import singular_values, svd
from qimch_jax.linalg.products import arange, dot, epsilon, nonzero, normalize, squares
from qimch_jax.matrix.execute import execute
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import each
from qimch_jax.runtime.records import record
from qimch_jax.sampling.index import Index, as_index
from qimch_jax.sampling.rejection import rejection_sample

_BATCH_ENTRIES = 2**21  # of R that a query holds at once
_ROUNDS = 64  # of rejection for the rows of C
_SLACK = 1.25  # on a bound that is known from a sample only


@record
class ImplicitFactor:
    """An approximation Ṽ to the top k left singular vectors of a matrix H, which is never formed.

    Make one with `subsample`. Ṽ has shape (n, k) and nearly orthonormal columns, of which those
    past the numerical rank of H are zero. It is stored as the coefficients that combine some
    sampled columns of H, and a row of it is computed when it is asked for. Fields other than
    `singular_values` are not part of the interface.

    `sample_product` and `estimate_inner_product` take it in place of a matrix. It can also be
    sliced, and so outside `jit` any function can read it in blocks, as it would a file.

    Attributes:
        singular_values: (k,), estimates of the k largest singular values of H.
    """

    index: Index
    columns: Array  # of H that make up R; -1 pads
    coefficients: Array  # (columns, k): Ṽ = H[:, columns] / ‖H‖_F @ coefficients
    singular_values: Array
    bound: Array  # on ‖Ṽ[i]‖² ‖H‖_F² / ‖H[i]‖²

    def __repr__(self) -> str:
        return f"ImplicitFactor(shape={self.shape})"

    def __getitem__(self, key: Any) -> Array:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        if isinstance(rows, int | slice):
            rows = np.asarray(range(self.shape[0])[rows])
        rows = jnp.asarray(rows, jnp.int32)
        return self.rows(jnp.where(rows < 0, rows + self.shape[0], rows))[..., *columns]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, k)."""
        return self.index.shape[0], self.coefficients.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The floating type of its rows."""
        return self.index.dtype

    @entry_point
    def rows(self, rows: Any) -> Array:
        """Compute `Ṽ[rows]`, of shape `(*rows.shape, k)`, for an integer array of row numbers.

        Each row reads at most `num_samples` entries of H.
        """
        return execute(_query, self.index, self.columns, self.coefficients, jnp.asarray(rows))

    @entry_point
    def sample_rows(self, key: Array, count: int, *, max_rounds: int = 4096) -> Array:
        """Draw row i with probability `‖Ṽ[i]‖² / ‖Ṽ‖_F²`, by rejection sampling from the rows of H.

        A draw takes up to about `‖H‖_F² / (k σ²)` proposals on average, where σ is the k-th
        singular value.

        Args:
            key: a JAX PRNG key.
            count: the number of rows to draw, with replacement.
            max_rounds: the largest number of rounds, each of at least `count` proposals.

        Returns:
            The row numbers, int32[count]. Draws that were not made within the limit are -1, and
            come last.
        """
        count, max_rounds = check_count("count", count), check_count("max_rounds", max_rounds)
        terms = self.index, self.columns, self.coefficients, self.bound
        return execute(_sample, check_key(key), *terms, count=count, max_rounds=max_rounds)


@entry_point
def subsample(key: Array, H: Any, k: int, num_samples: int = 1000) -> ImplicitFactor:
    """Approximate the top k left singular vectors of H from sampled columns and rows.

    This is Algorithm 1 of Du et al. It draws s columns of H by length-square sampling, then s rows
    of those columns likewise, and takes the SVD of the rescaled submatrix. Repeated draws are
    merged, so that submatrix is at most about min(s, n) × min(s, m).

    Args:
        key: a JAX PRNG key.
        H: an `Index`, or a matrix of shape (n, m), which is then indexed first.
        k: the number of singular vectors.
        num_samples: the number s of columns, and of rows, to draw.

    Returns:
        An `ImplicitFactor`, which computes and samples rows of the singular vectors on demand.
    """
    key, index = check_key(key), as_index("H", H)
    k, samples = check_count("k", k), check_count("num_samples", num_samples)
    return ImplicitFactor(index, *execute(_subsample, key, index, k=k, samples=samples))


def _query(index: Index, columns: Array, coefficients: Array, rows: Array) -> Array:
    wanted, back = rows.ravel(), arange(rows.size)
    if rows.size > 2 * index.shape[0]:  # mostly repeats
        wanted, back = jnp.unique(wanted, size=index.shape[0] + 1, return_inverse=True)
    size = max(min(_BATCH_ENTRIES // len(columns), len(wanted)), 1)
    batches = jnp.pad(wanted, (0, -len(wanted) % size)).reshape(-1, size)
    values = each(lambda batch: dot(_entries(index, batch, columns), coefficients), batches)
    k = coefficients.shape[1]
    return values.reshape(-1, k)[back].reshape(*rows.shape, k)


def _sample(
    key: Array,
    index: Index,
    columns: Array,
    coefficients: Array,
    bound: Array,
    count: int,
    max_rounds: int,
) -> Array:
    def propose(key: Array, size: int) -> tuple[Array, Array]:
        rows = index.sample_rows(key, size)
        values = _query(index, columns, coefficients, rows)
        return rows, squares(values) / nonzero(index.sampler.probability(rows) * bound)

    return rejection_sample(key, propose, (count,), max_rounds)


def _merge(draws: Array, population: int) -> tuple[Array, Array]:
    """The distinct draws, padded with -1, and how often each came."""
    size = min(len(draws), population + 1)
    items, counts = jnp.unique(draws, size=size, fill_value=-1, return_counts=True)
    return items, jnp.where(items >= 0, counts, 0)


def _subsample(key: Array, index: Index, k: int, samples: int) -> tuple[Array, ...]:
    column_key, pilot_key, row_key = jax.random.split(key, 3)
    (n, m), dtype = index.shape, index.dtype
    columns, column_counts = _merge(index.sample_columns(column_key, samples), m)

    # R's columns are scaled by their norms, which a pilot sample of rows estimates: any scale
    # leaves Ṽ orthonormal. A draw counts as one row's worth of evidence, so none is zero.
    pilot, pilot_counts = _merge(index.sample_rows(pilot_key, samples), n)
    shares = (
        _entries(index, pilot, columns) ** 2 / nonzero(index.sampler.probability(pilot))[:, None]
    )
    column_share = (dot(pilot_counts.astype(dtype), shares) + 1 / samples) / samples
    scale = jnp.sqrt(column_counts.astype(dtype) / (samples * column_share))

    # Rows of R, by rejection from the rows of H.
    ratio_bound = _SLACK * jnp.max(dot(shares, scale**2))

    def propose(key: Array, size: int) -> tuple[Array, Array]:
        rows = index.sample_rows(key, size)
        share = squares(_entries(index, rows, columns) * scale[None, :])
        return rows, share / nonzero(index.sampler.probability(rows) * ratio_bound)

    drawn = rejection_sample(row_key, propose, (samples,), _ROUNDS)
    rows, row_counts = _merge(drawn, n)
    weight = jnp.sqrt(row_counts.astype(dtype) / nonzero(row_counts.sum().astype(dtype)))
    C = normalize(_entries(index, rows, columns) * scale[None, :])[0] * weight[:, None]

    _, values, right = svd(C)
    values = jnp.pad(values[:k], (0, max(k - len(values), 0)))
    right = jnp.pad(right[:k], ((0, max(k - len(right), 0)), (0, 0)))
    live = (values > 100 * epsilon(C) * values[0]) & (arange(k) < min(n, m))
    coefficients = scale[:, None] * right.T * jnp.where(live, 1 / nonzero(values), 0)[None, :]
    bound = singular_values(coefficients)[0] ** 2
    return columns, coefficients, jnp.where(live, values, 0) * index.frobenius_norm(), bound


def _entries(index: Index, rows: Array, columns: Array) -> Array:
    """H[rows][:, columns] / ‖H‖_F."""
    values = index.entry(rows[:, None], columns[None, :]) / nonzero(index.frobenius_norm())
    return jnp.where(jnp.isfinite(values), values, 0)
