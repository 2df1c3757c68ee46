"""Polyhedra, sets given through a map, and problems with no solution."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression, nnls

import hilbert as hb

from ..helpers import SPLITTINGS, Counted, assert_close, every_form, matrix_free, normal


def by_duality(x0, A, b):
    """The projection onto {Ax ≤ b}, by Lawson and Hanson's least-distance programming."""
    system, last = -np.vstack([A.T, b - A @ x0]), np.eye(x0.size + 1)[-1]
    residual = system @ nnls(system, last)[0] - last
    return x0 - residual[:-1] / residual[-1]


@pytest.fixture
def rows(rng):
    return 3 * normal(rng, 10), normal(rng, (25, 10)), rng.uniform(0.5, 1.5, 25)


@every_form
def test_every_way_to_state_inequalities(form, rows):
    x0, A, b = rows
    best, polyhedron = by_duality(*rows), hb.Polyhedron(form(A), upper=b)
    for sets in (
        [polyhedron],
        [hb.Polyhedron(form(-A[:9]), -b[:9]), hb.Composed(hb.Box(None, b[9:]), form(A[9:]))],
        [hb.Intersection([hb.Composed(hb.Box(None, b), form(A))])],
        list(map(hb.HalfSpace, A, b)),
    ):
        assert_close(hb.project(x0, sets).x, best, 1e-7, scale=x0)
    assert_close(polyhedron.project(x0), best, 1e-8, scale=x0)


@pytest.mark.parametrize("method", SPLITTINGS)
def test_a_polyhedron_in_a_named_scheme(method, rows):
    x0, A, b = rows
    sets = [pickle.loads(pickle.dumps(hb.Polyhedron(A[1:], upper=b[1:]))), hb.HalfSpace(A[0], b[0])]
    assert_close(hb.project(x0, sets, method=method).x, by_duality(*rows), 1e-7, scale=x0)


def test_many_half_spaces_and_a_polyhedron_take_the_same_work(rng):
    x0, A, b = 3 * normal(rng, 40), normal(rng, (200, 40)), rng.uniform(0.5, 1.5, 200)
    each = hb.project(x0, list(map(hb.HalfSpace, A, b)))
    assert each.iterations <= 1.2 * hb.project(x0, [hb.Polyhedron(A, None, b)]).iterations


def test_equations_among_the_rows_take_the_work_of_an_affine_set(rows, rng):
    (x0, A, b), E = rows, normal(rng, (4, 10))
    apart = hb.project(x0, [hb.Kernel(E), hb.Polyhedron(A, None, b)])
    lower, upper = np.r_[np.zeros(4), np.full(25, -np.inf)], np.r_[np.zeros(4), b]
    joined = hb.project(x0, [hb.Composed(hb.Box(lower, upper), np.r_[E, A])])
    assert_close(joined.x, apart.x, 1e-7, scale=x0)
    assert joined.iterations <= 1.2 * apart.iterations


@every_form
def test_an_ellipsoid(form):
    x = hb.project([3, 2], [hb.Composed(hb.Ball(0, 1), form(np.diag([1, 4.0])))]).x
    outwards = x * [1, 16]
    assert np.isclose(x @ outwards, 1)
    assert np.isclose((3 - x[0]) * outwards[1], (2 - x[1]) * outwards[0])


@pytest.mark.parametrize("idle", [hb.HalfSpace([1, 3], np.inf), hb.HalfSpace([0, 0], 0)])
def test_inequalities_that_always_hold(idle):
    assert_close(hb.project([2, 1], [idle, hb.HalfSpace([1, 1], 1)]).x, [1, 0])


def test_vectors_so_long_that_numpy_reuses_temporaries(rng):
    y = np.arange(40_000) + normal(rng, 40_000)
    rises = sp.eye_array(y.size - 1, y.size, k=1) - sp.eye_array(y.size - 1, y.size)
    assert_close(hb.project(y, [hb.Polyhedron(rises, 0)]).x, isotonic_regression(y).x)


def test_one_huge_row():
    huge = hb.Composed(hb.Box(None, [5e12, 1]), [[1e12, 0], [1, 1]])
    assert_close(hb.find_zero([hb.Quadratic(np.eye(2), [-2, -1]), huge], [2, 1]).x, [1, 0], 1e-7)


