"""Preconditioners change the speed, and never the answer."""

import pickle
from functools import partial

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

import hilbert as hb
from hilbert.linsolve import factor

from ..helpers import assert_close, matrix_free, normal

SIDE = 42  # large enough that a factor does not count as free
N = SIDE**2
LINE = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
K = sp.csr_array(sp.kronsum(LINE, LINE))
LINE_MASS = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(SIDE, SIDE)) / 6
MASS = sp.csr_array(sp.kron(LINE_MASS, LINE_MASS))
X, Y = (c.ravel() for c in np.meshgrid(*[np.arange(1, SIDE + 1) / (SIDE + 1)] * 2))
OBSTACLE, LOAD = 0.3 - 4 * ((X - 0.4) ** 2 + (Y - 0.5) ** 2), np.full(N, -1 / N)


def nearby_inverse(A, shift=0.02):
    return splu(sp.csc_array(A + shift * sp.eye_array(N))).solve


PRECONDITIONERS = {
    "callable": nearby_inverse(K),
    "operator": LinearOperator((N, N), nearby_inverse(K), dtype=float),
    "poor": sp.eye_array(N),
    "out of scale": nearby_inverse(1e-9 * K, 2e-11),
}


def active_sets(A, f, lower):
    """Solve min(Ax − f, x − lower) = 0 by the primal-dual active set method."""
    free = np.ones(N, bool)
    for _ in range(100):
        x = np.where(free, 0.0, lower)
        x[free] = splu(sp.csc_array(A[free][:, free])).solve((f - A @ x)[free])
        free, before = x - lower > A @ x - f, free
        if np.array_equal(free, before):
            return x
    raise AssertionError("the active sets cycle")


@pytest.fixture
def no_factors(monkeypatch):
    def only_if_small(factorise, matrix, *arguments, **options):
        assert matrix.shape[0] < 100, "a large matrix was factored"
        return factorise(matrix, *arguments, **options)

    for name in ("cholesky", "lu", "quasi_definite"):
        monkeypatch.setattr(factor, name, partial(only_if_small, getattr(factor, name)))


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
@pytest.mark.parametrize("B", PRECONDITIONERS.values(), ids=PRECONDITIONERS)
def test_an_obstacle_problem(form, B, no_factors):
    terms = [hb.Quadratic(form(K), -LOAD, preconditioner=B), hb.Box(OBSTACLE)]
    result, best = hb.find_zero(terms, np.zeros(N), duals=True), active_sets(K, LOAD, OBSTACLE)
    assert_close(result.x, best, 1e-7)
    assert (result.x >= OBSTACLE).all()
    assert_close(result.duals[1], LOAD - K @ best, 1e-6)
    assert_close(hb.find_zero(terms, np.zeros(N), restart=result).x, best, 1e-7)


@pytest.mark.parametrize("others", [[], [hb.Box(-1e6)]], ids=["alone", "with a distant bound"])
def test_no_constraint_is_active(others, no_factors):
    terms = [hb.Quadratic(K, -LOAD, preconditioner=nearby_inverse(K)), *others]
    x = hb.find_zero(terms, np.zeros(N), max_iterations=100).x
    assert_close(x, nearby_inverse(K, 0)(LOAD))


def test_a_nonsymmetric_obstacle_problem(no_factors):
    upwind = sp.kron(sp.eye_array(SIDE), sp.eye_array(SIDE) - sp.eye_array(SIDE, k=-1))
    A = sp.csr_array(K + 0.3 * upwind)
    terms = [hb.MonotoneLinear(A, -LOAD, preconditioner=nearby_inverse(A)), hb.Box(OBSTACLE)]
    assert_close(hb.find_zero(terms, np.zeros(N)).x, active_sets(A, LOAD, OBSTACLE), 1e-7)


