"""Problems on which a small residual is no proof, and problems in awkward units."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize, nnls
from scipy.special import expit

import hilbert as hb

from ..helpers import (
    SPLITTINGS,
    Counted,
    assert_close,
    every_form,
    matrix_free,
    normal,
    positive_definite,
)


@pytest.mark.parametrize("method", ["auto", "ryu"])
def test_a_huge_step_does_not_pass_the_solution_off_as_zero(method):
    terms = [hb.Quadratic(np.zeros((3, 3)), [1, 2, 3]), hb.Box(0), hb.AffineSet([1, 1, 1], 1)]
    options = {"method": method, "strict": False, "max_iterations": 300}
    for step in (1e13, 1e16, 1e19):
        result = hb.find_zero(terms, np.zeros(3), step=step, **options)
        assert not result.converged or np.allclose(result.x, [1, 0, 0], atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "ryu"])
@pytest.mark.parametrize(("rtol", "dtype"), [(1e-5, float), (1e-8, float), (1e-5, np.float32)])
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize(("centre", "offset", "best"), [([3, 3], 2, [1, 1]), ([3, 2], 1, [1, 0])])
def test_a_soft_unknown_beside_a_stiff_one(method, rtol, dtype, opaque, centre, offset, best):
    d = np.array([1 / 300, 300])
    spring = hb.Quadratic(np.diag(d**-2), -np.array(centre) / d)
    terms = [hb.HalfSpace(1 / d, offset), spring.resolve if opaque else spring]
    options = {"method": method, "rtol": rtol, "max_iterations": 300, "strict": False}
    result = hb.find_zero(terms, np.zeros(2, dtype), **options)
    if result.converged or (method == "auto" and not opaque):
        assert_close(result.x, d * best, 100 * rtol)


@pytest.mark.parametrize("weight", [1e2, 1e4])
@pytest.mark.parametrize("opaque", [False, True])
def test_large_duals_that_cancel_in_single_precision(weight, opaque, rng):
    for A, x in zip(normal(rng, (8, 6, 6)), normal(rng, (8, 6)), strict=True):
        fit = hb.Quadratic(np.eye(6), -x - weight * A.T @ np.sign(A @ x))
        terms = [hb.Composed(hb.L1(weight), A), fit.resolve if opaque else fit]
        # From 0, so small a solution would count as 0; docs/accuracy.md states that limit.
        result = hb.find_zero(terms, np.full(6, opaque, np.float32), strict=not opaque)
        assert result.x.dtype == np.float32
        if result.converged:
            assert_close(result.x, x, 1e-3)


def test_too_small_a_lipschitz_constant_is_named(rng):
    y, rows = 5 * normal(rng, 10), hb.Polyhedron(normal(rng, (30, 10)), None, 1)
    with pytest.raises(hb.NotConverged, match=r"operators\[1\].*rate 10; its lipschitz"):
        hb.find_zero([rows, hb.Forward(lambda x: 10 * (x - y), 1)], y, max_iterations=20)


def test_an_operator_that_couples_free_entries_to_held_ones(rng):
    def nuclear(X, step):
        U, s, Vt = np.linalg.svd(X)
        return U * np.maximum(s - 0.2 * step, 0) @ Vt

    seen, Y = rng.random((20, 20)) < 0.6, normal(rng, (20, 2)) @ normal(rng, (2, 20))
    fit = hb.LeastSquares(matrix_free(sp.diags_array(1.0 * seen.ravel())), seen * Y)
    X = hb.find_zero([fit, nuclear], np.zeros((20, 20))).x
    assert_close(nuclear(X - seen * (X - Y), 1), X)


COSTS = {
    "quadratic": lambda c: [hb.Quadratic(np.zeros((3, 3)), c), hb.Simplex()],
    "rows": lambda c: [hb.Quadratic(np.zeros((3, 3)), c), hb.Box(0), hb.AffineSet([1, 1, 1], 1)],
    "calculus": lambda c: [hb.calculus.add_constant(hb.Box(0), c), hb.Simplex()],
    "norm": lambda c: [hb.L1(c), hb.Simplex()],
    "callable": lambda c: [lambda x, step: x - step * c, hb.Simplex()],
    "forward": lambda c: [hb.Forward(lambda x: c, 1), hb.Simplex()],
    "composed": lambda c: [hb.Composed(hb.L1(), np.diag(c)), hb.Simplex()],
}


@pytest.mark.parametrize("terms", COSTS.values(), ids=COSTS)
@pytest.mark.parametrize("cost", [1e6, 1e12])
def test_one_huge_cost_does_not_hide_the_others(terms, cost):
    assert_close(hb.find_zero(terms(np.array([1, 2, cost])), np.full(3, 1 / 3)).x, [1, 0, 0], 1e-6)


@pytest.mark.parametrize("method", SPLITTINGS)
@pytest.mark.parametrize("kind", ["quadratic", "callable"])
def test_nor_does_it_from_a_named_scheme(method, kind):
    terms = COSTS[kind](np.array([1, 2, 1e12]))
    assert_close(hb.find_zero(terms, np.full(3, 1 / 3), method=method).x, [1, 0, 0], 1e-6)


@pytest.mark.parametrize("penalty", [1e4, 1e8, 1e12])
def test_a_large_penalty_from_a_nearby_solution(penalty):
    def solution(target):
        m = (target - 1) / (2 + 1 / penalty)
        return np.array([target - m, -1 - m, m / penalty])

    terms = [hb.Quadratic(np.diag([1, 1, penalty]), [-2.001, 1, 0]), hb.HalfSpace([1, 1, -1], 0)]
    assert_close(hb.find_zero(terms, solution(2)).x, solution(2.001), 1e-7)


@pytest.mark.parametrize(
    "wrap", [hb.Forward, lambda Q: hb.Composed(Q, np.eye(2)), lambda Q: Q, lambda Q: Q.resolve]
)
def test_a_tiny_fixed_step_fails_or_is_right(wrap):
    terms = [wrap(hb.Quadratic(np.eye(2), [-0.5, -0.5])), hb.AffineSet([1, 1], 1)]
    result = hb.find_zero(terms, [3, -1], step=1e-13, max_iterations=400, strict=False)
    if result.converged:
        assert_close(result.x, [0.5, 0.5], 1e-6)
    else:
        assert "leaving out step" in result.message


@every_form
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (float, 1e-6)])
def test_polynomial_features(form, dtype, rtol, rng):
    V = np.vander(np.linspace(40, 400, 30), 4, increasing=True)
    b, lengths = V @ (30 / 400.0 ** np.arange(4)) + normal(rng, 30), np.linalg.norm(V, axis=0)
    x = hb.find_zero([hb.LeastSquares(form(V), b), hb.Box(0)], np.zeros(4, dtype)).x
    assert_close(x * lengths, nnls(V / lengths, b)[0], rtol)


@every_form
@pytest.mark.parametrize("seed", range(3))
def test_units_change_neither_the_answer_nor_much_the_work(form, seed):
    rng = np.random.default_rng(seed)
    P, A, x = positive_definite(rng, 12), normal(rng, (20, 12)), normal(rng, 12)
    v = np.r_[rng.uniform(0.5, 2, 6), np.zeros(14)]
    q, b, counts = -P @ x - A.T @ v, A @ x + (v == 0), []
    for decades in (0, 2, 5):
        d, r, (worth,) = (10 ** (decades * rng.uniform(-1, 1, size)) for size in (12, 20, 1))
        terms = [
            hb.Quadratic(form(worth * P / d / d[:, None]), worth * q / d),
            hb.Polyhedron(form(r[:, None] * A / d), None, r * b),
        ]
        result = hb.find_zero(terms, np.zeros(12), duals=True)
        assert_close(result.x / d, x, 1e-6)
        assert_close(result.multipliers[1] * r / worth, v, 1e-5)
        counts.append(result.iterations)
    assert max(counts) <= (1.5 if form in (np.asarray, sp.csr_array) else 4) * min(counts)


def logistic(seed):
    """The gradient of a loss on separable data, its constant, and the minimiser with 0.1‖x‖₁."""
    rng = np.random.default_rng(seed)
    W = normal(rng, (100, 80))
    W *= np.sign(W @ normal(rng, 80))[:, None]

    def gradient(x):
        return -W.T @ expit(-W @ x)

    def split(p):
        x = p[:80] - p[80:]
        value = np.logaddexp(0, -W @ x).sum() + 0.1 * p.sum()
        return value, np.r_[gradient(x), -gradient(x)] + 0.1

    options = {"ftol": 0, "gtol": 1e-12}
    p = minimize(split, np.zeros(160), jac=True, bounds=[(0, None)] * 160, options=options).x
    x = p[:80] - p[80:]
    for _ in range(3):  # Newton's method on the support
        on, s = x != 0, expit(W @ x)
        hessian = W[:, on].T * (s * (1 - s)) @ W[:, on]
        x[on] -= np.linalg.solve(hessian, (gradient(x) + 0.1 * np.sign(x))[on])
    return gradient, np.linalg.norm(W, 2) ** 2 / 4, x


@pytest.mark.parametrize("seed", [0, 8])
def test_a_flat_loss_needs_at_most_twice_the_gradients_of_restarted_fista(seed):
    gradient, lipschitz, best = logistic(seed)
    x = y = np.zeros(80)
    t, fista = 1, 0
    while np.linalg.norm(x - best) > 1e-6 * np.linalg.norm(best):
        before, x = x, hb.L1(0.1).resolve(y - gradient(y) / lipschitz, 1 / lipschitz)
        t = 1 if (y - x) @ (x - before) > 0 else t
        following = (1 + (1 + 4 * t * t) ** 0.5) / 2
        y, t, fista = x + (t - 1) / following * (x - before), following, fista + 1

    counted, lengths = Counted(gradient), []
    result = hb.find_zero(
        [hb.Forward(counted, lipschitz), hb.L1(0.1)],
        np.zeros(80),
        callback=lambda state: lengths.append(np.linalg.norm(state.x)),
    )
    assert_close(result.x, best, 1e-6)
    assert counted.calls <= 2 * fista
    assert max(lengths) <= 3 * np.linalg.norm(best)


def test_a_looser_tolerance_only_ends_the_same_run_sooner():
    gradient, lipschitz, best = logistic(1)
    terms, longer = [hb.Forward(gradient, lipschitz), hb.L1(0.1)], None
    for rtol in (1e-8, 1e-5, 1e-3, 1e-1):
        result = hb.find_zero(terms, np.zeros(80), rtol=rtol)
        assert_close(result.x, best, 100 * rtol)
        if longer is not None:
            assert result.history.tolist() == longer[: result.iterations + 1].tolist()
        longer = result.history
