"""The verdict on a problem that is not affine: an error estimate and a certificate."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..problems.problem import Solution
from ..result import Status
from ..schemes.iteration import Evaluation
from .certificate import UNBALANCED, Certificate
from .stopping import Monitor

# A refusal stands until the residual has halved, or the run has grown by this factor.
_GROWTH = 1.25


class Judge:
    """Wraps a monitor, whose "converged" stands only with a certificate.

    Nothing here changes the iterates, so they do not depend on the tolerance.
    """

    def __init__(
        self,
        monitor: Monitor,
        certificate: Certificate,
        solution: Callable[[Evaluation], Solution],
    ) -> None:
        self._monitor = monitor
        self._certificate, self._solution = certificate, solution
        self._calls, self._pending = 0, False
        self.noise = monitor.tolerance.noise
        self.is_starved = False  # whether the last refusal found forces that do not cancel
        self.reset()

    @property
    def error(self) -> float:
        """The estimate of the relative error."""
        return self._monitor.error

    @property
    def wants_pairs(self) -> bool:
        """Whether the next evaluation should be recorded."""
        return self._pending

    @property
    def is_near(self) -> bool:
        """Whether the next iterate may be the last."""
        return self._pending

    def reset(self) -> None:
        """Forget the past, because T has changed."""
        self._monitor.reset()
        self._refused = math.inf, 0

    def judge(self, at: Evaluation, stuck: bool | None = None) -> Status | None:
        """Return a status if the iteration should end."""
        self._calls += 1
        status, monitor = self._monitor.judge(at, stuck), self._monitor
        if status is None:
            self._pending = monitor.is_near
            return None
        residual, call = self._refused
        if not monitor.is_spent and at.residual > residual / 2 and self._calls < _GROWTH * call:
            return None
        self._pending = at.pairs is None
        if self._pending:
            return None
        if monitor.is_zero and not self._certificate.admits_zero(self._solution(at), monitor.scale):
            monitor.may_be_zero = False
            return None
        objection = self.objection(at)
        if status is Status.CONVERGED and not objection:
            return status
        self.is_starved = objection.startswith(UNBALANCED)
        self._refused = at.residual, self._calls
        return Status.STALLED if monitor.is_spent else None

    def objection(self, at: Evaluation) -> str:
        """Return the optimality condition that fails, if any."""
        monitor = self._monitor
        return self._certificate.objection(self._solution(at), monitor.scale, monitor.is_spent)
