"""Functions of the coefficients in metrics where their resolvents have no formula."""

import pickle

import numpy as np
import pyproximal
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

import hilbert as hb
from hilbert import calculus

from ..helpers import METHODS, assert_close, matrix_free, normal, positive_definite

SHAPE = (3, 3)
RNG = np.random.default_rng(3)
M, SHIFT = positive_definite(RNG, 9), normal(RNG, SHAPE)
WEIGHTS = RNG.uniform(0.5, 4, 9)
METRICS = {
    "dense": (M, hb.Gram(M)),
    "sparse": (M, hb.Gram(sp.csr_array(M))),
    "operator": (M, hb.Gram(matrix_free(M))),
    "weights": (np.diag(WEIGHTS), hb.Weighted(WEIGHTS.reshape(SHAPE))),
}
TERMS = {
    "Box": lambda s: hb.Box(-0.2, 0.5, space=s),
    "Simplex": lambda s: hb.Simplex(2, space=s),
    "simplices": lambda s: hb.Simplex(1, axis=1, space=s),
    "L1Ball": lambda s: hb.L1Ball(1.5, space=s),
    "L1": lambda s: hb.L1(4 * np.abs(SHIFT), space=s),
    "L21": lambda s: hb.L21([1, 30, 3], space=s),
    "cones": lambda s: hb.SecondOrderCone(space=s),
    "PSDCone": lambda s: hb.PSDCone(space=s),
    "balls": lambda s: hb.Ball(0.1, [0.5, 1, 9], axis=0, space=s),
    "their L1": lambda s: hb.asresolvent(pyproximal.L1(3.0), space=s),
    "their Box": lambda s: hb.asresolvent(pyproximal.Box(0, 1), space=s),
    "their projection": lambda s: hb.asresolvent(pyproximal.projection.BoxProj(0, 1), space=s),
    "their method": lambda s: hb.asresolvent(pyproximal.Box(0, 1).prox, space=s),
    "add_constant": lambda s: calculus.add_constant(hb.L1(space=s), 0),
    "translate": lambda s: calculus.translate(hb.Box(0, space=s), SHIFT),
    "scale": lambda s: calculus.scale(hb.L1(2, space=s), 3),
}
every_term = pytest.mark.parametrize("make", TERMS.values(), ids=TERMS)
every_metric = pytest.mark.parametrize(("metric", "space"), METRICS.values(), ids=METRICS)


def proximal_point(plain, metric, x0, step=1.0):
    """Minimise step·f + ½‖x − x₀‖² in a metric, by gradient steps and f's Euclidean formula."""
    x, t = x0, 1 / np.linalg.norm(metric, 2)
    for _ in range(900):
        x = plain.resolve(x - t * (metric @ (x - x0).ravel()).reshape(x.shape), t * step)
    return x


@every_term
@every_metric
def test_the_resolvent_and_the_solvers_agree_with_gradient_steps(make, metric, space, rng):
    x0, term = normal(rng, SHAPE), make(space)
    best = proximal_point(make(None), metric, x0, 0.5)
    assert_close(term.resolve(x0, 0.5), best, 1e-8, x0)

    fit = hb.Quadratic(2 * metric, -2 * metric @ x0.ravel(), space=space)
    result = hb.find_zero([fit, term], np.zeros(SHAPE), duals=True)
    assert_close(result.x, best, 1e-6, x0)
    assert_close(result.duals[1], 2 * (x0 - best), 1e-5, x0)
    assert result.multipliers[1] is None


@pytest.mark.parametrize("name", ["Box", "Simplex", "cones", "balls", "their Box"])
def test_project_takes_one_point_or_a_batch(name, rng):
    X, (metric, space) = normal(rng, (5, *SHAPE)), METRICS["sparse"]
    best = np.array([proximal_point(TERMS[name](None), metric, x) for x in X])
    assert_close(hb.project(X[0], [TERMS[name](space)]).x, best[0], 1e-7, X[0])
    assert_close(hb.project(X, [TERMS[name](space)], batch=True).x, best, 1e-6, X)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "pocs"])
def test_every_method_finds_the_nearest_point(method, rng):
    x0, space = normal(rng, 9), hb.Gram(M)
    sets = [hb.Box(0, space=space), hb.AffineSet(np.ones(9), 1, space=space)]
    x = hb.project(x0, sets, method=method, rtol=1e-6).x
    assert_close(x, proximal_point(hb.Simplex(), M, x0), 1e-5, x0)


