"""Components that keep their places from call to call."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax.sharding import NamedSharding, PartitionSpec

import qimch_jax as qimch
from benchmarks.problems import K, M, N, noisy, plant, standard
from qimch_jax.datasets import spectral_angle

KEY, FEW = jax.random.key(0), 4


def angles(reference, basis):
    a, b = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (reference, basis))
    return np.arccos(np.clip(a @ b.T, -1, 1))


def test_match_has_the_least_sum_of_angles():
    for rng in map(np.random.default_rng, range(20)):
        basis, reference = rng.normal(size=(2, K, M)) * 10.0 ** rng.uniform(-25, 25, (2, K, 1))
        order = qimch.match(basis, reference)
        best = scipy.optimize.linear_sum_assignment(angles(reference, basis))[1]
        assert order.dtype == np.int32 and order.tolist() == best.tolist()


def test_match_tells_apart_rows_that_a_cosine_cannot():
    rng = np.random.default_rng(0)
    reference, shuffle = 1 + 1e-4 * rng.random((K, M)), rng.permutation(K)
    np.testing.assert_array_equal(shuffle[qimch.match(reference[shuffle], reference)], range(K))


def test_zero_rows_are_matched_last_and_gaps_are_passed_over():
    rng = np.random.default_rng(0)
    reference, shuffle = rng.normal(size=(K, M)), rng.permutation(K)
    basis = reference.copy()
    basis[2], basis[5], reference[2] = 0, -basis[5], 0  # an opposite row is still a row
    assert shuffle[qimch.match(basis[shuffle], reference)[2]] == 2
    basis[5], basis[7] = reference[5], 0
    basis[rng.random((K, M)) < 0.3], reference[:, 0] = np.nan, np.inf
    found = shuffle[qimch.match(basis[shuffle], reference)]
    assert set(np.flatnonzero(found != range(K))) <= {2, 7}
    for nothing in 0, np.nan:
        assert qimch.match(basis, np.full((K, M), nothing, float)).tolist() == list(range(K))


def test_match_under_vmap_and_inside_a_shard_map():
    rng = np.random.default_rng(0)
    reference, shuffles = rng.random((K, M), "f4"), np.argsort(rng.random((4, K)))
    mesh, spec = jax.make_mesh((4,), ("batch",)), PartitionSpec("batch")
    run = jax.vmap(lambda basis: qimch.match(basis, reference))
    bases = jax.device_put(reference[shuffles], NamedSharding(mesh, spec))
    with jax.numpy_dtype_promotion("strict"):
        sharded = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec))(bases)
        for found in run(reference[shuffles]), jax.jit(run)(bases), sharded:
            np.testing.assert_array_equal(found, np.argsort(shuffles))


def test_labels_put_the_columns_in_order():
    X, anchors = standard(0)
    frame = pd.DataFrame(X, columns=[f"band {j}" for j in range(M)])
    start = frame.iloc[anchors, ::-1]
    np.testing.assert_array_equal(qimch.solve(KEY, frame, None, K, start=start).anchors, anchors)
    assert qimch.match(start[::-1], frame.iloc[anchors]).tolist() == list(range(K))[::-1]


def test_a_start_sets_the_order_and_nothing_else():
    X, anchors = standard(0)
    plain = qimch.solve(KEY, X, None, K)
    found = qimch.solve(KEY, X, None, K, start=3 * X[anchors] + 0.05)
    np.testing.assert_array_equal(found.anchors, anchors)
    votes = [dict(zip(s.anchors.tolist(), s.votes.tolist(), strict=True)) for s in (plain, found)]
    assert votes[0] == votes[1] and (found.status, found.residual) == (plain.status, plain.residual)
    for poor in np.tile(X[:1], (K, 1)), np.full((K, M), np.nan), -X[anchors]:
        assert set(qimch.solve(KEY, X, None, K, start=poor).anchors.tolist()) == set(anchors)
    unset = qimch.solve(KEY, X, None, K, start=np.zeros((K, M)))
    np.testing.assert_array_equal(unset.anchors, plain.anchors)


def test_the_slot_of_an_absent_component_stays_empty():
    rng = np.random.default_rng(0)
    basis, present = rng.random((K, M), "f4"), np.arange(K) % 3 > 0
    X = plant(rng, basis[present])[0]
    solution = qimch.solve(KEY, X, None, K, start=basis)
    np.testing.assert_array_equal(solution.take(X), basis * present[:, None])


def test_columns_that_only_absent_components_use_still_tell_them_apart():
    start = np.zeros((K, M), "f4")
    start[3, :3], start[6, :3] = (1, 0, 5), (1, 0.2, 0)
    X = np.linspace(1, 2, N, dtype="f4")[:, None] * np.r_[1, 0.05, np.zeros(M - 2)].astype("f4")
    assert np.flatnonzero(qimch.solve(KEY, X, None, K, start=start).anchors >= 0).tolist() == [6]


def test_a_start_may_hold_anything_where_x_is_masked():
    X, anchors = standard(0)
    X[:, :5] = 1e6 * np.random.default_rng(0).normal(size=(N, 5))
    found = qimch.solve(KEY, X, None, K, where=np.arange(M)[None] >= 5, start=X[anchors])
    np.testing.assert_array_equal(found.anchors, anchors)
    start = np.where(np.eye(K, M, 5), -9999, standard(0)[0][anchors])
    found = qimch.solve(KEY, standard(0)[0], None, K, missing=-9999, start=start)
    np.testing.assert_array_equal(found.anchors, anchors)


@pytest.mark.slow
def test_vertices_of_a_hull_are_matched_by_distance():
    """Two lie on one ray, and one at the origin."""
    rng = np.random.default_rng(0)
    corners = rng.normal(size=(K, M))
    corners[3] = 2 * corners[6]
    for origin in 0, corners[4]:
        X, anchors = plant(rng, corners - origin)
        found = qimch.solve(KEY, X, None, K, sum_to_one=True, start=X[anchors] * 1.01)
        np.testing.assert_array_equal(found.anchors, anchors)
    start = X[anchors]
    X = plant(rng, start[:5])[0]
    found = qimch.solve(KEY, X, None, K, sum_to_one=True, start=start)
    assert (found.anchors >= 0).tolist() == [True] * 5 + [False] * 5


@pytest.mark.slow
def test_a_library_follows_a_start():
    X, anchors = standard(0)
    found = qimch.solve(KEY, X, X[::-1], K, start=X[anchors])
    np.testing.assert_array_equal(found.anchors, N - 1 - anchors)


@pytest.mark.slow
def test_slots_keep_their_components_under_scan():
    rng = np.random.default_rng(0)
    basis = rng.random((K, M), "f4")
    batches = np.stack([noisy(rng, plant(rng, basis)[0], 0.01) for _ in range(6)])

    def step(last, item):
        return (qimch.solve(*item, None, K, start=last).take(item[1]),) * 2

    with jax.numpy_dtype_promotion("strict"):
        bases = jax.lax.scan(step, jnp.zeros((K, M)), (jax.random.split(KEY, 6), batches))[1]
    np.testing.assert_allclose(bases, np.broadcast_to(bases[0], bases.shape), atol=0.05)
    assert spectral_angle(bases[0], basis) < 1


@pytest.mark.parametrize("held", [0, 1, FEW])
@pytest.mark.slow
def test_factorize_follows_a_start_behind_its_known_rows(held):
    rng = np.random.default_rng(0)
    basis = rng.random((FEW, M), "f4")
    X = noisy(rng, plant(rng, basis, concentration=0.2)[0], 0.01)
    plain = qimch.factorize(KEY, X, FEW, known=basis[:held])
    order = np.r_[range(held), range(FEW - 1, held - 1, -1)].astype(int)
    found = qimch.factorize(KEY, X, FEW, known=basis[:held], start=plain.basis[order])
    np.testing.assert_array_equal(found.basis, plain.basis[order])
    np.testing.assert_array_equal(found.anchors, plain.anchors[order])
    np.testing.assert_allclose(found.weights, plain.weights[:, order], atol=1e-4)


def solution_of(*anchors):
    return qimch.Solution(jnp.array(anchors, jnp.int32), *jnp.zeros((3, len(anchors))))


def test_take_reads_any_storage(tmp_path):
    X = np.random.default_rng(0).random((12, 5), "f4")
    np.save(tmp_path / "X.npy", X)
    mesh = jax.make_mesh((4,), ("rows",))
    for Y in (
        X.reshape(3, 4, 5),
        X.tolist(),
        pd.DataFrame(X),
        scipy.sparse.csr_array(X),
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        qimch.build_index(X),
        jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows"))),
    ):
        np.testing.assert_array_equal(solution_of(7, -1, 11).take(Y), [X[7], 0 * X[0], X[11]])
    hidden = X > 0.8
    found = solution_of(7, -1, 11).take(np.ma.array(X, mask=hidden))
    np.testing.assert_array_equal(found[::2], np.where(hidden, np.nan, X)[[7, 11]])
    assert np.isnan(found).any() and not found[1].any()


def test_take_has_a_slope_and_an_empty_slot_has_none():
    Y = jnp.ones((12, 5)).at[-1].set(jnp.nan)
    value, slope = jax.value_and_grad(lambda Y: solution_of(7, -1, 0).take(Y).sum())(Y)
    assert value == 10 and slope.sum(axis=1).tolist() == [5 * (i in (0, 7)) for i in range(12)]
    assert jnp.isnan(jax.jit(qimch.Solution.take)(solution_of(12), Y[:5])).all()


@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"sum_to_one": True}])
@pytest.mark.slow
def test_refine_starts_from_a_basis(options):
    rng = np.random.default_rng(0)
    basis = rng.random((FEW, M))
    X, start = plant(rng, basis, concentration=0.3)[0], basis + 0.2 * rng.random(basis.shape)
    found = qimch.refine(X, start, **options)
    assert found.residual < 0.005 and (found.anchors == -1).all() and not found.pure
    assert np.diag(angles(basis, found.basis)).mean() < np.diag(angles(basis, start)).mean()
    np.testing.assert_allclose(found.weights @ found.basis, X, atol=0.03)


@pytest.mark.slow
def test_a_vertex_at_the_origin_lasts_through_two_refinements():
    rng = np.random.default_rng(0)
    basis = rng.random((FEW, M)) * (np.arange(FEW) != 2)[:, None]
    X = plant(rng, basis, concentration=0.3)[0]
    assert qimch.refine(X, qimch.refine(X, basis, sum_to_one=True), sum_to_one=True).residual < 1e-4


def test_wrong_arguments_are_named():
    X, solution = standard(0)[0], solution_of(7, -1, 11)
    batch = jax.tree.map(lambda a: a[None], solution)
    for error, words, call in (
        (ValueError, "same shape", lambda: qimch.match(X[:3], X[:4])),
        (ValueError, "k=10", lambda: qimch.solve(KEY, X, None, K, start=X[:3])),
        (ValueError, "X and start", lambda: qimch.solve(KEY, X, None, K, start=X[:K, :3])),
        (TypeError, "solution.take", lambda: qimch.factorize(KEY, X, 3, start=solution)),
        (TypeError, "solution.take", lambda: qimch.refine(X, solution)),
        (
            ValueError,
            "holds NaN, inf or a missing value",
            lambda: qimch.refine(X, X[:3] * 0 - 9, missing=-9),
        ),
        (ValueError, "has 11 rows", lambda: solution.take(X[:11])),
        (ValueError, "jax.vmap", lambda: batch.take(X)),
    ):
        with pytest.raises(error, match=words):
            call()
