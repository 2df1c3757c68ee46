"""Many points at once, against closed forms, a dense SVD and each point's own solve."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import hilbert as hb
from examples.benchmarks import many_points
from hilbert.linsolve import factor
from hilbert.solvers.batch import routes, solve

from ..helpers import (
    Counted,
    every_form,
    every_method,
    nearest,
    normal,
    peak_bytes,
    positive_definite,
)


@pytest.fixture
def together(monkeypatch):
    """Fail if a point needs a solve of its own."""
    monkeypatch.delattr(solve._Batch, "_solve_point")


def assert_each_close(X, expected, start, rtol=1e-7):
    errors, sizes = (np.abs(np.reshape(V, (len(X), -1))).max(1) for V in (X - expected, start))
    assert (errors <= rtol * np.maximum(sizes, np.abs(expected).reshape(len(X), -1).max(1))).all()


def one_by_one(X, sets):
    return np.array([hb.project(x, sets).x for x in X])


@pytest.mark.parametrize("method", ["auto", "ryu", "malitsky-tam", "campoy", "complete"])
def test_equations_and_a_box(method, together, monkeypatch):
    monkeypatch.setattr(routes, "_ENTRIES", 1)  # so that later points take the rows of others
    X, A, b = problem = many_points.dense_problem(50, 1)
    result = hb.project(X, [hb.AffineSet(A, b), hb.Box(0, 1)], batch=True, method=method)
    assert_each_close(result.x, many_points.exactly(problem), X, 1e-8)
    assert (result.x.min(), result.x.max()) == (0, 1)
    assert (result.statuses == "converged").all()
    assert len(result.history) == result.iterations + 1


def catalogue(rng, space):
    A, G = normal(rng, (2, 9)), normal(rng, (12, 9))
    plane = hb.AffineSet(A, 0.1, space=space)
    return {
        "ball": hb.Ball(normal(rng, (3, 3)) / 9, 1, space=space),
        "half-space": hb.HalfSpace(normal(rng, (3, 3)), 0.1, space=space),
        "simplex": hb.Simplex(space=space),
        "simplices": hb.Simplex(0.5, axis=0, space=space),
        "l1": hb.L1Ball(2, space=space),
        "cone": hb.SecondOrderCone(-1, space=space),
        "equations": plane,
        "range": hb.Range(normal(rng, (9, 6)), space=space).translate(np.full((3, 3), 0.01)),
        "polyhedron": hb.Polyhedron(G, -1, 0.5, space=space),
        "composed": hb.Composed(hb.Ball(0, 1), sp.csr_array(G), space=space),
        "coupled rows": hb.Composed(hb.L1Ball(), G[:4] * [[1], [3], [9], [27]], space=space),
        "rows and equations": hb.Intersection([plane, hb.Polyhedron(G, upper=1, space=space)]),
    }


@pytest.mark.parametrize("name", catalogue(np.random.default_rng(0), None))
@pytest.mark.parametrize("weighted", [False, True])
def test_the_catalogue_takes_all_points_at_once(name, weighted, together, rng):
    space = hb.Weighted(np.repeat([1.0, 2, 4], 3)) if weighted else None
    X, C = normal(rng, (4, 3, 3)), catalogue(rng, space)[name]
    for sets in [C], [C, hb.Box(-0.4, 0.6, space=space)]:
        assert_each_close(hb.project(X, sets, batch=True).x, one_by_one(X, sets), X)


@pytest.mark.parametrize("dtype", "fdFD")
def test_precision_and_field(dtype, together, rng):
    X, trace = normal(rng, (5, 3, 3), dtype), hb.AffineSet(np.eye(3).ravel(), 1)
    x = hb.project(X, [hb.PSDCone(), trace], batch=True).x
    values, V = np.linalg.eigh((X + X.conj().swapaxes(1, 2)).astype(complex) / 2)
    kept = np.array([hb.Simplex().project(v) for v in values])
    assert x.dtype == dtype
    assert_each_close(
        x, V * kept[:, None] @ V.conj().swapaxes(1, 2), X, 100 * np.finfo(dtype).eps ** 0.6
    )


@every_form
@every_method
def test_affine_sets_in_a_metric(form, method, rng):
    X, A, M = normal(rng, (3, 8), complex), normal(rng, (4, 8)), positive_definite(rng, 8)
    space = hb.Gram(M)
    sets = [hb.AffineSet(form(A[:2]), [1, 2], space=space), hb.Kernel(form(A[2:]), space=space)]
    expected = [nearest(x, A, [1, 2, 0, 0], M) for x in X]
    assert_each_close(hb.project(X, sets, batch=True, method=method).x, expected, X)


@pytest.mark.parametrize("metric", ["plain", "weighted", "gram"])
def test_one_sparse_factor_serves_every_point_and_call(metric, together, monkeypatch):
    X, matrices = many_points.sparse_problem(70, 800)
    M = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(X.shape[1],) * 2)
    M = {"plain": sp.eye_array(X.shape[1]), "weighted": sp.diags_array(X[0] ** 2 + 1), "gram": M}[
        metric
    ]
    space = None if metric == "plain" else hb.Gram(M)
    monkeypatch.setattr(factor, "splu", counted := Counted(factor.splu))
    sets = hb.Intersection([hb.Kernel(A, space=space) for A in matrices])
    x = np.vstack([sets.project(X[:50], batch=True), sets.solve(X[50:], batch=True).x])
    assert counted.calls == 1
    assert_each_close(x[-1:], [nearest(X[-1], sp.vstack(matrices), M=M.toarray())], X[-1:], 1e-8)
    assert np.abs(matrices[0] @ x.T).max() < 1e-8


def test_nearly_dependent_sparse_rows(rng):
    A = sp.block_diag([sp.csr_array([[1, 1, 0], [1, 1 + 1e-7, 0]])] * 300)
    X = normal(rng, (3, 900))
    assert_each_close(
        hb.project(X, [hb.Kernel(A)], batch=True).x, X * np.tile([0, 0, 1], 300), X, 1e-6
    )


def test_each_point_is_accurate_for_its_own_size():
    sizes = 10.0 ** np.array([-200, -12, -6, 0, 6, 12, 145])[:, np.newaxis]
    X, cone = np.vstack([sizes * [1, 1], sizes * [3, -1], [0, 0]]), [[0, 1], [1, 1]]
    for sets in [hb.HalfSpace(a) for a in cone], [hb.Polyhedron(cone, upper=0)]:
        expected = np.vstack([sizes * [0, 0], sizes * [2, -2], [0, 0]])
        assert_each_close(hb.project(X, sets, batch=True).x, expected, X)


@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("kind", ["lines", "wedge"])
def test_small_angles_give_no_wrong_answer(angle, kind, rng):
    X = np.column_stack([10.0 ** rng.uniform(-6, 0, 12), np.zeros(12), rng.uniform(1, 2, 12)])
    normals = np.array([[angle, 1, 0], [angle, -1, 0]])
    sets = [hb.HalfSpace(a) if kind == "wedge" else hb.Range(a).complement() for a in normals]
    sets[0] = (
        hb.Subspace(np.eye(3) - np.outer(*[normals[0]] * 2) / (1 + angle**2))
        if kind == "lines"
        else sets[0]
    )
    result = hb.project(X, sets, batch=True, strict=False, max_iterations=300)
    done = result.statuses == "converged"
    assert done.sum() >= 6
    assert_each_close(result.x[done], (X * [0, 0, 1])[done], X[done], 1e-6)


@pytest.mark.parametrize("method", ["auto", "ryu", "campoy"])
def test_no_drift_along_an_intersection_at_a_small_angle(method, rng):
    A, X = normal(rng, (3, 5)), normal(rng, (10, 5))
    A[1] = A[0] + 1e-6 * A[1]
    sets = [hb.Range(scipy.linalg.null_space([a])) for a in A]
    result = hb.project(X, sets, batch=True, method=method, max_iterations=200)
    assert_each_close(result.x, [nearest(x, A) for x in X], X, 1e-6)


def test_a_start_just_beyond_the_tip_of_a_thin_wedge():
    A = np.array([[1e-6, 1], [1e-6, -1]])
    X = np.array([[1 + beyond, side] for beyond in (1e-5, 1e-4, 1e-3) for side in (1.5, 4)])
    result = hb.project(X, [hb.Polyhedron(A, None, A @ [1, 1])], batch=True, max_iterations=400)
    assert_each_close(result.x, np.ones_like(X), X, 1e-6)


def test_a_restart_keeps_only_what_is_good_enough(rng):
    X, sets = normal(rng, (4, 3)), [hb.AffineSet(np.ones(3), 1), hb.Box(0, 0.5), hb.Ball(0, 0.6)]
    loose = hb.project(X, sets, batch=True, rtol=0.1)
    assert hb.project(X, sets, batch=True, rtol=0.1, restart=loose).iterations == 0
    assert hb.project(X, sets, batch=True, restart=loose).error <= 1e-8
    assert_allclose(hb.project(X, [hb.Box(5, 6)], batch=True, rtol=0.1, restart=loose).x, 5)
    endless = hb.project(X, sets[:2], batch=True, rtol=0, max_iterations=20, strict=False)
    assert endless.status == "max_iterations"


def test_a_users_projector_gets_single_points_until_they_are_done(rng):
    def clip(x):
        assert x.shape == (2, 2)
        return x.clip(0, 1, out=x)

    X, counted = np.vstack([np.full((50, 2, 2), 0.25), 3 * normal(rng, (1, 2, 2))]), Counted(clip)
    result = hb.project(X, [lambda x: counted(x), hb.AffineSet(np.ones(4), 1)], batch=True)
    assert_each_close(result.x, [hb.Simplex().project(x) for x in X], X)
    assert counted.calls <= 50 * 4 + result.iterations + 1


def test_a_failure_names_its_points_and_keeps_the_others():
    X, A, b = problem = many_points.dense_problem(6, 1)
    exact, sets = many_points.exactly(problem), [hb.AffineSet(A, b), hb.Box(0, 1)]
    X[[0, 2, 3, 5]] = exact[[0, 2, 3, 5]]
    with pytest.raises(hb.NotConverged, match=r"2 of 6 points .*\(1, 4\).* for x0\[1\]") as failure:
        hb.project(X, sets, batch=True, max_iterations=8)
    early = pickle.loads(pickle.dumps(failure.value.result))
    assert list(early.statuses[:2]) == ["converged", "max_iterations"]
    assert_allclose(early.x[[0, 2, 3, 5]], exact[[0, 2, 3, 5]], atol=1e-9)
    assert_each_close(hb.project(X, sets, batch=True, restart=early).x, exact, X)
    with pytest.raises(ValueError, match="as many points"):
        hb.project(X[1:], sets, batch=True, restart=early)


@pytest.mark.parametrize(
    "sets", [[hb.Box(0, 1), hb.Ball(3, 1)], [hb.AffineSet([[1, 1], [2, 2]], [1, 3])]], ids=repr
)
def test_sets_that_do_not_meet(sets, rng):
    with pytest.raises(hb.Infeasible) as failure:
        hb.project(normal(rng, (20, 2)), sets, batch=True)
    assert (failure.value.result.statuses == "infeasible").all()


def test_duals_callbacks_and_dicts(rng):
    X = {"b": normal(rng, (4, 2, 1)), "a": normal(rng, (4, 2), "f")}
    sets, seen = [hb.Kernel({"a": np.eye(2), "b": -1}), hb.on("a", hb.Box(0))], []
    expected = ((X["a"] + X["b"][..., 0]) / 2).clip(0)
    for duals in False, True:
        result = hb.project(X, sets, batch=True, duals=duals, callback=seen.append)
        assert (result.x["a"].dtype, seen[-1].x["b"].shape) == ("f", (4, 2, 1))
        assert_allclose(result.x["b"][..., 0], expected, atol=1e-6)
    assert_allclose(sum(u["b"] for u in result.duals), X["b"] - result.x["b"], atol=1e-6)
    assert_allclose(result.multipliers[0], result.duals[0]["a"], atol=1e-6)
    assert hb.project(X, sets, batch=True, callback=lambda state: True).status == "stopped"


def test_memory_beyond_the_points_is_bounded(rng):
    peaks = []
    for count in 50_000, 150_000:
        X = rng.uniform(-0.2, 0.6, (count, 3))
        sets = [hb.Ball(0, 9), hb.Box(-1, 1)]
        peaks.append(peak_bytes(partial(hb.project, X, sets, batch=True)))
    assert (peaks[1] - peaks[0]) / 100_000 < 2 * X[0].nbytes


def test_edges_and_mistakes():
    box = hb.Intersection([hb.Box(0, 1), hb.Ball(0, 5)], batch=True)
    assert box.project(np.zeros((0, 3))).shape == (0, 3)
    assert_allclose(box.project([-1, 0.5, 2]), [0, 0.5, 1], atol=1e-9)
    X = np.array([[1, 2], [3, np.nan]])
    with pytest.raises(ValueError, match=r"x0\[1\] contains NaN"):
        box.project(X)
    assert_array_equal(X[0], [1, 2])
    with pytest.raises(ValueError, match="first axis"):
        box.project(1.0)
    with pytest.raises(ValueError, match=r"sets\[0\].*size 3"):
        hb.project(np.ones((3, 2)), [hb.Kernel(np.ones(3))], batch=True)
    with pytest.raises(ValueError, match="pocs"):
        box.solve(np.ones((3, 2)), method="pocs")
