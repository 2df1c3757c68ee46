"""Derivatives of whole problems: every method, blocks, complex data, users' terms, large sizes."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hilbert as hb

from ..helpers import GRAPHS, METHODS, SPLITTINGS, assert_close, matrix_free, nearest, normal
from .cases import assert_gradient

TIGHT = {"rtol": 1e-11}


def check(solve, arrays, pick, rng, h=1e-5):
    """`solve` takes the arrays and options; `pick` gives their gradients in the same order."""
    result = solve(*arrays, differentiable=True)
    is_dict = isinstance(result.x, dict)
    parts = result.x if is_dict else {"x": result.x}
    g = {name: normal(rng, x.shape, x.dtype) for name, x in parts.items()}
    gradients = pick(result.vjp(g if is_dict else g["x"]))
    for i, (value, gradient) in enumerate(zip(arrays, gradients, strict=True)):

        def loss(value, i=i):
            x = solve(*arrays[:i], value, *arrays[i + 1 :]).x
            return sum(np.vdot(g[name], x[name] if is_dict else x).real for name in g)

        assert abs(gradient).max() > 0
        assert_gradient(gradient, loss, value, rng, h)


@pytest.mark.parametrize("method", ["auto", *SPLITTINGS, *GRAPHS])
def test_every_method(method, rng):
    def solve(x0, A, b, upper, **options):
        sets = [hb.AffineSet(A, b), hb.Box(-1, upper), hb.Ball(0, 2.2)]
        return hb.project(x0, sets, method=method, **TIGHT, **options)

    arrays = 2 * normal(rng, 10), normal(rng, (2, 10)), normal(rng, 2), np.full(10, 0.6)
    check(solve, arrays, lambda d: [d.x0, *d.operators[0].values(), d.operators[1]["upper"]], rng)


@pytest.mark.usefixtures("any_solve")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.asarray, matrix_free])
def test_affine_sets(method, form, rng):
    A, B, (x0, g) = normal(rng, (2, 8)), normal(rng, (3, 8)), normal(rng, (2, 8))
    sets = [hb.AffineSet(form(A), [1, 2]), hb.Kernel(form(B))]
    gradients = hb.project(x0, sets, method=method, differentiable=True).vjp(g)
    assert_close(gradients.x0, nearest(g, np.vstack([A, B])), 1e-6)
    assert_close(
        gradients.operators[0]["b"],
        np.linalg.lstsq(np.vstack([A, B]).T, g, rcond=None)[0][:2],
        1e-6,
    )
    assert ("A" in gradients.operators[1]) == (form is np.asarray)


@pytest.mark.usefixtures("any_solve")
def test_blocks(rng):
    def solve(u0, B, c, weight, **options):
        terms = [
            hb.on("u", hb.SquaredDistance(u0)),
            hb.Kernel({"u": B, "v": c}),
            hb.on("v", hb.L1(weight)),
            hb.on("v", hb.Box(-0.8, 0.8)),
        ]
        return hb.find_zero(terms, {"v": np.zeros(4), "u": np.zeros((2, 3))}, **TIGHT, **options)

    arrays = 2 * normal(rng, (2, 3)), normal(rng, (4, 6)), -3.0, np.full(4, 0.4)

    def pick(d):
        A = d.operators[1]["A"]
        return d.operators[0]["center"], A["u"], A["v"], d.operators[2]["weight"]

    check(solve, arrays, pick, rng)


@pytest.mark.usefixtures("any_solve")
@pytest.mark.parametrize("other", [hb.L1(0.7), hb.Ball(0, 0.4), hb.Box(0)], ids=repr)
def test_complex_data(other, rng):
    def solve(A, b, C, d, **options):
        terms = [hb.LeastSquares(A, b), other, hb.AffineSet(C, d)]
        return hb.find_zero(terms, np.zeros(7), **TIGHT, **options)

    A, b, C = (normal(rng, shape, complex) for shape in [(9, 7), 9, (1, 7)])
    arrays = A, A @ rng.uniform(-0.3, 1, 7) + b, C, C @ np.full(7, 0.1)
    check(solve, arrays, lambda d: [*d.operators[0].values(), *d.operators[2].values()], rng)


class Cubic(hb.Resolvent):
    """x ↦ x³, entry by entry."""

    is_entrywise = True

    def resolve(self, x, step=1.0):
        root = (3 / step) ** 0.5 * 2 / 3
        return root * np.sinh(np.arcsinh(3 * x / root) / 3)


class Discs(hb.Projector):
    group_axis = 0

    def project(self, x):
        return x / np.maximum(np.linalg.norm(x, axis=0), 1)


class Rotation(hb.Resolvent):
    """A skew map, with its derivative as a matrix or as an operator."""

    def __init__(self, form):
        self.form = form

    def inverse(self, step):
        return np.linalg.inv(np.eye(8) + step * (np.eye(8, k=1) - np.eye(8, k=-1)))

    def resolve(self, x, step=1.0):
        return (self.inverse(step) @ x.ravel()).reshape(x.shape)

    def linearize(self, x, step=1.0):
        return self.form(self.inverse(step))


@pytest.mark.usefixtures("any_solve")
@pytest.mark.parametrize(
    "own",
    [Cubic(), Discs(), Rotation(np.asarray), Rotation(matrix_free), hb.Forward(np.tanh, 1)],
    ids=lambda own: type(own).__name__,
)
def test_users_terms(own, rng):
    def solve(y, upper, **options):
        terms = [hb.SquaredDistance(y), own, hb.Box(None, upper)]
        return hb.find_zero(terms, 0 * y, **TIGHT, **options)

    arrays = 1.5 * normal(rng, (2, 4)), np.full((2, 4), 0.3)
    check(solve, arrays, lambda d: [d.operators[0]["center"], d.operators[2]["upper"]], rng)


def test_a_weight_for_each_pixel(rng):
    D = pylops.FirstDerivative((24, 24), kind="forward")

    def solve(y, weight, **options):
        terms = [hb.SquaredDistance(y), hb.Composed(hb.L1(weight), D)]
        return hb.find_zero(terms, y, **TIGHT, **options)

    arrays = normal(rng, (24, 24)), rng.uniform(0.1, 0.4, (24, 24))
    check(solve, arrays, lambda d: [d.operators[0]["center"], d.operators[1]["weight"]], rng, 1e-6)


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
@pytest.mark.parametrize("wind", [0, 0.4])
def test_an_obstacle(form, wind, rng):
    K = sp.diags_array([-1 - wind, 2.1, -1 + wind], offsets=[-1, 0, 1], shape=(600, 600))
    kind = hb.MonotoneLinear if wind else hb.Quadratic

    def solve(f, lower, **options):
        return hb.find_zero([kind(form(K), f), hb.Box(lower)], 0 * f, **TIGHT, **options)

    def pick(d):
        return d.operators[0]["offset" if wind else "q"], d.operators[1]["lower"]

    check(solve, (normal(rng, 600), np.full(600, -1.0)), pick, rng, 1e-6)


def test_redundant_constraints_get_the_least_norm_gradient(rng):
    A, (x0, g) = normal(rng, (2, 5)), normal(rng, (2, 5))
    A = np.vstack([A, 3 * A[0]])
    exact = np.linalg.pinv(A.T) @ g
    for others in [], [hb.Box(-99, 99)]:
        result = hb.project(x0, [hb.AffineSet(A, [1, 2, 3]), *others], differentiable=True)
        assert_close(result.vjp(g).operators[0]["b"], exact, 1e-7)
    result = hb.project([2.0], [hb.Polyhedron([[1], [1]], upper=[1, 1])], differentiable=True)
    assert_allclose(result.vjp([1]).operators[0]["upper"], 0.5)


def test_a_kink_gets_a_one_sided_derivative():
    gradients = hb.project([1.0, 0.5], [hb.Box(0, 1)], differentiable=True).vjp([1, 1])
    by_x0, by_upper = gradients.x0[0], gradients.operators[0]["upper"]
    assert sorted(np.round([by_x0, by_upper], 9)) == [0, 1]


def test_a_sparse_matrix_keeps_its_stored_zeros():
    A = sp.csr_array(([1.0, 0.0], [0, 1], [0, 2]), (1, 3))
    gradient = hb.project([1, 2, 3], [hb.Kernel(A)], differentiable=True).vjp([1, 0, 0])
    assert_allclose(gradient.operators[0]["A"].data, [0, -2], atol=1e-12)


@pytest.mark.usefixtures("any_solve")
@pytest.mark.parametrize("form", [np.asarray, matrix_free])
def test_a_solution_that_is_not_unique(form):
    for terms in [
        [hb.LeastSquares(form(np.ones((1, 3))), 1.0), hb.Box(0, 1)],
        [hb.AffineSet(form(np.ones((1, 3))), 1.0)],
    ]:
        with pytest.raises(ValueError, match="not unique"):
            hb.find_zero(terms, np.zeros(3), differentiable=True).vjp(np.ones(3))


def test_refusals():
    sets = [hb.Ball([0, 1], 1), hb.HalfSpace([1, 1], 0)]
    result = hb.project([3, 2], sets, differentiable=True)
    for unfit, words in [
        (hb.project([3, 2], sets), "differentiable=True"),
        (pickle.loads(pickle.dumps(result)), "pickled"),
        (hb.project([3, 2], sets, differentiable=True, max_iterations=1, strict=False), "converge"),
        (hb.project([3, 2], [lambda x: x.clip(0, 1)], differentiable=True), r"sets\[0\].*no deriv"),
    ]:
        with pytest.raises(ValueError, match=words):
            unfit.vjp([1, 1])
    with pytest.raises(ValueError, match="shape"):
        result.vjp([1, 1, 1])


def test_single_precision(rng):
    x0, g = normal(rng, (2, 6), "f")
    sets = [hb.Simplex(), hb.Box(0, 0.4)]
    single, precise = (
        hb.project(x, sets, differentiable=True).vjp(g).x0 for x in (x0, x0.astype(float))
    )
    assert single.dtype == "f"
    assert_allclose(single, precise, atol=1e-4)


@pytest.mark.parametrize("make", [hb.Simplex, hb.L1Ball, lambda t: hb.Simplex(t, axis=0)])
def test_a_set_of_size_zero_gets_the_derivative_as_it_grows(make, rng):
    x0, g = normal(rng, (2, 3, 2))
    (gradients,) = hb.project(x0, [make(0.0)], differentiable=True).vjp(g).operators
    assert_allclose(*gradients.values(), np.vdot(g, make(1e-6).project(x0)) / 1e-6, rtol=1e-6)


@pytest.mark.parametrize("start", [[0, 0], [1, 1], [3, -2]])
@pytest.mark.parametrize(
    "cost", [hb.Quadratic(np.zeros((2, 2)), [1, 0]), hb.LeastSquares([[1, 0]], 0.5)]
)
def test_an_end_of_an_interval_of_solutions_is_not_unique(cost, start):
    result = hb.find_zero([cost, hb.Box(0, 1)], start, differentiable=True)
    with pytest.raises(ValueError, match="not unique"):
        result.vjp([0, 1])


def test_a_unique_solution_at_a_kink_has_a_derivative():
    terms = [hb.Quadratic(np.eye(2), [0, -0.5]), hb.Box(0, 1)]
    gradients = hb.find_zero(terms, [0, 0], differentiable=True).vjp([0, 1])
    assert_allclose(gradients.operators[0]["q"], [0, -1], atol=1e-8)


@pytest.mark.parametrize("others", [[], [hb.Box(None, 0.8)]])
def test_a_batch_of_simplices_with_a_column_of_totals(others, rng):
    X, G = normal(rng, (2, 6, 4))
    totals = rng.uniform(1, 1.5, (6, 1))
    sets = [hb.Simplex(hb.per_point(totals)), *others]
    batch = hb.project(X, sets, batch=True, differentiable=True).vjp(G)
    for k, total in enumerate(totals[:, 0]):
        alone = hb.project(X[k], [hb.Simplex(total), *others], differentiable=True).vjp(G[k])
        assert_allclose(batch.x0[k], alone.x0, atol=1e-7)
        assert_allclose(batch.operators[0]["total"][k, 0], alone.operators[0]["total"], atol=1e-7)
