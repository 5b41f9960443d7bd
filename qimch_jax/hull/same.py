"""Whether Y is X. Under `jit`, `solve(key, X, X, k)` sees two unrelated arrays."""

import jax.numpy as jnp
from jax import Array

from qimch_jax.matrix.matrix import Matrix
from qimch_jax.runtime.loops import YES, when
from qimch_jax.sampling.draws import Stream, draw
from qimch_jax.sampling.uniform import spread_rows

_COMPARED_ROWS = 64


def differ(key: Array, X: Matrix, Y: Matrix, *, read_all: bool) -> Array:
    """Whether X and Y differ in a sample of rows; if `read_all`, or in a random projection."""
    if X.shape != Y.shape or (read_all and X.split != Y.split):
        return YES
    normals = {"probe": (1, X.shape[1])}
    random = draw(key, Stream.SAME_MATRIX, {"rows": (_COMPARED_ROWS,)}, normals, X.dtype)
    seen = differ_at(X, Y, spread_rows(Y, random["rows"]))
    if not read_all:
        return seen

    def compare(_: Array) -> Array:
        return X.split.any(X.project(random["probe"]) != Y.project(random["probe"]))

    return when(~seen, compare, seen)


def differ_at(X: Matrix, Y: Matrix, rows: Array) -> Array:
    """Whether they differ in these `rows`."""
    return jnp.any(X.take(rows) != Y.take(rows))
