"""One way to take a step, for optax's several conventions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array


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
