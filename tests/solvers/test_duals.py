"""Duals and multipliers, against the dense optimality conditions."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import hilbert as hb

from ..helpers import (
    METHODS,
    SPLITTINGS,
    assert_close,
    both_speeds,
    every_form,
    kernel_projector,
    normal,
    positive_definite,
)

every_metric = pytest.mark.parametrize("metric", ["euclidean", "weighted", "gram"])


def space_of(metric, rng, n):
    if metric == "euclidean":
        return None, np.eye(n)
    if metric == "weighted":
        w = rng.uniform(0.1, 10, n)
        return hb.Weighted(w), np.diag(w)
    M = positive_definite(rng, n, 5)
    return hb.Gram(M), M


def test_they_are_none_by_default():
    result = hb.project([2, 1], [hb.Box(0, 1), hb.Kernel([1, -1])])
    assert result.duals is None
    assert result.multipliers is None


@every_form
@every_metric
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_equations_in_their_own_row_scaling(form, metric, method, dtype, rng):
    space, M = space_of(metric, rng, 9)
    A = normal(rng, (5, 9), dtype) * np.array([[1e3], [1], [1e-2], [5], [1]])
    b, x0 = np.r_[normal(rng, 3, dtype), 0, 0], normal(rng, (3, 3), dtype)
    sets = [hb.AffineSet(form(A[:3]), b[:3], space=space), hb.Kernel(form(A[3:]), space=space)]
    result = hb.project(x0, sets, method=method, duals=True)
    adjoint = np.linalg.solve(M, A.conj().T)
    v = np.linalg.solve(A @ adjoint, A @ x0.ravel() - b)
    for i, rows in enumerate([slice(3), slice(3, 5)]):
        np.testing.assert_allclose(result.multipliers[i], v[rows], rtol=1e-6)
        assert_close(result.duals[i], (adjoint[:, rows] @ v[rows]).reshape(3, 3), 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_sets_known_by_projectors_have_duals_and_no_multipliers(method, rng):
    A, B, c, x0 = normal(rng, (2, 8)), normal(rng, (8, 6)), normal(rng, 8), normal(rng, 8)
    sets = [hb.Subspace(kernel_projector(A).dot), hb.Range(B), hb.AffineSet(c, 1)]
    result = hb.project(x0, sets, method=method, duals=True)
    assert_close(sum(result.duals), x0 - result.x, 1e-7)
    assert np.linalg.norm(kernel_projector(A) @ result.duals[0]) < 1e-7
    assert np.linalg.norm(B.T @ result.duals[1]) < 1e-7
    assert result.multipliers[:2] == [None, None]
    assert_close(result.multipliers[2] * c, result.duals[2])


@pytest.mark.parametrize(
    "C", [hb.Ball(0, 1), hb.Kernel([1, 2]), hb.Polyhedron([[1, 2], [1, 0]], None, [1, 9])]
)
def test_one_set(C):
    result = hb.project([3, 4], [C], duals=True)
    assert_close(result.duals[0], [3, 4] - result.x, 1e-7)


@every_form
@pytest.mark.parametrize("polyhedron", [True, False])
def test_a_linear_program_has_the_marginals_of_highs(form, polyhedron, rng):
    G, E, c, inside = normal(rng, (8, 6)), normal(rng, (2, 6)), normal(rng, 6), rng.random(6)
    G *= np.geomspace(1e-2, 1e2, 8)[:, None]
    h = G @ inside + 0.1 * np.linalg.norm(G, axis=1)
    best = linprog(c, G, h, E, E @ inside, (0, 1))
    rows = hb.Polyhedron(form(G), None, h) if polyhedron else hb.Composed(hb.Box(None, h), form(G))
    terms = [
        hb.Quadratic(np.zeros((6, 6)), c),
        rows,
        hb.AffineSet(form(E), E @ inside),
        hb.Box(0, 1),
    ]
    result = hb.find_zero(terms, np.zeros(6), duals=True)
    assert_close(result.duals[0], c)
    assert_close(result.multipliers[1], -best.ineqlin.marginals, 1e-6)
    assert_close(result.multipliers[2], -best.eqlin.marginals, 1e-6)
    assert_close(result.duals[3], -best.lower.marginals - best.upper.marginals, 1e-6, scale=c)
    assert result.multipliers[0] is result.multipliers[3] is None


@every_metric
@both_speeds
@pytest.mark.parametrize("method", ["auto", *SPLITTINGS, "complete"])
def test_normals_of_convex_sets(metric, accelerate, method, rng):
    (space, M), (x, out, a, c) = space_of(metric, rng, 6), normal(rng, (4, 6))
    duals = [0.7 * out, np.linalg.solve(M, -2 * a), 0.4 * c]
    sets = [
        hb.Ball(x - out, (out @ M @ out) ** 0.5, space=space),
        hb.AffineSet(a, a @ x, space=space),
        hb.HalfSpace(c, c @ M @ x, space=space),
    ]
    result = hb.project(x + sum(duals), sets, method=method, accelerate=accelerate, duals=True)
    assert_close(np.array(result.duals), duals, 1e-6)
    assert_close(result.multipliers[1], [-2.0], 1e-6)


@every_form
@pytest.mark.parametrize("smooth", [hb.Forward, lambda A: A], ids=["forward", "resolvent"])
@pytest.mark.parametrize("others", range(3))
@pytest.mark.parametrize("method", ["auto", "malitsky-tam"])
def test_forward_and_composed_terms(form, smooth, others, method):
    y, D = np.repeat([0.0, 1.0], 5), np.diff(np.eye(10), axis=0)
    terms = [smooth(hb.LeastSquares(np.eye(10), y)), hb.Composed(hb.L1(0.5), form(D))]
    result = hb.find_zero(terms + [hb.Ball(0, 9)] * others, y, method=method, duals=True)
    x = np.repeat([0.1, 0.9], 5)
    assert_close(np.array(result.duals), [x - y, y - x] + [0 * x] * others, 1e-6)
    assert_close(result.multipliers[1], np.cumsum(x - y)[:-1], 1e-6)


@pytest.mark.parametrize("method", ["auto", "ryu"])
def test_a_polyhedron_has_multipliers_in_any_scheme(method):
    sets = [hb.Polyhedron([[1, 1], [1, -2]], None, 1), hb.Ball(0, 9)]
    result = hb.project([3, 1], sets, method=method, duals=True)
    assert_close(result.multipliers[0], [5 / 3, 1 / 3], 1e-6)


def test_merged_and_nested_sets_keep_their_places(rng):
    A, x = normal(rng, (9, 12)), normal(rng, 12)
    v = np.r_[rng.uniform(1, 2, 5), 0, 0, -1, 2]
    halves = [hb.HalfSpace(a, a @ x + (strength == 0)) for a, strength in zip(A, v, strict=True)]
    planes = hb.Intersection([hb.AffineSet(sp.csr_array(A[[i]]), A[i] @ x) for i in (7, 8)])
    result = hb.project(x + v @ A, [*halves[:3], planes, *halves[3:7]], duals=True)
    normals = v[:, None] * A
    assert_close(np.array(result.duals), [*normals[:3], v[7:] @ A[7:], *normals[3:7]], 1e-6)


def test_the_multiplier_lies_in_the_space_and_shape_of_the_image(rng):
    w, L, x0 = rng.uniform(1, 9, 4), normal(rng, (4, 6)), normal(rng, (2, 3), np.float32)
    C = hb.Composed(hb.Ball(0, 0.1, space=hb.Weighted(w)), L, shape=(2, 2))
    result = hb.project(x0, [C], duals=True)
    (u,), (v,) = result.duals, result.multipliers
    assert (u.shape, u.dtype, v.shape, v.dtype) == ((2, 3), np.float32, (2, 2), np.float32)
    assert_close(L.T @ (w * v.ravel()), (x0 - result.x).ravel(), 1e-3)
