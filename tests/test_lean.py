"""What a call costs to compile, and what it hands on."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import K, M, N, noisy, plant, standard
from qimch_jax.hull.tuned import solve_tuned
from qimch_jax.matrix.dense import Dense
from qimch_jax.matrix.split import Split
from qimch_jax.matrix.table import Table, top_scores
from qimch_jax.runtime.loops import Job, in_turn

KERNELS = """
import sys, jax, qimch_jax as qimch
X, Y = (jax.ShapeDtypeStruct((rows, 200), "float32") for rows in (20_000, 500))
run = jax.jit(eval("lambda key, X, Y: qimch." + sys.argv[1]))
print(run.lower(jax.random.key(0), X, Y).compile().as_text().count(" fusion("))
"""

PROGRAMS = """
import jax, numpy as np, qimch_jax as qimch
rng, key, events = np.random.default_rng(0), jax.random.key(0), []
X = rng.dirichlet(np.ones(3), 3001) @ (1 + rng.random((3, 40))) + rng.normal(0, 0.01, (3001, 40))
X[7] = 2 * rng.random(40)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
assert np.asarray(qimch.factorize(key, X, 3).outliers)[7]
print(sum(name.endswith("backend_compile_duration") for name in events))
"""

oldest_jax = pytest.mark.skipif(jax.__version__ != "0.10.2", reason="counts are pinned on that")


def count(code, *arguments, without=()):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(without)}
    return int(subprocess.check_output([sys.executable, "-c", code, *arguments], env=plain))


@oldest_jax
@pytest.mark.parametrize(
    ("call", "most"),
    [
        ("solve(key, X, None, 10)", 630),
        ("solve(key, X, Y, 10)", 970),
        ("factorize(key, X, 10)", 2430),
    ],
)
@pytest.mark.slow
def test_kernels(call, most):
    """In a process of its own, since the suite's flags change how XLA fuses."""
    assert 0 < count(KERNELS, call, without="XLA_") <= most


@oldest_jax
@pytest.mark.slow
def test_programs_of_a_first_factorize():
    assert 0 < count(PROGRAMS) <= 30


def findings(X):
    arguments = Dense(jnp.asarray(X)), None, np.int32(K), K, qimch.Verified(), False
    outcome, found = solve_tuned(jax.random.key(0), *arguments)
    return outcome, np.asarray(found.table), np.asarray(found.sample), found.sketch


def test_the_search_hands_on_its_table_its_sample_and_its_noise():
    clean = standard(0)[0]
    X = noisy(np.random.default_rng(0), clean, 0.01)
    _, table, sample, sketch = findings(X)
    coordinates = table[:, :K] / sketch.unit
    np.testing.assert_allclose(coordinates[:99] @ coordinates.T, X[:99] @ X.T, rtol=1e-3)
    assert len(set(sample)) > 1000 and sample.min() >= 0 and sample.max() < N
    deviation = np.std((X - clean) / np.linalg.norm(X, axis=1, keepdims=True))
    assert sketch.noisy and sketch.deviation == pytest.approx(deviation, rel=0.2)


def test_they_are_of_all_k_directions_even_if_fewer_fitted_better():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = plant(rng, rng.random((3, M)))[0] * rng.uniform(0.3, 3, (N, 1))
        outcome, table, _, sketch = findings(noisy(rng, X, 2e-4))
        assert sketch.rank == K and table[:, :K].any(axis=0).all()
        if outcome.passes > 1:
            return
    pytest.fail("no search was narrowed")


def test_jobs_take_turns_on_one_copy_of_their_solver():
    traced = []

    def double(x):
        traced.append(1)
        return 2 * x

    def run(a):
        first = Job(lambda s: s[0] < 20, lambda s: s[0], lambda s, _, new: (new, s[1]))
        second = Job(lambda s: s[1] < s[0], lambda s: s[1], lambda s, _, new: (s[0], new + 1))
        return jnp.stack(in_turn(double, [first, second], (a, jnp.int32(0))))

    starts, expected = np.int32([1, 11, 40]), [[32, 63], [22, 31], [40, 63]]
    assert jax.jit(jax.vmap(run))(starts).tolist() == expected and len(traced) == 1
    assert [run(start).tolist() for start in starts] == expected


@pytest.mark.parametrize("rows", [30, 3000, 300_000])
def test_the_best_rows_overall_and_at_both_ends_of_each_column(rows):
    rng = np.random.default_rng(0)
    scores = (rng.permutation(rows) - rows / 2).astype("f4")
    order = np.argsort(-scores)[:20]
    found = top_scores(jnp.asarray(scores), 20, Split())[1]
    np.testing.assert_array_equal(found, np.where(scores[order] > 0, order, -1))
    values = np.c_[scores, np.arange(rows), -1 - rng.permutation(rows), 0 * scores].astype("f4")
    firsts, tops, found = Table(jnp.asarray(values)).extremes(lambda part: (part[:, 0], part))
    ends = np.c_[values, -values]
    np.testing.assert_array_equal(firsts, scores)
    np.testing.assert_array_equal(np.maximum(tops, 0), ends.max(axis=0, initial=0))
    np.testing.assert_array_equal(found, np.where(ends.max(axis=0) > 0, ends.argmax(axis=0), -1))
