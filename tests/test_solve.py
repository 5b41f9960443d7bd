"""Y = X: the right anchors, or a status that says why not."""

import jax
import numpy as np
import pytest

import qimch_jax as qimch
from benchmarks.problems import (
    K,
    M,
    N,
    conditioned,
    covered,
    found,
    noisy,
    plant,
    polygon,
    residual,
    scaled,
    spa,
    standard,
)
from qimch_jax import Status
from qimch_jax.hull import search

SEEDS = range(10)


def solve(seed, X, k=K, **options):
    return qimch.solve(jax.random.key(seed), X, None, k, **options)


@pytest.mark.parametrize("method", ["verified", qimch.Verified(max_rounds=0)], ids=["on", "off"])
def test_paper_data_for_100_keys_with_repair(method):
    data = qimch.datasets.paper(jax.random.key(0))
    for seed in range(100):
        solution = solve(seed, data.X, method=method)
        assert found(solution) == set(data.anchors.tolist())
        assert solution.status == Status.CERTIFIED
        assert np.all(np.diff(solution.votes) <= 0)
        assert solution.votes.sum() == pytest.approx(1, abs=0.05)


def test_the_projections_alone_elect_the_papers_anchors(monkeypatch):
    data, elect, elected = qimch.datasets.paper(jax.random.key(0)), search._elect, []

    def recorded(*args):
        results = elect(*args)
        elected.append(set(results[0].winners.tolist()))
        return results

    monkeypatch.setattr(search, "_elect", recorded)
    for seed in range(100):
        solve(seed, data.X)
    assert len(elected) == 100
    assert all(set(data.anchors.tolist()) <= winners for winners in elected)


@pytest.mark.parametrize("weights", ["copies", "uneven"])
@pytest.mark.parametrize("opening", ["narrow", "wide", "nearly flat"])
def test_cones_whose_mean_says_little_of_their_rare_rays(opening, weights):
    for seed in range(4):
        rng, k = np.random.default_rng(seed), 30
        basis = rng.random((k, M)) if opening == "narrow" else rng.normal(size=(k, M))
        basis -= 0.95 * basis.mean(axis=0) * (opening == "nearly flat")
        F = rng.dirichlet(np.full(k, 0.5), N)
        if weights == "copies":
            F[50:] = np.eye(k)[rng.choice(k, N - 50, p=rng.dirichlet(np.full(k, 0.2)))]
        else:
            F *= 10 ** rng.uniform(-2.5, 0, k)
        F[rng.choice(N, k, replace=False)] = np.eye(k)
        solution = solve(seed, (F @ basis).astype(np.float32), k)
        assert solution.status == Status.CERTIFIED
        assert np.array_equal(F[solution.anchors].sum(axis=0), np.ones(k))


def test_winners_that_do_not_span_the_cone_give_no_anchor_twice():
    """At this k some slots are often left for repair to fill."""
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, rng.random((30, 100)), 2000)
        solution = solve(seed, X, 30)
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


def test_without_rounds_every_anchor_is_a_winner(monkeypatch):
    elect, winners = search._elect, set()

    def recorded(*args):
        results = elect(*args)
        winners.update(results[0].winners.tolist())
        return results

    monkeypatch.setattr(search, "_elect", recorded)
    X, anchors = standard(0)
    solution = solve(0, X, method=qimch.Verified(max_rounds=0, num_draws=64))
    assert found(solution) <= winners and found(solution) != set(anchors)


@pytest.mark.parametrize("share", [0.003, 0.02, 0.1])
def test_a_common_anchor_keeps_its_place_beside_traces_of_rare_ones(share):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        basis, weights = rng.random((K, M)), np.tile(np.eye(K)[0], (N, 1))
        weights[:K] = np.eye(K)
        weights[K : 2 * K] += share * np.eye(K)
        solution = solve(seed, (weights @ basis).astype(np.float32))
        assert solution.status == Status.CERTIFIED
        assert sorted(weights[solution.anchors].argmax(axis=1)) == list(range(K))
    X = np.array([[1, 1]] * 998 + [[2, 0], [1 + share, 1 - share]], np.float32)
    assert qimch.solve(jax.random.key(0), X, None, 2).status == Status.CERTIFIED


@pytest.mark.parametrize(("n", "m", "k"), [(3001, 200, 100), (1000, 500, 200), (3001, 500, 200)])
@pytest.mark.slow
def test_many_anchors_are_certified_without_fitting_any_row(monkeypatch, n, m, k):
    monkeypatch.setattr(search, "cover", lambda *_: pytest.fail("the bound left rows in doubt"))
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((k, m)), n)
    solution = qimch.solve(jax.random.key(0), X, None, k)
    assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