def test_bounds_hold_exactly_and_zeros_are_zeros(rng):
    x0, space, root = normal(rng, 9), hb.Gram(M), np.linalg.cholesky(M).T
    best = nnls(root, root @ x0)[0]
    x = hb.project(x0, [hb.Box(0, space=space)]).x
    assert_close(x, best)
    assert np.array_equal(x == 0, best == 0)
    zeros = hb.L1(5, space=space).resolve(x0) == 0
    assert zeros.any()
    assert np.array_equal(zeros, proximal_point(hb.L1(5), M, x0) == 0)


def test_on_a_block(rng):
    x0, space = {"u": normal(rng, 9), "p": normal(rng, 2)}, hb.Gram(M)
    result = hb.project(x0, [hb.on("u", hb.Box(0, space=space)), hb.on("p", hb.Box(1))], duals=True)
    best = proximal_point(hb.Box(0), M, x0["u"])
    assert_close(result.x["u"], best)
    assert result.x["u"].min() == 0
    assert_close(result.x["p"], np.maximum(x0["p"], 1))
    assert_close(result.duals[0]["u"], x0["u"] - best, 1e-6)


def test_inside_a_composed_term(rng):
    L, y = normal(rng, (9, 4)), normal(rng, 4)
    in_metric, plain = (
        hb.find_zero([hb.SquaredDistance(y), hb.Composed(hb.L1(0.1, space=s), L)], y, rtol=1e-6).x
        for s in (hb.Gram(M), None)
    )
    assert_close(in_metric, plain, 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_precision_and_field_are_kept(dtype, rng):
    x0 = normal(rng, 9, dtype)
    x = hb.L1(3, space=hb.Gram(M)).resolve(x0)
    assert x.dtype == dtype
    assert_close(x, proximal_point(hb.L1(3), M, x0.astype(np.result_type(dtype, float))), 1e-5, x0)


def test_a_smooth_operator_of_pyproximal_in_a_metric(rng):
    y, space = normal(rng, 9), hb.Gram(M)
    fit = hb.Forward(pyproximal.L2(b=y), lipschitz=1, space=space)
    x = hb.find_zero([fit, hb.Box(0, space=space)], np.zeros(9)).x
    assert_close(x, np.maximum(y, 0), 1e-6)


@pytest.mark.parametrize("name", ["Box", "L21", "their L1"])
def test_the_contract_of_a_resolvent(name):
    term = TERMS[name](hb.Gram(M))
    hb.testing.check_resolvent(term, SHAPE, steps=(0.5, 2), trials=3)
    assert_close(pickle.loads(pickle.dumps(term)).resolve(SHIFT), term.resolve(SHIFT), 1e-9, SHIFT)


@pytest.mark.parametrize("weight", [0, 1])
def test_the_calculus_on_a_box_in_a_metric_with_no_matrix(weight, rng):
    large = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(600, 600), format="csr")
    y, space = normal(rng, 600), hb.Gram(matrix_free(large))
    box = hb.Box(-1, 1, space=space)
    term = calculus.add_identity(box, 1, y) if weight else calculus.add_constant(box, -y)
    best = proximal_point(hb.Box(-1, 1), large.toarray(), y) if weight else np.sign(large @ y)
    assert_close(hb.find_zero([term], np.zeros(600), rtol=1e-6).x, best, 1e-4)


def test_sets_that_do_not_meet():
    space = hb.Gram(M)
    sets = [hb.Box(0, 1, space=space), hb.AffineSet(np.ones(9), 10, space=space)]
    assert hb.project(np.zeros(9), sets, strict=False).status == "infeasible"


def test_balls_along_an_axis_have_their_closed_form(rng):
    X, radii = 2 * normal(rng, (4, 3, 5)), rng.random((4, 5))
    lengths = np.linalg.norm(X - 1, axis=1, keepdims=True)
    best = 1 + (X - 1) * np.minimum(radii[:, None] / lengths, 1)
    assert_close(hb.Ball(1, radii, axis=1).project(X), best, 1e-14)
    assert_close(hb.project([X, X], [hb.Ball(1, radii, axis=1)], batch=True).x[1], best, 1e-14)
