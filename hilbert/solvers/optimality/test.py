"""The optimality test, which splitting and Newton's method hand their candidates.

One Newton step on the optimality conditions F = 0 gives the error of x to first order. A point
passes if that step is within rtol, and the point or its correction has an entrywise backward
error of at most rtol/100. Where no solve with F′ is affordable, the iteration's own estimate of
the error stands in for the step.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...errors import RESOLVENT_FAULTS
from ...problems.problem import Problem, Solution
from ...problems.standard.form import Candidate, StandardForm
from ...problems.standard.hessian import Hessian
from ...problems.standard.lowering import Lowering
from ...progress import SLACK, Tolerance
from .conditions import ROUNDINGS, Conditions, Point
from .correction import Correction, Preconditioner, by_dense_matrix, by_krylov_method
from .jacobian import Jacobian

# Up to this many real unknowns in (x, w), F′ is formed as a dense matrix.
LARGEST_DENSE = 200
# The test may spend this share of the run's work on a factor, and this share on products with F′.
_FACTOR_SHARE, _KRYLOV_SHARE = 0.5, 0.05
# GMRES gets this many products if the factor lacks only terms of low rank. Fewer than the second
# number are not worth starting.
_COMPLETE_BUDGET, _LEAST_BUDGET = 100, 10
# A corrected point that does not pass is corrected again, up to this many times in all, as long as
# each step leaves at most this share of the backward error.
_MOST_STEPS, _CONTRACTION = 4, 0.1
# However loose the tolerance, the conditions must hold to this share.
_LOOSEST = 1e-2
# If x₀ = 0, then an x below this power of the rounding error, beside the iteration's own vectors,
# counts as 0. The second power gives the size that its entries are then compared with.
_ZERO_POWER, ZERO_SCALE_POWER = 0.8, 0.3
# The length that stands in where x₀, x and the duals are all 0.
_TINY = 1e-100


class Freedom(Enum):
    """What the test may do with its corrected point."""

    NONE = auto()  # a plain named scheme returns its own iterate
    POLISH = auto()  # the correction is returned, but the iterate itself must be close
    FINISH = auto()  # a correction of any length will do, if it passes in its turn


class Evidence(NamedTuple):
    """What an iteration knows about its candidate."""

    iterations: int  # the work so far
    distance: float = math.inf  # its estimate of ‖x − x*‖, if its residual is small enough
    is_stalled: bool = False  # whether rounding errors have ended its progress
    extent: float = 0.0  # the length of the vectors that x is computed from, in the norm of x

    def acceptable(self, tolerance: Tolerance) -> float:
        """Return the error that the iterate may have: the whole promise, if it cannot improve."""
        return tolerance.limit if self.is_stalled else tolerance.aim


@dataclass(frozen=True)
class Verdict:
    """The outcome of a test, as numbers."""

    stationarity: float  # the backward error of the candidate in the first part of F
    primal: float  # and in the second
    farthest: str  # the label of the term with the largest primal error
    allowed: float  # the backward error that is acceptable
    passed: bool = False
    error: float = math.inf  # of the returned point, relative to max(‖x₀‖, ‖x‖)
    is_estimate: bool = False  # whether the error is the iteration's own estimate
    corrected: Solution | None = None  # of the standard form's problem; None keeps the candidate


class OptimalityTest:
    """Judges solutions of a problem. It only reads, so it leaves a run as it is."""

    def __init__(
        self, lowering: Lowering, tolerance: Tolerance, freedom: Freedom, has_factor: bool = False
    ) -> None:
        self.lowering = lowering
        self.tolerance = tolerance
        self._norm = lowering.origin.layout.norm
        self._freedom = freedom
        self._has_factor = has_factor

    @property
    def form(self) -> StandardForm:
        """The standard form."""
        return self.lowering.form

    @cached_property
    def _is_small(self) -> bool:
        form = self.form
        parts = 2 if form.row_dtype.kind == "c" else 1
        return form.layout.is_serial and parts * (form.columns + form.rows) <= LARGEST_DENSE

    def _factors(self, iterations: int) -> bool:
        """Tell whether a factor of the stored part is worth its cost after so many iterations."""
        if not self._has_factor and self.form.is_assemblable:
            system = self.form.system
            self._has_factor = system.cost.is_within(_FACTOR_SHARE * iterations, system.nonzeros)
        return self._has_factor

    def is_direct(self, iterations: int) -> bool:
        """Tell whether it can solve with F′, and so judge an iterate of any residual."""
        return self._is_small or (self.form.has_stored_derivatives and self._factors(iterations))

    def __call__(self, problem: Problem, solution: Solution, evidence: Evidence) -> Verdict:
        """Judge a solution of `problem`, which is any reformulation of the lowering's origin."""
        with np.errstate(all="ignore"):  # a number that is not finite fails every comparison
            candidate = self.lowering.candidate(problem, solution)
            conditions, zero_level = self._conditions(candidate, evidence.extent or _TINY)
            relative = partial(self._relative, zero_level)
            point = conditions.first()
            verdict = self._backward_errors(conditions, point)
            with contextlib.suppress(*RESOLVENT_FAULTS, MemoryError):
                if found := self._by_newton(conditions, point, evidence, verdict, relative):
                    return found
            return self._by_estimate(relative(evidence.distance, solution.x), evidence, verdict)

    def residuals(self, problem: Problem, solution: Solution) -> Verdict:
        """Return only the backward errors, which say why a run has failed."""
        with np.errstate(all="ignore"):
            conditions, _ = self._conditions(self.lowering.candidate(problem, solution), _TINY)
            return self._backward_errors(conditions, conditions.first())

    def _conditions(self, candidate: Candidate, extent: float) -> tuple[Conditions, float]:
        """Return the conditions, and the length below which x counts as 0; usually none does."""
        form = self.form
        tolerance = self.tolerance
        length = self._norm(form.unscaled(candidate.x))
        mean = form.layout.coordinates.norm(candidate.x) / form.layout.size**0.5
        unit = self._norm(form.unscaled(np.ones(form.columns)))
        zero_level = tolerance.noise**_ZERO_POWER * extent
        if not tolerance.start and length <= SLACK * zero_level:
            scale = tolerance.noise**ZERO_SCALE_POWER * extent
            conditions = Conditions(form, candidate, max(mean, scale / unit))
            if conditions.holds_at_zero(min(tolerance.limit, _LOOSEST)):
                return conditions, zero_level
        typical = max(mean, max(length, tolerance.start) / unit)
        return Conditions(form, candidate, typical or _TINY), 0.0

    def _relative(self, zero_level: float, distance: float, x: Array) -> float:
        """Return an error relative to max(‖x₀‖, ‖x‖). If x counts as 0, it is rounding error."""
        length = self._norm(x)
        if length + distance <= zero_level:
            return min(self.tolerance.noise, self.tolerance.aim)
        return distance / self.tolerance.scale(length)

    def _backward_errors(self, conditions: Conditions, point: Point) -> Verdict:
        largest = self.form.layout.largest
        columns, rows = conditions.backward_errors(point)
        gaps = [(largest(rows[block.span]), block.label) for block in self.form.blocks]
        primal, farthest = max(gaps, key=lambda gap: gap[0], default=(0.0, ""))
        allowed = min(self.tolerance.aim or self.tolerance.floor, _LOOSEST)
        return Verdict(largest(columns), primal, farthest, allowed)

    def _by_estimate(self, error: float, evidence: Evidence, verdict: Verdict) -> Verdict:
        """Judge by the backward error of the candidate and the iteration's own estimate."""
        tolerance = self.tolerance
        latitude = SLACK**0.5 if evidence.is_stalled else 1.0
        is_close = error <= evidence.acceptable(tolerance)
        backward = max(verdict.stationarity, verdict.primal)
        passed = is_close and backward <= min(latitude * verdict.allowed, _LOOSEST)
        return replace(verdict, passed=passed, error=error, is_estimate=True)

    def _by_newton(
        self,
        conditions: Conditions,
        first: Point,
        evidence: Evidence,
        verdict: Verdict,
        relative: Callable[[float, Array], float],
    ) -> Verdict | None:
        """Judge by Newton steps from the candidate, or return None if they are not affordable."""
        form = self.form
        tolerance = self.tolerance
        norm = self._norm
        allowed = max(verdict.allowed / SLACK, ROUNDINGS * tolerance.noise)
        before = max(verdict.stationarity, verdict.primal)
        start = form.unscaled(first.x)
        found = None
        for point, correction, corrected in self._newton_steps(conditions, first, evidence):
            after = conditions.backward_error(corrected)
            is_better = after <= max(before, allowed)
            best = corrected if is_better else point
            x = form.point(best.x, best.y, np.abs(best.w - best.y))
            here, there = form.unscaled(point.x), form.unscaled(corrected.x)
            distance = norm(there - here) + norm(x - form.unscaled(best.x))
            if relative(distance, x) <= tolerance.limit:
                distance += norm(form.unscaled(correction.noise()))
            error = relative(distance, x)
            error_of_candidate = relative(distance + norm(here - start), x)
            # Rounding errors may use up the whole of the promise, once nothing else is left.
            is_close = error <= (tolerance.limit if before == 0 else tolerance.aim)
            if self._freedom is not Freedom.FINISH:
                is_close &= error_of_candidate <= evidence.acceptable(tolerance)
            hidden = max(_drift(conditions, correction, allowed), _slip(conditions, correction))
            if is_close and hidden <= tolerance.aim and min(before, after) <= allowed:
                if self._freedom is Freedom.NONE:
                    return replace(verdict, passed=True, error=error_of_candidate)
                solution = form.solution(x, conditions.as_candidate(best))
                return replace(verdict, passed=True, error=error, corrected=solution)
            found = found or replace(
                verdict, error=max(error_of_candidate, min(hidden, 1.0), before)
            )
            if not after <= _CONTRACTION * before or before == 0:
                break
            before = after
        return found

    def _newton_steps(
        self, conditions: Conditions, point: Point, evidence: Evidence
    ) -> Iterator[tuple[Point, Correction, Point]]:
        """Yield each point with its correction and the next point, while F′ can be solved with."""
        budget = int(_KRYLOV_SHARE * evidence.iterations)
        if not (self.is_direct(evidence.iterations) or budget >= _LEAST_BUDGET):
            return
        factors = not self._is_small and self._factors(evidence.iterations)
        hessian = Hessian(self.form, factors)
        for _ in range(_MOST_STEPS):
            jacobian = Jacobian(conditions, point, self._is_small)
            if self._is_small:
                correction = by_dense_matrix(jacobian)
            else:
                solve = Preconditioner(jacobian, hessian) if factors else None
                most = _COMPLETE_BUDGET if solve and solve.is_complete else budget
                correction = by_krylov_method(jacobian, solve, most)
            if not correction.is_solved:
                return
            dx, dw = jacobian.split(correction.d)
            corrected = conditions.at(point.x + dx, point.w + dw)
            yield point, correction, corrected
            point = corrected


