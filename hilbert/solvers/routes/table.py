"""The table of routes: which problems take which reformulations and iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...arguments import Array
from ...driver import Driver
from ...errors import failure
from ...numerics.cache import Cache
from ...problems.blocks import disjoint_groups, joined, separated, with_forward_products
from ...problems.entrywise import with_joint_resolvent
from ...problems.equilibrate import equilibrated
from ...problems.nearest import with_distance_shared
from ...problems.pieces import in_pieces, opened, with_forward_steps, with_sums_opened
from ...problems.polyhedron import merged
from ...problems.preimages import with_affine_preimages
from ...problems.problem import Problem, Solution
from ...problems.stack import stacked, stacked_if_factored
from ...problems.standard.lowering import Lowering, stored_form
from ...progress import Progress, at, default_rtol
from ...resolvents.mapped import SetValued
from ...resolvents.prepared import Pair, pieces_of
from ...result import Status
from ...schemes.admm import ADMM
from ...schemes.pocs import POCS
from ..diagnosis import feasibility, unbounded
from ..iterate import Iterate, OuterRun, Source
from ..newton.turns import in_turns_with_newton
from ..options import Options
from ..restart import resumed
from .affine import affine_route, affine_solution
from .preconditioned import approximate_inverse, preconditioned
from .products import by_products, gains_from_products, without_compositions
from .schemes import iteration_for
from .splitting import Splitting
from .succession import (
    Trial,
    in_succession,
    iterations_before_factor,
    iterations_before_inner_solves,
)

# From this many half-spaces, one product with their rows is faster than a resolvent for each.
_MANY_HALF_SPACES = 5
# A run that ends so still has a point and duals.
WITH_DUALS = Status.CONVERGED, Status.STOPPED, Status.MAX_ITERATIONS, Status.STALLED

# A run, or a scheme's set-up that is to be watched for infeasibility; None declines the problem.
Route: TypeAlias = Callable[[Problem, Options], OuterRun | Splitting | None]
Condition: TypeAlias = Callable[[Problem, Options], object]


def _affine(problem: Problem, options: Options) -> OuterRun:
    if options.is_auto:
        problem = joined(stacked(problem), lambda block: block.term.equations is None)
    x = problem.x

    def take(z: Array) -> Array | None:
        return None if problem.layout.total(z.shape != (1, *x.shape)) else z[0].astype(x.dtype)

    first = x if options.restart is None else resumed(options.restart, "affine", take)
    source = Source(problem, "affine")
    solve = partial(affine_solution, problem)
    run = affine_route(problem, first, options.rtol, options.max_iterations)
    return (Iterate.of(state, source, solve) for state in run)


def _is_one_set(problem: Problem, options: Options) -> bool:
    """Tell whether one projector does it all: of a set, or of a product of sets."""
    count = len(disjoint_groups(problem) if options.is_auto else problem.terms)
    plain = [C for C in problem.sets if not C.is_nested]
    return count == 1 and len(plain) == len(problem.terms)


def _projection(problem: Problem, options: Options) -> OuterRun:
    problem = joined(problem)
    (C,) = problem.sets
    rounding = max(float(np.finfo(problem.x.dtype).eps), C.noise())
    x = problem.x
    y = C.resolve(x.copy(), 1.0)
    found = Solution(y, [Pair(y, problem.weight * (x - y))])
    source = Source(problem, "projection")
    for state in (
        Progress("projection", problem.layout.norm(y - x), at(x)),
        Progress("projection", 0.0, at(y), Status.CONVERGED, rounding),
    ):
        yield Iterate.of(state, source, lambda x: found)


def _refuse_pocs(problem: Problem, options: Options) -> OuterRun:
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
    if any(piece.maps for piece in pieces):
        return True
    has_equations = any(C.has_pieces for C in problem.sets if C.is_flat)
    resolvents = replace(problem, terms=pieces).resolvents
    inner = [A.blocks[0].term if A.blocks else A for A in resolvents]
    return any(A.uses_step_levels or (has_equations and A.takes_array_step) for A in inner)


def _graph(problem: Problem, options: Options) -> Splitting | None:
    try:
        form = stored_form(problem)
        if form is None or not form.system.cost.repeatable:
            return None
    except MemoryError:
        return None
    return Splitting(ADMM(form), None, form.problem, Lowering.of_form(form), options)


def _split(problem: Problem, options: Options, without_solves: bool = False) -> Splitting:
    posed = origin = _with_cheap_resolvents(problem, options)
    if options.is_auto:
        posed = with_forward_products(joined(with_joint_resolvent(posed)))
        posed = by_products(posed) if without_solves else without_compositions(posed, [])
    if not posed.is_flat:  # on affine sets the schemes tend to the nearest point by themselves
        posed = with_distance_shared(posed)
    if options.is_auto:
        posed = equilibrated(posed)
    precise = partial(_in_double, problem, origin, options)
    lowering = Lowering.in_full(origin, precise, multiplier_of, posed.units)
    return Splitting(*iteration_for(posed, options), posed, lowering, options)


def _with_cheap_resolvents(problem: Problem, options: Options) -> Problem:
    """For "auto", replace polyhedra by their rows, and give stored equations one factor."""
    if not options.is_auto:
        return problem
    return stacked_if_factored(with_forward_steps(with_inequalities_as_rows(problem, options)))


def with_inequalities_as_rows(problem: Problem, options: Options) -> Problem:
    """Replace polyhedra, and half-spaces if they are many, by their rows."""
    half_spaces = {C for C in problem.sets if C.has_pieces and not C.is_flat}
    many = len(half_spaces) >= _MANY_HALF_SPACES and options.workers == 1
    return merged(in_pieces(problem, lambda A: A.is_nested or (many and A in half_spaces)))


class Row(NamedTuple):
    """A route, and the problems that it takes."""

    applies: Condition
    route: Route
    in_double: bool = False  # whether it computes in double precision, whatever the data are in
    hands_over: bool = False  # whether the next route takes over if it is too slow


# The first route that applies and does not decline is taken. If its run ends with no status, or
# runs out of memory, the next takes over.
ROUTES = [
    Row(
        lambda p, o: o.is_free and o.workers == 1 and approximate_inverse(p),
        preconditioned,
        in_double=True,
    ),
    Row(lambda p, o: p.is_flat and (o.is_auto or len(p.terms) == 1), _affine),
    Row(_is_one_set, _projection),
    Row(lambda p, o: p.weight and not p.is_flat and o.factory is POCS, _refuse_pocs),
    Row(lambda p, o: o.is_auto and o.workers == 1 and _gains_from_graph(p), _graph, in_double=True),
    Row(gains_from_products, partial(_split, without_solves=True), hands_over=True),
    Row(lambda p, o: True, _split),
]


def start(problem: Problem, options: Options, watch: bool = True) -> OuterRun:
    """Set up the solve of a problem; with `watch`, it may end as infeasible or unbounded."""
    runs = _runs(problem, options, watch)
    return in_succession(next(runs), runs)


def _runs(problem: Problem, options: Options, watch: bool) -> Iterator[OuterRun]:
    """Yield the run of each route that takes the problem. Each is set up only when it is needed."""
    given = _for_routes(problem, options)
    trial = Trial()
    for row in ROUTES:
        if row.applies(*given):
            yield from _runs_of(row, _doubled_for(row, problem, options) or given, watch, trial)


def _doubled_for(row: Row, problem: Problem, options: Options) -> tuple[Problem, Options] | None:
    """If the route needs a change to double precision, make it, but keep the old tolerance."""
    if not row.in_double or (doubled := problem.in_double()) is None:
        return None
    rtol = default_rtol(problem.x.dtype) if options.rtol is None else options.rtol
    return _for_routes(doubled, replace(options, rtol=rtol))


def _runs_of(
    row: Row, posed: tuple[Problem, Options], watch: bool, trial: Trial
) -> Iterator[OuterRun]:
    """Yield the run of one route, after a trial without a factor if that would be costly."""
    found = row.route(*posed)
    if not isinstance(found, Splitting):
        yield from [] if found is None else [found]
        return
    T = found.T
    if isinstance(T, ADMM) and (limit := iterations_before_factor(T.form.system, found.options)):
        yield trial.of(_watched(_split(*posed), watch), limit)
    run = _watched(found, watch, trial.x)
    yield trial.of(run, iterations_before_inner_solves(found.options)) if row.hands_over else run


def _watched(splitting: Splitting, watch: bool, x: Array | None = None) -> OuterRun:
    """Return the run of a scheme, with the diagnosis and Newton's method where they apply."""
    run = splitting.run(x)
    options = splitting.options
    if watch:
        run = unbounded.watched(run, splitting.origin, splitting.T.layout, options, start)
        run = feasibility.watched(run, splitting.T, splitting.origin, options, start)
    return in_turns_with_newton(run) if options.is_free else run


