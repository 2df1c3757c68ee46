"""The table of routes: which problems take which reformulations and iteration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..arguments import Array
from ..problems.blocks import disjoint_groups, joined, separated
from ..problems.equilibrate import equilibrated
from ..problems.graph import graph_of
from ..problems.nearest import with_distance_shared
from ..problems.pieces import in_pieces, opened
from ..problems.polyhedron import merged
from ..problems.problem import Problem, Solution
from ..problems.stack import stacked, stacked_if_factored
from ..progress import Progress, Run, at, default_rtol
from ..resolvents.prepared import ComposedTerm, Pair, Prepared, pieces_of
from ..result import Status
from ..schemes.admm import ADMM
from . import feasibility, splitting, unbounded
from .affine import affine_route, affine_solution
from .finish import finished
from .options import Options
from .restart import resumed
from .source import Source, sourced
from .splitting import Splitting

# From this many half-spaces, one product with their rows is faster than a resolvent for each.
_MANY_HALF_SPACES = 5

# A run, or a scheme's set-up that is to be watched for infeasibility; None declines the problem.
Start: TypeAlias = Callable[[Problem, Options], Run | Splitting | None]
Condition: TypeAlias = Callable[[Problem, Options], object]


def _affine(problem: Problem, options: Options) -> Run:
    if options.is_auto:
        problem = joined(stacked(problem), lambda block: block.term.equations is None)
    x = problem.x

    def take(z: Array) -> Array | None:
        return None if problem.layout.total(z.shape != (1, *x.shape)) else z[0].astype(x.dtype)

    start = x if options.restart is None else resumed(options.restart, "affine", take)
    run = affine_route(problem, start, options.rtol, options.max_iterations)
    return sourced(run, Source(problem, "affine", partial(affine_solution, problem)))


def _is_one_set(problem: Problem, options: Options) -> bool:
    """Tell whether one projector does it all: of a set, or of a product of sets."""
    count = len(disjoint_groups(problem) if options.is_auto else problem.terms)
    plain = [C for C in problem.sets if not C.is_nested]
    return count == 1 and len(plain) == len(problem.terms)


def _projection(problem: Problem, options: Options) -> Run:
    problem = joined(problem)
    least = problem.sets[0].noise()
    x, y = problem.x, problem.sets[0].resolve(problem.x.copy(), 1.0)
    found = Solution(y, [Pair(y, problem.weight * (x - y))])
    source = Source(problem, "projection", lambda state: found)
    yield Progress("projection", problem.layout.norm(y - x), at(x), source=source)
    rounding = max(float(np.finfo(x.dtype).eps), least)
    yield Progress("projection", 0.0, at(y), Status.CONVERGED, rounding, source=source)


def _refuse_pocs(problem: Problem, options: Options) -> Run:
    raise ValueError(
        "method='pocs' finds some point of an intersection of convex sets, but not the "
        "nearest; use another method, find_zero for any point, or Subspace for a linear set"
    )


def _gains_from_graph(problem: Problem) -> bool:
    """Tell whether there is a matrix to factor, or rows to weigh one by one.

    Beside operators that take only one step, equations keep their projector, whose factor serves
    every step and every point.
    """
    pieces = [piece for term in problem.terms if not term.is_flat for piece in pieces_of(term)]
    resolvents = [A.blocks[0].term if A.blocks else A for A in pieces if isinstance(A, Prepared)]
    has_equations = any(C.pieces for C in problem.sets if C.is_flat)
    return any(
        isinstance(A, ComposedTerm) or getattr(A, "S", None) or getattr(A, "A", None)
        for A in pieces
    ) or any(A.is_coarse or (has_equations and A.groups) for A in resolvents)


def _graph(problem: Problem, options: Options) -> Splitting | None:
    graph = graph_of(problem)
    if graph is None or not graph.has_factor:
        return None
    return Splitting(ADMM(graph), None, graph.problem, graph.problem, options)


def _split(problem: Problem, options: Options) -> Splitting:
    if options.is_auto:
        problem = stacked_if_factored(with_inequalities_as_rows(problem, options))
    # On affine sets the schemes tend to the nearest point by themselves.
    posed = joined(problem) if options.is_auto else problem
    posed = posed if posed.is_flat else with_distance_shared(posed)
    posed = equilibrated(posed) if options.is_auto else posed
    choose = next(choose for applies, choose in SCHEMES if applies(posed, options))
    return Splitting(*choose(posed, options), posed, problem, options)


def with_inequalities_as_rows(problem: Problem, options: Options) -> Problem:
    """Replace polyhedra, and half-spaces if they are many, by their rows."""
    half_spaces = {id(C) for C in problem.sets if C.pieces and not C.is_flat}
    many = len(half_spaces) >= _MANY_HALF_SPACES and options.workers == 1
    return merged(in_pieces(problem, lambda A: _is_nested(A) or (many and id(A) in half_spaces)))


def _is_nested(term: Any) -> bool:
    return isinstance(term, Prepared) and term.is_nested


# The first route whose condition holds, and which does not decline, is taken.
ROUTES: list[tuple[Condition, Start]] = [
    (lambda p, o: p.is_flat and (o.is_auto or len(p.terms) == 1), _affine),
    (_is_one_set, _projection),
    (lambda p, o: p.weight and not p.is_flat and o.names("pocs"), _refuse_pocs),
    (lambda p, o: o.is_auto and o.workers == 1 and _gains_from_graph(p), _graph),
    (lambda p, o: True, _split),
]
SCHEMES: list[tuple[Condition, splitting.Chooser]] = [
    (lambda p, o: not (p.composed or p.forward), splitting.scheme),
    (lambda p, o: o.is_auto and not p.forward and len(p.resolvents) <= 1, splitting.chambolle_pock),
    (
        lambda p, o: o.is_auto and not (p.composed or o.relaxation) and len(p.resolvents) <= 2,
        splitting.davis_yin,
    ),
    (lambda p, o: True, splitting.malitsky_tam_with_terms),
]


def start(problem: Problem, options: Options, watch: bool = True) -> Run:
    """Set up the solve of a problem; with `watch`, it may end as infeasible or unbounded."""
    found = _graph_in_double(problem, options) or _first_route(
        taken_apart(problem, options), options
    )
    if not isinstance(found, Splitting):
        return found
    run, options = found.run(), found.options
    if watch:
        run = unbounded.watched(run, found.judged, found.T.layout, start)
        run = feasibility.watched(run, found.T, found.judged, options, start)
    # A fixed step, like a named method, asks for that iteration and no other.
    is_free = options.is_auto and options.accelerate and options.step is None and options.rtol != 0
    return finished(run, options) if is_free else run


def taken_apart(problem: Problem, options: Options) -> Problem:
    """Open the intersections, and for "auto" the products, which a named scheme calls whole."""
    problem = opened(problem)
    return opened(separated(problem)) if options.is_auto and problem.has_products else problem


def _first_route(problem: Problem, options: Options) -> Run | Splitting:
    if len(problem.terms) == 1 and _is_nested(problem.terms[0]):  # no scheme is left to name
        problem, options = in_pieces(problem), replace(options, method="auto")
    starts: Any = (
        route(problem, options) for applies, route in ROUTES if applies(problem, options)
    )
    return next(filter(None, starts))


def _graph_in_double(problem: Problem, options: Options) -> Splitting | None:
    """The graph's factor is in double precision, so the catalogue's resolvents may as well be."""
    doubled = problem.in_double() if options.is_auto and not problem.is_flat else None
    if doubled is None:
        return None
    doubled = taken_apart(doubled, options)
    if next(route for applies, route in ROUTES if applies(doubled, options)) is not _graph:
        return None
    rtol = default_rtol(problem.x.dtype) if options.rtol is None else options.rtol
    return _graph(doubled, replace(options, rtol=rtol))
