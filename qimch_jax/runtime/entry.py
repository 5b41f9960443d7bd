"""What every public function settles before it computes: the kind of device, and transfers."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from qimch_jax.runtime.backend import computing_on, platform
from qimch_jax.runtime.loops import is_traced

P = ParamSpec("P")
T = TypeVar("T")


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Tune `function` for the device that its arguments are on, and exempt it from transfer guards.

    A guard is there to catch transfers that nobody meant. Outside `jit` a call sends counters to
    the device and reads flags back, to steer its stages and to raise errors. A matrix that is on a
    device stays there.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.transfer_guard("allow"), computing_on(_platform_of(*args, *kwargs.values())):
            return function(*args, **kwargs)

    return wrapped


def _platform_of(*arguments: Any) -> str:
    """JAX computes where an array was committed, and otherwise on its default device."""
    # Nested lists may be long, and hold numbers.
    for leaf in jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, list)):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return platform()
