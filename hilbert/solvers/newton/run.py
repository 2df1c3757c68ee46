"""One run of Newton's method from a first-order iterate, until it passes the optimality test."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ...arguments import Array
from ...problems.problem import Solution
from ...problems.standard.form import Candidate, StandardForm
from ...result import Status
from ...schemes.admm import ADMM
from ...spaces.base import EUCLIDEAN
from ..iterate import Iterate, OuterRun, Source
from ..optimality.test import OptimalityTest
from ..optimality.verdict import Evidence
from .multipliers import FIRST_PENALTY, MethodOfMultipliers, NewtonStep

# A subproblem is idle if it leaves more than this share of the least residual so far.
_PROGRESS = 0.9
# The run ends after this many idle ones in a row, or after the second number at rounding level.
_MOST_IDLE, _MOST_IDLE_AT_ROUNDING = 15, 6
# A residual below this power of the rounding error is at rounding level.
_ROUNDING_POWER = 0.7
# The test is tried when a subproblem moves x by less than rtol. If σ may hold x back, it is tried
# from this relative residual on, and again each time that has fallen by this factor.
_FIRST_TEST, _FALL = 1e-7, 30

_norm = EUCLIDEAN.norm


class NewtonRun:
    """The iterates of the method of multipliers, from `first`, which came after `done` others."""

    def __init__(
        self,
        test: OptimalityTest,
        first: Candidate,
        route: str,
        reported_step: float,
        done: int,
        penalty: float = FIRST_PENALTY,
    ) -> None:
        self.is_over = False
        self._test = test
        self._form = form = test.form
        self._name = f"{route}+newton"
        self._reported_step = reported_step
        self._done = done
        step = _balanced_step(form, first.x, first.v)
        self._method = MethodOfMultipliers(form, step)
        self._own_steps = form.own_steps(step)
        # Its (x, y, v) is what the graph route restarts from.
        self._source = Source(form.problem, ADMM.name, test, is_scheme=False)
        self.iterates = self._judged(self._method.iterates(first.x, step * first.v, penalty))

    @property
    def work(self) -> float:
        """What has been done so far, in first-order iterations."""
        return self._method.work

    def _judged(self, steps: Iterator[NewtonStep]) -> OuterRun:
        """Yield an iterate for each step, and test those that end a subproblem near x*."""
        test = self._test
        least = error = math.inf
        due = _FIRST_TEST
        idle = 0
        for last in steps:
            distance = math.inf
            has_settled = False
            if last.ends_subproblem and last.drift is not None:
                distance = self._length(last.drift)
                has_settled = distance <= test.tolerance.aim * self._length(last.x)
            state, dual = self._iterate(self._method.polished(last) if has_settled else last)
            residual = state.residual
            if not residual < math.inf:
                return
            if last.ends_subproblem:
                idle = 0 if residual < _PROGRESS * least else idle + 1
                least = min(least, residual)
                size = max(_norm(last.x), dual)
                is_noise = residual <= test.tolerance.noise**_ROUNDING_POWER * size
                if is_noise:
                    self._method.release()
                is_near = residual <= due * size if last.drift is None else has_settled
                work = self._done + int(self.work)
                if is_noise or (is_near and test.is_direct(work)):
                    due = residual / (size or 1.0) / _FALL
                    evidence = Evidence(
                        work,
                        distance,
                        is_stalled=is_noise and idle > 1,
                        extent=max(self._length(last.x), self._unit * dual),
                        is_from_newton=distance < math.inf,
                    )
                    if (verdict := test(self._form.problem, state.solution(), evidence)).passed:
                        state.status = Status.CONVERGED
                        yield state.with_verdict(verdict)
                        return
                    error = verdict.error
                if idle >= (_MOST_IDLE_AT_ROUNDING if is_noise else _MOST_IDLE):
                    return
            state.error = error
            yield state

    def _iterate(self, last: NewtonStep) -> tuple[Iterate, float]:
        """Return the iterate, and the length of its scaled dual."""
        form = self._form
        step = self._method.step
        x = last.x
        image = form.apply(x)
        y = form.resolve(image + last.u, self._own_steps)
        u = image + last.u - y
        candidate = Candidate(x, y, u / step, self._own_steps)
        state = Iterate(
            self._name,
            math.hypot(_norm(step * form.G(x) + form.adjoint(u)), _norm(image - y)),
            partial(_vectors, form, candidate),
            step=self._reported_step,
            source=self._source,
            solution=partial(_solution, form, candidate),
        )
        return state, _norm(u)

    def _length(self, x: Array) -> float:
        return self._form.problem.layout.norm(self._form.unscaled(x))

    @cached_property
    def _unit(self) -> float:
        """The user's length of a typical vector that has length 1 in the form."""
        return self._length(np.ones(self._form.columns)) / self._form.columns**0.5


def _point(form: StandardForm, candidate: Candidate) -> Array:
    return form.point(candidate.x, candidate.y, np.abs(candidate.v))


def _vectors(form: StandardForm, candidate: Candidate) -> tuple[Array, Array]:
    return form.exported(candidate.x, candidate.y, candidate.v), _point(form, candidate)


def _solution(form: StandardForm, candidate: Candidate) -> Solution:
    return form.solution(_point(form, candidate), candidate)


def _balanced_step(form: StandardForm, x: Array, v: Array) -> float:
    """Return the step at which neither the duals nor a change of G outweigh x."""
    length = _norm(x) or form.length() or 1.0
    probe = form.layout.double().random(1)[0].ravel()
    here = form.G(x)
    change = form.G(x + length / _norm(probe) * probe) - here
    return length / (max(_norm(v), _norm(here), _norm(change)) or length)
