"""One run of Newton's method from a first-order iterate, until it passes the optimality test."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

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
# Where the moves of x do not show its error, the test is tried from this relative residual on, and
# again each time that has fallen by this factor.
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
        step = _balanced_step(test.form, first.x, first.v)
        self._method = method = MethodOfMultipliers(test.form, step)
        steps = method.iterates(first.x, step * first.v, penalty)
        self.iterates = _iterates(method, steps, test, f"{route}+newton", reported_step, done)

    @property
    def work(self) -> float:
        """What has been done so far, in first-order iterations."""
        return self._method.work


def _iterates(
    method: MethodOfMultipliers,
    steps: Iterator[NewtonStep],
    test: OptimalityTest,
    name: str,
    reported_step: float,
    done: int,
) -> OuterRun:
    form = test.form
    step = method.step
    own_steps = form.own_steps(step)
    user = form.problem.layout
    # Its (x, y, v) is what the graph route restarts from.
    source = Source(form.problem, ADMM.name, test, is_scheme=False)
    least = math.inf
    due = _FIRST_TEST
    idle = 0
    error = math.inf
    for x, u, ends_subproblem, drift in steps:
        image = form.apply(x)
        y = form.resolve(image + u, own_steps)
        u = image + u - y
        residual = math.hypot(_norm(step * form.G(x) + form.adjoint(u)), _norm(image - y))
        if not residual < math.inf:
            return
        candidate = Candidate(x, y, u / step, own_steps)
        vectors = partial(_vectors, form, candidate)
        solution = partial(_solution, form, candidate)
        state = Iterate(
            name, residual, vectors, step=reported_step, source=source, solution=solution
        )
        if ends_subproblem:
            idle = 0 if residual < _PROGRESS * least else idle + 1
            least = min(least, residual)
            size = max(_norm(x), _norm(u))
            is_noise = residual <= test.tolerance.noise**_ROUNDING_POWER * size
            work = done + int(method.work)
            if is_noise:
                method.release()
            distance = math.inf if drift is None else user.norm(form.unscaled(drift))
            if drift is None:
                is_near = residual <= due * size
            else:  # a step costs less than a test, so it pays to wait for the last
                is_near = distance <= test.tolerance.aim * user.norm(form.unscaled(x))
            if is_noise or (is_near and test.is_direct(work)):
                due = residual / (size or 1.0) / _FALL
                unit = user.norm(form.unscaled(np.ones(form.columns))) / form.columns**0.5
                extent = max(user.norm(form.unscaled(x)), unit * _norm(u))
                evidence = Evidence(work, distance, is_noise and idle > 1, extent)
                if (verdict := test(form.problem, solution(), evidence)).passed:
                    state.status = Status.CONVERGED
                    yield state.with_verdict(verdict)
                    return
                error = verdict.error
            if idle >= (_MOST_IDLE_AT_ROUNDING if is_noise else _MOST_IDLE):
                return
        state.error = error
        yield state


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