def test_a_sparse_solution(no_factors):
    best = np.sin(6 * X) * np.sin(3 * Y)
    best -= best.clip(-0.3, 0.3)
    friction = np.where(best == 0, 0.9 * np.cos(9 * Y), np.sign(best)) / N
    energy = hb.Quadratic(K, -K @ best - friction, preconditioner=nearby_inverse(K))
    assert_close(hb.find_zero([energy, hb.L1(1 / N)], np.zeros(N), max_iterations=60).x, best, 1e-7)


def test_a_fit(no_factors, rng):
    D = sp.eye_array(SIDE + 1, SIDE) - sp.eye_array(SIDE + 1, SIDE, k=-1)
    A = sp.vstack([sp.kron(D, sp.eye_array(SIDE)), sp.kron(sp.eye_array(SIDE), D)], format="csr")
    b = normal(rng, A.shape[0])
    terms = [hb.LeastSquares(A, b, preconditioner=nearby_inverse(K)), hb.Box(0)]
    assert_close(hb.find_zero(terms, np.zeros(N)).x, active_sets(K, A.T @ b, 0.0), 1e-7)


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_projections_in_a_stiffness_matrix(form, no_factors):
    H1, x0 = hb.Gram(form(K), preconditioner=nearby_inverse(K)), X * (1 - X) * np.sin(6 * Y)
    best = active_sets(K, K @ x0, OBSTACLE)
    assert_close(hb.project(x0, [hb.Box(OBSTACLE, space=H1)]).x, best, 1e-7)

    rows = sp.eye_array(N, format="csr")[OBSTACLE > 0]
    A = sp.vstack([rows, np.ones((1, N))])
    saddle = splu(sp.block_array([[K, A.T], [A, None]], format="csc"))
    best = saddle.solve(np.r_[K @ x0, np.zeros(A.shape[0])])[:N]
    result = hb.project(
        x0, [hb.Kernel(rows, space=H1), hb.Kernel(np.ones(N), space=H1)], duals=True
    )
    assert_close(result.x, best, 1e-7)
    assert_close(sum(result.duals), x0 - best, 1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("B", PRECONDITIONERS.values(), ids=PRECONDITIONERS)
def test_equations_in_a_stiffness_matrix(B, dtype, no_factors, rng):
    H1, x0 = hb.Gram(K, preconditioner=B), normal(rng, N, dtype)
    A = sp.vstack([sp.eye_array(N, format="csr")[OBSTACLE > 0], np.array([X, Y])], format="csr")
    b = A @ normal(rng, N, dtype)
    saddle = splu(sp.block_array([[K, A.T], [A, None]], format="csc", dtype=dtype))
    best, v = np.split(saddle.solve(np.r_[K @ x0, b]), [N])
    sets = [hb.AffineSet(A[:-1], b[:-1], space=H1), hb.AffineSet(A[-2:], b[-2:], space=H1)]
    assert_close(hb.project(x0, sets).x, best, 1e-8)
    assert_close(hb.project(x0, sets, method="ryu", rtol=1e-6).x, best, 1e-5)
    whole = hb.AffineSet(A, b, space=H1)
    assert_close(whole.project(x0), best, 1e-10)
    assert_close(hb.project(x0, [whole], duals=True).multipliers[0], v, 1e-6)
    with pytest.raises(hb.Infeasible):
        hb.project(x0, [whole, hb.AffineSet(A[:2], b[:2] + 1, space=H1)])


@pytest.mark.parametrize(("dtype", "rtol"), [(float, 1e-7), (np.float32, 1e-5)])
def test_a_mass_matrix_needs_no_factor(dtype, rtol, no_factors, rng):
    x0 = normal(rng, N, dtype)
    x = hb.project(x0, [hb.Box(0, space=hb.Gram(MASS))]).x
    assert x.dtype == dtype
    assert_close(x, active_sets(MASS, MASS @ x0, 0.0), rtol)


def test_many_solves_with_a_mass_matrix(rng):
    space = hb.Gram(MASS)
    for x in normal(rng, (12, N)):
        assert_close(space.solve_metric(MASS @ x), x, 1e-13)


@pytest.mark.parametrize("step", [1e-3, 1e4])
def test_the_resolvent_at_a_short_and_a_long_step(step, no_factors, rng):
    x, term = normal(rng, N), hb.Quadratic(K, preconditioner=nearby_inverse(K))
    assert_close(term.resolve(x + step * (K @ x), step), x, 1e-9)


def test_a_term_with_no_derivative_is_left_to_splitting():
    def unit_ball(x):
        return x / max(np.linalg.norm(x), 1)

    fit = hb.Quadratic(K + sp.eye_array(N), -10 * X, preconditioner=nearby_inverse(K, 1))
    x = hb.find_zero([fit, unit_ball], np.zeros(N)).x
    assert_close(unit_ball(x - 0.1 * (K @ x + x - 10 * X)), x, 1e-7)


def test_sets_that_do_not_meet():
    L2 = hb.Gram(MASS)
    sets = [hb.Box(0, 1, space=L2), hb.AffineSet(np.ones(N), 2 * N, space=L2)]
    assert hb.project(X, sets, strict=False).status == "infeasible"


@pytest.mark.parametrize("penalty", [1e16, 1e30])
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_boundary_values_by_a_huge_penalty(penalty, is_preconditioned):
    is_held = np.minimum(X, Y) == X.min()
    A = sp.csr_array(K + sp.diags_array(penalty * is_held))
    f = LOAD + penalty * is_held * X
    B = sp.diags_array(1 / A.diagonal()) if is_preconditioned else None
    terms = [hb.Quadratic(A, -f, preconditioner=B), hb.Box(OBSTACLE)]
    result = hb.find_zero(terms, np.zeros(N), strict=False, max_iterations=300)
    by_rows = sp.diags_array(1 / A.diagonal())
    best = active_sets(sp.csr_array(by_rows @ A), by_rows @ f, OBSTACLE)
    assert not result.converged or np.linalg.norm(result.x - best) <= 1e-6 * np.linalg.norm(best)


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_pyamg_as_it_comes(dtype):
    hierarchy = pyamg.smoothed_aggregation_solver(sp.csr_matrix(K, dtype=dtype))
    for B in hierarchy, hierarchy.aspreconditioner():
        terms = [hb.Quadratic(K, -LOAD, preconditioner=B), hb.Box(OBSTACLE)]
        assert_close(hb.find_zero(terms, np.zeros(N)).x, active_sets(K, LOAD, OBSTACLE), 1e-7)


def test_a_preconditioner_does_not_excuse_an_indefinite_metric():
    with pytest.raises(ValueError, match="positive definite"):
        hb.Gram([[1, 2], [2, 1]], preconditioner=lambda r: r)


def test_a_small_problem_and_its_pickle():
    term = hb.Quadratic([[2, 1], [1, 2]], [-3, 3], preconditioner=np.eye(2))
    term = pickle.loads(pickle.dumps(term))
    assert_close(hb.find_zero([term, hb.Box(0)], [0, 0]).x, [1.5, 0])


@pytest.mark.parametrize("make", [hb.Gram, hb.Quadratic, lambda K, **B: hb.LeastSquares(K, 0, **B)])
@pytest.mark.parametrize(
    ("B", "error", "cause"),
    [
        (lambda r: cg(K, r, maxiter=3)[0], ValueError, "not a fixed linear map"),
        (lambda r: -r, ValueError, "not positive definite"),
        (lambda r: r[1:], ValueError, "entries"),
        (lambda r: r * np.nan, ValueError, "preconditioner"),
        (np.eye(3), ValueError, "must be 1764×1764"),
        ("multigrid", TypeError, "callable or an operator"),
    ],
)
def test_bad_preconditioners(make, B, error, cause):
    with pytest.raises(error, match=cause):
        make(K, preconditioner=B)
