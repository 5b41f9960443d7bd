"""Control flow that is compiled under `jit` and runs in Python outside it, and bounded loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.carries import fori_loop, while_loop
from qimch_jax.lockstep import agree

T = TypeVar("T")

NO: Any = np.False_
ZERO: Any = np.int32(0)

_constant = jax.jit(lambda: 0)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def compiling() -> bool:
    """Whether all operations are being staged into a program, as they are under `jit`.

    Under `disable_jit` and `ensure_compile_time_eval` they are not, yet values may be traced.
    """
    return is_traced(_constant())


def repeat(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """A Python loop, whose body may read from the host, or `lax.while_loop` where that is needed.

    All shards of a problem make the same number of trips, so the body may exchange values.
    """
    while not compiling() and not is_traced(goes_on := condition(state)):
        if not goes_on:
            return state
        state = body(state)
    return while_loop(lambda state: agree(condition(state)), body, state)


def when(needed: Array, body: Callable[[T], T], state: T) -> T:
    """Apply `body` to `state` if `needed`. Outside `jit`, a body that is not run is not compiled.

    Under `vmap`, `lax.cond` runs its branch regardless and copies the matrix for each member of
    the batch. A loop of at most one trip does neither.
    """
    if not compiling() and not is_traced(needed):
        return body(state) if needed else state
    return while_loop(lambda s: s[0], lambda s: (NO, body(s[1])), (agree(needed), state))[1]


def each(function: Callable[[Any], T], items: Any) -> T:
    """`lax.map` under `jit`. Outside, a Python loop, whose body may read from the host."""
    leaves, structure = jax.tree.flatten(items)
    if compiling() or is_traced(leaves):
        return lax.map(function, items)
    results = [function(jax.tree.unflatten(structure, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def blanks(size: int) -> Any:
    """Row numbers that name no row."""
    return np.full(size, -1, np.int32)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def map_chunks(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """Apply a row-wise `function` to `size` rows of `arrays` at a time.

    The last chunk overlaps the one before it, so no input is padded or copied.
    """
    rows = arrays[0].shape[0]
    size = max(size, 1)
    if rows <= size:
        return function(*arrays)
    count = -(-rows // size)
    size = -(-rows // count)
    function = jax.jit(function)  # traced once, for the shapes and the loop
    shapes = function.eval_shape(
        *(jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype) for a in arrays)
    )

    def step(i: Array, outputs: Any) -> Any:
        start = jnp.minimum(i * size, rows - size)
        results = function(*(lax.dynamic_slice_in_dim(a, start, size) for a in arrays))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            outputs,
            results,
        )

    empty = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), shapes)
    return fori_loop(0, count, step, empty)