@pytest.fixture(scope="module")
def tall():
    rng = np.random.default_rng(0)
    return plant(rng, rng.random((K, M)), 400_003)


@pytest.mark.slow
def test_lone_anchors_among_many_rows(tall):
    X, anchors = jax.numpy.asarray(tall[0]), tall[1]
    for seed in range(10):
        solution = solve(seed, X)
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


def test_sampled_finds_anchors_that_hold_mass(tall):
    X, anchors = tall[0].copy(), tall[1]
    X[anchors] *= np.sqrt(0.01 / 0.9 * np.sum(X**2.0) / np.sum(X[anchors] ** 2, axis=1))[:, None]
    index = qimch.build_index(X)
    for seed in SEEDS:
        solution = solve(seed, index, method="sampled")
        assert found(solution) == set(anchors) and solution.status == Status.APPROXIMATE


def test_sampled_finds_anchors_with_copies(tall):
    X, anchors = tall[0].copy(), tall[1]
    copies = np.random.default_rng(1).permutation(len(X))[: len(X) // 100 * K]
    basis = X[anchors]
    X[copies] = basis[np.arange(len(copies)) % K]
    index = qimch.build_index(X)
    for seed in SEEDS:
        rows = X[np.asarray(solve(seed, index, method="sampled").anchors)]
        assert {row.tobytes() for row in rows} == {row.tobytes() for row in basis}


@pytest.mark.slow
def test_sketched_reads_enough_columns_and_never_certifies():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        own_columns = np.kron(np.eye(K), rng.random((1, 50)))
        few_columns = np.c_[np.ones((K, 490)), rng.random((K, 10)) + np.eye(K)]
        for basis in (rng.random((K, 500)), own_columns, few_columns):
            X, anchors = plant(rng, basis, 500)
            solution = solve(seed, X, method="sketched")
            assert found(solution) == set(anchors) and solution.status == Status.APPROXIMATE
            assert solution.residual < 1e-4
    X = noisy(rng, plant(rng, rng.random((K, 500)), 500)[0], 0.03)
    solution = solve(0, X, method="sketched")
    assert solution.residual == pytest.approx(residual(X, X[solution.anchors]), rel=0.1)


def lone(rng, count):
    """`count` anchors are in no other row."""
    basis = rng.random((K, M))
    X, anchors = plant(rng, basis[count:])
    rows = rng.choice(np.setdiff1d(np.arange(N), anchors), count, replace=False)
    X[rows] = basis[:count]
    return X, np.r_[anchors, rows]


def mostly_zero(rng, share):
    X, anchors = plant(rng, rng.random((K, M)))
    X[np.setdiff1d(np.flatnonzero(rng.random(N) < share), anchors)] = 0
    return X, anchors


def midpoints(rng):
    basis, order = rng.random((K, M)), rng.permutation(N)
    first = rng.integers(K, size=N - K)
    rows = (basis[first] + basis[(first + rng.integers(1, K, N - K)) % K]) / 2
    return np.vstack([basis, rows])[order].astype(np.float32), np.argsort(order)[:K]


EXACT = {
    "plain": lambda rng: plant(rng, rng.random((K, M))),
    "tiny units": lambda rng: plant(rng, 1e-25 * rng.random((K, M))),
    "huge units": lambda rng: plant(rng, 1e25 * rng.random((K, M))),
    "signed": lambda rng: plant(rng, rng.normal(size=(K, M))),
    "signed and nearly flat": lambda rng: plant(rng, rng.normal(size=(K, K)) @ np.eye(K, M)),
    "condition 1e3": lambda rng: plant(rng, conditioned(rng, K, M, 1e3)),
    "rows on faces": lambda rng: plant(rng, rng.random((K, M)), concentration=0.2),
    "disjoint": lambda rng: plant(rng, np.kron(np.eye(K), rng.random((1, 4)))),
    "half zero": lambda rng: mostly_zero(rng, 0.5),
    "all zero but the anchors": lambda rng: mostly_zero(rng, 1),
    "a lone anchor": lambda rng: lone(rng, 1),
    "eight lone anchors": lambda rng: lone(rng, 8),
    "midpoints": midpoints,
    "k too large": lambda rng: plant(rng, rng.random((6, M))),
    "ten sides of rank 3": lambda rng: plant(rng, polygon(rng, 10), concentration=0.3),
    "seven sides of rank 3": lambda rng: plant(rng, polygon(rng, 7), concentration=0.3),
}


@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize("case", EXACT)
def test_exact_anchors(case, decades):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = EXACT[case](rng)
        solution = solve(seed, scaled(rng, X, decades))
        assert found(solution) == set(anchors)
        assert (solution.anchors[len(anchors) :] == -1).all()
        assert solution.status == Status.CERTIFIED and solution.residual < 1e-4


def test_float64_at_condition_1e6():
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            weights, anchors = plant(rng, np.eye(K))
            solution = solve(seed, weights.astype(np.float64) @ conditioned(rng, K, M, 1e6))
            assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
            assert solution.residual.dtype == np.float64 and solution.anchors.dtype == np.int32


def test_one_copy_of_each_duplicate():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = standard(seed)
        label = np.full(N, -1)
        label[anchors] = np.arange(K)
        copies = rng.choice(np.flatnonzero(label < 0), 30 * K, replace=False)
        label[copies] = np.arange(30 * K) % K
        X[copies] = X[anchors][label[copies]]
        solution = solve(seed, scaled(rng, X, seed % 2))
        assert sorted(label[solution.anchors]) == list(range(K))
        assert solution.status == Status.CERTIFIED


@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
def test_integers(dtype):
    rng = np.random.default_rng(0)
    order = rng.permutation(N)
    weights = np.vstack([np.eye(K), rng.integers(1, 4, (N - K, K))])[order]
    solution = solve(0, (weights @ rng.integers(0, 8, (K, M))).astype(dtype))
    assert found(solution) == set(np.argsort(order)[:K]) and solution.status == Status.CERTIFIED


@pytest.mark.parametrize(("n", "m", "k"), [(13, 1, 1), (7, 40, 7), (13, 40, 2)])
def test_small_shapes(n, m, k):
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((k, m)), n)
    solution = solve(0, X, k)
    assert solution.status == Status.CERTIFIED and covered(X, X[solution.anchors])
    assert k == 1 or found(solution) == set(anchors)


