"""Descent with optax: one way to take a step for its several conventions, and L-BFGS to the end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from qimch_jax.linalg.products import dot, peak
from qimch_jax.runtime.carries import while_loop
from qimch_jax.runtime.loops import ZERO, choose

_MEMORY = 20  # steps that L-BFGS remembers
_LONGEST, _SHORTEST = 0.5, 1e-4  # the most that a parameter moves, and the least share of a step
_BACKTRACK, _ARMIJO = 0.3, 1e-4
# The expected gain at which to stop, once it can be estimated. It is as small as float32 resolves,
# because L-BFGS expects too little along a flat valley, and rounding would decide where it ends.
_SETTLED, _LEAST_STEPS = 1e-7, 5


class Descent(NamedTuple):
    """The parameters, and what the optimiser remembers."""

    parameters: Any
    state: Any
    slow: Any  # lookahead's second copy of the parameters; None for other optimisers


def check_optimizer(optimizer: Any) -> Any:
    """`optimizer`, if it has optax's two functions. `MultiSteps` has them and is no subclass."""
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if isinstance(optimizer, type) or not all(map(callable, methods)):
        raise TypeError(
            f"optimizer must be an optax one, such as optax.adam(0.03); got {optimizer!r}."
        )
    return optimizer


def start_descent(optimizer: Any, parameters: Any) -> Descent:
    """The state before the first step."""
    state = optimizer.init(parameters)
    return Descent(
        parameters, state, parameters if isinstance(state, optax.LookaheadState) else None
    )


def descend(optimizer: Any, descent: Descent, objective: Callable[[Any], Array]) -> Descent:
    """One step down `objective`."""
    value, grad = jax.value_and_grad(objective)(descent.parameters)
    held = descent.parameters
    if descent.slow is not None:
        held = optax.LookaheadParams(descent.parameters, descent.slow)
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    update = optax.with_extra_args_support(optimizer).update

    # What a line search asks for, then an estimate of the Hessian. A line search rejects more.
    errors = []
    for offer in ({"value": value, "grad": grad, "value_fn": objective}, {"obj_fn": objective}):
        try:
            updates, state = update(grad, descent.state, held, **offer)
            moved: Any = optax.apply_updates(held, updates)
        except (AttributeError, TypeError, ValueError) as error:
            errors.append(error)
            continue
        if descent.slow is None:
            return Descent(moved, state, None)
        return Descent(moved.fast, state, moved.slow)

    name = getattr(optimizer.update, "__qualname__", repr(optimizer)).split(".")[0]
    raise TypeError(
        f"refine cannot drive this optimizer ({name}); use another, such as optax.adam(0.03). "
        f"Given gradients, parameters and the objective, its update raised {errors[0]!r}"
    ) from errors[0]


class _Line(NamedTuple):
    point: Array
    value: Array
    direction: Array
    gain: Array  # that a whole step would bring, to first order
    rate: Array
    memory: Any


def minimize(objective: Callable[[Any], Array], start: Any, steps: int) -> tuple[Any, Array]:
    """Parameters of about unit scale at a local minimum, and its value; infinite if there is none.

    A step either backtracks or moves on, and evaluates the objective once. With a line search of
    its own, L-BFGS would hold three copies of that.
    """
    lbfgs, (point, restore) = optax.scale_by_lbfgs(_MEMORY), ravel_pytree(start)

    def step(state: tuple[Array, _Line]) -> tuple[Array, _Line]:
        number, line = state
        point = line.point - line.rate * line.direction
        value, slope = jax.value_and_grad(lambda point: objective(restore(point)))(point)
        direction, memory = lbfgs.update(slope, line.memory, point)
        direction = jnp.where(dot(slope, direction) > 0, direction, slope)
        gain, rate = dot(slope, direction), jnp.minimum(_LONGEST / peak(direction), 1)
        falls = (value <= line.value - _ARMIJO * line.rate * line.gain) & jnp.isfinite(gain + value)
        moved = _Line(point, value, direction, gain, rate, memory)
        return number + 1, choose(falls, moved, line._replace(rate=_BACKTRACK * line.rate))

    def goes_on(state: tuple[Array, _Line]) -> Array:
        number, line = state
        gains = (number < _LEAST_STEPS) | (line.gain > _SETTLED)
        return (number < steps) & (line.rate > _SHORTEST) & gains

    zero = jnp.zeros((), point.dtype)
    first = _Line(point, zero + jnp.inf, jnp.zeros_like(point), zero, zero + 1, lbfgs.init(point))
    end = while_loop(goes_on, step, (ZERO, first))[1]
    return restore(end.point), end.value
