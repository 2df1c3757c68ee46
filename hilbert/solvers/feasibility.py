"""Telling sets that do not meet from sets that meet at a small angle.

Both make a scheme's residual stand still. Only then does a second iteration run beside the first,
until it finds a common point or proves that none lies within reach.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from dataclasses import replace

import numpy as np

from ..arguments import Array
from ..errors import Infeasible, NotConverged
from ..problems.problem import Problem
from ..progress import Progress, Run, Tolerance
from ..resolvents.calculus import as_operator
from ..resolvents.prepared import Prepared
from ..result import Status
from ..schemes.base import SchemeIteration, iteration_of
from ..schemes.iteration import Evaluation, Iteration
from ..schemes.pocs import POCS
from .affine import affine_route
from .fixed_point import fixed_point
from .gmres import gmres
from .options import Options
from .stopping import Monitor

# The residual is compared at iterations 16, 32, 64, …; it stands still if this share is left.
_FIRST_LOOK, _STILL = 16, 0.9
# However inexact the projectors, convex sets at a larger angle than this are not parallel.
_LARGEST_PARALLEL = 2e-5
_DISPLACEMENT_ITERATIONS = 2000


def watched(run: Run, T: Iteration, problem: Problem, options: Options) -> Run:
    """Pass a run through, and end it as infeasible if the second iteration proves that."""
    second = _feasibility_test(problem, options)
    earlier, look = 0.0, _FIRST_LOOK
    undecided = len(problem.sets) > 1 and not all(C.is_linear for C in problem.sets)
    for k, state in enumerate(run):
        budget = options.max_iterations if state.status is Status.STALLED else 0
        if k == look:
            budget = max(budget, 2 * k if earlier and state.residual > _STILL * earlier else 0)
            earlier, look = state.residual, 2 * k
        if budget and undecided and state.status is not Status.CONVERGED:
            verdict = next((s.status for s in itertools.islice(second, budget) if s.status), None)
            if verdict is Status.INFEASIBLE:
                if problem.is_flat and isinstance(T, SchemeIteration):
                    state = _with_least_displacement(
                        T, problem.tolerance(options.rtol, T.terms), state
                    )
                yield replace(state, status=verdict, error=math.inf)
                return
            undecided = verdict is None
        yield state


def _feasibility_test(problem: Problem, options: Options) -> Run:
    """Yield an iteration that ends as infeasible only if the sets have no common point."""
    sets, layout = problem.sets, problem.layout
    if all(C.is_flat for C in sets):
        yield from affine_route(problem, problem.x, options.rtol, options.max_iterations)
        return
    T = iteration_of(POCS([as_operator(C, layout.space) for C in sets]), layout, sets)
    monitor = _CycleMonitor(problem.tolerance(options.rtol, sets), affine=False)
    yield from fixed_point(T, T.lift(problem.x), 1.0, None, monitor, accelerate=True)


class _CycleMonitor(Monitor):
    """Looks for a sweep whose steps are long, yet add up to nothing.

    The steps uᵢ are normal to the sets, so every common point lies about Σ‖uᵢ‖²/(2‖Σuᵢ‖) or more
    away: in double precision, ten million times the length of the sweep.
    """

    def judge(self, at: Evaluation, stuck: bool | None = None) -> Status | None:
        tolerance, path = self.tolerance, at.T.gap(at)
        scale = tolerance.scale(at.T.layout.norm(at.z[0]))
        if path <= tolerance.consistent * scale:
            return Status.CONVERGED
        angle = min(2 * math.sqrt(tolerance.noise), _LARGEST_PARALLEL)
        return Status.INFEASIBLE if at.residual + tolerance.noise * scale <= angle * path else None


def _with_least_displacement(T: SchemeIteration, tolerance: Tolerance, state: Progress) -> Progress:
    """Attach the limit of Tz − z, which GMRES reaches long before the plain iteration does."""
    z, x = state.vectors()
    run = gmres(T, z, state.step, Monitor(tolerance, affine=True))
    moves = (s.displacement for s in itertools.islice(run, _DISPLACEMENT_ITERATIONS))
    (least,) = deque((move for move in moves if move is not None), maxlen=1)
    return replace(state, vectors=lambda: (z, x), displacement=least)


def offsets(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Return the stack of Pᵢx − x over the user's operators, and the distances to them."""
    moves = np.zeros((len(problem.terms), *x.shape), x.dtype)
    distances = np.full(len(moves), math.nan)
    for i, term in enumerate(problem.terms):
        try:
            if isinstance(term, Prepared) and term.is_set:
                moves[i] = term.resolve(x.copy(), 1.0) - x
                distances[i] = problem.layout.norm(moves[i])
        except (Infeasible, NotConverged) as error:
            distances[i] = math.inf if isinstance(error, Infeasible) else math.nan
    return moves, distances
