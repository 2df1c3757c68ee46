"""Matrix-free fits, orthogonal maps, joint resolvents, and real unknowns with complex data."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import hilbert as hb
from hilbert.solvers.routes import succession

from ..helpers import (
    FORMS,
    Counted,
    assert_close,
    every_form,
    matrix_free,
    normal,
)

STATEMENTS = {
    "resolvent": hb.LeastSquares,
    "forward": lambda A, b: hb.Forward(hb.LeastSquares(A, b)),
    "composed": lambda A, b: hb.Composed(hb.SquaredDistance(b), A),
}
every_statement = pytest.mark.parametrize("fit", STATEMENTS.values(), ids=STATEMENTS)


def soft(x, t):
    return x * np.maximum(1 - t / np.maximum(np.abs(x), 1e-300), 0)


def by_gradient_steps(A, b, prox):
    x, step = np.zeros(A.shape[1], A.dtype), np.linalg.norm(A, 2) ** -2
    for _ in range(3000):
        x = prox(x - step * (A.conj().T @ (A @ x - b)), step)
    return x


def counted(A):
    forward, backward = Counted(A.__matmul__), Counted(A.T.__matmul__)
    return pylops.FunctionOperator(
        forward, backward, *A.shape
    ), lambda: forward.calls + backward.calls


@pytest.mark.parametrize("regulariser", ["entrywise", "differences"])
def test_the_statement_does_not_decide_the_cost(regulariser, rng):
    A, b, costs, answers = normal(rng, (900, 600)) / 30, normal(rng, 900), [], []
    others = [hb.L1(0.3), hb.Box(-1, 1)]
    if regulariser == "differences":
        others[0] = hb.Composed(hb.L1(0.3), pylops.FirstDerivative(600, kind="forward"))
    for fit in STATEMENTS.values():
        operator, products = counted(A)
        result = hb.find_zero([fit(operator, b), *others], np.zeros(600), rtol=1e-4)
        costs.append(products() / result.iterations)
        answers.append(result.x)
        assert_close(result.x, answers[0], 1e-3)
    assert max(costs) < 5  # an inner solve takes ten or more products in each iteration


@every_statement
@pytest.mark.parametrize(
    ("terms", "prox"),
    [
        ([hb.L1(0.4), hb.Box(-0.3, 0.5)], lambda x, s: soft(x, 0.4 * s).clip(-0.3, 0.5)),
        ([hb.Box(0), hb.L1(0.4), hb.Box(-9, 0.5)], lambda x, s: soft(x, 0.4 * s).clip(0, 0.5)),
        ([hb.Box(0.1), hb.SquaredDistance(0.0)], lambda x, s: (x / (1 + s)).clip(0.1)),
    ],
    ids=["l1", "two boxes", "distance"],
)
def test_an_entrywise_term_with_boxes(fit, terms, prox, rng):
    A, b = normal(rng, (60, 30)) / 5, 2 * normal(rng, 60)
    result = hb.find_zero([fit(matrix_free(A), b), *terms], np.zeros(30), duals=True)
    x = by_gradient_steps(A, b, prox)
    assert_close(result.x, x, 1e-7)
    assert_close(result.duals[0], A.T @ (A @ x - b), 1e-6)
    assert_close(sum(result.duals), 0 * x, 1e-6, scale=result.duals[0])
    for term, dual in zip(terms, result.duals[1:], strict=True):
        assert_close(term.resolve(x + dual), x, 1e-6)


def test_boxes_that_do_not_meet_are_not_joined(rng):
    fit = hb.LeastSquares(matrix_free(normal(rng, (9, 5))), 1.0)
    with pytest.raises(hb.Infeasible):
        hb.find_zero([fit, hb.L1(), hb.Box(0, 1), hb.Box(2, 3)], np.zeros(5))


@every_statement
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("rows", "length"), [(30, 1.0), (12, 3.0)])
def test_a_map_with_orthogonal_rows(fit, rows, length, dtype, rng):
    A, b = normal(rng, (60, 30), dtype) / 5, normal(rng, 60, dtype)
    Q = np.linalg.qr(normal(rng, (30, 30), dtype))[0][:rows]
    terms = [fit(matrix_free(A), b), hb.Composed(hb.L1(0.2), matrix_free(length * Q))]
    result = hb.find_zero(terms, np.zeros(30), duals=True)
    best = by_gradient_steps(
        A, b, lambda x, s: x + Q.conj().T @ (soft(Q @ x, 0.2 * length * s) - Q @ x)
    )
    assert_close(result.x, best, 1e-7)
    assert_close(length * Q.conj().T @ result.multipliers[1], -result.duals[0], 1e-6)


def test_a_map_that_is_only_nearly_orthogonal(rng):
    L, y = np.linalg.qr(normal(rng, (8, 8)))[0] + 1e-5 * normal(rng, (8, 8)), 2 * normal(rng, 8)
    x = hb.find_zero([hb.SquaredDistance(y), hb.Composed(hb.Box(-1, 1), matrix_free(L))], y).x
    inverse = np.linalg.inv(L)
    assert_close(x, inverse @ lsq_linear(inverse, y, (-1, 1), method="bvls").x, 1e-7)


def test_inner_solves_take_over_from_a_slow_run(monkeypatch, rng):
    monkeypatch.setattr(succession, "_SHORTEST_TRIAL", 20)
    Q = np.linalg.qr(normal(rng, (60, 60)))[0]
    A, best = Q * np.repeat([1, 1e-2, 1e-4], 20) @ Q.T, rng.random(60)
    terms = [hb.LeastSquares(matrix_free(A), A @ best), hb.Box(-1, 2)]
    assert_close(hb.find_zero(terms, np.zeros(60), rtol=1e-5, max_iterations=440).x, best, 1e-3)


def real_rows(A, b):
    return np.vstack([A.real, A.imag]), np.r_[b.real, b.imag]


MAPS = FORMS | {
    "toreal": lambda A: pylops.MatrixMult(A, dtype=A.dtype).toreal(forw=False),
    "toreal, scaled": lambda A: 0.5 * pylops.MatrixMult(2 * A, dtype=A.dtype).toreal(forw=False),
}


@every_statement
@pytest.mark.parametrize("method", ["auto", "ryu"])
@pytest.mark.parametrize("form", MAPS.values(), ids=MAPS)
def test_real_unknowns_with_complex_data(form, method, fit, rng):
    A, b = normal(rng, (9, 6), complex), 3 * normal(rng, 9, complex)
    x = hb.find_zero([fit(form(A), b), hb.Box(0, 0.6)], np.zeros(6), method=method).x
    assert x.dtype == float
    assert_close(x, lsq_linear(*real_rows(A, b), (0, 0.6), method="bvls").x, 1e-6)


@every_form
def test_complex_equations_on_real_points(form, rng):
    A, inside, x0 = normal(rng, (2, 9), complex), rng.random(9), normal(rng, 9)
    result = hb.project(x0, [hb.AffineSet(form(A), A @ inside), hb.Box(0, 1)], duals=True)
    best = hb.project(x0, [hb.AffineSet(*real_rows(A, A @ inside)), hb.Box(0, 1)]).x
    assert_close(result.x, best, 1e-7)
    assert_close((A.conj().T @ result.multipliers[0]).real, result.duals[0], 1e-6)


def test_other_complex_terms_on_real_points(rng):
    A, b, centre = normal(rng, (9, 6), complex), normal(rng, 9, complex), normal(rng, 6, complex)
    P = sp.csr_array(A.conj().T @ A)
    terms = [
        hb.calculus.scale(hb.Quadratic(P / 2, -A.conj().T @ b / 2), 2),
        hb.SquaredDistance(centre),
        hb.Box(0),
    ]
    best = lsq_linear(
        *real_rows(np.vstack([A, np.eye(6)]), np.r_[b, centre]), (0, np.inf), method="bvls"
    ).x
    assert_close(hb.find_zero(terms, np.zeros(6)).x, best, 1e-7)
    assert_close(
        hb.find_zero([hb.on("u", term) for term in terms], {"u": np.zeros(6)}).x["u"], best, 1e-7
    )


def test_points_stay_complex_unless_a_term_needs_real_ones(rng):
    A, b = normal(rng, (9, 6), complex), normal(rng, 9, complex)
    assert_close(
        hb.find_zero([hb.LeastSquares(A, b)], np.zeros(6)).x, np.linalg.lstsq(A, b, rcond=None)[0]
    )
    with pytest.raises(TypeError, match="needs real points"):
        hb.find_zero([hb.LeastSquares(A, b), hb.Box(0)], np.zeros(6, complex))
    with pytest.raises(TypeError, match=r"sets\[0\].*complex data"):
        hb.project(np.zeros(2), [hb.Ball(1j, 5), hb.Box(0)])
