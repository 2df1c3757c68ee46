import pytest

from .helpers import slow
from .random_problems import trial


@pytest.mark.parametrize("first", [0, slow(50), slow(100), slow(150)])
def test_nothing_is_called_converged_and_wrong(first):
    solved = []
    for seed in range(first, first + 50):
        status, error_over_promise, accelerated, recipe = trial(seed)
        assert status != "infeasible", recipe
        assert status != "converged" or error_over_promise <= 1, recipe
        solved += [status == "converged"] * accelerated
    assert sum(solved) >= 0.9 * len(solved)


@pytest.mark.parametrize("seed", [2131, 6008])
def test_sets_that_coincide_to_rounding_are_not_pulled_apart(seed):
    status, error_over_promise, _, recipe = trial(seed)
    assert status == "converged", recipe
    assert error_over_promise <= 1e-3, recipe
