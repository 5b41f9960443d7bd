"""Large matrices without noise take their coordinates from a few columns. It must not show."""

import jax
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import covered, found, plant, residual, scaled
from qimch_jax import Status
from qimch_jax.matrix.matrix import Matrix

ROWS, COLUMNS, K = 4203, 8003, 12


def peaks(rng):
    centers = rng.uniform(0, COLUMNS, (K, 6, 1))
    return np.exp(-(((np.arange(COLUMNS) - centers) / 150) ** 2)).sum(axis=1)


BASES = {
    "plain": lambda rng: rng.random((K, COLUMNS)),
    "signed": lambda rng: rng.normal(size=(K, COLUMNS)),
    "smooth": peaks,
    "columns of their own": lambda rng: np.eye(K)[:, np.arange(COLUMNS) * K // COLUMNS],
    "few columns": lambda rng: np.c_[np.ones((K, COLUMNS - 20)), 30 * rng.random((K, 20))],
}


@pytest.fixture
def reads(monkeypatch):
    """The widths of the products with all columns, and the columns of the other products."""
    widths, columns, project = [], [], Matrix.project

    def spy(matrix, directions, runs=None):
        if runs is None:
            widths.append(len(directions))
        else:
            columns.extend(np.asarray(runs.columns)[: int(runs.used) * runs.width])
        return project(matrix, directions, runs)

    monkeypatch.setattr(Matrix, "project", spy)
    return widths, columns


def problem(case="plain", seed=0):
    rng = np.random.default_rng(seed)
    return plant(rng, BASES[case](rng), ROWS)


def solve(X, **options):
    return qimch.solve(jax.random.key(0), jax.device_put(X), None, K, **options)


@pytest.mark.parametrize("case", BASES)
def test_one_product_certifies(case, reads):
    X, anchors = problem(case)
    solution = solve(X)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    assert covered(X[::100], X[anchors])
    assert reads[0] == [8] if case in ("plain", "signed") else len(reads[0]) == 1


@pytest.mark.parametrize("is_read", [True, False])
@pytest.mark.slow
def test_one_entry_off_the_span_costs_the_certificate(is_read, reads):
    X, anchors = problem()
    solve(X)
    column = reads[1][3] if is_read else np.setdiff1d(np.arange(COLUMNS), reads[1])[1000]
    row = np.setdiff1d(np.arange(2000, 2020), anchors)[0]
    X = X.copy()
    X[row, column] += 1e-3 * np.linalg.norm(X[row])
    solution = solve(X)
    assert reads[0][:3] == [8, 8, 32] and not covered(X[[row]], X[anchors])
    assert found(solution) == set(anchors) and solution.status == Status.APPROXIMATE


@pytest.mark.parametrize(("noise", "lanes"), [(1e-4, 8), (0.01, 8), (0.2, 32)])
def test_noise_takes_all_columns_if_a_few_would_blur_it(noise, lanes, reads):
    X, anchors = problem()
    X += noise * np.random.default_rng(1).standard_normal(X.shape, np.float32)
    solution = solve(X)
    assert found(solution) == set(anchors) and reads[0] == [lanes]
    assert solution.residual == pytest.approx(residual(X[::40], X[anchors]), rel=0.1)


def test_with_noise_a_lone_anchor_in_unread_columns_is_found(reads):
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((K, COLUMNS)), ROWS)
    X += 0.003 * rng.standard_normal(X.shape, np.float32)
    solve(X)
    lone, unread = np.setdiff1d([2000, 2001], anchors)[0], np.setdiff1d(range(COLUMNS), reads[1])
    X = X.copy()
    X[lone, unread[::7]] += 30
    assert lone in found(solve(X))


@pytest.mark.slow
def test_masks_scales_and_nan_under_jit():
    X, anchors = problem()
    rng = np.random.default_rng(2)
    X = 1e20 * scaled(rng, X, 6)
    shown = rng.random(COLUMNS) < 0.8
    X[:, ~shown] = np.nan
    run = jax.jit(lambda X, shown: qimch.solve(jax.random.key(0), X, None, K, where=shown[None]))
    solution = run(X, shown)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
    X[1234, np.flatnonzero(shown)[77]] = np.nan
    assert run(X, shown).status == Status.NONFINITE


@pytest.mark.parametrize(
    ("case", "noise", "share"),
    [("plain", 0, 4), ("columns of their own", 0, 1), ("plain", 0.02, 1)],
)
@pytest.mark.slow
def test_sketched_reads_as_many_columns_as_the_data_needs(case, noise, share, reads):
    X, anchors = problem(case)
    X += noise * np.random.default_rng(1).standard_normal(X.shape, np.float32)
    assert found(solve(X, method="sketched")) == set(anchors)
    passes, rest = divmod(len(reads[1]), 8 * (K + 4) // share)
    # A pass may miss all the columns of one anchor, and is then repeated.
    assert not reads[0] and not rest and (passes == 1 or case == "columns of their own")


@pytest.mark.parametrize("method", ["sketched", "sampled"])
@pytest.mark.slow
def test_a_glance_at_the_sample_hides_no_rare_direction(method):
    """Of k + 1 materials, the last is in ten bright rows only. It is worth more than another."""
    rng = np.random.default_rng(3)
    X, _ = problem()
    rare = rng.choice(ROWS, 10, replace=False)
    X[rare] = 10 * rng.random(COLUMNS)
    solution = solve(X, method=method)
    assert found(solution) & set(rare) and solution.residual > 0.01
