"""Forward and composed terms."""

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import hilbert as hb
from examples.benchmarks.programs import Program
from examples.benchmarks.solvers import by_piqp
from hilbert.problems.problem import Sum
from hilbert.solvers.options import Options
from hilbert.solvers.routes.schemes import iteration_for

from ..helpers import (
    GRAPHS,
    SPLITTINGS,
    Counted,
    assert_close,
    both_speeds,
    every_form,
    matrix_free,
    normal,
    positive_definite,
)


class Consensus(hb.Scheme):
    """Douglas–Rachford in the product space, with one component for each operator."""

    name, relaxation = "consensus", 0.5

    def evaluate(self, z, J, step):
        x = np.array([resolve(part.copy(), step) for resolve, part in zip(J, z, strict=True)])
        return list(x), 2 * ((2 * x - z).mean(axis=0) - x)

    def lift_weights(self):
        return np.ones(len(self.operators))


@both_speeds
@pytest.mark.parametrize("kind", ["catalogue", "callable", "pyproximal", "halves"])
def test_forward_terms_match_bounded_least_squares(kind, accelerate, rng):
    A, b = normal(rng, (20, 8)), 3 * normal(rng, 20)
    lipschitz = np.linalg.norm(A, 2) ** 2
    terms = {
        "catalogue": [hb.Forward(hb.LeastSquares(matrix_free(A), b))],
        "callable": [hb.Forward(lambda x: A.T @ (A @ x - b), lipschitz)],
        "pyproximal": [hb.Forward(pyproximal.L2(Op=pylops.MatrixMult(A), b=b), lipschitz)],
        "halves": [hb.Forward(hb.LeastSquares(A[i::2], b[i::2])) for i in range(2)]
        + [hb.Box()] * 2,
    }[kind]
    x = hb.find_zero([hb.Box(0, 0.5), *terms], np.zeros(8), accelerate=accelerate).x
    assert_close(x, lsq_linear(A, b, (0, 0.5), method="bvls").x, 1e-7)


def total_variation_by_piqp(K, y, D, weight):
    n, m = K.shape[1], D.shape[0]
    rows = sp.block_array([[D, -sp.eye_array(m)], [-D, -sp.eye_array(m)], [sp.eye_array(n), None]])
    P = sp.block_diag([K.T @ K, sp.csr_array((m, m))], format="csr")
    low = np.r_[np.full(2 * m, -np.inf), np.zeros(n)]
    high = np.r_[np.zeros(2 * m), np.ones(n)]
    free = np.full(n + m, np.inf)
    program = Program(P, np.r_[-K.T @ y, np.full(m, weight)], rows.tocsr(), low, high, -free, free)
    x, is_solved = by_piqp(program, np.inf, 1e-13)
    assert is_solved
    return x[:n]


@every_form
@both_speeds
@pytest.mark.parametrize("data", ["resolvent", "forward", "composed"])
def test_total_variation_matches_piqp(form, accelerate, data, rng):
    K, D = normal(rng, (25, 12)) / 5, np.diff(np.eye(12), axis=0)
    y = K @ np.repeat([0.2, 1.3, -0.4], 4) + 0.1 * normal(rng, 25)
    fit = {
        "resolvent": hb.LeastSquares(K, y),
        "forward": hb.Forward(hb.LeastSquares(K, y)),
        "composed": hb.Composed(pyproximal.L2(b=y), form(K)),
    }[data]
    operators = [hb.Box(0, 1), hb.Composed(hb.L1(0.1), form(D)), fit]
    x = hb.find_zero(operators, np.zeros(12), accelerate=accelerate).x
    assert_close(x, total_variation_by_piqp(K, y, sp.csr_array(D), 0.1), 1e-6)


def test_terms_in_other_spaces(rng):
    M, w, L, P = (
        positive_definite(rng, 5),
        rng.uniform(1, 9, 3),
        normal(rng, (3, 5)),
        positive_definite(rng, 5),
    )
    X, q = hb.Gram(M), normal(rng, 5)
    operators = [
        hb.Forward(hb.Quadratic(P, q, space=X)),
        hb.Composed(hb.Quadratic(np.eye(3), space=hb.Weighted(w)), L, space=X),
    ]
    assert_close(hb.find_zero(operators, np.zeros(5)).x, np.linalg.solve(P + L.T @ L, -q), 1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_real_point_with_a_complex_image(dtype, rng):
    F, y = pylops.signalprocessing.FFT(16, real=True), normal(rng, 16, dtype)
    operators = [hb.LeastSquares(np.eye(16), y), hb.Composed(hb.L1(0.5), F)]
    x = hb.find_zero(operators, y).x
    assert x.dtype == dtype
    assert_close(
        x, F.H @ hb.L1(0.5).resolve(F @ y.astype(float)), 1e-7 if dtype == np.float64 else 1e-4
    )


@pytest.mark.parametrize("method", [*SPLITTINGS, *GRAPHS, Consensus])
@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_admissible_range_is_nonexpansive(n, method, rng):
    """At the edge λ = 1 − step·L/2, with skew resolvents, composed terms and tight constants."""
    for share in np.linspace(0.1, 1.9, 4):
        skews = [
            hb.MonotoneLinear(10 ** rng.uniform(-1, 1) * (S - S.T))
            for S in normal(rng, (n + 1, 4, 4))
        ]
        gradient = hb.Forward(hb.Quadratic(np.diag(rng.permutation([1.0, 1, 0, 0]))), 1.0)
        L = normal(rng, (4, 4))
        terms = [*skews[:n], *[gradient] * (n - 1), hb.Composed(skews[n], L, np.linalg.norm(L, 2))]
        problem = Sum(terms, "terms").problem(np.zeros(4))
        T, _ = iteration_for(problem, Options(method))
        step, units = share * T.largest_step, np.eye(T.governing.size)
        moves = [T.evaluate(e.reshape(T.governing.shape), step).move.ravel() for e in units]
        assert np.linalg.norm(units + T.relaxation(step)[1] * np.array(moves), 2) <= 1 + 1e-12


def test_the_norm_estimate_is_safe_and_tight(rng):
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(4999, 5000))
    (term,) = Sum([hb.Composed(hb.L1(), D)], "terms").problem(np.zeros(5000)).composed
    assert 2 <= term.norm <= 2.12


def test_a_forward_term_is_evaluated_once_an_iteration():
    gradient = Counted(lambda x: x - 3)
    terms, calls = [hb.Box(0, 9), hb.Forward(gradient, 5.0)], []
    options = {"accelerate": False, "callback": lambda state: calls.append(gradient.calls)}
    assert_close(hb.find_zero(terms, [0.0], **options).x, [3])
    assert calls[:20] == list(range(1, 21))


def test_bad_arguments():
    terms = [hb.Box(0, 1), hb.Forward(lambda x: 4 * x, 4.0)]
    for options, words in [
        ({"step": 0.5}, "step must be below 0.5"),
        ({"step": 0.25, "relaxation": 0.6}, "relaxation must be below"),
        ({"method": "pocs"}, "only sets"),
    ]:
        with pytest.raises(ValueError, match=words):
            hb.find_zero(terms, [1.0], **options)
    assert hb.find_zero(terms, [1.0], relaxation=0.9).converged
    with pytest.raises(ValueError, match="lipschitz"):
        hb.Forward(lambda x: x)
    with pytest.raises(ValueError, match=r"operators\[1\].*no upper bound"):
        hb.find_zero([hb.Box(), hb.Composed(hb.L1(), 3 * np.eye(2), norm=1)], [1, 1])
    with pytest.raises(TypeError, match="not a set"):
        hb.project([1.0], terms)
