"""Control flow that is compiled under `jit` and runs in Python outside it, and bounded loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from numpy.typing import DTypeLike

from qimch_jax.runtime.carries import cond, either, fori_loop, while_loop
from qimch_jax.runtime.lockstep import agree

T = TypeVar("T")

NO: Any = np.False_
YES: Any = np.True_
ZERO: Any = np.int32(0)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def detached(tree: T) -> T:
    """`lax.stop_gradient`, which leaves alone what is not traced, and so may be on the host."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def compiling() -> bool:
    """Whether all operations are being staged into a program, as they are under `jit`.

    Under `disable_jit` and `ensure_compile_time_eval` they are not, yet values may be traced.
    """
    return is_traced(checkpoint_name(ZERO, "probe"))  # which needs no program outside


def repeat(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """A Python loop, whose body may read from the host, or `lax.while_loop` where that is needed.

    All shards of a problem make the same number of trips, so the body may exchange values.
    """
    while not compiling() and not is_traced(goes_on := condition(fetched(state))):
        if not goes_on:
            return state
        state = body(state)
    return while_loop(lambda state: agree(condition(state)), body, state)


def fetched(state: T) -> T:
    """With its scalars in NumPy, so that a condition on them needs no program of its own."""

    def fetch(leaf: Any) -> Any:
        concrete = isinstance(leaf, Array) and leaf.ndim == 0 and not is_traced(leaf)
        return np.asarray(leaf) if concrete else leaf

    return jax.tree.map(fetch, state)


def when(needed: Array, body: Callable[[T], T], state: T) -> T:
    """Apply `body` to `state` if `needed`. Outside `jit`, a body that is not run is not compiled.

    Under `vmap`, a plain `lax.cond` runs its branch regardless, and copies the matrix for each
    member of the batch. This one runs it only if some member needs it.
    """
    if not compiling() and not is_traced(needed):
        return body(state) if needed else state
    anyone, this_one = _over_batch(agree(jnp.asarray(needed)))
    return cond(anyone, lambda state: choose(this_one, body(state), state), state)


def unless(special: Array, general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """`general()`, or the `shortcut()` that does the same in a `special` case.

    Under `vmap` only one of them runs: the shortcut, if it serves every member of the batch.
    """
    if not compiling() and not is_traced(special):
        return shortcut() if special else general()
    return either(_over_batch(agree(~special))[0], general, shortcut)


@jax.custom_batching.custom_vmap
def _over_batch(needed: Array) -> tuple[Array, Array]:
    """Whether any member of a `vmap` needs a branch; and, given that, whether this one does."""
    return needed, jnp.asarray(True)


@_over_batch.def_vmap
def _over_one_axis(size: int, batched: Any, needed: Array) -> tuple[Any, Any]:
    return (_over_batch(jnp.any(needed))[0], needed), (False, True)


def each(function: Callable[[Any], T], items: Any) -> T:
    """`lax.map` under `jit`. Outside, a Python loop, whose body may read from the host."""
    leaves, structure = jax.tree.flatten(items)
    if compiling() or is_traced(leaves):
        return lax.map(function, items)
    results = [function(jax.tree.unflatten(structure, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def constant(shape: int | tuple[int, ...], value: float, dtype: DTypeLike) -> Array:
    """An array with which to begin a loop. Outside `jit`, `jnp.full` would compile a program."""
    if compiling():  # a NumPy array would be written into the program, entry by entry
        return jnp.full(shape, value, np.dtype(dtype))
    return cast(Array, np.full(shape, value, dtype) if value else np.zeros(shape, dtype))


def blanks(size: int) -> Array:
    """Row numbers that name no row."""
    return constant(size, -1, np.int32)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. Outside `jit`, one flag neither compiles nor copies."""
    if np.ndim(condition) == 0 and not compiling() and not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def map_chunks(function: Callable[..., Any], size: int, *arrays: Any) -> Any:
    """Apply a row-wise `function` to `size` rows of `arrays` at a time. A later one may be None.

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
        *jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), arrays)
    )

    def step(i: Array, outputs: Any) -> Any:
        start = jnp.minimum(i * size, rows - size)
        results = function(
            *jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), arrays)
        )
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            outputs,
            results,
        )

    empty = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), shapes)
    return fori_loop(0, count, step, empty)
