"""Lets the public functions run under `jax.transfer_guard`."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def allow_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """Exempt `function` from the guard, which is there to catch transfers that nobody meant.

    Outside `jit` a call sends counters to the device and reads flags back, to steer its stages and
    to raise errors. A matrix that is on a device stays there.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return wrapped
