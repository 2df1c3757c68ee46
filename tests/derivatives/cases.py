"""Each entry of the catalogue as a function of its array arguments, and central differences."""

import numpy as np
import scipy.sparse as sp

import hilbert as hb
from hilbert import calculus

from ..helpers import normal, positive_definite

N = 6
RNG = np.random.default_rng(1)
SPACES = {
    "euclidean": None,
    "weighted": hb.Weighted(RNG.uniform(0.5, 3, N)),
    "gram": hb.Gram(positive_definite(RNG, N, 4.0)),
}
SHAPE = (2, 3)


def vector(size=N):
    return normal(RNG, size)


def sizes(shape=N):
    return RNG.uniform(0.3, 0.8, shape)


def monotone(space, S, K):
    """A map whose product with the metric is S + K − Kᵀ."""
    M = np.column_stack([(space or hb.Euclidean()).apply_metric(e) for e in np.eye(N)])
    return np.linalg.solve(M, S + K - K.T)


S, K, A = positive_definite(RNG, N, 5.0), normal(RNG, (N, N)), normal(RNG, (3, N))
PATTERN = sp.csr_array(A * (RNG.random(A.shape) < 0.7))
# The maker of an operator from a space and arrays. Each array's name is the path to its gradient.
CASES = {
    "Box": (
        lambda X, lower, upper: hb.Box(lower, upper, space=X),
        {"lower": -sizes(), "upper": 0.7},
    ),
    "Ball": (
        lambda X, center, radius: hb.Ball(center, radius, space=X),
        {"center": vector(), "radius": 0.8},
    ),
    "Balls": (
        lambda X, center, radius: hb.Ball(center, radius, axis=0, space=X),
        {"center": vector(SHAPE[1:]), "radius": 3 * sizes(3)},
    ),
    "HalfSpace": (
        lambda X, normal, offset: hb.HalfSpace(normal, offset, space=X),
        {"normal": vector(), "offset": -20.0},
    ),
    "Simplex": (lambda X, total: hb.Simplex(total, space=X), {"total": 4.0}),
    "Simplices": (lambda X, total: hb.Simplex(total, axis=1, space=X), {"total": 3.0}),
    "L1Ball": (lambda X, radius: hb.L1Ball(radius, space=X), {"radius": 2.0}),
    "SecondOrderCone": (lambda X: hb.SecondOrderCone(1, space=X), {}),
    "PSDCone": (lambda X: hb.Composed(hb.PSDCone(), np.eye(4, N), shape=(2, 2), space=X), {}),
    "L1": (lambda X, weight: hb.L1(weight, space=X), {"weight": 2 * sizes()}),
    "L21": (lambda X, weight: hb.L21(weight, space=X), {"weight": sizes(3)}),
    "SquaredDistance": (
        lambda X, center, weight: hb.SquaredDistance(center, weight, space=X),
        {"center": vector(), "weight": sizes()},
    ),
    "Quadratic": (lambda X, P, q: hb.Quadratic((P + P.T) / 2, q, space=X), {"P": S, "q": vector()}),
    "MonotoneLinear": (
        lambda X, M, offset: hb.MonotoneLinear(M, offset, space=X),
        {"M": lambda X: monotone(X, S, K), "offset": vector()},
    ),
    "LeastSquares": (lambda X, A, b: hb.LeastSquares(A, b, space=X), {"A": A, "b": vector(3)}),
    "AffineSet": (lambda X, A, b: hb.AffineSet(A, b, space=X), {"A": A, "b": vector(3)}),
    "one row": (lambda X, A, b: hb.AffineSet(A, b, space=X), {"A": vector(), "b": 1.0}),
    "sparse": (lambda X, A, b: hb.AffineSet(A, b, space=X), {"A": PATTERN, "b": 1.0}),
    "Kernel": (lambda X, A: hb.Kernel(A, space=X), {"A": A}),
    "Range": (lambda X, B: hb.Range(B, space=X), {"B": A.T}),
    "Polyhedron": (
        lambda X, A, lower, upper: hb.Polyhedron(A, lower, upper, space=X),
        {"A": A, "lower": -sizes(3), "upper": sizes(3)},
    ),
    "Composed": (
        lambda X, L, B__weight: hb.Composed(hb.L1(B__weight), L, space=X),
        {"L": A, "B__weight": sizes(3)},
    ),
    "Forward": (
        lambda X, B__A, B__b: hb.Forward(hb.LeastSquares(B__A, B__b, space=X)),
        {"B__A": A, "B__b": vector(3)},
    ),
    "Intersection": (
        lambda X, sets__0__upper, sets__1__b: hb.Intersection(
            [hb.Box(None, sets__0__upper, space=X), hb.AffineSet(A[:1], sets__1__b, space=X)]
        ),
        {"sets__0__upper": sizes(), "sets__1__b": 0.1 * vector(1)},
    ),
    "complement": (
        lambda X, operator__A: hb.Kernel(operator__A, space=X).complement(),
        {"operator__A": A},
    ),
    "flat translate": (
        lambda X, operator__A, v: hb.Kernel(operator__A, space=X).translate(v),
        {"operator__A": A, "v": vector()},
    ),
    "translate": (
        lambda X, operator__M, v: calculus.translate(hb.MonotoneLinear(operator__M, space=X), v),
        {"operator__M": lambda X: monotone(X, S, K), "v": vector()},
    ),
    "scale": (
        lambda X, operator__weight, factor: calculus.scale(
            hb.L1(operator__weight, space=X), factor
        ),
        {"operator__weight": sizes(), "factor": 1.7},
    ),
    "add_constant": (
        lambda X, operator__upper, c: calculus.add_constant(
            hb.Polyhedron(A, None, operator__upper, space=X), c
        ),
        {"operator__upper": -sizes(3), "c": vector()},
    ),
    "add_identity": (
        lambda X, operator__b, weight, center: calculus.add_identity(
            hb.AffineSet(A, operator__b, space=X), weight, center
        ),
        {"operator__b": vector(3), "weight": 0.6, "center": vector()},
    ),
    "inverse": (
        lambda X, operator__q: calculus.inverse(hb.Quadratic(S, operator__q, space=X)),
        {"operator__q": vector()},
    ),
    "product": (
        lambda X, operators__0__radius, operators__1__weight: hb.Composed(
            calculus.product(
                [hb.Ball(0, operators__0__radius), hb.L1(operators__1__weight)], [4, 2]
            ),
            np.eye(N),
            space=X,
        ),
        {"operators__0__radius": 0.5, "operators__1__weight": sizes(2)},
    ),
    "nested sum": (
        lambda X, operator__operators__0__weight: calculus.scale(
            calculus.resolvent_of_sum([hb.L1(operator__operators__0__weight), hb.Box(-1, 1)]), 0.3
        ),
        {"operator__operators__0__weight": sizes()},
    ),
}


def case(name, space):
    make, arrays = CASES[name]
    return make, {key: value(space) if callable(value) else value for key, value in arrays.items()}


def looked_up(gradients, path):
    for key in path.split("__"):
        gradients = gradients[int(key) if key.isdigit() else key]
    return gradients


def assert_gradient(gradient, loss, value, rng, h=1e-5):
    """Compare a gradient with a central difference of the loss along a random direction."""
    assert gradient.shape == np.shape(value)
    if sp.issparse(value):
        direction = sp.csr_array((normal(rng, value.nnz), value.indices, value.indptr), value.shape)
        slope = (gradient * direction).sum()
        assert gradient.nnz == value.nnz
    else:
        direction = normal(rng, np.shape(value), np.asarray(value).dtype)
        slope = np.vdot(direction, gradient).real
    difference = (loss(value + h * direction) - loss(value - h * direction)) / (2 * h)
    assert abs(slope - difference) <= 1e-5 * max(abs(difference), 0.1)
