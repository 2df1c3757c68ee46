"""The gradients of every entry of the catalogue, in every metric, against central differences."""

import numpy as np
import pytest

import hilbert as hb

from ..helpers import normal
from .cases import CASES, SHAPE, SPACES, assert_gradient, case, looked_up

PAIRS = [
    (name, metric)
    for name in CASES
    for metric in SPACES
    if name != "nested sum" or metric == "euclidean"
]


@pytest.mark.usefixtures("any_solve")
@pytest.mark.parametrize(("name", "metric"), PAIRS)
def test_gradients(name, metric, rng):
    space = SPACES[metric]
    make, arrays = case(name, space)
    y, g = 2 * normal(rng, SHAPE), normal(rng, SHAPE)
    if name in ("product", "nested sum"):
        y, g = y.ravel(), g.ravel()

    def solve(y, arrays, **options):
        operator = make(space, **arrays)
        if isinstance(operator, hb.Projector):
            return hb.project(y, [operator], rtol=1e-11, **options)
        terms = [operator, hb.SquaredDistance(y, space=space)]
        return hb.find_zero(terms, 0 * y, rtol=1e-11, **options)

    gradients = solve(y, arrays, differentiable=True).vjp(g)
    by_y = gradients.operators[1]["center"] if gradients.operators[1:] else gradients.x0
    assert np.abs(by_y).max() > 1e-3
    assert_gradient(by_y, lambda y: np.vdot(g, solve(y, arrays).x), y, rng)
    for path, value in arrays.items():

        def loss(value, path=path):
            return np.vdot(g, solve(y, arrays | {path: value}).x)

        gradient = looked_up(gradients.operators[0], path)
        assert_gradient(gradient, loss, value, rng)
        assert path in ("lower", "upper") or np.abs(gradient).max() > 1e-4
