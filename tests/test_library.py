"""Y is not X."""

import itertools

import jax
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import (
    K,
    M,
    N,
    covered,
    found,
    noisy,
    plant,
    polygon,
    residual,
    scaled,
    standard,
    thinned,
)
from qimch_jax import Status

DECOYS = 500


def decoys(rng, basis, kind, count):
    weights = rng.dirichlet(np.ones(len(basis)), count)
    if kind == "off the span":
        return rng.random((count, M))
    if kind == "outside":
        weights[np.arange(count), rng.integers(len(basis), size=count)] = -rng.uniform(
            0.05, 0.5, count
        )
    if kind == "mixed":
        parts = [decoys(rng, basis, one, count) for one in ("inside", "off the span", "outside")]
        return rng.permutation(np.vstack(parts))[:count]
    return weights @ basis


def problem(seed, kind, k=K, size=K + DECOYS):
    rng = np.random.default_rng(seed)
    basis, order = rng.random((k, M)), rng.permutation(size)
    X = rng.dirichlet(np.ones(k), N) @ basis
    Y = scaled(rng, np.vstack([basis, decoys(rng, basis, kind, size - k)]), 2)[order]
    return X.astype(np.float32), Y.astype(np.float32), set(np.argsort(order)[:k])


@pytest.mark.parametrize("kind", ["inside", "off the span", "outside", "mixed"])
def test_the_cone_covers_x_among_decoys(kind):
    for seed in range(4):
        X, Y, _ = problem(seed, kind)
        solution = qimch.solve(jax.random.key(seed), X, Y, K)
        assert solution.status == Status.CERTIFIED and covered(X, Y[solution.anchors])
        assert 0.5 < solution.votes.sum() < 1.001


def test_k_too_large_returns_only_what_is_needed():
    X, Y, anchors = problem(0, "off the span", k=6)
    solution = qimch.solve(jax.random.key(0), X, Y, K)
    assert found(solution) == anchors and solution.status == Status.CERTIFIED


def test_more_anchors_than_rank():
    rng = np.random.default_rng(0)
    Y, anchors = plant(rng, polygon(rng, 8), K + DECOYS)
    X = (rng.dirichlet(np.full(8, 0.05), N) @ Y[anchors]).astype(np.float32)
    solution = qimch.solve(jax.random.key(0), X, Y, K)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


def test_a_long_y_is_shortlisted():
    X, anchors = standard(0)
    order = np.random.default_rng(0).permutation(N)
    assert set(order[qimch.solve(jax.random.key(0), X, X[order], K).anchors]) == set(anchors)
    X, Y, anchors = problem(0, "inside", size=N)
    assert found(qimch.solve(jax.random.key(0), X, Y, K)) == anchors


@pytest.mark.parametrize("method", ["sketched", "sampled"])
def test_the_other_methods_take_a_library(method):
    X, Y, anchors = problem(0, "off the span")
    settings = qimch.Sketched(num_columns=8) if method == "sketched" else method
    solution = qimch.solve(jax.random.key(0), X, Y, K, settings)
    assert found(solution) == anchors and solution.status == Status.APPROXIMATE
    assert solution.residual < 1e-4


@pytest.mark.slow
def test_no_cover_is_said():
    X, Y, anchors = problem(0, "inside")
    Y[min(anchors)] = 0
    solution = qimch.solve(jax.random.key(0), X, Y, K)
    assert solution.status == Status.APPROXIMATE and solution.residual > 1e-4
    assert solution.residual == pytest.approx(residual(X, Y[list(found(solution))]), rel=0.3)


def test_bad_rows_of_y():
    X, Y, _ = problem(0, "inside")
    assert qimch.solve(jax.random.key(0), X, 0 * Y, K).status == Status.EMPTY
    assert qimch.solve(jax.random.key(0), 0 * X, Y, K).status == Status.EMPTY
    Y[77, 3] = np.inf
    with pytest.raises(ValueError, match=r"Y holds NaN or inf.*row 77"):
        qimch.solve(jax.random.key(0), X, Y, K)


@pytest.mark.slow
def test_fewer_rows_than_k():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        Y, anchors = rng.random((60, M)), rng.choice(60, 5, replace=False)
        solution = qimch.solve(
            jax.random.key(seed), rng.dirichlet(np.ones(5), 2) @ Y[anchors], Y, 5
        )
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


@pytest.mark.slow
def test_tiny_problems_agree_with_brute_force():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        Y = rng.random((9, 5)) if seed % 2 else rng.normal(size=(9, 5))
        X = rng.random((6, 2 + seed % 4)) @ Y[rng.choice(9, 2 + seed % 4, replace=False)]
        subsets = [list(s) for size in (1, 2, 3) for s in itertools.combinations(range(9), size)]
        residuals = [residual(X, Y[s]) for s in subsets]
        solution = qimch.solve(jax.random.key(seed), X, Y, 3)
        assert residual(X, Y[list(found(solution))]) == pytest.approx(min(residuals), abs=1e-5)
        assert solution.residual == pytest.approx(min(residuals), abs=1e-4)
        covers = [s for s, r in zip(subsets, residuals, strict=True) if r < 1e-6]
        assert (solution.status == Status.CERTIFIED) == bool(covers)
        assert not covers or len(found(solution)) == len(covers[0])


@pytest.mark.parametrize(("decibels", "rate"), [(30, 0.98), (20, 0.90)])
@pytest.mark.slow
def test_minerals_without_pure_pixels(real, decibels, rate):
    Y, hits = thinned(real("usgs1995")["X"]), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        anchors = rng.choice(len(Y), 9, replace=False)
        X = noisy(rng, rng.dirichlet(np.ones(9), 5000) @ Y[anchors], 10 ** (-decibels / 20))
        hits.append(len(found(qimch.solve(jax.random.key(seed), X, Y, 9)) & set(anchors)))
    assert np.mean(hits) / 9 >= rate


@pytest.mark.slow
def test_x_and_y_of_different_precision():
    X, Y, anchors = problem(0, "off the span")
    with jax.enable_x64(True):
        solution = qimch.solve(jax.random.key(0), X, Y.astype(np.float64), K, "verified")
    assert found(solution) == anchors and solution.status == Status.CERTIFIED