def taken_apart(problem: Problem, options: Options) -> Problem:
    """Open the intersections, and for "auto" also the sums and products."""
    problem = opened(with_sums_opened(problem) if options.is_auto else problem)
    return opened(separated(problem)) if options.is_auto and problem.has_products else problem


def _for_routes(problem: Problem, options: Options) -> tuple[Problem, Options]:
    problem = taken_apart(problem, options)
    if options.factory is POCS:
        problem = with_affine_preimages(problem)
    if len(problem.terms) == 1 and problem.terms[0].is_nested:  # no scheme is left to name
        return in_pieces(problem), replace(options, method="auto")
    return problem, options


def _in_double(problem: Problem, origin: Problem, options: Options) -> Problem:
    """Return `origin`, which `_split` made of `problem`, in double precision if that can be."""
    while problem.parent is not None and problem.parent.lower is not None:  # undoes `taken_apart`
        problem = problem.parent.problem
    if (doubled := problem.in_double()) is None:
        return origin
    doubled = _with_cheap_resolvents(taken_apart(doubled, options), options)
    is_alike = list(map(type, doubled.terms)) == list(map(type, origin.terms))
    return doubled if is_alike else origin


def solution_of(problem: Problem, options: Options) -> Solution:
    """Run an inner solve, and return x with the pair of each of the problem's terms."""
    driver = Driver[Iterate](problem.x)
    status = driver.drive(start(problem, options), options.max_iterations)
    if status not in WITH_DUALS or (last := driver.last) is None:
        raise failure(driver.result(status, *driver.state.vectors(), f"its solve was {status}"))
    return last.source.problem.restored(last.solution(), problem)


def multiplier_of(C: SetValued, x: Array, u: Array) -> Array:
    """Return the v with L*v = u, for a normal u at x of a polyhedron, by projecting x + t·u."""
    layout = C.domain
    t = layout.norm(x) / (layout.norm(u) or 1.0) or 1.0
    alone = Problem([C], layout, (x + t * u).astype(layout.dtype), 1 / t, Cache())
    (pair,) = solution_of(alone, Options()).pairs
    return pair.dual if pair.multiplier is None else pair.multiplier