def _drift(conditions: Conditions, correction: Correction, allowed: float) -> float:
    """Return how far, relative to x, a force that no correction removes could still move x.

    Such a force r acts along a direction p with no curvature, as on a nearly flat edge. Rounding
    errors t explain it if −⟨r, p⟩ ≤ Σtᵢ|pᵢ|. Only a box has no constants inside to add to them.
    """
    form = conditions.form
    sizes = conditions.column_sizes
    others = [block for block in form.blocks if block.bounds is None]
    rounding = ROUNDINGS / 2 * conditions.noise[0] + allowed * sizes * bool(
        others or form.G.forward
    )
    if others:
        rounding += form.gathered(conditions.penalty * conditions.rounding[1], others)
    inner = form.layout.coordinates.inner
    p = correction.drift
    descent = -inner(correction.residual[: form.columns], p)
    if descent <= (explained := inner(rounding, np.abs(p))):
        return 0.0
    return (1 - explained / descent) * form.layout.largest(np.abs(p) / conditions.x_sizes)


def _slip(conditions: Conditions, correction: Correction) -> float:
    """Return how far, relative to x, a gap that no correction closes could still move x.

    Between planes it moves x no further than its width. Where curved sets touch, it is the root.
    """
    form = conditions.form
    gaps = np.abs(correction.residual[form.columns :]) - conditions.rounding[1]
    gaps /= conditions.row_sizes
    curved = [gaps[b.span] for b in form.blocks if b.B.is_set and not (b.bounds or b.B.is_flat)]
    return form.layout.largest(form.joined(curved)) ** 0.5