@every_form
@pytest.mark.parametrize("gap", [1, 1e-3])
@pytest.mark.parametrize("decades", [0, 4])
def test_an_empty_polyhedron(form, gap, decades, rows, rng):
    (x0, A, b), units = rows, 10 ** (decades * rng.uniform(-1, 1, 26))
    A, b = units[:, None] * np.r_[A, [-A[:3].sum(0)]], units * np.r_[b, -b[:3].sum() - gap]
    with pytest.raises(hb.Infeasible, match=r"sets\[0\].*is empty") as caught:
        hb.project(x0, [hb.Polyhedron(form(A), None, b)])
    assert caught.value.result.iterations <= 1100


def test_a_gap_at_rounding_level_is_no_gap():
    sets = [hb.Polyhedron([[1, 1], [1, 1]], [1 + 1e-11, -np.inf], [np.inf, 1])]
    assert_close(hb.project([2, 1], sets).x, [1, 0], 1e-7)


def singular(form):
    B = normal(np.random.default_rng(0), (6, 12))
    ray = np.linalg.svd(B)[2][-1]
    return [hb.Quadratic(form(B.T @ B), -ray + B[0]), hb.Polyhedron(form(-ray[None]), None, 1)], 12


UNBOUNDED = {
    "linear": ([hb.Quadratic(np.zeros((2, 2)), [-1, -2]), hb.Box(0)], 2),
    "norm": ([hb.calculus.add_constant(hb.L1(1), [0.5, -1.5])], 2),
    "callable": ([lambda x, step: x + step, hb.HalfSpace([1, -1], 0)], 2),
    "forward": ([hb.Forward(lambda x: np.tanh(x) - [0, 2], 1), hb.Box(-1)], 2),
    "singular": singular(sp.csr_array),
    "matrix-free": singular(matrix_free),
}


@pytest.mark.parametrize(("terms", "size"), UNBOUNDED.values(), ids=UNBOUNDED)
def test_a_problem_with_no_zero(terms, size):
    with pytest.raises(hb.NotConverged, match="there is no zero") as caught:
        hb.find_zero(terms, np.zeros(size))
    assert caught.value.result.status == "unbounded"


def test_a_far_zero_is_a_zero_and_no_common_point_comes_first():
    far = [hb.Quadratic(np.diag([1, 1e-12]), [0, -1]), hb.Box(0)]
    assert_close(hb.find_zero(far, [0, 0]).x, [0, 1e12], 1e-6)
    terms = [UNBOUNDED["linear"][0][0], hb.Polyhedron([[1, 0], [2, 0]], [0, 3], [1, 4])]
    assert hb.find_zero(terms, [0, 0], strict=False).status == "infeasible"


@pytest.mark.parametrize(
    ("options", "advised", "in_use"),
    [
        ({}, "max_iterations", "method='auto'|double precision|angle|step"),
        ({"method": "ryu", "step": 1e-3}, "leaving out step, or method='auto'", "accelerate"),
    ],
)
def test_advice_leaves_out_what_is_in_use(options, advised, in_use, rows):
    x0, A, b = rows
    result = hb.find_zero(
        [hb.LeastSquares(A, b), hb.L1(1)], x0, max_iterations=3, strict=False, **options
    )
    assert advised in result.message
    assert not any(words in result.message for words in in_use.split("|"))


def test_a_leap_of_x_does_not_start_a_long_search_for_a_ray():
    n, rng = 2000, np.random.default_rng(0)
    y = np.sin(np.linspace(0, 12, n)).clip(0) ** 2 + 0.05 * normal(rng, n)
    y += 3.0 * (rng.random(n) < 0.1)
    huber = Counted(lambda x, step: x - step * np.clip((x - y) / (1 + step), -0.05, 0.05))
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    result = hb.find_zero(
        [lambda x, step: huber(x, step), hb.Quadratic(1e5 * D.T @ D), hb.Box(0)], 0 * y
    )
    assert huber.calls <= 3 * result.iterations


@pytest.mark.parametrize("seed", range(8))
def test_a_vanishing_gradient_between_paired_constraints(seed):
    a, best = normal(np.random.default_rng(seed), (2, 3))
    pair = [hb.Polyhedron(a, upper=a @ best), hb.Polyhedron(a, lower=a @ best)]
    assert_close(hb.find_zero([hb.Forward(lambda x: x - best, 1), *pair], np.zeros(3)).x, best)


@pytest.mark.parametrize("small", [0.1, 1e-2, 1e-3])
def test_a_ray_in_a_cone_with_costs_of_unequal_size(small, rng):
    for x0 in normal(rng, (4, 4)):
        cost = hb.Quadratic(np.zeros((4, 4)), [0.7, 1, small, -1e-7])
        assert hb.find_zero([cost, hb.SecondOrderCone()], x0, strict=False).status == "unbounded"
