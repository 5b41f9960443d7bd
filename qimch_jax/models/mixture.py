"""Multi-view mixtures: the reduction in which Y is not X (Zhou, Bilmes and Guestrin, 2014)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qimch_jax.hull.solve import solve
from qimch_jax.hull.task import check_anchor_count
from qimch_jax.inputs.checks import check_count, check_key
from qimch_jax.inputs.convert import as_small_array
from qimch_jax.inputs.finite import raise_nonfinite
from qimch_jax.inputs.unpack import unpack
from qimch_jax.linalg.decompositions import svd
from qimch_jax.linalg.products import argmax, dot, einsum, inner, nonzero, peak, squares
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.execute import execute
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.models.anchored import distributions
from qimch_jax.runtime.carries import fori_loop
from qimch_jax.runtime.entry import entry_point
from qimch_jax.runtime.loops import is_traced
from qimch_jax.runtime.records import record

_CELLS_PER_COMPONENT = 12


@record
class Mixture:
    """A mixture of k components over several views, as returned by `multiview_mixture`.

    Attributes:
        means: for each view, the components' means, of shape (k, columns of that view).
        proportions: (k,), the mixing proportions, which sum to one.
        labels: int32[n], the most likely component of each sample.
        anchors: int32[k], the sample from which each component's mean was started; -1 for a
            component that is not needed.
    """

    means: tuple[Array, ...]
    proportions: Array
    labels: Array
    anchors: Array


@entry_point
def multiview_mixture(key: Array, views: Sequence[Any], k: int, *, steps: int = 30) -> Mixture:
    """Fit a mixture model to three or more views that are independent given the component.

    A view is one set of features of the samples. The samples are grouped by their values in the
    third and later views. Within a group, the mean outer product of the first two views is a
    non-negative combination of the outer products of the components' means. This is a conical hull
    problem in which X holds the groups' means and Y holds each sample's own outer product (Zhou,
    Bilmes and Guestrin, 2014). Its anchors are samples near the components' means.

    Args:
        key: a JAX PRNG key.
        views: a list of at least three matrices, each with one row for each sample. In each of the
            first two, the components must have distinct means.
        k: the number of components.
        steps: the number of steps of expectation-maximisation, after a first one that starts from
            the anchors. They average away the anchors' own noise. The model for these steps is
            Gaussian, with a separate variance for each column that all components share.

    Returns:
        The fitted `Mixture`.
    """
    if not isinstance(views, list | tuple) or len(views) < 3:
        raise ValueError(
            "views must be a list of at least three matrices; split the columns in three."
        )
    named = {f"views[{i}]": view for i, view in enumerate(views)}
    arrays = tuple(as_small_array(name, unpack(name, view))[0] for name, view in named.items())
    if any(a.ndim != 2 or len(a) != len(arrays[0]) for a in arrays):
        shapes = [a.shape for a in arrays]
        raise ValueError(
            f"views must be matrices with the same number of rows, got shapes {shapes}."
        )
    k = check_anchor_count(k, Matrix(Dense(arrays[0])), None)
    for name, view in zip(named, arrays, strict=True):
        if not is_traced(view) and not np.isfinite(view).all():
            raise_nonfinite(name, Matrix(Dense(view)), "drop that sample from every view")
    key, steps = check_key(key), check_count("steps", steps, 0)
    cell_key, search_key = jax.random.split(key)
    moments, products = execute(_moments, cell_key, arrays, k=k)
    anchors = solve(search_key, moments, products, k).anchors
    return execute(_polish, arrays, anchors, steps=steps)


def _standardize(views: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """All columns side by side with mean 0 and variance 1, and their means and deviations."""
    data = jnp.concatenate(views, axis=1)
    center = jnp.mean(data, axis=0, keepdims=True)
    scale = peak((data - center).T)[None, :]
    deviation = scale * nonzero(jnp.std((data - center) / scale, axis=0, keepdims=True))
    return (data - center) / deviation, center, deviation


def _moments(key: Array, views: tuple[Array, ...], k: int) -> tuple[Array, Array]:
    data, n = _standardize(views)[0], len(views[0])
    parts = jnp.split(data, np.cumsum([view.shape[1] for view in views[:2]]), axis=1)

    def reduce(i: int) -> Array:
        """In the directions that the other views share, which are the means', with a 1 added."""
        others = jnp.concatenate(parts[:i] + parts[i + 1 :], axis=1)
        shared = svd(einsum("na,nb->ab", parts[i], others))[0]
        reduced = dot(parts[i], shared[:, : max(k - 1, 1)])
        reduced = reduced * lax.rsqrt(nonzero(jnp.mean(squares(reduced))))
        return jnp.pad(reduced, ((0, 0), (0, 1)), constant_values=1)

    first, second, rest = map(reduce, range(3))
    products = (first[:, :, None] * second[:, None, :]).reshape(n, -1)
    cells = min(_CELLS_PER_COMPONENT * k, n)
    centers = rest[jax.random.choice(key, n, (cells,), replace=False)]
    cell = argmax(2 * inner(rest, centers) - squares(centers)[None, :])
    sizes = jax.ops.segment_sum(jnp.ones(n, data.dtype), cell, cells)
    # Sums over the root of the count all have noise of one size.
    return jax.ops.segment_sum(products, cell, cells) * lax.rsqrt(nonzero(sizes))[:, None], products


def _polish(views: tuple[Array, ...], anchors: Array, steps: int) -> Mixture:
    data, center, deviation = _standardize(views)
    cuts = np.cumsum([view.shape[1] for view in views[:-1]])

    def posterior(means: Array, proportions: Array, precision: Array) -> Array:
        weighted = means * precision[None, :]
        prior = jnp.log(proportions) - jnp.sum(weighted * means, axis=1) / 2
        return jax.nn.softmax(inner(data, weighted) + prior[None, :])

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shares = posterior(*state)
        sizes = jnp.sum(shares, axis=0)
        means = einsum("nk,nm->km", shares, data) / nonzero(sizes)[:, None]
        proportions = distributions(sizes)
        return means, proportions, 1 / jnp.maximum(1 - dot(proportions, means**2), 1e-4)

    # The anchors were chosen for their first two views, so only those count at first.
    chosen = jnp.asarray(np.arange(data.shape[1]) < cuts[1], data.dtype)
    state = data[anchors], distributions((anchors >= 0).astype(data.dtype)), 4 * chosen
    state = fori_loop(0, steps + 1, step, state)
    means = tuple(jnp.split(center + deviation * state[0], cuts, axis=1))
    return Mixture(means, state[1], argmax(posterior(*state)), anchors)
