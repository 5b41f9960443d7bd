"""Run one algorithm wherever its matrices are: on a device, over a mesh, or from the host."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax

from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.mesh import run_on_mesh, split_of
from qimch_jax.matrix.uncached import keep_uncached
from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.loops import compiling, is_traced

T = TypeVar("T")

_SHARDED = "a call with another argument that is sharded over devices"
_TRACED = "a call under jit, vmap or grad (one outside jit can)"


def execute(function: Callable[..., T], *arguments: Any, per_row: Any = False, **static: Any) -> T:
    """`function(*arguments, **static)`, compiled as a whole unless a matrix is on the host.

    An argument with a `split` (a matrix or an index) is seen one shard at a time, and all others
    whole. `per_row` is a prefix of the result's pytree, true where the result has the first such
    argument's rows along its first axis.
    """
    if not all(getattr(argument, "traced", True) for argument in arguments):
        if _steppable(arguments):
            return function(*arguments, **static)
        cause = _SHARDED if any(split_of(argument).mesh for argument in arguments) else _TRACED
        arguments = jax.tree.map(partial(_on_device, cause), arguments, is_leaf=_is_matrix)
    flags, structure = jax.tree.flatten(per_row)
    return _compiled((function, tuple(static.items()), tuple(flags), structure), *arguments)


def drive(function: Callable[..., T], *arguments: Any, per_row: Any = False, **static: Any) -> T:
    """`execute`, for a `function` that only steers compiled stages.

    On a CPU and outside `jit` it runs in Python. Most data needs half of the stages, and many of
    those are the same for every shape, so a first call compiles far less.
    """
    if tuning().stepwise and _steppable(arguments):
        return function(*arguments, **static)
    return execute(function, *arguments, per_row=per_row, **static)


def _steppable(arguments: tuple[Any, ...]) -> bool:
    """Whether Python can steer: nothing is traced, and nothing needs `shard_map`."""
    meshed = any(split_of(argument).mesh is not None for argument in arguments)
    return not (meshed or compiling() or is_traced(arguments))


def _is_matrix(node: Any) -> bool:
    return isinstance(node, Matrix)


def _on_device(cause: str, node: Any) -> Any:
    return node.on_device(cause) if _is_matrix(node) else node


# A program that reads only a mask must still run on the devices of its matrix.
@partial(jax.jit, static_argnums=0, keep_unused=True)
def _compiled(call: tuple[Any, ...], *arguments: Any) -> Any:
    function, static, flags, structure = call
    bound = partial(function, **dict(static))
    return keep_uncached(run_on_mesh(bound, arguments, structure.unflatten(flags)))
