"""From arrays on a mesh to a function that sees one shard, or one member of a batch, at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec, get_abstract_mesh

from qimch_jax.matrix.shards import Split
from qimch_jax.matrix.view import PER_ROW, View
from qimch_jax.runtime.lockstep import agree, lockstep

T = TypeVar("T")


def split_of(argument: Any) -> Split:
    """How the rows of a matrix or an index are split; anything else is whole."""
    return getattr(argument, "split", Split())


def run_on_mesh(function: Callable[..., T], arguments: tuple[Any, ...], per_row: Any) -> T:
    """`function(*arguments)`, while tracing. The arguments and `per_row` are as in `execute`."""
    mesh = _find_mesh(arguments)
    if any(split_of(argument).outside for argument in arguments):
        function = partial(_in_shard_map, function, per_row)
    if mesh.explicit_axes:
        # Over Explicit axes every gather must name its sharding, including that of a batch, which
        # vmap hides from us. Over Auto axes the compiler works it out.
        outputs = _result_specs(arguments, per_row, mesh.explicit_axes)
        function = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=outputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return function(*arguments)


def _find_mesh(arguments: tuple[Any, ...]) -> Any:
    """The mesh in force, or else that of the first argument that is on one; it may be empty."""
    meshes = [get_abstract_mesh()]
    meshes += [s.mesh.abstract_mesh for s in map(split_of, arguments) if s.mesh is not None]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _in_shard_map(function: Callable[..., T], per_row: Any, *arguments: Any) -> T:
    def on_shard(*arguments: Any) -> T:
        with lockstep():
            results = function(*arguments)
            return jax.tree.map(lambda own, part: part if own else agree(part), per_row, results)

    inputs = tuple(map(_argument_specs, arguments))
    outputs = _result_specs(arguments, per_row, get_abstract_mesh().axis_names)
    return jax.shard_map(on_shard, in_specs=inputs, out_specs=outputs, check_vma=False)(*arguments)


def _argument_specs(argument: Any) -> Any:
    rows: Any = _spec(split_of(argument).axes)
    view = View(**{name: rows if name in PER_ROW else _spec(()) for name in vars(View())})  # type: ignore[arg-type]
    nodes, structure = jax.tree.flatten(argument, is_leaf=lambda node: isinstance(node, View))
    return jax.tree.unflatten(structure, [view if isinstance(a, View) else rows for a in nodes])


def _result_specs(arguments: tuple[Any, ...], per_row: Any, among: tuple[str, ...]) -> Any:
    """The results' layout over the mesh axes `among`."""
    first = next((argument.split for argument in arguments if hasattr(argument, "split")), Split())
    axes = tuple(axis for axis in first.axes if axis in among)
    return jax.tree.map(lambda own: _spec(axes if own else ()), per_row)


def _spec(axes: tuple[str, ...]) -> PartitionSpec:
    return PartitionSpec(axes) if axes else PartitionSpec()