def test_a_cone_that_is_a_whole_line_or_plane():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        for rank in (1, 2):
            X = (rng.normal(size=(N, rank)) @ rng.normal(size=(rank, M))).astype(np.float32)
            solution = solve(seed, X)
            assert solution.status == Status.CERTIFIED and rank < len(found(solution)) <= 2 * rank
            assert covered(X[::10], X[list(found(solution))])


@pytest.mark.slow
def test_swimmer(real):
    data = real("swimmer")
    for seed in SEEDS:
        solution = solve(seed, data["X"], 16)
        assert set(map(bytes, data["X"][solution.anchors])) == set(map(bytes, data["endmembers"]))
        assert solution.status == Status.CERTIFIED


def test_similar_minerals_under_shading(real):
    library = real("usgs1995")["X"]
    rays = library / np.linalg.norm(library, axis=1, keepdims=True)
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, library[np.argsort(-rays @ rng.choice(rays))[:12]])
        assert found(solve(seed, scaled(rng, X, 0.5), 12)) == set(anchors)


def test_k_too_small_is_said_with_the_right_residual():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rare = standard(seed + 4)[0]
        rare[rng.choice(N, 3)] = rng.random((3, M))
        for X in (
            plant(rng, rng.random((13, M)))[0],
            plant(rng, polygon(rng, 14), N, 0.1)[0],
            rare,
        ):
            solution = solve(seed, X)
            assert solution.status == Status.APPROXIMATE
            exact = residual(X, X[list(found(solution))])
            assert solution.residual == pytest.approx(exact, rel=0.3)


def test_no_false_certificate():
    """One row is nudged outside by sizes on both sides of the tolerance."""
    certified = 0
    for seed in range(36):
        rng = np.random.default_rng(seed)
        basis = [rng.random((K, M)), rng.normal(size=(K, M)), conditioned(rng, K, M, 1e3)][seed % 3]
        X, anchors = plant(rng, basis)
        row = rng.choice(np.setdiff1d(np.arange(N), anchors))
        face = basis[1:].mean(axis=0)
        across = -np.linalg.pinv(basis)[:, 0]
        push = rng.normal(size=M) if seed % 2 else across
        size = 10 ** rng.uniform(-6, -2.5) * np.linalg.norm(face)
        X[row] = (face + size * push / np.linalg.norm(push)) * 10.0 ** rng.integers(-6, 1)
        solution = solve(seed, X)
        if solution.status == Status.CERTIFIED:
            certified += 1
            assert covered(X[np.r_[row, anchors, :200]], X[list(found(solution))])
    assert 5 < certified < 31


def test_permuting_rows_and_columns_keeps_the_answer():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, rows = standard(seed)[0], rng.permutation(N)
        moved = solve(seed + 1, scaled(rng, X)[rows][:, rng.permutation(M)])
        assert set(rows[moved.anchors]) == found(solve(seed, X))


