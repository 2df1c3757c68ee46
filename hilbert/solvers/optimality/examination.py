"""The judgement of one candidate.

One Newton step on the optimality conditions F = 0 gives the error of x to first order. A point
passes if that step is within rtol, and the point or its correction has an entrywise backward
error of at most rtol/100. Where no solve with F′ is affordable, the iteration's own estimate of
the error stands in for the step, and the backward error must be within rtol.

Where rounding errors allow no better, the error may be as large as the promise of 100·rtol.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...problems.standard.form import Candidate, StandardForm
from ...progress import SLACK, Tolerance
from ...spaces.layout import Layout
from .conditions import ROUNDINGS, Conditions, Point
from .correction import Correction
from .singular import gap, stationarity_in_kernel
from .verdict import Evidence, Freedom, Verdict

# A corrected point that does not pass is corrected again, up to this many times in all, as long as
# each step leaves at most this share of the backward error.
_MOST_STEPS, _CONTRACTION = 4, 0.1
# However loose the tolerance, the backward error must be within this share.
LOOSEST = 1e-2
# An iteration that rounding errors have stalled may have a backward error of this many times rtol.
_STALLED_LATITUDE = 10
# Where F′ is singular at the solution, a Newton step covers only this share of the error. The
# sign of that is a step that does not lower the backward error.
_LEAST_SHARE = 1 / 3
# A step that raises the backward error this many times has left the region where F is linear.
_OVERSHOT = 100
# If x₀ = 0, then an x below this power of the rounding error, beside the iteration's own vectors,
# counts as 0. The second power gives the size that its entries are then compared with.
_ZERO_POWER, ZERO_SCALE_POWER = 0.8, 0.3
# The length that stands in where x₀, x and the duals are all 0.
_TINY = 1e-100
# The typical entry of x is at most this many times the median.
_OUTLIER = 100


def _robust_mean(x: Array, layout: Layout) -> float:
    """Return the root mean square of x, unless a few entries dominate it.

    In the units of the form, those that a huge penalty holds do, and would excuse any other error.
    """
    sizes = np.abs(x[x != 0])
    median = layout.largest(np.median(sizes) if sizes.size else 0.0)
    return min(layout.coordinates.norm(x) / layout.size**0.5, _OUTLIER * median)


class _Step(NamedTuple):
    """A Newton step, with the backward errors before and after it."""

    point: Point
    before: float
    correction: Correction
    corrected: Point
    after: float


class Examination:
    """A candidate with its optimality conditions. `norm` is that of the user's space."""

    def __init__(
        self,
        form: StandardForm,
        candidate: Candidate,
        evidence: Evidence,
        tolerance: Tolerance,
        norm: Callable[[Array], float],
    ) -> None:
        self._form = form
        self._evidence = evidence
        self._tolerance = tolerance
        self._norm = norm
        self._zero_level = 0.0  # the length below which x counts as 0
        self.conditions = self._conditions(candidate)
        self._first = self.conditions.first()
        columns, rows = self.conditions.backward_errors(self._first)
        largest = form.layout.largest
        gaps = [(largest(rows[block.span]), block.label) for block in form.blocks]
        farthest = max(gaps, default=(0.0, ""))[1]
        allowed = min(tolerance.aim or tolerance.floor, LOOSEST)
        self.residuals = Verdict(largest(columns), largest(rows), farthest, allowed)

    def _conditions(self, candidate: Candidate) -> Conditions:
        """Choose the typical size of an entry of x, which errors in small ones count against."""
        form = self._form
        tolerance = self._tolerance
        length = self._length(candidate.x)
        unit = self._length(np.ones(form.columns))
        mean = _robust_mean(candidate.x, form.layout)
        extent = self._evidence.extent or _TINY
        zero_level = tolerance.noise**_ZERO_POWER * extent
        if not tolerance.start and length <= SLACK * zero_level:
            typical = tolerance.noise**ZERO_SCALE_POWER * extent / unit
            conditions = Conditions(form, candidate, max(mean, typical))
            if conditions.holds_at_zero(min(tolerance.limit, LOOSEST)):
                self._zero_level = zero_level
                return conditions
        return Conditions(form, candidate, max(mean, max(length, tolerance.start) / unit) or _TINY)

    def _length(self, x: Array) -> float:
        """Return the user's norm of a vector in the units of the form."""
        return self._norm(self._form.unscaled(x))

    def _relative(self, distance: float, x: Array) -> float:
        """Return an error relative to max(‖x₀‖, ‖x‖). If x counts as 0, it is rounding error."""
        length = self._length(x)
        if length + distance <= self._zero_level:
            return min(self._tolerance.noise, self._tolerance.aim)
        return distance / self._tolerance.scale(length)

    @property
    def _max_error_of_iterate(self) -> float:
        """The error that the iterate may have: the whole promise, if it cannot improve."""
        return self._tolerance.limit if self._evidence.is_stalled else self._tolerance.aim

    @property
    def _max_backward_error_if_stalled(self) -> float:
        return min(_STALLED_LATITUDE * self.residuals.allowed, LOOSEST)

    @property
    def is_premature(self) -> bool:
        """Whether the run goes on, and even a step that squares the backward error cannot pass."""
        is_far = self.residuals.backward_error**2 > self.residuals.allowed
        return is_far and self._evidence.distance == math.inf and not self._evidence.is_stalled

    @cached_property
    def _estimate(self) -> float:
        """The iteration's own estimate of the relative error, if it can be believed."""
        if not self.conditions.resolves_every_term(self._first):
            return math.inf
        error = self._relative(self._evidence.distance, self._first.x)
        return max(error, self.conditions.noise_in_objective)

    def by_estimate(self) -> Verdict:
        """Judge by the backward error of the candidate and the iteration's own estimate."""
        backward = self.residuals.backward_error
        allowed = (
            self._max_backward_error_if_stalled
            if self._evidence.is_stalled
            else self.residuals.allowed
        )
        passed = self._estimate <= self._max_error_of_iterate and backward <= allowed
        error = max(self._estimate, backward)
        return replace(self.residuals, passed=passed, error=error, is_estimate=True)

    def by_newton(
        self, correct: Callable[[Point], Correction | None], freedom: Freedom
    ) -> Verdict | None:
        """Judge by Newton steps from the candidate, or return None if `correct` gives none."""
        conditions = self.conditions
        point = self._first
        before = self.residuals.backward_error
        previous_length = math.inf
        best = None
        for _ in range(_MOST_STEPS):
            if (correction := correct(point)) is None:
                break
            corrected = conditions.at(point.x + correction.dx, point.w + correction.dw)
            after = conditions.backward_error(corrected)
            verdict = self._judge(_Step(point, before, correction, corrected, after), freedom)
            if verdict.passed and verdict.error <= self._tolerance.aim:
                return verdict
            best = verdict if verdict.passed or best is None else best
            # At rounding level the backward error is 0, and only the steps show the progress.
            length = self._length(correction.dx)
            gains = after <= _CONTRACTION * before if before else length < previous_length / 2
            if not gains:
                break
            point = corrected
            before = after
            previous_length = length
        return best

    def _judge(self, step: _Step, freedom: Freedom) -> Verdict:
        """Judge the better of the two ends of a Newton step."""
        form = self._form
        conditions = self.conditions
        tolerance = self._tolerance
        correction = step.correction
        max_backward_error = max(self.residuals.allowed / SLACK, ROUNDINGS * tolerance.noise)
        has_helped = step.after <= max(step.before, max_backward_error)
        best = step.corrected if has_helped else step.point
        x = form.point(best.x, best.y, np.abs(best.w - best.y))

        distance = self._length(correction.dx) / (1.0 if has_helped else _LEAST_SHARE)
        distance += self._norm(x - form.unscaled(best.x))
        is_rounding = False
        if self._relative(distance, best.x) <= tolerance.limit:  # else it needs no more solves
            noise = self._length(correction.noise())
            is_rounding = step.before == 0 and distance <= ROUNDINGS * noise
            distance += noise
        error = max(self._relative(distance, best.x), conditions.noise_in_objective)
        from_candidate = self._length(step.point.x - self._first.x)
        error_of_candidate = max(self._relative(from_candidate + distance, best.x), error)
        has_overshot = step.after > _OVERSHOT * max(step.before, max_backward_error)
        refusal = replace(
            self.residuals, error=max(error_of_candidate, step.before), has_overshot=has_overshot
        )

        width, curved_width = gap(conditions, step.point, correction)
        if stationarity_in_kernel(conditions, correction) or curved_width**0.5 > tolerance.aim:
            return replace(refusal, error=math.inf)
        # A step that has crossed a kink, or left a gap, need not have come near x*.
        is_linear = conditions.is_linear(step.corrected, correction.residual)
        if width or not (is_linear and correction.is_reliable):
            error = max(error, self._estimate, self.residuals.backward_error)

        max_error = tolerance.limit if is_rounding else tolerance.aim
        if self._evidence.is_stalled:
            max_error = max(max_error, _LEAST_SHARE * tolerance.limit)
            max_backward_error = max(max_backward_error, self._max_backward_error_if_stalled)
        passed = (
            error <= max_error
            and min(step.before, step.after) <= max_backward_error
            and (freedom is Freedom.FINISH or error_of_candidate <= self._max_error_of_iterate)
        )
        if not passed:
            return refusal
        if freedom is Freedom.NONE:
            return replace(self.residuals, passed=True, error=max(error_of_candidate, error))
        solution = form.solution(x, conditions.as_candidate(best))
        return replace(self.residuals, passed=True, error=error, corrected=solution)
