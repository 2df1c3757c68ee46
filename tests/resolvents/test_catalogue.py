"""One contract for every operator, and each against its optimality condition."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import hilbert as hb
from hilbert import calculus
from hilbert.testing import check_resolvent

from ..helpers import (
    assert_close,
    every_form,
    every_method,
    matrix_free,
    nearest,
    normal,
    positive_definite,
)

RNG = np.random.default_rng(1)
A, b, v = normal(RNG, (2, 6)), normal(RNG, 2), normal(RNG, 6)
P, W = positive_definite(RNG, 6), RNG.uniform(0.2, 5, 6)
SKEW = np.triu(P) - np.triu(P).T
SPACES = {"euclidean": None, "weighted": hb.Weighted(W), "gram": hb.Gram(P)}
METRICS = {"euclidean": np.eye(6), "weighted": np.diag(W), "gram": P}

ANY_METRIC = {
    "Kernel": lambda s, M: hb.Kernel(A, space=s),
    "Range": lambda s, M: hb.Range(sp.csr_array(A.T), space=s),
    "AffineSet": lambda s, M: hb.AffineSet(A, b, space=s),
    "Ball": lambda s, M: hb.Ball(v, 0.7, space=s),
    "HalfSpace": lambda s, M: hb.HalfSpace(v, 0.3, space=s),
    "Quadratic": lambda s, M: hb.Quadratic(A.T @ A, v, space=s),
    "LeastSquares": lambda s, M: hb.LeastSquares(A, b, space=s),
    "SquaredDistance": lambda s, M: hb.SquaredDistance(v, W * (v > -1), space=s),
    "MonotoneLinear": lambda s, M: hb.MonotoneLinear(np.linalg.solve(M, SKEW), v, space=s),
    "translate": lambda s, M: calculus.translate(hb.Ball(space=s), v),
    "scale": lambda s, M: calculus.scale(hb.Quadratic(P, space=s), 3),
    "add_identity": lambda s, M: calculus.add_identity(hb.Ball(space=s), 2, v),
    "add_constant": lambda s, M: calculus.add_constant(hb.Ball(space=s), v),
    "inverse": lambda s, M: calculus.inverse(hb.Ball(v, space=s)),
    "Intersection": lambda s, M: hb.Intersection([hb.Kernel(a, space=s) for a in A]),
}
DIAGONAL = {
    "Box": lambda s, M: hb.Box(-np.abs(v), [1, 1, 1, np.inf, np.inf, 0], space=s),
    "Simplex": lambda s, M: hb.Simplex(2, space=s),
    "L1Ball": lambda s, M: hb.L1Ball(1.5, space=s),
    "L1": lambda s, M: hb.L1(np.abs(v), space=s),
}
CATALOGUE = [
    pytest.param(make(space, METRICS[metric]), (6,), id=f"{name}-{metric}")
    for name, make in (ANY_METRIC | DIAGONAL).items()
    for metric, space in SPACES.items()
    if metric != "gram" or name in ANY_METRIC
] + [
    pytest.param(hb.L21(3), (17, 2), id="L21-long"),
    pytest.param(hb.L21(3, 1), (17, 17), id="L21-many"),
    pytest.param(hb.Ball(0.1, [1, 0, np.inf], axis=0), (2, 3), id="balls"),
    pytest.param(hb.Ball(0.5, 2, -1), (2, 17), id="long-balls"),
    pytest.param(hb.Ball(0, 1, 1, space=hb.Weighted([[1] * 3, [4] * 3])), (2, 3), id="balls-w"),
    pytest.param(hb.SecondOrderCone(), (6,), id="cone"),
    pytest.param(hb.SecondOrderCone(), (1, 3), id="rays"),
    pytest.param(hb.SecondOrderCone(-1), (2, 17), id="long-cones"),
    pytest.param(hb.SecondOrderCone(space=hb.Weighted([[1, 2, 3]] * 2)), (2, 3), id="cones"),
    pytest.param(hb.Simplex(2, 1, space=SPACES["weighted"]), (2, 3), id="simplices"),
    pytest.param(hb.Simplex(2, 0), (17, 17), id="many-simplices"),
    pytest.param(hb.PSDCone(), (2, 3, 3), id="PSDCone"),
    pytest.param(hb.L21([1, 0, 2], axis=0), (2, 3), id="L21"),
    pytest.param(hb.L21(1, 1, space=hb.Weighted([[1] * 3, [4] * 3])), (2, 3), id="L21-weighted"),
    pytest.param(hb.Subspace(np.full((6, 6), 1 / 6)), (2, 3), id="Subspace"),
    pytest.param(calculus.product([hb.L1(1), hb.Simplex()]), (2, 3), id="product"),
    pytest.param(
        calculus.product([hb.Ball(), hb.Ball(space=SPACES["gram"])], [2, 6]), (8,), id="blocks"
    ),
]


@pytest.mark.parametrize(("operator", "shape"), CATALOGUE)
def test_contract(operator, shape, rng):
    check_resolvent(operator, shape)
    check_resolvent(operator, np.zeros(shape, np.float32))
    if not any(name in repr(operator) for name in ("Box", "Simplex", "SecondOrder")):
        check_resolvent(operator, np.zeros(shape, complex))
    x = normal(rng, shape)
    x.flags.writeable = False
    y = operator.resolve(x, 0.7)
    assert not np.shares_memory(x, y)
    derivative = operator.linearize(x, 0.7)
    assert_close(derivative @ x, (operator.resolve(x * (1 + 1e-7), 0.7) - y) / 1e-7, 1e-5, scale=x)
    hb.testing.check_adjoint(derivative)
    assert_array_equal(pickle.loads(pickle.dumps(operator)).resolve(x, 0.7), y)
    assert len(repr(operator)) < 200
    assert " at 0x" not in repr(operator)


def minimiser(f, constraints, x, M, step):
    """The proximal point by SLSQP, over y = p − m with p, m ≥ 0 so that |y| is smooth."""

    def objective(u):
        y = u[:6] - u[6:]
        return step * f(y, u[:6] + u[6:]) + (y - x) @ M @ (y - x) / 2

    rules = [
        {"type": kind, "fun": lambda u, g=g: g(u[:6] - u[6:], u[:6] + u[6:])}
        for kind, g in constraints
    ]
    found = minimize(
        objective,
        np.full(12, 0.1),
        method="SLSQP",
        bounds=[(0, None)] * 12,
        constraints=rules,
        tol=1e-14,
    )
    return found.x[:6] - found.x[6:]


@pytest.mark.parametrize("metric", ["euclidean", "weighted"])
@pytest.mark.parametrize(
    "name", ["Ball", "HalfSpace", "Simplex", "L1Ball", "L1", "Quadratic", "LeastSquares"]
)
def test_against_a_general_optimiser(name, metric, rng):
    M, x = METRICS[metric], 2 * normal(rng, 6) + v
    functions = {
        "L1": lambda y, size: np.abs(v) @ size,
        "Quadratic": lambda y, size: (A @ y) @ (A @ y) / 2 + v @ y,
        "LeastSquares": lambda y, size: (A @ y - b) @ (A @ y - b) / 2,
    }
    constraints = {
        "Ball": [("ineq", lambda y, size: 0.49 - (y - v) @ M @ (y - v))],
        "HalfSpace": [("ineq", lambda y, size: 0.3 - v @ M @ y)],
        "Simplex": [("eq", lambda y, size: y.sum() - 2), ("ineq", lambda y, size: y)],
        "L1Ball": [("ineq", lambda y, size: 1.5 - size.sum())],
    }
    expected = minimiser(
        functions.get(name, lambda y, size: 0), constraints.get(name, []), x, M, 0.6
    )
    assert_close((ANY_METRIC | DIAGONAL)[name](SPACES[metric], M).resolve(x, 0.6), expected, 1e-5)


def test_psd_cone_splits_a_matrix_into_orthogonal_parts(rng):
    X = normal(rng, (5, 5), complex)
    Y = hb.PSDCone().project(X)
    rest = Y - (X + X.conj().T) / 2
    assert min(np.linalg.eigvalsh(Y).min(), np.linalg.eigvalsh(rest).min()) > -1e-13
    assert abs(np.vdot(Y, rest)) < 1e-13


def test_l21_shrinks_whole_groups():
    assert_allclose(
        hb.L21(1, axis=1).resolve([[3, 4], [0.3, 0.4], [0, 0]], 2), [[1.8, 2.4], [0, 0], [0, 0]]
    )


def test_simplex_far_from_the_origin():
    assert_allclose(hb.Simplex(1e-3).project([1e15, 1e15, 0]), [5e-4, 5e-4, 0])
    assert_array_equal(hb.Simplex(0).project([1, 2]), 0)


@every_form
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("metric", SPACES)
@pytest.mark.parametrize("rows", [3, 9])
def test_linear_resolvents_solve_their_equation(form, dtype, metric, rows, rng):
    M, space, B, c = (
        METRICS[metric],
        SPACES[metric],
        normal(rng, (rows, 6), dtype),
        normal(rng, rows, dtype),
    )
    x, gram = normal(rng, 6, dtype), B.conj().T @ B
    monotone = np.linalg.solve(M, gram + SKEW)
    for step in (0.01, 1, 1e4):
        for operator, S, offset in [
            (hb.Quadratic(form(gram), v, space=space), gram, v),
            (hb.LeastSquares(form(B), c, space=space), gram, -B.conj().T @ c),
            (hb.MonotoneLinear(form(monotone), v, space=space), M @ monotone, M @ v),
        ]:
            assert_close(
                operator.resolve(x, step), np.linalg.solve(M + step * S, M @ x - step * offset)
            )


def test_the_factor_is_kept_while_the_step_stands(monkeypatch):
    made, original, Q = [], hb.linsolve.factor.cholesky, hb.Quadratic(P, v)
    monkeypatch.setattr(hb.linsolve.factor, "cholesky", lambda *a: made.append(1) or original(*a))
    hb.find_zero([Q, hb.Box(0, 1)], np.zeros(6), step=0.1)
    assert len(made) == 1


@every_form
def test_operators_that_are_not_monotone_are_refused(form):
    with pytest.raises(ValueError, match="semidefinite"):
        hb.Quadratic(form(np.diag([1, -0.01])))
    with pytest.raises(ValueError, match="symmetric"):
        hb.Quadratic(form(np.triu(P)))
    with pytest.raises(ValueError, match="not monotone"):
        hb.MonotoneLinear(form(np.array([[1.0, 3], [0, 1]])))
    with pytest.raises(ValueError, match="not monotone"):
        hb.MonotoneLinear(form(SKEW), space=SPACES["weighted"])


@every_method
def test_a_real_linear_operator_keeps_points_real(method, rng):
    low = pylops.Restriction(9, [0, 1, 2], dtype=complex) @ pylops.signalprocessing.FFT(
        16, real=True
    )
    x0, rows = normal(rng, 16), np.fft.rfft(np.eye(16), axis=0)[:3]
    x = hb.project(x0, [hb.Kernel(low), hb.Kernel(np.eye(16)[0])], method=method).x
    assert x.dtype == float
    assert_close(x, nearest(x0, np.vstack([rows.real, rows.imag, np.eye(16)[0]])))


def test_complement_and_translate(rng):
    x, kernel = normal(rng, 6), hb.Kernel(matrix_free(A))
    assert_close(kernel.complement().project(x), hb.Range(A.T).project(x))
    assert_close(kernel.translate(v).translate(v).project(x), nearest(x, A, 2 * A @ v))
    with pytest.raises(ValueError, match="not a linear subspace"):
        hb.AffineSet(A, b).complement()


@pytest.mark.parametrize(
    "make",
    [
        lambda: hb.Box(1, 0),
        lambda: hb.Box(np.nan, 0),
        lambda: hb.Box([0, 0, 0], 1).project([1, 1]),
        lambda: hb.Box(0, 1).project([1j]),
        lambda: hb.Ball(0, -1),
        lambda: hb.Ball(0, [1, -1], axis=0),
        lambda: hb.Ball(0, [1, 2]),
        lambda: hb.HalfSpace([0, 0], -1).project([1, 1]),
        lambda: hb.Simplex(-1),
        lambda: hb.L1(-1),
        lambda: hb.L1(1).resolve([1], 0),
        lambda: hb.L21(1, axis=2).resolve(np.eye(2)),
        lambda: hb.PSDCone().project([1, 2]),
        lambda: hb.AffineSet(A, v),
        lambda: hb.Kernel("A"),
        lambda: hb.Kernel([[1, 2], [3]]),
        lambda: hb.Kernel(A, space=W),
        lambda: hb.Kernel(A, space=hb.Weighted([1, 2])),
        lambda: hb.Quadratic(A),
        lambda: hb.Quadratic(P, b),
        lambda: hb.Subspace(A),
    ],
)
def test_bad_arguments(make):
    with pytest.raises((ValueError, TypeError), match=r"\w+ \w+ \w+"):
        make()


@pytest.mark.parametrize("metric", ["euclidean", "weighted"])
def test_derivatives_of_nested_solves(metric):
    s = SPACES[metric]
    for operator in (
        hb.Polyhedron(P[:4], -1, 1, space=s),
        hb.Intersection([hb.Ball(space=s), hb.Box(-0.1, space=s)]),
        calculus.resolvent_of_sum([hb.L1(0.3, space=s), hb.Quadratic(P / 9, v, space=s)]),
    ):
        x, d = 2 * v, P[0] / 9
        change = operator.resolve(x + 1e-4 * d, 0.7) - operator.resolve(x - 1e-4 * d, 0.7)
        assert_close(operator.linearize(x, 0.7) @ d, change / 2e-4, 1e-4, scale=d)


def test_a_derivative_is_inherited_only_with_its_resolvent():
    class Halved(hb.L1):
        def resolve(self, x, step=1.0):
            return super().resolve(x, step / 2)

    class Whole(Halved):
        def linearize(self, x, step=1.0):
            return super().linearize(x, step / 2)

    assert Halved().linearize(v) is None
    assert calculus.scale(Halved(), 2).linearize(v) is None
    slopes = calculus.scale(Whole(), 2).linearize([0.5, 1.5]).as_matrix()
    assert_array_equal(slopes.toarray(), [[0, 0], [0, 1]])


def test_the_second_order_cone_by_moreau(rng):
    x = normal(rng, (3, 200))
    x[:, :3] = [[0, 1, -1], [0, 0, 0], [0, 0, 0]]
    y = hb.SecondOrderCone().project(x)
    for part in (y, y - x):  # the cone is its own dual
        assert (part[0] >= np.hypot(*part[1:]) - 1e-15).all()
    assert_allclose((y * (y - x)).sum(axis=0), 0, atol=1e-14)


def test_simplices_along_an_axis(rng):
    x, w = normal(rng, (7, 5)), rng.uniform(0.1, 9, (7, 5))
    y = hb.Simplex(2, axis=1, space=hb.Weighted(w)).project(x)
    forces = w * (x - y)
    assert_allclose(y.sum(axis=1), 2)
    assert y.min() == 0
    assert_allclose(y * (forces - forces.max(axis=1, keepdims=True)), 0, atol=1e-13)
    with pytest.raises(ValueError, match="axis 2 does not exist"):
        hb.Simplex(axis=2).project(x)


@pytest.mark.parametrize("metric", SPACES)
@pytest.mark.parametrize("wrap", [hb.Forward, lambda A: A])
@pytest.mark.parametrize("method", ["auto", "malitsky-tam"])
def test_a_squared_distance_is_the_same_function_in_every_metric(metric, wrap, method):
    s = SPACES[metric]
    terms = [wrap(hb.SquaredDistance(v, W, space=s)), hb.AffineSet(A, b, space=s)]
    x = hb.find_zero(terms, np.zeros(6), method=method).x
    assert_close(x, nearest(v, A, b, np.diag(W)), 1e-7)
