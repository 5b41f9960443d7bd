"""Sequences of tokens, in the forms that callers hold them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qimch_jax.inputs.checks import check_count, check_static_shape
from qimch_jax.inputs.unpack import check_known
from qimch_jax.runtime.loops import is_traced


def check_sequences(tokens: Any, lengths: Any, symbols: int | None) -> tuple[Array, Array, int]:
    """The tokens, whether each begins a sequence, and the number of symbols."""
    tokens, lengths = _join(tokens, lengths)
    check_static_shape("tokens", tokens.shape)
    if tokens.ndim != 1 or not tokens.size or not jnp.issubdtype(tokens.dtype, jnp.integer):
        raise ValueError(
            f"tokens must be a non-empty vector of integers, got {tokens.dtype} of shape "
            f"{tokens.shape}; pass a list of sequences, or join them and pass lengths."
        )
    if symbols is None and is_traced(tokens):
        raise TypeError("num_symbols must be given under jit, since it sets array shapes.")
    symbols = check_count(
        "num_symbols", max(int(tokens.max()), 0) + 1 if symbols is None else symbols
    )
    if not is_traced(tokens) and (tokens.min() < 0 or tokens.max() >= symbols):
        raise ValueError(
            f"tokens must be from 0 to {symbols - 1}, got {tokens.min()} to {tokens.max()}."
        )
    lengths = [len(tokens)] if lengths is None else lengths
    if not is_traced(lengths):
        lengths = np.asarray(lengths)
        if (
            lengths.dtype.kind not in "iu"
            or lengths.ndim != 1
            or lengths.min() < 0
            or lengths.sum() != len(tokens)
        ):
            raise ValueError(
                f"lengths must be a vector of counts that sum to the {len(tokens)} tokens, got "
                f"{lengths.dtype} of shape {lengths.shape} with sum {lengths.sum()}."
            )
    lengths = jnp.asarray(lengths).astype(jnp.int32)  # a narrower type would wrap around
    starts = jnp.cumsum(lengths) - lengths
    first = jnp.zeros(len(tokens), bool).at[starts].set(True, mode="drop")
    return jnp.asarray(tokens, jnp.int32), first, symbols


def _join(tokens: Any, lengths: Any) -> tuple[Any, Any]:
    """All sequences end to end, and their lengths."""
    if getattr(tokens, "dtype", None) == np.dtype(object):
        tokens = list(tokens)
    if not isinstance(tokens, list | tuple) or not tokens or not np.ndim(tokens[0]):
        return _as_vector(tokens), lengths
    sequences = [_as_vector(sequence) for sequence in tokens]
    if any(sequence.ndim != 1 for sequence in sequences):
        shape = next(sequence.shape for sequence in sequences if sequence.ndim != 1)
        raise ValueError(f"Each sequence in tokens must be a vector, but one has shape {shape}.")
    own = [len(sequence) for sequence in sequences]
    xp = jnp if is_traced(sequences) else np
    joined = xp.concatenate([sequence for sequence in sequences if len(sequence)] or sequences)
    if set(own) == {1}:  # a column of tokens
        return joined, lengths
    if lengths is not None and (is_traced(lengths) or not np.array_equal(lengths, own)):
        raise ValueError("tokens is a list of sequences with lengths of their own; omit lengths.")
    return joined, own


def _as_vector(tokens: Any) -> Any:
    """A column, as hmmlearn takes tokens, loses its second axis."""
    if np.ma.is_masked(tokens):
        raise ValueError("tokens has masked entries; end a sequence at each, and pass the list.")
    if not is_traced(tokens):
        check_known("tokens", tokens)
    tokens = jnp.asarray(tokens) if is_traced(tokens) else np.asarray(tokens)
    return tokens[:, 0] if tokens.ndim == 2 and tokens.shape[1] == 1 else tokens
