import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_array_equal

import hilbert as hb

from ..helpers import GRAPHS, SPLITTINGS, assert_close, both_speeds

Y = np.array([[3.0, -0.2], [0.9, -4.0]])
SOLUTION = np.array([[1.0, 0.0], [0.4, -1.0]])  # of ½‖x − Y‖² + ½‖x‖₁ on [−1, 1]


def shrink(x, step):
    return x - x.clip(-step / 2, step / 2)


class SkipsSuper(hb.Resolvent):
    def __init__(self):
        self.weight = 0.5

    def resolve(self, x, step=1.0):
        return shrink(x, 2 * self.weight * step)


def in_place(x, step):
    x -= x.clip(-step / 2, step / 2)
    return x


def spoils_its_argument(x, step):
    y = shrink(x, step)
    x.fill(np.nan)
    return y


PLUG_INS = [SkipsSuper(), shrink, in_place, spoils_its_argument, pyproximal.L1(sigma=0.5)]


@pytest.mark.parametrize("method", ["auto", *SPLITTINGS, *GRAPHS])
@pytest.mark.parametrize("plug_in", PLUG_INS)
def test_every_kind_of_plug_in(method, plug_in):
    x0 = np.zeros((2, 2))
    operators = [plug_in, hb.LeastSquares(np.eye(4), Y), lambda x: x.clip(-1, 1)]
    assert_close(hb.find_zero(operators, x0, method=method).x, SOLUTION, 1e-7)
    assert_array_equal(x0, 0)


@both_speeds
def test_resolvents_that_share_an_output_buffer(accelerate):
    buffer = np.empty((2, 2))
    operators = [
        lambda x, step: np.subtract(x, x.clip(-step / 2, step / 2), out=buffer),
        lambda x, step: np.divide(x + step * Y, 1 + step, out=buffer),
        lambda x, step: x.clip(-1, 1, out=buffer),
    ]
    assert_close(hb.find_zero(operators, Y, accelerate=accelerate).x, SOLUTION, 1e-7)


def test_a_stateful_operator_is_called_once_an_iteration_and_a_few_times_by_the_test():
    class Counting(pyproximal.L1):
        calls = 0

        def prox(self, x, tau):
            self.calls += 1
            return super().prox(x, tau)

    operator = Counting(sigma=0.5)
    terms, calls = [operator, hb.LeastSquares(np.eye(4), Y), hb.Box(-1, 1)], []
    hb.find_zero(terms, Y, callback=lambda state: calls.append(operator.calls))
    assert calls[:3] == [1, 2, 3]
    assert calls[-1] <= len(calls) + 4 * (Y.size + 2)


def test_an_overridden_catalogue_method_is_respected():
    class Halved(hb.L1):
        def resolve(self, x, step=1.0):
            return super().resolve(x, step / 2)

    x = hb.find_zero([Halved(1), hb.LeastSquares(np.eye(4), Y), hb.Box(-1, 1)], Y).x
    assert_close(x, SOLUTION, 1e-7)


def test_project_takes_foreign_sets_and_no_functions():
    class Lower(hb.Projector):
        def project(self, x):
            return np.minimum(x, [np.inf, 0])

    for lower in (Lower(), pyproximal.Box(upper=np.array([np.inf, 0])), Lower().resolve):
        assert np.abs(hb.project([1, 1], [lower, hb.HalfSpace([1, 1], 0)]).x).max() < 1e-7
    for function in (hb.L1(0.1), pyproximal.L1(sigma=0.1), shrink):
        with pytest.raises((TypeError, ValueError), match=r"sets\[0\].*use find_zero"):
            hb.project([3, 3], [function, hb.Box(0, 5)])


def test_a_default_argument_is_not_mistaken_for_the_step():
    bounds = [lambda x, upper=upper: np.minimum(x, upper) for upper in 5 * np.eye(2) - 2]
    assert_close(hb.project([4, 4], bounds).x, [-2, -2], 1e-7)
    assert_array_equal(hb.asresolvent(lambda x, t=1.0: x / (1 + t)).resolve(np.ones(1), 3), 0.25)
    with pytest.raises(TypeError, match="cannot tell whether 'lower'"):
        hb.asresolvent(lambda x, lower=0: np.maximum(x, lower))


def test_a_users_exception_keeps_its_type_and_gains_a_position():
    with pytest.raises(ZeroDivisionError) as caught:
        hb.find_zero([hb.L1(), lambda x, step: 1 // 0], [1.0])
    assert "operators[1]" in caught.value.__notes__[0]


@pytest.mark.parametrize("item", [np.eye(2), 3, hb.L1, None, lambda: 0, lambda x, *, step: x])
def test_what_is_no_operator_is_named(item):
    with pytest.raises(TypeError, match=r"operators\[1\]"):
        hb.find_zero([hb.L1(), item], [1.0, 1.0])
