"""The stopping rules: the residual estimate on affine sets, and otherwise the optimality test."""

from __future__ import annotations

import math
from collections.abc import Callable

from ...kernels import workspace
from ...problems.problem import Problem, Solution
from ...result import Status
from ...schemes.iteration import Evaluation
from ..optimality.test import OptimalityTest
from ..optimality.verdict import Evidence, Verdict
from .estimate import Monitor

# After a refusal, an early test waits until the residual has fallen by the first factor and the run
# has grown by the second.
_FALL, _GROWTH = 30, 1.25


class ByEstimate:
    """Ends an iteration on affine sets when the monitor says so of an exact evaluation."""

    verdict = None

    def __init__(self, monitor: Monitor) -> None:
        self.is_near = False
        self._monitor = monitor

    def reset(self) -> None:
        """Forget the past, because T has changed."""
        self._monitor.reset()

    def judge(self, at: Evaluation, inner_solves_were_exact: bool) -> Status | None:
        """Return a status if the iteration should end."""
        status = self._monitor.judge(at)
        self.is_near = self._monitor.is_near or status is not None
        return status if inner_solves_were_exact else None


class Stopping:
    """Watches the residual estimate, and lets the optimality test decide.

    A test that solves the linearised conditions is tried from the estimated error `early` on. Any
    other must wait for the estimate itself to meet the tolerance.
    """

    def __init__(
        self,
        monitor: Monitor,
        test: OptimalityTest,
        problem: Problem,
        solution: Callable[[Evaluation], Solution],
        early: float,
        natural_step: float,
    ) -> None:
        self.verdict: Verdict | None = None  # on the last iterate, if it was tested
        self.is_near = False  # whether the next iterate may be the last
        self.monitor = monitor
        self._test = test
        self._problem = problem
        self._solution = solution
        self._early = early
        self._natural_step = natural_step
        self._calls = self._refused_call = 0
        self._refused_residual = math.inf

    def reset(self) -> None:
        """Forget the past, because T has changed."""
        self.monitor.reset()
        self._refused_residual = math.inf

    def judge(self, at: Evaluation, inner_solves_were_exact: bool) -> Status | None:
        """Return a status if the iteration should end. Only an exact evaluation is tested."""
        monitor = self.monitor
        self._calls += 1
        self.verdict = None
        is_settled = monitor.judge(at) is not None
        self.is_near = monitor.is_near
        if not self._is_due(at, is_settled):
            return None
        if not inner_solves_were_exact:
            self.is_near = True
            return None
        evidence = Evidence(
            self._calls,
            monitor.error * monitor.scale * monitor.to_user if is_settled else math.inf,
            is_settled and monitor.is_stalled,
            # A huge step makes z long, but says nothing about the size of x*.
            monitor.extent * monitor.to_user * min(self._natural_step / at.step, 1.0),
        )
        with workspace.set_aside():
            self.verdict = self._test(self._problem, self._solution(at), evidence)
        if self.verdict.passed:
            return Status.CONVERGED
        self._refused_residual = at.residual
        self._refused_call = self._calls
        return Status.STALLED if evidence.is_stalled else None

    def _is_due(self, at: Evaluation, is_settled: bool) -> bool:
        has_gone_on = self._calls >= _GROWTH * self._refused_call
        if is_settled:
            has_halved = at.residual <= self._refused_residual / 2
            return self.monitor.is_stalled or has_gone_on or has_halved
        return (
            self.monitor.error <= self._early
            and has_gone_on
            and at.residual <= self._refused_residual / _FALL
            and at.T.gap(at) <= self._early * self.monitor.scale
            and self._test.is_direct(self._calls)
        )
