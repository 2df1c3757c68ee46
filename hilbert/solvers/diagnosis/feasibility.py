"""Telling sets that do not meet from sets that meet at a small angle.

With both, x stays outside the sets. Only then does a second iteration run beside the first, until
it finds a common point or proves that none lies within reach.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...numerics.vectors import double
from ...problems.equilibrate import equilibrated
from ...problems.problem import Problem
from ...problems.violation import constraints_of, offset, softened, through
from ...progress import SLACK, Tolerance
from ...resolvents.calculus import as_operator
from ...result import Status
from ...schemes.base import SchemeIteration, iteration_of
from ...schemes.iteration import Evaluation, Iteration
from ...schemes.pocs import POCS
from ..iterate import Iterate, OuterRun, Start
from ..loop.anderson import Anderson
from ..loop.estimate import Monitor
from ..loop.fixed_point import fixed_point
from ..options import Options
from ..routes.affine import affine_route
from ..routes.krylov import Gmres

# The gaps are compared at iterations 16, 32, 64, …; they stand still if they keep this share. From
# this iteration on, it is enough that they do not fall.
_FIRST_LOOK, _STILL, _LATE = 16, 0.7, 512
# However inexact the projectors, convex sets at a larger angle than this are not parallel.
_LARGEST_PARALLEL = 2e-5
_DISPLACEMENT_ITERATIONS = 2000
# The normals at a point of least violation cost a projection each, so they are formed this seldom.
_NORMALS_EVERY = 8


class _Finding(NamedTuple):
    status: Status | None = None
    touching: Array | None = None  # a point that misses the sets by less than counts as a gap


def watched(
    run: OuterRun, T: Iteration, problem: Problem, options: Options, start: Start
) -> OuterRun:
    """Pass a run through, and end it as infeasible if the second iteration proves that."""
    sets = constraints_of(problem)
    second = _second_iteration(sets, options, start)
    undecided = (len(sets.terms) > 1 or sets.composed) and not all(C.is_linear for C in sets.terms)
    least = math.inf
    last = math.inf
    look = _FIRST_LOOK
    for k, state in enumerate(run):
        budget = 0
        if state.status in (Status.STALLED, Status.UNBOUNDED):
            budget = options.diagnosis_budget
        elif k == look and undecided and state.status is None:
            x = state.vectors()[1].astype(problem.layout.dtype)
            look = 2 * k
            gap = sum(C.codomain.norm(offset(C, x)) for C in sets.set_valued)
            # Early on, the gap of a problem that has a solution often wanders too.
            is_still = _STILL * last < gap < last / _STILL or (k >= _LATE and gap > least / 4)
            budget = 2 * k * is_still
            least = min(least, gap)
            last = gap
        if budget and undecided:
            finding = next((v for v in itertools.islice(second, budget) if v.status), _Finding())
            undecided = finding.status is None
            if finding.status is Status.INFEASIBLE:
                if problem.is_flat and isinstance(T, SchemeIteration):
                    tolerance = problem.tolerance(options.rtol, T.terms)
                    state = _with_least_displacement(T, tolerance, state)
                yield replace(state, status=finding.status, error=math.inf)
                return
            if finding.touching is not None and state.status is not Status.UNBOUNDED:
                yield from start(through(problem, finding.touching), options, watch=False)
                return
        if state.status is Status.UNBOUNDED:
            state = replace(
                state, status=Status.STALLED if undecided else state.status, error=math.inf
            )
        yield state


def _second_iteration(sets: Problem, options: Options, start: Start) -> Iterator[_Finding]:
    """Yield until a verdict; it is "infeasible" only if the sets have no common point."""
    rtol = options.rtol
    if sets.composed:
        yield from _least_violation(sets, sets.tolerance(rtol), start)
        return
    if sets.is_flat:
        run = affine_route(sets, sets.x, rtol, options.max_iterations)
        yield from (_Finding(state.status) for state in run)
    else:
        sets = equilibrated(sets)  # bad units would make sets look parallel
        layout = sets.layout
        T = iteration_of(POCS([as_operator(C, layout.space) for C in sets.sets]), layout, sets.sets)
        rule = _CycleRule(sets.tolerance(rtol))
        for at, _, status in fixed_point(T, T.lift(sets.x), 1.0, None, rule, Anderson(T.governing)):
            yield _Finding(status, at.shadow() if rule.is_touching else None)


def _least_violation(sets: Problem, tolerance: Tolerance, start: Start) -> Iterator[_Finding]:
    """Minimise the squared distances to the sets, and judge by the offsets vⱼ = Lⱼx − P(Lⱼx).

    They are normals, so each common point p has ⟨g, x − p⟩ ≥ Σ‖vⱼ‖², with g = ΣLⱼ*vⱼ. If they
    cancel in g, then p is out of reach (Farkas).
    """
    # Moving a curved set by a gap can move x by its root, so that needs rounded data as a reason.
    is_polyhedron = all(C.B.bounds is not None or C.B.is_flat for C in sets.set_valued)
    may_move = is_polyhedron or tolerance.data > tolerance.noise
    sets = equilibrated(sets, always=True)
    layout = sets.layout
    angle = min(math.sqrt(tolerance.noise), _LARGEST_PARALLEL)
    for k, state in enumerate(start(softened(sets), Options(rtol=tolerance.floor), watch=False)):
        if k % _NORMALS_EVERY and state.status is None:
            yield _Finding()
            continue
        x = state.vectors()[1].astype(layout.dtype)
        g = np.zeros_like(double(x))
        size = np.zeros(x.shape)
        squares = 0.0
        scales = []
        for C in sets.set_valued:
            Y = C.codomain
            v = offset(C, x)
            g += layout.apply_metric(C.adjoint(v, g.dtype))
            size += C.gathered(np.abs(Y.apply_metric(v)))
            squares += Y.norm(v) ** 2
            scales.append(Y.norm(C.spread(np.abs(x)) + np.abs(v)))
        left, whole = (layout.norm(layout.solve_metric(part)) for part in (g, size))
        gap = math.sqrt(squares) / (math.hypot(*scales) or 1.0)
        cancel = left <= angle * whole and left * layout.norm(x) <= squares
        if gap <= SLACK * tolerance.floor:
            yield _Finding(Status.CONVERGED)
        elif gap <= tolerance.consistent and (cancel or state.status):
            yield _Finding(Status.CONVERGED, x if may_move else None)
        else:
            yield _Finding(Status.INFEASIBLE if cancel else state.status)


class _CycleRule:
    """Looks for a sweep whose steps are long, yet add up to nothing.

    The steps uᵢ are normal to the sets, so every common point lies about Σ‖uᵢ‖²/(2‖Σuᵢ‖) or more
    away: in double precision, ten million times the length of the sweep.
    """

    is_near = False
    verdict = None
    is_touching = False  # whether only the rounding of their data keeps the sets apart

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance

    def reset(self) -> None:
        """It keeps nothing."""

    def judge(self, at: Evaluation, inner_solves_were_exact: bool) -> Status | None:
        tolerance = self._tolerance
        path = at.T.gap(at)
        scale = tolerance.scale(at.T.layout.norm(at.z[0]))
        if path <= tolerance.consistent * scale:
            if tolerance.data <= tolerance.noise or path <= SLACK * tolerance.floor * scale:
                return Status.CONVERGED
            self.is_touching = at.residual <= tolerance.floor * scale
            return Status.CONVERGED if self.is_touching else None
        angle = min(2 * math.sqrt(tolerance.noise), _LARGEST_PARALLEL)
        return Status.INFEASIBLE if at.residual + tolerance.noise * scale <= angle * path else None


def _with_least_displacement(T: SchemeIteration, tolerance: Tolerance, state: Iterate) -> Iterate:
    """Attach the limit of Tz − z, which GMRES reaches long before the plain iteration does."""
    z, x = state.vectors()
    run = Gmres(T, state.step, Monitor(tolerance, affine=True)).run(z)
    moves = (s.displacement for s in itertools.islice(run, _DISPLACEMENT_ITERATIONS))
    (least,) = deque((move for move in moves if move is not None), maxlen=1)
    return replace(state, vectors=lambda: (z, x), displacement=least)
