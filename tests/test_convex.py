"""With `sum_to_one`, the anchors and the status are those of the convex hull."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.spatial

import qimch_jax as qimch
from benchmarks.problems import K, M, N, found, hull_distances, noisy, plant, polygon
from qimch_jax import Status
from qimch_jax.sklearn import AnchorNMF

KEY = jax.random.key(0)
SEEDS = range(4)


def solve(seed, X, Y=None, k=K, **options):
    return qimch.solve(jax.random.key(seed), X, Y, k, sum_to_one=True, **options)


VERTICES = {
    "plain": lambda rng: rng.random((K, M)),
    "around the origin": lambda rng: (lambda W: W - W.mean(axis=0))(rng.random((K, M))),
    "far from the origin": lambda rng: rng.random((K, M)) + 1000,
    "one at the origin": lambda rng: np.r_[rng.random((6, M)), np.zeros((1, M))],
    "on one ray": lambda rng: rng.random((1, M)) * [[1], [3]],
    "tiny units": lambda rng: 1e-25 * rng.random((K, M)),
    "huge units": lambda rng: 1e25 * rng.random((K, M)),
    "uneven units": lambda rng: rng.random((K, M)) * 10 ** rng.uniform(-6, 6, M),
    "a huge constant column": lambda rng: np.c_[rng.random((K, M - 1)), np.full(K, -1e6)],
    "an octagon": lambda rng: polygon(rng, 8),
}


@pytest.mark.parametrize("case", VERTICES)
def test_exact_vertices(case):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        vertices = VERTICES[case](rng)
        X, anchors = plant(rng, vertices, concentration=4 / len(vertices))
        solution = solve(seed, X)
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.slow
def test_the_hull_of_scipy(dimension):
    for seed in SEEDS:
        X = np.random.default_rng(seed).normal(seed, 1, (40, dimension)).astype(np.float32)
        ends = {X.argmin(), X.argmax()} if dimension == 1 else scipy.spatial.ConvexHull(X).vertices
        solution = solve(
            seed, X * np.float32(1e3) ** (seed * np.eye(1, dimension, dtype="f4")), k=24
        )
        assert found(solution) == set(ends) and solution.status == Status.CERTIFIED


def test_a_single_point_and_no_point():
    for value in (0, 3):
        solution = solve(0, np.full((N, M), value, np.float32))
        assert len(found(solution)) == 1 and solution.status == Status.CERTIFIED
    nothing = solve(0, np.ones((N, M), np.float32), where=np.zeros(N, bool))
    assert nothing.status == Status.EMPTY


def test_no_false_certificate():
    """One row moves along its own ray, which a cone would not notice."""
    statuses = set()
    for seed in range(16):
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, rng.random((K, M)))
        radius = np.linalg.norm(X - X.mean(axis=0), axis=1).max()
        row = rng.choice(np.setdiff1d(np.arange(N), anchors))
        X[row] *= 1 + 10 ** rng.uniform(-6, -2)
        solution = solve(seed, X)
        statuses.add(int(solution.status))
        if solution.status == Status.CERTIFIED:
            assert hull_distances(X[[row]], X[solution.anchors]) < 3e-4 * radius
    assert statuses == {Status.CERTIFIED, Status.APPROXIMATE}


@pytest.mark.parametrize("distance", [100, 1e4])
def test_distant_rows_do_not_flatten_the_rest(distance):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, rng.random((6, M)))
        far = rng.choice(np.setdiff1d(np.arange(N), anchors), 2, replace=False)
        X[far] = distance * rng.random((2, M))
        assert found(solve(seed, X)) == {*anchors, *far}


def test_noise_and_too_small_a_k_have_the_right_residual():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, anchors = plant(rng, rng.random((K, M)))
        X = noisy(rng, X, 0.02) + seed
        assert found(solve(seed, X)) == set(anchors)
        for rows in (X, plant(rng, rng.random((13, M)))[0]):
            solution = solve(seed, rows)
            exact = np.linalg.norm(hull_distances(rows, rows[solution.anchors]))
            assert solution.status == Status.APPROXIMATE
            assert solution.residual == pytest.approx(exact / np.linalg.norm(rows), rel=0.3)


@pytest.mark.parametrize("method", ["verified", "sampled"])
def test_a_masked_row_is_not_the_origin(method):
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((6, M)))
    keep = (rng.random(N) < 0.4) | np.isin(np.arange(N), anchors)
    X[~keep] = np.nan
    assert found(solve(0, X, where=keep, method=method)) == set(anchors)
    with pytest.raises(ValueError, match="NaN"):
        solve(0, X, method=method)


@pytest.mark.parametrize("method", ["sketched", "dca", "paper"])
@pytest.mark.slow
def test_other_methods(method):
    rng = np.random.default_rng(0)
    X, anchors = plant(rng, rng.random((2, 500))[[0, 1, 1]] * [[1], [1], [3]], 500, 5.0)
    solutions = [solve(seed, X, k=3, method=method) for seed in range(4)]
    right = [found(s) == set(anchors) and s.residual < 1e-4 for s in solutions]
    assert all(s.status == Status.APPROXIMATE for s in solutions)
    assert sum(right) >= (3 if method == "paper" else 4)  # it votes by counts of draws


@pytest.mark.slow
def test_a_library_with_other_rows_on_the_vertices_rays():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        vertices, order = rng.random((K, M)), rng.permutation(510)
        others = np.repeat(vertices, 50, axis=0) * rng.choice([0.3, 0.6, 1.5, 3], (500, 1))
        X = (rng.dirichlet(np.ones(K), N) @ vertices).astype(np.float32)
        Y = np.r_[vertices, others][order].astype(np.float32)
        anchors = np.argsort(order)[:K]
        solution = solve(seed, X, Y)
        assert found(solution) == set(anchors) and solution.status == Status.CERTIFIED
        Y[anchors[0]] *= 2  # the cone is the same
        assert solve(seed, X, Y).status == Status.APPROXIMATE


@pytest.mark.parametrize("distance", [1e2, 1e7])
@pytest.mark.slow
def test_a_library_whose_other_rows_are_far_away(distance):
    rng = np.random.default_rng(0)
    vertices, order = rng.random((K, M)), rng.permutation(510)
    X = (rng.dirichlet(np.ones(K), N) @ vertices).astype(np.float32)
    solution = solve(0, X, np.r_[vertices, distance * rng.random((500, M))][order].astype("f4"))
    assert found(solution) == set(np.argsort(order)[:K]) and solution.status == Status.CERTIFIED


@pytest.mark.parametrize("storage", ["dense", "sparse", "file"])
@pytest.mark.slow
def test_factorize_averages_within_the_hull(storage, tmp_path):
    """Two vertices share a ray and one is the origin, so angles from there tell nothing."""
    rng = np.random.default_rng(0)
    vertices = np.r_[
        rng.random((2, M))[[0, 1, 1]] * [[1], [1], [2]] + np.eye(3, M, 1), np.zeros((1, M))
    ]
    X = noisy(rng, plant(rng, vertices, concentration=0.1)[0], 0.03)
    np.save(tmp_path / "X.npy", X)
    held = {"sparse": scipy.sparse.csr_array(X), "file": np.load(tmp_path / "X.npy", "r")}
    result = qimch.factorize(KEY, held.get(storage, X), 4, sum_to_one=True)

    def error(rows):
        return scipy.spatial.distance.cdist(vertices, rows).min(axis=1).max()

    assert error(result.basis) < 0.6 * error(X[result.anchors]) < 0.2
    np.testing.assert_allclose(result.weights.sum(axis=1), 1, atol=1e-5)


@pytest.mark.slow
def test_a_triangle_in_the_plane():
    X, corners = plant(np.random.default_rng(0), np.array([[1, 1], [5, 1], [2, 4.0]]), 500)
    result = jax.jit(lambda X: qimch.factorize(KEY, X, 3, sum_to_one=True))(X)
    assert found(result) == set(corners) and result.status == Status.CERTIFIED
    np.testing.assert_allclose(result.weights @ result.basis, X, atol=1e-5)
    model = AnchorNMF(sum_to_one=True, random_state=0).fit(X)
    assert set(model.anchors_) == set(corners) and model.reconstruction_err_ < 1e-3


@pytest.mark.slow
def test_choice_of_k():
    for k in (1, 2, 5, 9):
        rng = np.random.default_rng(k)
        X = plant(rng, rng.random((k, M)))[0]
        for rows in (X, noisy(rng, X, 0.02)):
            for shifted in (rows - X.mean(axis=0), rows + 10):
                choice = qimch.choose_k(KEY, shifted, K, sum_to_one=True)
                assert choice.k == k and choice.clear
