"""The optimality test of a run: which linear solve it can afford, and the way to a verdict."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...errors import RESOLVENT_FAULTS
from ...problems.problem import Problem, Solution
from ...problems.standard.form import StandardForm
from ...problems.standard.hessian import Hessian
from ...problems.standard.lowering import Lowering
from ...progress import Tolerance
from . import termwise
from .conditions import Conditions, Point
from .correction import Correction, Preconditioner, by_dense_matrix, by_krylov_method
from .examination import LOOSEST, Examination
from .jacobian import Jacobian
from .verdict import Evidence, Freedom, Verdict

# Up to this many real unknowns in (x, w), F′ is formed as a dense matrix.
_LARGEST_DENSE = 200
# The test may spend this share of the run's work on a factor, and this share on products with F′.
_FACTOR_SHARE, _KRYLOV_SHARE = 0.5, 0.05
# GMRES gets this many products if the factor lacks only terms of low rank. Fewer than the second
# number are not worth starting.
_FACTORED_BUDGET, _LEAST_BUDGET = 100, 10
# On long vectors the full test costs as much as this many iterations, so a bound goes first
# while that exceeds its share of the run. It waits while each bound on
# the backward error is below this share of the last.
_FULL_TEST, _FALLING = 50, 0.8


class OptimalityTest:
    """Judges solutions of a problem. It only reads, so it leaves a run as it is.

    With `has_factor`, the run itself factors the standard form, so the test may too.
    """

    def __init__(
        self, lowering: Lowering, tolerance: Tolerance, freedom: Freedom, has_factor: bool = False
    ) -> None:
        self.lowering = lowering
        self.tolerance = tolerance
        self._freedom = freedom
        self._may_factor = has_factor
        self._last_bound = math.inf

    @property
    def form(self) -> StandardForm:
        """The standard form."""
        return self.lowering.form

    def __call__(self, problem: Problem, solution: Solution, evidence: Evidence) -> Verdict:
        """Judge a solution of `problem`, which is any reformulation of the lowering's origin."""
        with np.errstate(all="ignore"):  # a number that is not finite fails every comparison
            if verdict := self._by_bound(problem, solution, evidence):
                return verdict
            examination = self._examination(problem, solution, evidence)
            budget = int(_KRYLOV_SHARE * evidence.iterations)
            is_affordable = self.is_direct(evidence.iterations) or budget >= _LEAST_BUDGET
            if is_affordable and (self._is_small or not examination.is_premature):
                factors = not self._is_small and self._decide_to_factor(evidence.iterations)
                hessian = Hessian(self.form) if factors else None
                correct = partial(self._correction, examination.conditions, hessian, budget)
                # Only one rank may run out of memory, and all must go the same way.
                memory = [MemoryError] if self.form.layout.is_serial else []
                with contextlib.suppress(*RESOLVENT_FAULTS, *memory):
                    verdict = examination.by_newton(correct, self._freedom)
                    # Nearly dependent constraints, as on a mesh with more elements than nodes, all
                    # hold exactly only where some are no longer active. The method of multipliers
                    # lets go of those, so its last move measures the error better.
                    if verdict and not (verdict.has_overshot and evidence.is_from_newton):
                        return verdict
            return examination.by_estimate()

    def residuals(self, problem: Problem, solution: Solution) -> Verdict:
        """Return only the backward errors, which say why a run has failed."""
        with np.errstate(all="ignore"):
            if self._has_bound(0):
                return replace(self._bounded(problem, solution)[0], error=math.inf)
            return self._examination(problem, solution, Evidence(0)).residuals

    def is_direct(self, iterations: int) -> bool:
        """Tell whether it can solve with F′, and so judge an iterate of any residual."""
        if self._has_bound(iterations):
            return False
        return self._is_small or (
            self.form.has_stored_derivatives and self._decide_to_factor(iterations)
        )

    def _has_bound(self, iterations: int) -> bool:
        """Tell whether the full test would be a large share of the run, and a bound is at hand."""
        is_early = _KRYLOV_SHARE * iterations < _FULL_TEST
        return is_early and not self._may_factor and termwise.has_bound(self.lowering.origin)

    def _by_bound(self, problem: Problem, solution: Solution, evidence: Evidence) -> Verdict | None:
        """Pass a point by the bound, or refuse it while that falls; else leave it undecided."""
        if evidence.is_stalled or not self._has_bound(evidence.iterations):
            return None
        try:
            verdict, length = self._bounded(problem, solution)
        except RESOLVENT_FAULTS:
            return None
        estimate = max(evidence.distance / length, verdict.error)
        before = self._last_bound
        self._last_bound = verdict.backward_error
        if estimate > self.tolerance.aim:
            return None
        if verdict.backward_error <= verdict.allowed:
            error = max(estimate, verdict.backward_error)
            return replace(verdict, passed=True, error=error, is_estimate=True)
        is_falling = verdict.backward_error < _FALLING * before
        return replace(verdict, error=max(estimate, verdict.backward_error)) if is_falling else None

    def _bounded(self, problem: Problem, solution: Solution) -> tuple[Verdict, float]:
        """Return bounds on the backward errors, and the length that an error counts against.

        The verdict's error is the least that the iteration's own estimate can be trusted to show.
        """
        origin = self.lowering.origin
        tolerance = self.tolerance
        solution = problem.restored(solution, origin)
        length = tolerance.scale(origin.layout.norm(solution.x))
        found = termwise.bound(origin, solution, self.lowering.units, length)
        allowed = min(tolerance.aim or tolerance.floor, LOOSEST)
        verdict = Verdict(found.stationarity, found.primal, found.farthest, allowed)
        return replace(verdict, error=found.least_error), length

    def _examination(self, problem: Problem, solution: Solution, evidence: Evidence) -> Examination:
        candidate = self.lowering.candidate(problem, solution)
        norm = self.lowering.origin.layout.norm
        return Examination(self.form, candidate, evidence, self.tolerance, norm)

    @cached_property
    def _is_small(self) -> bool:
        form = self.form
        parts = 2 if form.row_dtype.kind == "c" else 1
        return form.layout.is_serial and parts * (form.columns + form.rows) <= _LARGEST_DENSE

    def _decide_to_factor(self, iterations: int) -> bool:
        """Tell whether a factor of the stored part is worth its cost by now. A yes is final."""
        if not self._may_factor and self.form.is_assemblable:
            system = self.form.system
            self._may_factor = system.cost.is_within(_FACTOR_SHARE * iterations, system.nonzeros)
        return self._may_factor

    def _correction(
        self, conditions: Conditions, hessian: Hessian | None, budget: int, point: Point
    ) -> Correction | None:
        jacobian = Jacobian(conditions, point, self._is_small)
        if self._is_small:
            return by_dense_matrix(jacobian)
        solve = Preconditioner(jacobian, hessian) if hessian else None
        most = _FACTORED_BUDGET if solve and solve.lacks_only_low_rank else budget
        return by_krylov_method(jacobian, solve, most)
