"""`lax`'s loops, in a form that also works inside a caller's `jax.shard_map`.

There the type of an array says over which mesh axes it varies, and a loop's carry must keep its
type. A carry that starts from constants does not, so it is cast to vary as the loop's results do.
Everywhere else these are `lax`'s own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from qimch_jax.runtime.backend import tuning
from qimch_jax.runtime.lockstep import in_lockstep

T = TypeVar("T")


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    cast = _caster(lambda state: (condition(state), body(state)), state)
    return lax.while_loop(condition, lambda state: cast(body(state)), cast(state))


def fori_loop(lower: int, upper: Array | int, body: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop`."""
    cast = _caster(lambda state: (upper, body(jnp.asarray(lower), state)), state)
    return lax.fori_loop(lower, upper, lambda i, state: cast(body(i, state)), cast(state))


def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    state: T,
    items: Any,
    reverse: bool = False,
    small: bool = False,
) -> tuple[T, Any]:
    """`lax.scan`. If its steps are `small`, an accelerator unrolls them."""
    cast = _caster(lambda state: body(state, jax.tree.map(lambda item: item[0], items)), state)

    def step(state: T, item: Any) -> tuple[T, Any]:
        state, result = body(state, item)
        return cast(state), result

    return lax.scan(
        step, cast(state), items, reverse=reverse, unroll=tuning().unroll if small else 1
    )


def cond(needed: Array, body: Callable[[T], T], state: T) -> T:
    """`lax.cond`, whose other branch leaves `state` as it is."""
    cast = _caster(lambda state: (needed, body(state)), state)
    return lax.cond(needed, lambda state: cast(body(state)), lambda state: state, cast(state))


def either(first: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, for branches that take no state."""
    cast: Callable[[Any], Any] = _caster(lambda _: (first, if_true(), if_false()), None)
    return lax.cond(first, lambda: cast(if_true()), lambda: cast(if_false()))


def _caster(one_step: Callable[[T], Any], state: T) -> Callable[[T], T]:
    """What makes a carry vary over the axes that `state` or the results of `one_step` do."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or in_lockstep():  # our own shard_map does not track variation
        return lambda state: state
    axes = varying_axes(map(jax.typeof, jax.tree.leaves(state)))
    if len(axes) < len(manual):
        axes |= varying_axes(jax.make_jaxpr(one_step)(state).out_avals)

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes([jax.typeof(leaf)])))
        return lax.pcast(leaf, missing, to="varying")

    return lambda state: jax.tree.map(cast, state)


def varying_axes(types: Any) -> frozenset[str]:
    """The axes of a caller's `shard_map` over which any of these types varies."""
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))
