"""Run one algorithm wherever its matrices are: on a device, over a mesh, or from the host."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from qimch_jax.backend import tuning
from qimch_jax.loops import compiling
from qimch_jax.matrix.base import Matrix
from qimch_jax.matrix.checks import is_traced
from qimch_jax.matrix.split import Split

T = TypeVar("T")


def execute(function: Callable[..., T], *arguments: Any, per_row: Any = False, **static: Any) -> T:
    """`function(*arguments, **static)`, compiled as a whole unless a matrix is on the host.

    An argument with a `split` (a matrix or an index) is seen one shard at a time, and all others
    whole. `per_row` is a prefix of the result's pytree, true where the result has the first such
    argument's rows along its first axis.
    """
    if not all(getattr(argument, "traced", True) for argument in arguments):
        if _steppable(arguments):
            return function(*arguments, **static)
        arguments = jax.tree.map(
            lambda leaf: leaf.on_device() if isinstance(leaf, Matrix) else leaf,
            arguments,
            is_leaf=lambda leaf: isinstance(leaf, Matrix),
        )
    flags, structure = jax.tree.flatten(per_row)
    return _compiled(function, tuple(static.items()), tuple(flags), structure, *arguments)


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
    meshed = any(getattr(argument, "split", Split()).mesh is not None for argument in arguments)
    return not (meshed or compiling() or is_traced(arguments))


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(
    function: Callable[..., T],
    static: tuple[tuple[str, Any], ...],
    flags: tuple[bool, ...],
    structure: Any,
    *arguments: Any,
) -> T:
    bound = partial(function, **dict(static))
    splits = [getattr(argument, "split", Split()) for argument in arguments]
    outer = next((split for split in splits if split.outside), None)
    if outer is None:
        return bound(*arguments)
    specs = tuple(PartitionSpec(split.axes) if split.axes else PartitionSpec() for split in splits)
    if outer.mesh.explicit_axes:  # shard_map moves data by itself only over Auto axes
        placed = zip(arguments, splits, strict=True)
        arguments = tuple(_reshard(argument, outer.mesh, split.axes) for argument, split in placed)
    first = next(i for i, argument in enumerate(arguments) if hasattr(argument, "split"))
    results = [
        PartitionSpec(splits[first].axes or None) if flag else PartitionSpec() for flag in flags
    ]
    return jax.shard_map(
        bound,
        mesh=outer.mesh,
        in_specs=specs,
        out_specs=structure.unflatten(results),
        check_vma=False,
    )(*arguments)


def _reshard(argument: Any, mesh: Any, axes: tuple[str, ...]) -> Any:
    explicit = tuple(axis for axis in axes if axis in mesh.explicit_axes)
    sharding = NamedSharding(mesh, PartitionSpec(explicit) if explicit else PartitionSpec())
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, sharding), argument)
