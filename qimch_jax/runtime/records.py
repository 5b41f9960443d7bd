"""Frozen dataclasses that are pytrees."""

import dataclasses
import pickle
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the pytree's structure, and so of the compiled program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that prints readably, and a pytree that can be exported.

    Exported programs know it by its name alone, so that it is free to move between modules.
    """
    if "__repr__" not in vars(cls):
        cls.__repr__ = describe  # type: ignore[method-assign]
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    static_fields = {"serialize_auxdata": pickle.dumps, "deserialize_auxdata": pickle.loads}
    return jax.export.register_pytree_node_serialization(
        jax.tree_util.register_dataclass(frozen),
        serialized_name=f"qimch_jax.{cls.__name__}",
        **static_fields,  # type: ignore[arg-type]
    )


def describe(result: Any, **texts: str) -> str:
    """One line: vectors by value and larger arrays by shape, unless `texts` gives a field's own."""
    fields = (f"{name}={texts.get(name) or show(value)}" for name, value in vars(result).items())
    return f"{type(result).__name__}({', '.join(fields)})"


def show(value: Any) -> str:
    """A field as `describe` prints it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if not isinstance(value, jax.Array | np.ndarray) or isinstance(value, jax.core.Tracer):
        return repr(value)
    if value.ndim > 1 or value.size > 512:
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), precision=3, separator=", ", max_line_width=10**6)
