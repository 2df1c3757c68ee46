"""Limits on time and iterations, and what a failed run advises."""

import time

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import hilbert as hb
from hilbert import deadline
from hilbert.calculus import resolvent_of_sum

from ..helpers import Counted, matrix_free, normal


@pytest.fixture
def clock(monkeypatch):
    """A projector onto the unit box, each call of which takes one second by a mock clock."""
    box = Counted(lambda x: x.clip(0, 1))
    monkeypatch.setattr(deadline, "time", type(time)("clock"))
    deadline.time.monotonic = lambda: float(box.calls)
    return box


def sets_with(box):
    return [hb.asresolvent(lambda x: box(x)), hb.Ball([2, 2, -1], 2)]


def test_the_run_ends_and_can_go_on(clock):
    sets, x0 = sets_with(clock), [3.0, -1, 2]
    with pytest.raises(hb.NotConverged, match="time limit of 5 s") as caught:
        hb.project(x0, sets, time_limit=5)
    early = caught.value.result
    assert early.status == "time_limit"
    assert clock.calls < 10
    assert_allclose(hb.project(x0, sets, restart=early).x, hb.project(x0, sets).x, atol=1e-7)


def test_it_ends_a_solve_inside_a_resolvent(clock):
    inner = resolvent_of_sum(sets_with(clock), time_limit=1e6)
    result = hb.find_zero([inner, hb.L1()], np.ones(3), time_limit=3, strict=False)
    assert result.status == "time_limit"
    assert clock.calls < 10


def test_it_ends_a_batch(clock, rng):
    X = 3 * normal(rng, (6, 3))
    result = hb.project(X, sets_with(clock), batch=True, time_limit=15, strict=False)
    assert set(result.statuses) == {"time_limit"}
    assert clock.calls < 40


def test_a_generous_limit_changes_nothing():
    assert_allclose(hb.project([3.0, 4], [hb.Ball(), hb.Box(0)], time_limit=1e6).x, [0.6, 0.8])
    for bad in -1, np.nan:
        with pytest.raises(ValueError, match="time_limit"):
            hb.project([1.0], [hb.Ball()], time_limit=bad)


def test_the_diagnosis_keeps_to_a_budget():
    ball = Counted(hb.Ball([0, 1], 1).project)
    sets = [lambda x: ball(x), hb.HalfSpace([0, 1], -1e-7)]
    assert not hb.project([3.0, 3], sets, method="ryu", max_iterations=100, strict=False).converged
    assert ball.calls < 5000


@pytest.mark.parametrize("lower", [0, 1, 1e3, -2])
def test_unbounded_beside_any_bound(lower):
    terms = [hb.Quadratic(np.zeros((2, 2)), [-1, 1]), hb.Box(lower)]
    assert hb.find_zero(terms, [0, 0], strict=False, max_iterations=1000).status == "unbounded"


def test_an_ill_posed_problem_is_named(rng):
    """A band-limited signal is to be continued from a third of its samples."""
    size, band = 200, 24

    def low_pass(x):
        return scipy.fft.idct(
            scipy.fft.dct(x, norm="ortho") * (np.arange(size) < band), norm="ortho"
        )

    window = np.eye(size)[70:130]
    known = hb.AffineSet(matrix_free(window), window @ low_pass(normal(rng, size)))
    result = hb.project(np.zeros(size), [hb.Subspace(low_pass), known], strict=False)
    assert not result.converged
    assert "regularise" in result.message
    assert "looser" not in result.message


def test_inner_solves_get_their_turn_under_a_lower_limit(rng):
    A = np.tril(np.ones((600, 600)))
    b = A @ (normal(rng, 600) * (rng.random(600) < 0.03))
    exact = hb.find_zero([hb.LeastSquares(A, b), hb.L1()], np.zeros(600)).x
    terms = [hb.LeastSquares(matrix_free(A), b), hb.L1()]
    assert_allclose(hb.find_zero(terms, np.zeros(600), max_iterations=1500).x, exact, atol=1e-5)
