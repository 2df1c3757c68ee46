"""When to leave a slow first-order run for Newton's method, and when to come back."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator, Iterator

import numpy as np

from ...errors import RESOLVENT_FAULTS
from ...problems.pieces import in_pieces
from ...problems.tabulate import may_be_stored
from ...result import Status
from ..iterate import Iterate, OuterRun
from ..optimality.test import OptimalityTest
from ..options import MAX_ITERATIONS
from .multipliers import step_work
from .run import NewtonRun

# Work is counted in first-order iterations. Newton's method takes about this many steps, and its
# first turn may take this many times the predicted work.
_STEPS, _ALLOWANCE = 50, 3
# The run is looked at whenever it has grown by this factor.
_GROWTH = 1.25
# It is slow if it would need more work than Newton's method to reduce its residual this many times.
_GAIN = 1e4
# The rate of a short run says little, so this share of Newton's work must have been spent.
_SPENT = 0.5


def in_turns_with_newton(run: OuterRun) -> OuterRun:
    """Pass a run through, in turns with Newton's method once that promises to be faster.

    The run is only paused, so its convergence does not depend on how Newton's method fares.
    """
    look = _SPENT * _STEPS * step_work(0, 0.0)  # by the least possible work
    residuals: list[float] = []
    newton = None
    for k, state in enumerate(run):
        residuals.append(state.residual)
        stalled = state.status is Status.STALLED
        test = state.source.test
        if test is not None and (stalled or (k >= look and state.status is None)):
            look = _GROWTH * k
            limit = (
                MAX_ITERATIONS / _ALLOWANCE
                if stalled
                else min(_remaining_iterations(residuals), k / _SPENT)
            )
            work = math.inf
            with _failing_quietly():
                if (predicted := _predicted_work(test, limit)) <= limit:
                    if newton is None or newton.is_over or stalled:
                        first = test.lowering.candidate(state.source.problem, state.solution())
                        newton = NewtonRun(test, first, state.source.iteration, state.step, k)
                    work = predicted
            if newton is not None and work < math.inf:
                if (yield from _turn(newton, max(_ALLOWANCE * work, 2 * k))):
                    return
                look = 2 * k
        yield state


def _remaining_iterations(residuals: list[float]) -> float:
    """Predict the iterations for `_GAIN` from the rate in the second half of the run."""
    half = len(residuals) // 2
    before = min(residuals[half // 2 : half])
    now = min(residuals[half:])
    return half * math.log(_GAIN) / math.log(before / now) if 0 < now < before else math.inf


def _predicted_work(test: OptimalityTest, limit: float) -> float:
    """Return the work of Newton's method. The standard form is made only if that may pay."""
    problem = in_pieces(test.lowering.origin)
    stored = not problem.forward and all(map(may_be_stored, problem.terms))
    least = _STEPS * step_work(problem.layout.size, 0.0 if stored else None)
    if least > limit or not problem.layout.is_serial or not (form := test.form).is_assemblable:
        return math.inf
    cost = form.system.cost
    in_solves = cost.in_solves if form.is_stored and cost.repeatable else None
    return _STEPS * step_work(form.columns, in_solves)


def _turn(newton: NewtonRun, budget: float) -> Generator[Iterate, None, bool]:
    """Yield iterates until the work is spent, and tell whether they have converged."""
    limit = newton.work + budget
    while state := _next(newton):
        yield state
        if state.status is not None or newton.work > limit:
            return state.status is not None
    newton.is_over = True
    return False


def _next(newton: NewtonRun) -> Iterate | None:
    with _failing_quietly():
        return next(newton.iterates, None)
    return None


@contextlib.contextmanager
def _failing_quietly() -> Iterator[None]:
    """Let a failure of Newton's method only end its turn."""
    with np.errstate(all="ignore"), contextlib.suppress(*RESOLVENT_FAULTS, MemoryError):
        yield
