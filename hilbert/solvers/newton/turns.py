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
from ..iterate import Iterate, OuterRun, Source
from ..optimality.test import OptimalityTest
from ..options import MAX_ITERATIONS
from .multipliers import EARLY_PENALTY, FIRST_PENALTY, step_work
from .run import NewtonRun

# Work is counted in first-order iterations. Newton's method takes about this many steps.
_STEPS = 50
# Its first turn may take this many times the predicted work.
_ALLOWANCE = 3
# The run is checked whenever it has grown by this factor.
_GROWTH = 1.25
# It is slow if it would need more work than Newton's method to reduce its residual this many times.
_GAIN = 1e4
# The rate of a short run says little, so this share of Newton's work must have been spent.
_SPENT = 0.5
# With small cones, splitting makes its fast progress within this many iterations.
_EARLY = 30


def in_turns_with_newton(run: OuterRun) -> OuterRun:
    """Pass a run through, in turns with Newton's method once that promises to be faster.

    The run is only paused, so a turn that fails costs nothing but time and iterations.
    """
    next_check = _SPENT * _STEPS * step_work(0, 0.0)  # by the least possible work
    residuals: list[float] = []
    newton = None
    for k, state in enumerate(run):
        residuals.append(state.residual)
        test = state.source.test
        is_stalled = state.status is Status.STALLED
        is_early = state.status is None and k == _EARLY and _has_small_cones(state.source)
        is_due = state.status is None and k >= next_check
        if test is not None and (is_stalled or is_early or is_due):
            next_check = max(next_check, _GROWTH * k)
            most_work = MAX_ITERATIONS / _ALLOWANCE
            if not (is_stalled or is_early):
                most_work = min(_remaining_iterations(residuals), k / _SPENT)
            budget = 0.0
            with _failing_quietly():
                if (work := _predicted_work(test, most_work)) <= most_work:
                    if newton is None or newton.is_over or is_stalled:
                        first = test.lowering.candidate(state.source.problem, state.solution())
                        penalty = EARLY_PENALTY if is_early else FIRST_PENALTY
                        route = state.source.iteration
                        newton = NewtonRun(test, first, route, state.step, k, penalty)
                    budget = max(_ALLOWANCE * work, 2 * k)
            if newton is not None and budget:
                if (yield from _turn(newton, budget)):
                    return
                next_check = max(next_check, 2 * k)
        yield state


def _has_small_cones(source: Source) -> bool:
    """Tell whether the graph route has a term that acts on several groups of entries, as on discs.

    Its weights fit the curvature of an entrywise term. A disc is curved along its boundary and not
    across it, which one weight cannot fit, so the rate falls with the error.
    """
    test = source.test
    if source.is_scheme or test is None:
        return False
    counts = ((block.B.groups().max() + 1, block.size) for block in test.form.blocks)
    return test.form.has_stored_derivatives and any(1 < groups < size for groups, size in counts)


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
    factor_work = cost.in_iterations if form.is_stored and cost.repeatable else None
    return _STEPS * step_work(form.columns, factor_work)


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
