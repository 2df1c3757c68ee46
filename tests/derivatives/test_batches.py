"""Data for each point, restarts and gradients of a batch, against solves of single points."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hilbert as hb
from hilbert.calculus import translate
from hilbert.linear import dense

from ..helpers import Counted, matrix_free, normal, positive_definite
from .cases import looked_up

K, N = 5, 6
RNG = np.random.default_rng(2)
A = normal(RNG, (2, N))
SIZES = RNG.uniform(0.5, 1, K)
SPACES = {
    "euclidean": None,
    "weighted": hb.Weighted(RNG.uniform(1, 3, N)),
    "gram": hb.Gram(positive_definite(RNG, N, 3)),
}
# The set for a space and its data, the path to the gradient for that, and the data of all points.
CASES = {
    "b": (lambda X, b: hb.AffineSet(A, b, space=X), "b", 0.3 * normal(RNG, (K, 2))),
    "one b": (lambda X, b: hb.AffineSet(A, b, space=X), "b", 0.3 * SIZES),
    "operator": (
        lambda X, b: hb.AffineSet(matrix_free(A), b, space=X),
        "b",
        0.3 * normal(RNG, (K, 2)),
    ),
    "bounds": (lambda X, v: hb.Box(-1, v, space=X), "upper", RNG.uniform(0, 1, (K, N))),
    "one bound": (lambda X, v: hb.Box(v, space=X), "lower", -SIZES),
    "rows": (lambda X, v: hb.Polyhedron(A, upper=v, space=X), "upper", RNG.uniform(0, 1, (K, 2))),
    "composed": (lambda X, v: hb.Composed(hb.Box(v), A, space=X), "B__lower", -SIZES),
    "center": (lambda X, v: hb.Ball(v, 1.5, space=X), "center", 0.3 * normal(RNG, (K, N))),
    "radius": (lambda X, v: hb.Ball(0, v, space=X), "radius", SIZES),
    "radii": (lambda X, v: hb.Ball(0, v, axis=0, space=X), "radius", RNG.uniform(0.5, 1, (K, 3))),
    "offset": (lambda X, v: hb.HalfSpace(A[0].reshape(2, 3), v, space=X), "offset", -SIZES),
    "total": (lambda X, v: hb.Simplex(v, space=X), "total", 3 * SIZES),
    "l1": (lambda X, v: hb.L1Ball(v, space=X), "radius", 3 * SIZES),
    "shift": (lambda X, v: translate(hb.Ball(space=X), v), "v", 0.3 * normal(RNG, (K, N))),
    "inside": (lambda X, v: hb.Intersection([hb.Box(None, v, space=X)]), "sets__0__upper", SIZES),
}


@pytest.mark.parametrize("is_alone", [True, False], ids=["alone", "beside a box"])
@pytest.mark.parametrize("metric", SPACES)
@pytest.mark.parametrize("name", CASES)
def test_each_point_gets_its_own_data(name, metric, is_alone, rng):
    make, path, data = CASES[name]
    space = SPACES[metric]
    X, G = 2 * normal(rng, (2, K, 2, 3))
    others = [] if is_alone else [hb.Box(-0.9, 1.2, space=space)]
    batch = hb.project(
        X, [make(space, hb.per_point(data)), *others], batch=True, differentiable=True
    )
    gradients = batch.vjp(G)
    shared = 0.0
    for k in range(K):
        single = hb.project(X[k], [make(space, data[k]), *others], differentiable=True, rtol=1e-10)
        own = single.vjp(G[k])
        assert_allclose(batch.x[k], single.x, atol=1e-7)
        assert_allclose(gradients.x0[k], own.x0, atol=1e-5)
        pair = (looked_up(d.operators[0], path) for d in (gradients, own))
        assert_allclose(next(pair)[k], next(pair), atol=1e-5)
        shared += own.operators[1]["upper"] if others else 0
    assert not others or gradients.operators[1]["upper"] == pytest.approx(shared, abs=1e-5)


def test_a_shared_matrix_gets_the_sum_and_one_factor(rng, monkeypatch):
    X, G = normal(rng, (2, K, N))
    B, repeated = 0.1 * normal(rng, (K, 2)), np.vstack([A, A[:1]])
    for rows, data in (A, B), (repeated, B[:, [0, 1, 0]]):
        singles = [
            hb.project(x, [hb.AffineSet(rows, b), hb.Box(-0.7, 0.7)], differentiable=True)
            for x, b in zip(X, data, strict=True)
        ]
        sets = [hb.AffineSet(rows, hb.per_point(data)), hb.Box(-0.7, 0.7)]
        found = hb.project(X, sets, batch=True, differentiable=True).vjp(G).operators[0]
        own = [single.vjp(g).operators[0] for single, g in zip(singles, G, strict=True)]
        assert_allclose(found["b"], [d["b"] for d in own], atol=1e-6)
        assert rows is repeated or np.allclose(found["A"], sum(d["A"] for d in own), atol=1e-6)
    monkeypatch.setattr(dense, "RowBasis", factors := Counted(dense.RowBasis))
    hb.project(X, [hb.AffineSet(A, hb.per_point(B)), hb.Kernel(np.ones(N))], batch=True)
    assert factors.calls <= 3


def test_a_large_sparse_matrix_and_blocks(rng):
    D = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(599, 600))
    X, B = normal(rng, (3, 600)), normal(rng, (3, 599))
    sets = [
        hb.on("u", hb.AffineSet(D, hb.per_point(B))),
        hb.on("v", hb.Box(hb.per_point([0, 1, 2]))),
    ]
    x = hb.project({"u": X, "v": np.zeros((3, 1))}, sets, batch=True).x
    assert_allclose(x["u"] @ D.T, B, atol=1e-9)
    assert_allclose(x["u"].mean(axis=1), X.mean(axis=1), atol=1e-9)
    assert_allclose(x["v"].ravel(), [0, 1, 2])


def test_one_point_whose_sets_do_not_meet():
    sets = [hb.AffineSet([1, 1], hb.per_point([1, 5, 0.5])), hb.Box(0, 1)]
    result = hb.project(
        np.zeros((3, 2)), pickle.loads(pickle.dumps(sets)), batch=True, strict=False
    )
    assert list(result.statuses) == ["converged", "infeasible", "converged"]
    assert_allclose(result.x[2], 0.25)


def test_a_subclass_sees_each_points_data():
    class Logged(hb.Box):
        def project(self, x):
            return super().project(x)

    x = hb.project(np.zeros((2, 1)), [Logged(hb.per_point([1, 2]))], batch=True).x
    assert_allclose(x.ravel(), [1, 2])


def test_bad_data():
    two = hb.per_point([1.0, -1])
    for call, kind, words in [
        (lambda: hb.project([0.0], [hb.Box(two)]), TypeError, "batch=True"),
        (lambda: hb.Box(two).project([0.0]), TypeError, "batch=True"),
        (lambda: hb.project(np.zeros((3, 1)), [hb.Box(two)], batch=True), ValueError, "2 points"),
        (lambda: hb.Ball(0, two), ValueError, "at least 0"),
        (lambda: hb.Box(0, two), ValueError, "empty"),
        (lambda: hb.HalfSpace(two), TypeError, "cannot be per_point"),
        (lambda: hb.per_point(1.0), ValueError, "first axis"),
    ]:
        with pytest.raises(kind, match=words):
            call()
    with pytest.raises(ValueError, match="point 1 is empty"):
        hb.project(
            np.zeros((2, 1)), [hb.Box(hb.per_point([-1, 0.5]), hb.per_point([1, 0]))], batch=True
        )


@pytest.mark.parametrize("method", ["auto", "ryu"])
def test_restarts_for_nearby_points_and_data(method, rng):
    X, B = 2 * normal(rng, (20, N)), 0.3 * normal(rng, (20, 2))

    def solve(X, B, **options):
        sets = [hb.AffineSet(A, hb.per_point(B)), hb.Box(-1, 1)]
        return hb.project(X, sets, batch=True, method=method, **options)

    earlier, cold = solve(X, B), solve(X + 1e-6, B + 1e-6)
    warm = solve(X + 1e-6, B + 1e-6, restart=earlier)
    assert_allclose(warm.x, cold.x, atol=1e-8)
    assert warm.history[0] < 1e-3 * cold.history[0]


@pytest.mark.parametrize("method", ["auto", "ryu", "campoy"])
@pytest.mark.parametrize("other", [hb.Box(-1, 1), hb.Kernel(np.ones(N))], ids=["box", "kernel"])
def test_a_restart_from_another_x0(method, other, rng):
    (x0, move), sets = 2 * normal(rng, (2, N)), [hb.Kernel(A), other]
    earlier = hb.project(x0, sets, method=method)
    warm = hb.project(x0 + 0.1 * move, sets, method=method, restart=earlier)
    assert_allclose(warm.x, hb.project(x0 + 0.1 * move, sets).x, atol=1e-6)
