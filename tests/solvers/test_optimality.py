"""The optimality test passes right answers, refuses wrong ones, and reports their errors."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import hilbert as hb
from hilbert.calculus import translate

from ..helpers import SHORTCUTS, SPLITTINGS, assert_close, matrix_free, nearest, normal, slow
from ..planted_problems import trial


@pytest.fixture(params=["small", "as if large"])
def any_size(request, monkeypatch):
    """Run with the shortcuts for small problems, and without."""
    for module, name in SHORTCUTS if request.param == "as if large" else []:
        monkeypatch.setattr(module, name, 0)


def nudged(seed, x):
    """The same data, moved by a few units in the last place."""
    return x * (1 + np.finfo(float).eps * np.random.default_rng(seed).integers(-4, 5, np.shape(x)))


def with_singular_values(rng, rows, values):
    left, right = (np.linalg.qr(normal(rng, (m, len(values))))[0] for m in (rows, len(values)))
    return left * values @ right


def assert_as_promised(result, best, rtol=1e-8):
    """The promise for stored matrices: within 3·rtol, and no error understated tenfold."""
    assert result.converged
    assert_close(result.x, best, 3 * rtol)
    assert_close(result.x, best, max(10 * result.error, 1e-12))


@pytest.mark.parametrize("first", [0, slow(50)])
def test_planted_problems(first, any_size):
    trials = [trial(seed, max_iterations=1500) for seed in range(first, first + 50)]
    assert [one.recipe for one in trials if one.verdict == "wrong"] == []
    by_auto = [one for one in trials if one.group[1] == "auto"]
    assert sum(one.verdict != "solved" for one in by_auto) <= 2
    stored = [one for one in by_auto if one.is_stored and one.group[0] == "float64"]
    assert [one.recipe for one in stored if one.verdict == "solved" and one.error > 3] == []


@pytest.mark.parametrize("seed", [479, 2063])
def test_planted_problems_that_tempt_a_wrong_verdict(seed):
    found = trial(seed, max_iterations=1500)
    assert found.verdict != "wrong", found.recipe


@pytest.mark.parametrize("seed", range(8))
def test_the_verdict_on_a_soft_unknown_does_not_hang_on_rounding(seed):
    d = nudged(seed, np.array([1 / 300, 300]))
    terms = [hb.HalfSpace(1 / d, 1), hb.Quadratic(np.diag(d**-2), -np.array([3, 2]) / d)]
    result = hb.find_zero(terms, np.zeros(2), method="ryu", max_iterations=300, strict=False)
    assert not result.converged or np.allclose(result.x, d * [1, 0], atol=1e-9)
    assert_as_promised(hb.find_zero(terms, np.zeros(2)), d * [1, 0])


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_that_on_a_nearly_flat_edge(seed):
    rng = np.random.default_rng(68)
    A, x = nudged(seed, with_singular_values(rng, 16, np.logspace(0, -6, 8))), normal(rng, 8)
    rows = hb.Polyhedron(A, None, A @ x + np.r_[np.zeros(8), rng.random(8)])
    cost = hb.Quadratic(np.zeros((8, 8)), -np.logspace(0, -7, 8) @ A[:8])
    result = hb.find_zero([rows, cost], np.zeros(8), max_iterations=1000, strict=False)
    assert not result.converged or np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x)


@pytest.mark.parametrize("seed", range(6))
def test_sets_that_only_touch_are_right_or_refused(seed):
    rng = np.random.default_rng(seed)
    p, a, x0 = normal(rng, (3, 3))
    a /= np.linalg.norm(a)
    sets = [hb.Ball(p - a, 1), hb.HalfSpace(-a, -a @ p) if seed % 2 else hb.Ball(p + 2 * a, 2)]
    result = hb.project(x0, sets, rtol=1e-5, max_iterations=300, strict=False)
    scale = max(np.linalg.norm(p), np.linalg.norm(x0))
    assert not result.converged or np.linalg.norm(result.x - p) <= 1e-3 * scale


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, matrix_free])
def test_a_cone_with_a_constant_row(form, any_size, rng):
    L = form(np.vstack([np.zeros(5), np.eye(5)]))
    for radius in (0.01, 0.3, 1.0):
        ball = hb.Composed(translate(hb.SecondOrderCone(), np.r_[-radius, np.zeros(5)]), L)
        x0 = 3 + normal(rng, 5)
        assert_close(hb.project(x0, [ball]).x, radius * x0 / np.linalg.norm(x0), 1e-7, x0)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, matrix_free])
def test_a_fit_with_rows_of_zeros(form, any_size, rng):
    A, b = normal(rng, (20, 6)) * (np.arange(20) % 3 > 0)[:, None], normal(rng, 20)
    terms = [hb.Composed(hb.SquaredDistance(b), form(A)), hb.Box(-50, 50)]
    assert_close(hb.find_zero(terms, np.zeros(6)).x, np.linalg.lstsq(A, b, rcond=None)[0], 1e-6)


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_a_restart_towards_zero_ends(form, rng):
    D = form(np.diff(np.eye(12), axis=0))

    def denoise(y, **options):
        terms = [hb.SquaredDistance(y), hb.Composed(hb.L1(0.1), D)]
        return hb.find_zero(terms, np.zeros(12), max_iterations=1000, **options)

    assert np.abs(denoise(np.zeros(12), restart=denoise(normal(rng, 12))).x).max() <= 1e-8


def test_a_users_graph_is_not_taken_for_the_graph_route():
    def path(operators):
        return hb.GraphDouglasRachford(operators, graph=[(0, 1), (1, 2), (2, 3)])

    planes = [hb.AffineSet([1, 0, 0], level) for level in range(4)]
    result = hb.project(np.zeros(3), planes, method=path, strict=False)
    assert result.status == "infeasible"
    assert result.displacement.shape == result.z.shape


@pytest.mark.parametrize(("n", "weight", "rtol"), [(100, 1e-4, 1e-3), (20, 1e-8, 1e-5)])
def test_a_weak_norm_beside_a_wide_fit(n, weight, rtol, rng):
    """The fit holds long before the norm has moved x along its kernel."""
    A, x = normal(rng, (n // 2, n)), np.r_[rng.uniform(1, 2, n // 10), np.zeros(n - n // 10)]
    result = hb.find_zero([hb.LeastSquares(A, A @ x), hb.L1(weight)], np.zeros(n), rtol=rtol)
    assert_close(result.x, x, 3 * rtol)


def test_a_weak_ridge_beside_a_wide_fit(any_size, rng):
    A, b = normal(rng, (30, 60)), normal(rng, 30)
    result = hb.find_zero([hb.LeastSquares(A, b), hb.SquaredDistance(0, 1e-6)], np.zeros(60))
    assert_as_promised(result, A.T @ np.linalg.solve(A @ A.T + 1e-6 * np.eye(30), b))


@pytest.mark.parametrize("n", [20, 150])
@pytest.mark.parametrize("condition", [1e4, 1e5, 1e6])
def test_a_fit_does_not_suffer_the_square_of_its_condition_number(n, condition, rng):
    A, x = with_singular_values(rng, 2 * n, np.geomspace(1, 1 / condition, n)), normal(rng, n)
    assert_as_promised(hb.find_zero([hb.LeastSquares(A, A @ x), hb.Box(-9, 9)], np.zeros(n)), x)


def test_a_fit_that_is_singular_to_working_precision_is_still_minimised(rng):
    A = with_singular_values(rng, 40, np.geomspace(1, 1e-10, 20))
    b = A @ normal(rng, 20)
    terms = [hb.LeastSquares(A, b), hb.Box(-9, 9)]
    assert_close(A @ hb.find_zero(terms, np.zeros(20), strict=False, max_iterations=200).x, b, 1e-6)


def test_a_feasibility_problem_may_have_many_solutions(any_size, rng):
    A, B, x = normal(rng, (60, 120)), normal(rng, (120, 120)), rng.random(120)
    upper = B @ x + rng.random(120)
    sets = [hb.AffineSet(A, A @ x), hb.Polyhedron(B, None, upper), hb.Box(0, 1), hb.Ball(0, 7.5)]
    found = hb.find_zero(sets, np.zeros(120)).x
    assert_close(A @ found, A @ x, 1e-7)
    assert max((B @ found - upper).max(), -found.min(), found.max() - 1) <= 1e-6


def test_a_linear_program_with_a_users_projector(rng):
    A = normal(rng, (30, 60))
    c, b = A.T @ normal(rng, 30) + rng.random(60), A @ rng.random(60)
    terms = [hb.Quadratic(np.zeros((60, 60)), c), hb.AffineSet(A, b), lambda x: np.maximum(x, 0)]
    assert_close(hb.find_zero(terms, np.zeros(60)).x, linprog(c, A_eq=A, b_eq=b).x, 1e-6)


def test_a_resolvent_that_takes_only_its_one_step(rng):
    y = normal(rng, 8)

    def fit(x, step):
        if step != 0.5:
            raise ValueError("the factor is for a step of 0.5")
        return (x + step * y) / (1 + step)

    result = hb.find_zero([fit, hb.Box(0)], np.zeros(8), step=0.5)
    assert_close(result.x, np.maximum(y, 0), 3e-8)


@pytest.mark.parametrize("method", SPLITTINGS)
def test_a_plain_scheme_returns_its_own_iterate(method, rng):
    terms, y = [hb.Box(0), hb.Ball(0, 1)], 3 * normal(rng, 6)
    seen = []
    options = {"method": method, "accelerate": False, "rtol": 1e-4, "step": 1.0}
    terms.insert(0, hb.SquaredDistance(y))
    result = hb.find_zero(terms, np.zeros(6), callback=lambda s: seen.append(s.x), **options)
    best = np.maximum(y, 0) / np.linalg.norm(np.maximum(y, 0))
    assert np.array_equal(result.x, seen[-1])
    assert 1e-9 < np.linalg.norm(result.x - best) <= min(3e-4, 10 * result.error)


def test_the_message_says_when_the_error_is_only_an_estimate(rng):
    y = normal(rng, 5000)
    terms = [lambda x, step: (x + step * y) / (1 + step), lambda x: np.maximum(x, 0)]
    estimated = hb.find_zero(terms, np.zeros(5000))
    assert_close(estimated.x, np.maximum(y, 0), 1e-6)
    assert "estimated" in estimated.message

    A = normal(rng, (2, 6))
    measured = hb.project(y[:6], [hb.AffineSet(A, 0), hb.Box(-99, 99)])
    assert_close(measured.x, nearest(y[:6], A))
    assert measured.message == ""


def test_the_message_of_a_batch_says_so_too(rng):
    X = 3 * normal(rng, (50, 4))
    result = hb.project(X, [hb.Ball(0, 1), hb.Box(0)], batch=True)
    clipped = np.maximum(X, 0)
    lengths = np.linalg.norm(clipped, axis=1, keepdims=True)
    assert_close(result.x, clipped / np.maximum(lengths, 1), 1e-6)
    assert "estimated" in result.message


def test_an_inactive_callable(rng):
    y = 3 * normal(rng, 100)
    terms = [hb.SquaredDistance(y), lambda x, step: x.clip(-20, 20), hb.Box(-1, 2)]
    assert_close(hb.find_zero(terms, 0 * y).x, y.clip(-1, 2))
