"""How a stack of points is projected at once, where it can be."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...data import PerPoint
from ...linear.dense import DirectOnStacks
from ...numerics.vectors import epsilon
from ...problems.blocks import joined
from ...problems.pieces import in_pieces
from ...problems.polyhedron import merged
from ...problems.problem import Problem
from ...problems.stack import stacked, stacked_if_factored
from ...problems.tabulate import is_stored, tabulated
from ...progress import Tolerance, default_rtol
from ...resolvents.adapters import ingredients
from ...resolvents.base import runs_own_code
from ...resolvents.per_point import at_points
from ...result import BatchStates
from ..options import Options
from ..routes.schemes import scheme_for
from ..routes.table import taken_apart, with_inequalities_as_rows
from .iterations import BatchGraph, BatchIteration, BatchPair, BatchScheme
from .run import INTERVAL, Stage, run

# After this many iterations, the Newton finish of a point's own solve is likely to be faster.
_PATIENCE = 1000
# The running vectors hold about this many numbers, so that they stay in the cache.
_ENTRIES = 2**16
# A product with a matrix needs this many points to be fast, if they fit in this many numbers.
_LEAST_POINTS, _MOST_ENTRIES = 32, 2**22


class Route(NamedTuple):
    """A way to project many points: `start(X, queue, states)` yields the stages of X[queue]."""

    method: str
    start: Callable[[Array, Array, BatchStates], Iterator[Stage]]
    is_estimate: bool = False  # whether its errors are the iteration's own estimates
    size: int = 0  # of the governing vector of a point, if a restart can begin from that


def _width(size: int) -> int:
    """Return how many points to work on at a time, with vectors of this size."""
    return max(_ENTRIES // size, min(_LEAST_POINTS, _MOST_ENTRIES // size), 1)


def route_of(problem: Problem, options: Options) -> Route | None:
    """Return the route for stacks, or None if each point is better off with its own solve."""
    if options.duals or options.workers > 1 or not all(term.is_set for term in problem.terms):
        return None
    members = problem.members
    varies = bool(members and members.stacks)
    if members and varies and any(map(_hides_its_data, ingredients(members.operators))):
        return None
    tolerance = partial(problem.tolerance, options.rtol)
    problem = taken_apart(problem.in_double() or problem, options)
    if options.is_auto:
        problem = with_inequalities_as_rows(problem, options)
        problem = stacked(problem) if problem.is_flat else stacked_if_factored(problem)
        problem = joined(problem)
    if any(C.B.is_nested or C.inner_solves() for C in problem.set_valued):
        return None
    if len(problem.terms) == len(problem.sets) == 1:
        return _direct(problem, tolerance([]))
    if varies and all(C.is_affine for C in problem.terms):
        return None  # a point's own solve stacks the equations, with one factor for all points
    T = _graph(problem, options) if problem.composed else _scheme(problem, options)
    if T is None or options.max_iterations < INTERVAL:
        return None
    accuracy = replace(tolerance([]), noise=problem.tolerance(None).noise)
    if accuracy.noise > default_rtol(float):  # only the optimality test can tell a small angle then
        return None
    if options.is_auto:
        options = replace(options, max_iterations=min(options.max_iterations, _PATIENCE))
    method = T.name + "+anderson" * options.accelerate
    boxes = [C.project_stack for C in problem.sets if C.is_entrywise and C.is_vectorised]

    def stages(X: Array, queue: Array, states: BatchStates) -> Iterator[Stage]:
        for stage in run(T, X, queue, _width(T.size), accuracy, options, states):
            # Bounds are to hold exactly, and a projection only moves x nearer to the solution.
            for clip in boxes if stage.errors is not None else ():
                with at_points(stage.points):
                    stage = stage._replace(x=clip(stage.x.reshape(-1, *T.layout.shape).copy()))
            yield stage

    return Route(method, stages, not problem.is_flat, T.size if T.has_step else 0)


def _hides_its_data(item: object) -> bool:
    """Tell a user's subclass with data for each point, whose method sees only one point's set."""
    return runs_own_code(item) and any(isinstance(a, PerPoint) for a in ingredients(item))


def _direct(problem: Problem, tolerance: Tolerance) -> Route | None:
    (C,) = problem.sets
    layout = problem.layout
    width = _width(layout.size)

    def stages(
        project: DirectOnStacks, X: Array, queue: Array, states: BatchStates
    ) -> Iterator[Stage]:
        for first in range(0, queue.size, width):
            points = queue[first : first + width]
            with at_points(points):
                Y, errors = project(X[points].reshape(points.size, -1), tolerance.aim)
            errors = np.where(errors <= tolerance.limit, errors, np.inf)
            ones = 0 * points + 1
            yield Stage(points, ones, Y, 0.0 * points, ones > 0, errors)

    def by_projector(X: Array, aim: float) -> tuple[Array, Array]:
        Y = C.project_stack(X.reshape(len(X), *layout.shape).astype(layout.dtype, copy=False))
        is_finite = np.isfinite(Y).reshape(len(X), -1).all(axis=1)
        return Y, np.where(is_finite, min(epsilon(layout.dtype), tolerance.limit), np.inf)

    if C.equations is None or C.blocks:
        return Route("projection", partial(stages, by_projector))
    system, b = C.equations
    if system.factor is None:
        return None
    return Route("stacked-factor", partial(stages, system.factor.projector_of_stacks(b)))


def _scheme(problem: Problem, options: Options) -> BatchIteration | None:
    """Return a scheme of the catalogue; a user's may not treat the rows of a stack apart."""
    is_slower = (
        options.is_auto and problem.is_flat and not all(C.is_vectorised for C in problem.sets)
    )
    if is_slower or not isinstance(options.method, str) or problem.layout.matrix is None:
        return None  # on a user's subspaces, conjugate gradients need far fewer calls
    if options.is_auto and len(problem.sets) == 2:
        return BatchPair(problem)
    T = scheme_for(problem, options)[0]
    # Without the distance term, an extrapolation could drift along the intersection unseen.
    return (
        None if T.is_sweep else BatchScheme(problem, T, options.accelerate or not problem.is_flat)
    )


def _graph(problem: Problem, options: Options) -> BatchIteration | None:
    layout = problem.layout
    key = (problem.layout.key, problem.layout.dtype)

    def build() -> BatchGraph | None:
        posed = merged(tabulated(in_pieces(problem, lambda term: term.is_flat)))
        codomains = [term.codomain for term in posed.composed]
        if any(Y.weights is None or Y.dtype.kind != layout.dtype.kind for Y in codomains):
            return None
        if layout.matrix is None or not all(map(is_stored, posed.composed)):
            return None
        with contextlib.suppress(MemoryError, ValueError):
            T = BatchGraph(posed)
            return T.factorised() if T.cost.repeatable else None
        return None

    return problem.cache.get("batch", build, key) if options.is_auto else None
