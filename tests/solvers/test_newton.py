"""The Newton finish, on problems that splitting alone does not solve in time."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

import hilbert as hb
from hilbert.solvers.newton import turns

from ..helpers import assert_close, every_form, matrix_free, normal
from ..planted_problems import trial


@pytest.fixture
def at_once(monkeypatch):
    """Start the finish after a few iterations, and give it all the work that it wants."""
    monkeypatch.setattr(turns, "_STEPS", 0.1)
    monkeypatch.setattr(turns, "_SPENT", 4)
    monkeypatch.setattr(turns, "_ALLOWANCE", 1e4)
    monkeypatch.setattr(turns, "_predicted_work", _always(turns._predicted_work))


def _always(work):
    return lambda test, limit: 0.5 if work(test, np.inf) < np.inf else np.inf


def trend(n=120, weight=30.0):
    """Data, second differences, and the planted minimiser of ½‖x − y‖² + weight·‖Dx‖₁."""
    D, t = sp.csr_array(np.diff(np.eye(n), 2, axis=0)), np.arange(n)
    v = 0.95 * np.sin(2 * np.pi * t[1:-1] / n)
    v[[n // 4, 3 * n // 4]] = 1, -1
    x = (np.abs(t - n // 4 - 1) - np.abs(t - 3 * n // 4 - 1)) / n
    return x + weight * D.T @ v, D, x


class Shrink(hb.Resolvent):
    def __init__(self, derivative):
        self.derivative = derivative

    def resolve(self, x, step=1.0):
        return x - x.clip(-30 * step, 30 * step)

    def linearize(self, x, step=1.0):
        return self.derivative(x, step)


def slopes(x, step):
    return sp.diags_array(1.0 * (np.abs(x) > 30 * step))


@pytest.mark.parametrize(
    "norm",
    [
        hb.L1(30),
        Shrink(slopes),
        Shrink(lambda x, step: matrix_free(slopes(x, step))),
        Shrink(hb.L1(30).linearize),
        type("Entrywise", (Shrink,), {"is_entrywise": True})(lambda x, step: None),
        hb.calculus.inverse(hb.Box(-30, 30)),
    ],
)
def test_it_finishes_a_slow_run(norm):
    y, D, best = trend()
    terms = [hb.LeastSquares(np.eye(y.size), y), hb.Composed(norm, matrix_free(D))]
    result = hb.find_zero(terms, y, max_iterations=1000, duals=True)
    assert result.method == "chambolle-pock+newton"
    assert_close(result.x, best, 1e-7)
    assert_close(D.T @ result.multipliers[1], y - best, 1e-6)
    assert_close(hb.find_zero(terms, y, restart=result).x, best, 1e-7)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda x, step: None,
        lambda x, step: np.eye(x.size),
        lambda x, step: np.zeros((x.size, x.size)),
        lambda x, step: -1e9 * np.eye(x.size),
        lambda x, step: np.triu(np.ones((x.size, x.size))),
        lambda x, step: np.full((x.size, x.size), np.nan),
        lambda x, step: np.eye(2),
        lambda x, step: 1 / 0,
    ],
)
def test_a_wrong_derivative_costs_only_time(derivative, at_once):
    y, D, best = trend(16)
    terms = [hb.LeastSquares(np.eye(y.size), y), hb.Composed(Shrink(derivative), D)]
    assert_close(hb.find_zero(terms, y).x, best, 1e-6)


@pytest.mark.parametrize(
    "options", [{"method": "malitsky-tam"}, {"accelerate": False}, {"step": 1}]
)
def test_a_chosen_iteration_is_left_alone(options, at_once):
    y, D, _ = trend()
    calls = []
    terms = [hb.LeastSquares(np.eye(y.size), y), hb.Composed(Shrink(lambda *a: calls.append(a)), D)]
    hb.find_zero(terms, y, max_iterations=50, strict=False, **options)
    assert calls == []


def test_a_far_point_and_columns_in_very_different_units():
    rng = np.random.default_rng(7)
    A, x, units = normal(rng, (24, 8)), normal(rng, 8), 10 ** rng.uniform(-5, 5, 8)
    out = A[:4].sum(axis=0) / units
    x0 = x * units + 1e3 * out * np.linalg.norm(x * units) / np.linalg.norm(out)
    result = hb.project(x0, [hb.Polyhedron(A / units, None, A @ x + (np.arange(24) >= 4))])
    assert result.method == "graph+newton"
    assert_close(result.x, x * units, 1e-6, scale=x0)


@pytest.mark.parametrize("seed", [3, 38, 52, 68, 82, 191])
def test_it_does_not_stop_on_a_nearly_flat_edge(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(normal(rng, (rows, 8)))[0] for rows in (16, 8))
    A, x = left * np.logspace(0, -6, 8) @ right, normal(rng, 8)
    rows = hb.Polyhedron(A, None, A @ x + np.r_[np.zeros(8), rng.random(8)])
    cost = hb.Quadratic(np.zeros((8, 8)), -np.logspace(0, -7, 8) @ A[:8])
    assert_close(hb.find_zero([rows, cost], np.zeros(8)).x, x, 1e-6)


@pytest.mark.parametrize("first", [0, 40])
def test_planted_problems(first, at_once):
    trials = [trial(seed, False, max_iterations=3000) for seed in range(first, first + 40)]
    assert [recipe for verdict, *_, recipe in trials if verdict == "wrong"] == []
    assert sum(verdict == "solved" and "+newton" in recipe for verdict, *_, recipe in trials) >= 20


@every_form
@pytest.mark.parametrize("n", [30, 600], ids=["factor", "large"])
def test_an_operator_that_is_no_gradient(form, n, at_once, rng):
    S = sp.diags_array([-1.0, 0.05, 1.0], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    x = np.maximum(normal(rng, n), 0)
    terms = [hb.MonotoneLinear(form(S), (x == 0) * rng.uniform(0.1, 1, n) - S @ x), hb.Box(0)]
    result = hb.find_zero(terms, np.zeros(n))
    assert result.method.endswith("+newton")
    assert_close(result.x, x, 1e-7)


def test_a_gradient_that_is_only_evaluated(at_once, rng):
    W, x = normal(rng, (60, 20)), normal(rng, 20) * (rng.random(20) < 0.5)
    c = W.T @ expit(W @ x) + np.where(x == 0, 0.5, np.sign(x))
    loss = hb.Forward(lambda x: W.T @ expit(W @ x) - c, np.linalg.norm(W, 2) ** 2 / 4)
    result = hb.find_zero([loss, hb.L1(1)], np.zeros(20))
    assert result.method == "davis-yin+newton"
    assert_close(result.x, x, 1e-7)


def test_complex_points(at_once):
    y, D, best = trend(40)
    terms = [hb.LeastSquares(np.eye(40), 1j * y), hb.Composed(hb.L1(30), D)]
    result = hb.find_zero(terms, 1j * y)
    assert result.method == "graph+newton"
    assert_close(result.x, 1j * best, 1e-7)


def test_a_simplex_and_a_dense_row_do_not_fill_the_factor(at_once, rng):
    n = 20_000  # a full factor would take 3 GB and minutes
    x = np.maximum(normal(rng, n), 0)
    row, K = rng.random(n), sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    fit = hb.Quadratic(K, (x == 0) - K @ x - row - 0.3)
    result = hb.find_zero([fit, hb.Simplex(x.sum()), hb.HalfSpace(row, row @ x)], np.zeros(n))
    assert result.method == "graph+newton"
    assert_close(result.x, x, 1e-7)
