"""Keeps programs for several CPU devices out of the persistent cache, where jaxlib misreads them.

When jaxlib 0.10.2 reloads such a program, collectives inside a loop lose their order against those
outside it, and exchange each other's buffers. 0.12.1 is known to be sound. JAX never stores a
program that holds a host callback, so an empty one is added.

A program's devices are known only when it is lowered: `jit(in_shardings=...)` shows nothing while
tracing. So the choice is made in the lowering of a primitive that is otherwise the identity.
"""

from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from qimch_jax.runtime.backend import JAXLIB_VERSION

T = TypeVar("T")

RELOADS_WRONGLY = JAXLIB_VERSION < (0, 12, 1)


def keep_uncached(results: T) -> T:
    """`results`, marked so that no program that computes one of them is reloaded wrongly."""
    return jax.tree.map(_mark.bind, results) if RELOADS_WRONGLY else results


def _lower_for_cpu(context: Any, value: Any) -> Any:
    config: Any = jax.config
    caches = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    # Inside a shard_map the context has a mesh in place of a count.
    axes = context.module_context.axis_context
    devices = axes.mesh.size if hasattr(axes, "mesh") else getattr(axes, "num_devices", 1)
    if not caches or devices == 1:
        return [value]
    return mlir.lower_fun(_call_back, multiple_results=False)(context, value)


def _call_back(value: Array) -> Array:
    jax.debug.callback(lambda: None)
    return value


_mark = Primitive("keep_uncached")
_mark.def_impl(lambda value: value)
_mark.def_abstract_eval(lambda value: value)
ad.primitive_jvps[_mark] = lambda values, tangents: (_mark.bind(*values), tangents[0])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, value: [value])
mlir.register_lowering(_mark, _lower_for_cpu, platform="cpu")
