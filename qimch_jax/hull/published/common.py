"""What the published algorithms share: the ensembles, the vote, and a residual to report."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.hull.misfit import cone_residual
from qimch_jax.hull.solution import Solution, make_solution, make_status
from qimch_jax.linalg.products import finite, nonzero, normalize
from qimch_jax.runtime.loops import NO
from qimch_jax.sampling.draws import first_copies
from qimch_jax.sampling.index import Index

_RESIDUAL_ROWS, _RESIDUAL_ENTRIES = 512, 2**22


def draw_projections(key: Array, X: Index, ensemble: str, number: int) -> Array:
    """`number` vectors B_t of unit length."""
    columns, dtype = X.shape[1], X.dtype
    if ensemble == "data":
        vectors = finite(X.rows(X.sample_rows(key, number)))
    elif ensemble == "unit":
        vectors = jax.nn.one_hot(
            jax.random.randint(key, (number,), 0, columns), columns, dtype=dtype
        )
    elif ensemble == "sparse":  # ±1 in about √m places
        draws = jax.random.uniform(key, (number, columns), dtype, -1, 1)
        cut = jnp.minimum(1 - columns**-0.5, jnp.max(jnp.abs(draws), axis=1, keepdims=True))
        vectors = jnp.where(jnp.abs(draws) >= cut, jnp.sign(draws), 0)
    else:
        vectors = jax.random.normal(key, (number, columns), dtype)
    return normalize(vectors)[0]


def tally(draws: Array) -> tuple[Array, Array]:
    """The draws in order, and each one's count at its first copy; 0 elsewhere and for -1."""
    draws = jnp.sort(draws)
    counts = jnp.zeros_like(draws).at[first_copies(draws)].add((draws >= 0).astype(draws.dtype))
    return draws, counts


def residual_rows(columns: int, k: int) -> int:
    """The number of rows on which a residual is estimated."""
    return min(_RESIDUAL_ROWS, max(_RESIDUAL_ENTRIES // max(columns, k * k), 32))


def conclude(key: Array, X: Index, Y: Index, winners: Array, k: int, *, settled: Array) -> Solution:
    """The k rows with the most votes (Eqn. 3), and their residual on length-square samples of X."""
    rows, counts = tally(jnp.pad(winners, (0, max(k - len(winners), 0)), constant_values=-1))
    counts, top = lax.top_k(counts, k)
    anchors = jnp.where(counts > 0, rows[top], -1)

    size = residual_rows(X.shape[1], k)
    sample = X.sample_rows(key, size)
    weights = jnp.where(sample >= 0, 1 / nonzero(X.sampler.probability(sample)), 0)
    residual = cone_residual(X.rows(sample), weights, Y.rows(anchors))
    status = make_status(
        nonfinite=X.split.any(X.nonfinite) | Y.split.any(Y.nonfinite),
        empty=(X.frobenius_norm() == 0) | (Y.frobenius_norm() == 0),
        certified=NO,
        settled=settled,
    )
    votes = counts.astype(X.dtype) / len(winners)
    return make_solution(anchors, votes, residual, status)