@pytest.mark.slow
def test_middle_points():
    rates = []
    for seed in range(20):
        data = qimch.datasets.middle_points(jax.random.key(seed), noise=0.3)
        rates.append(qimch.datasets.recovery_rate(solve(seed, data.X, 20).anchors, data.anchors))
    assert np.mean(rates) >= 0.98


@pytest.mark.parametrize("share", [0.05, 0.1, 0.2])
@pytest.mark.slow
def test_gaussian_noise_beside_spa(share):
    lead = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, rng.random((20, 40)), 210, 0.5)
        X = noisy(rng, X, share)
        lead.append(len(found(solve(seed, X, 20)) & set(anchors)) - len(spa(X, 20) & set(anchors)))
    assert np.mean(lead) / 20 >= -0.02


@pytest.mark.parametrize("case", ["a lone anchor", "half zero", "signed"])
def test_hard_cases_with_noise(case):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = EXACT[case](rng)
        solution = solve(seed, noisy(rng, X, 0.02))
        assert found(solution) == set(anchors) and solution.status == Status.APPROXIMATE


NOISES = {
    "white": lambda rng, X: rng.normal(size=X.shape),
    "as bright as its row": lambda rng, X: X * rng.normal(size=X.shape),
    "coloured": lambda rng, X: (
        (rng.normal(size=X.shape) * 0.6 ** np.arange(M)) @ rng.random((M, M))
    ),
}


def of_low_rank(rng, kind, share, rank):
    X = scaled(rng, plant(rng, rng.random((rank, M)))[0], 0.5)
    noise = NOISES[kind](rng, X)
    return (X + noise * share * np.linalg.norm(X) / np.linalg.norm(noise)).astype(np.float32)


@pytest.mark.parametrize("kind", NOISES)
def test_spare_slots_do_not_spoil_the_fit(kind):
    rng = np.random.default_rng(0)
    for seed, share in enumerate(np.geomspace(5e-6, 0.03, 16)):
        X = of_low_rank(rng, kind, share, rank=3 + seed % 4)
        solution = solve(seed, X)
        measured = residual(X, X[list(found(solution))])
        assert measured <= max(2.5 * share, 1e-4)
        assert solution.residual == pytest.approx(measured, rel=0.3, abs=2e-5)
        assert share < 1e-3 or len(found(solution)) == K


def test_a_hidden_row_is_no_anchor_where_noise_is_near_the_tolerance():
    rng = np.random.default_rng(0)
    for seed in range(30):
        X = scaled(rng, plant(rng, rng.random((3, M)))[0], 0.5)
        noise = rng.normal(size=(N, 3)) @ rng.normal(size=(3, M)) + 0.01 * rng.normal(size=(N, M))
        X += 10 ** rng.uniform(-5.7, -5.2) * noise
        anchors = np.asarray(solve(seed, X, where=np.arange(N) >= 5).anchors)
        anchors = anchors[anchors >= 0]
        assert len(set(anchors)) == len(anchors) and anchors.min() >= 5 and anchors.max() < N


def test_noise_just_under_the_tolerance_does_not_use_up_the_passes():
    rng = np.random.default_rng(0)
    for seed, share in enumerate(np.geomspace(5e-6, 5e-5, 24)):
        solution = solve(seed, of_low_rank(rng, "white", share, rank=3 + seed % 4))
        assert solution.status != Status.NOT_CONVERGED and solution.residual < 1e-4


def test_a_limit_that_is_hit_is_reported():
    solution = solve(0, lone(np.random.default_rng(0), 8)[0], method=qimch.Verified(max_passes=1))
    assert solution.status == Status.NOT_CONVERGED and solution.residual > 1e-3
    assert "NOT_CONVERGED" in repr(solution) and "max_passes" in Status.NOT_CONVERGED.message


def test_weights_that_cancel_do_not_hide_the_anchors_own_errors():
    X = np.zeros((N, M), np.float32)
    X[[5, 900, 2000], :3] = [[1, 3e-3, 1e-5], [-1, 3e-3, 1e-5], [0, 1, 0]]
    for seed in SEEDS:
        solution = solve(seed, X)
        assert solution.status != Status.CERTIFIED or covered(X, X[list(found(solution))])


@pytest.mark.slow
def test_sketched_does_not_call_unread_rows_empty():
    X = np.zeros((500, 500), np.float32)
    assert solve(0, X, method="sketched").status == Status.EMPTY
    X[123, 321] = 1
    for seed in SEEDS:
        solution = solve(seed, X, method="sketched")
        assert solution.status == Status.APPROXIMATE
        assert found(solution) == {123} or solution.residual == 1
