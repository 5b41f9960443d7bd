"""Checks on arguments. Each error names the argument, its value and the remedy."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.matrix.base import MAX_ROWS
from qimch_jax.runtime.backend import has_float64
from qimch_jax.runtime.loops import is_traced


def check_key(key: Any) -> Array:
    """One typed PRNG key, from a typed or a raw one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        typed = key
    elif dtype == np.uint32 and key.ndim >= 1 and key.shape[-1] in (2, 4):
        typed = jax.random.wrap_key_data(key)
    else:
        shown = repr(key) if np.ndim(key) == 0 else f"an array of shape {np.shape(key)}"
        seed = key if isinstance(key, numbers.Integral) else 0
        raise TypeError(f"key must be a JAX PRNG key, got {shown}; pass jax.random.key({seed}).")
    if typed.shape != ():
        raise ValueError(
            f"key must be a single key, got keys of shape {typed.shape}; use jax.vmap for a batch."
        )
    return typed


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A static integer that is at least `least`."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets array shapes and must be static, got the traced value {value}; close "
            f"over it, or pass static_argnames='{name}' to jax.jit."
        )
    scalar = isinstance(value, Array | np.ndarray) and value.shape == ()
    number = value.item() if scalar else value
    if isinstance(number, bool) or not isinstance(number, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}; pass an int.")
    if int(number) < least:
        raise ValueError(f"{name} must be at least {least}, got {name}={number}.")
    return int(number)


def check_real(name: str, value: Any, low: float, high: float) -> float:
    """A static number in [low, high]."""
    if is_traced(value) or isinstance(value, bool | str) or np.ndim(value) or value is None:
        raise TypeError(f"{name} must be a plain number, got {value!r}; pass a float.")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be between {low} and {high}, got {name}={value}.")
    return float(value)


def check_markers(missing: Any) -> tuple[Any, ...]:
    """The values of `missing=`, each a real scalar that may be traced."""
    several = isinstance(missing, list | tuple) or getattr(missing, "ndim", 0) == 1
    markers = tuple(missing) if several else () if missing is None else (missing,)
    for marker in markers:
        value = marker if isinstance(marker, Array) else np.asarray(marker)
        if value.ndim or not any(jnp.issubdtype(value.dtype, t) for t in (np.integer, np.floating)):
            shown = f"an array of shape {value.shape}" if value.ndim else repr(missing)
            raise TypeError(
                f"missing must be a number, such as np.nan or -9999, or a tuple of them; got "
                f"{shown}. A boolean mask goes to where=."
            )
    return markers


def show_markers(markers: tuple[Any, ...]) -> str:
    """The argument that declares these, each as the shortest text that reads back as it."""
    texts = list(dict.fromkeys(str(np.asarray(v)[()]).removesuffix(".0") for v in markers))
    listed = texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
    return "missing=" + listed.replace("nan", "np.nan").replace("inf", "np.inf")


def check_static_shape(name: str, shape: tuple[Any, ...]) -> None:
    """A shape with no symbolic size, as `jax.export` can make."""
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"{name} has the symbolic shape {shape}, but sample sizes are chosen from its sizes; "
            "export one program for each shape, or pad to a fixed shape and mask with where=."
        )


def check_layout(name: str, shape: tuple[int, ...], dtype: Any) -> None:
    """The shape and type of a real matrix, or of a cube of rows."""
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        remedy = "its magnitudes" if jnp.issubdtype(dtype, jnp.complexfloating) else "it as float"
        raise TypeError(f"{name} must hold real numbers, got type {dtype}; pass {remedy}.")
    if jax.dtypes.canonicalize_dtype(dtype) == np.float64 and not has_float64():
        warnings.warn(
            f"{name} is float64, but is computed in float32 on a TPU, whose eigh and svd are no "
            "more exact than that; pass float32, or use a CPU or a GPU for float64.",
            stacklevel=2,
        )
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have at least two dimensions, (rows, columns), got shape {shape}; "
            f"for a single row pass [{name}]."
        )
    check_static_shape(name, shape)
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}; pass at least one row and column.")
    if np.prod(shape[:-1], dtype=np.float64) > MAX_ROWS:
        raise ValueError(
            f"{name} has shape {shape}, but row numbers are int32; pass at most {MAX_ROWS} rows."
        )


def check_widths(name: str, width: int, other: str, other_width: int) -> None:
    """Two matrices whose rows live in one space."""
    if width != other_width:
        raise ValueError(
            f"{name} and {other} must have the same number of columns, got {width} and "
            f"{other_width}; each row is one point, so transpose data that is stored by column."
        )
