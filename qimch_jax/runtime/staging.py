"""Compiled stages. Outside `jit` each is a program of its own, and can be compiled more cheaply."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from qimch_jax.runtime.backend import compiler_options, tuning
from qimch_jax.runtime.loops import compiling, is_traced

P = ParamSpec("P")
T = TypeVar("T")

# XLA's options come and go between versions. They only save time, so a stage can do without them.
_refused: set[tuple[tuple[str, object], ...]] = set()


def _is_on_host(node: object) -> bool:
    return getattr(node, "traced", True) is False


def stage(
    *static: str, heavy: bool = False, sweeps: int = 1, by_rows: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit`, with these arguments static.

    Called outside `jit` on small arrays, the stage is compiled without optimisation, in a fraction
    of the time. A `heavy` stage goes over its arrays many times, and is always optimised. Its
    arrays count `sweeps` times toward the size from which it is optimised fully; so never, if it
    only samples them. `by_rows` is as in `compiler_options`. JAX takes those on a top-level `jit`
    only, so under a caller's this is plain `jax.jit`.

    A stage may call others, and is then one program with them. But no program can read a matrix
    that is on the host. Given one, a stage runs in Python, and those that it calls one by one.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.cache
        def compiled(options: tuple[tuple[str, object], ...]) -> Callable[P, T]:
            return jax.jit(function, static_argnames=static, compiler_options=dict(options) or None)

        @functools.wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> T:
            leaves = jax.tree.leaves((args, kwargs), is_leaf=_is_on_host)
            if any(map(_is_on_host, leaves)):
                return function(*args, **kwargs)
            if not tuning().stepwise or is_traced(leaves) or compiling():
                return compiled(())(*args, **kwargs)
            entries = sweeps * sum(getattr(leaf, "size", 0) for leaf in leaves)
            options = compiler_options(entries, heavy, by_rows)
            if options and options not in _refused:
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    return compiled(options)(*args, **kwargs)
            result = compiled(())(*args, **kwargs)  # raises again if the options were not at fault
            _refused.add(options)
            return result

        return run

    return decorate
