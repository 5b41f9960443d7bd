"""The benchmark that is installed with the package."""

import json

import jax
import numpy as np
import pytest

from benchmarks.problems import K, M, N, nnls, residual, spa
from qimch_jax.benchmark import __main__ as command
from qimch_jax.benchmark import problems
from qimch_jax.benchmark.problems import NOISE, Judge, Shape, default_shapes, planted
from qimch_jax.benchmark.rivals import compressed_spa, spa_jax

KEY, SHAPE = jax.random.key(0), Shape(N, M, K)


def test_planted_rows_hold_the_rest_across_blocks(monkeypatch):
    monkeypatch.setattr(problems, "_BLOCK_ENTRIES", 100 * M)
    shape = Shape(250, M, K)
    (X, anchors), (noisy, _) = (planted(KEY, shape, noise) for noise in (0.0, NOISE))
    assert residual(X, X[anchors]) < 1e-6 and len(np.unique(X, axis=0)) == 250
    assert np.linalg.norm(noisy - X) / np.linalg.norm(X) == pytest.approx(NOISE, rel=0.05)
    assert spa(X, K) == set(anchors.tolist()) == set(spa_jax(X, K).tolist())
    assert set(compressed_spa(KEY, X, K).tolist()) == spa(X, K)


@pytest.mark.parametrize("noise", [0.0, NOISE])
def test_the_judge_tells_right_from_wrong(noise):
    X, anchors = planted(KEY, SHAPE, noise)
    judge, others = Judge(X, anchors), (anchors.at[0].add(1), anchors.at[0].set(-1))
    assert judge.accepts_anchors(anchors[::-1]) and not any(map(judge.accepts_anchors, others))
    assert judge.found(others[0]) == 0.9
    basis = np.asarray(X[anchors]).T
    best = np.array([nnls(basis, x)[0] for x in np.asarray(X)])
    assert judge.accepts_weights(best) and not judge.accepts_weights(1.01 * best)


def test_default_shapes_fit_a_small_memory(monkeypatch):
    monkeypatch.setattr(problems, "_memory", lambda: 2**28)
    assert [2**23 < 4 * n * m <= 2**25 for n, m, _ in default_shapes(False)] == [True] * 3


@pytest.mark.slow
def test_the_command_prints_and_writes_its_results(tmp_path, capsys):
    path = tmp_path / "figures.json"
    assert command.main(["--quick", "--shapes", str(SHAPE), "--json", str(path)]) == 0
    written, (printed, progress) = json.loads(path.read_text()), capsys.readouterr()
    assert written["machine"]["jax"] == jax.__version__ and "compiling solve" in progress
    assert [row["answer"] for row in written["results"] if row["method"] == "solve"] == [
        "right"
    ] * 2
    assert printed.count("| compressed SPA") == 2


@pytest.mark.slow
def test_a_wrong_answer_fails_the_command(monkeypatch, capsys):
    def first_rows(key, X, Y, k):
        return type("Solution", (), {"anchors": np.arange(k)})

    monkeypatch.setattr(command, "solve", first_rows)
    assert command.main(["--quick", "--shapes", str(SHAPE)]) == 1
    assert capsys.readouterr().out.count("WRONG") >= 2


@pytest.mark.parametrize("arguments", ["--shapes 5x5", "--shapes 100x5x6", "--json no/such/file"])
def test_bad_arguments_are_refused_at_once(arguments, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments.split())
    assert arguments.split()[1] in capsys.readouterr().err
