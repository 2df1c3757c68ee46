"""The table of routes: which problems take which reformulation and iteration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..problems.nearest import with_distance
from ..problems.problem import Problem
from ..problems.stack import opened, stacked_if_factored
from ..progress import Progress, Run, at
from ..result import Status
from . import splitting
from .affine import affine_route
from .feasibility import watched
from .options import Options
from .restart import first_vector


@dataclass(frozen=True)
class Plan:
    """A run on a reformulated problem, and the name under which a restart can take its z."""

    problem: Problem
    iteration: str
    run: Run


def _affine(problem: Problem, options: Options) -> Plan:
    x = first_vector(problem.x[np.newaxis], "affine", options)[0]
    return Plan(problem, "affine", affine_route(problem, x, options.rtol, options.max_iterations))


def _projection(problem: Problem, options: Options) -> Plan:
    def run() -> Run:
        x, y = problem.x, problem.sets[0].resolve(problem.x.copy(), 1.0)
        yield Progress("projection", problem.layout.norm(y - x), at(x))
        yield Progress("projection", 0.0, at(y), Status.CONVERGED, float(np.finfo(x.dtype).eps))

    return Plan(problem, "projection", run())


def _split(choose: splitting.Chooser, problem: Problem, options: Options) -> Plan:
    # On affine sets the schemes tend to the nearest point by themselves.
    posed = problem if problem.is_flat else with_distance(problem)
    T, own_step = choose(posed, options)
    run = splitting.run(T, own_step, posed, options)
    return Plan(posed, T.name, watched(run, T, problem, options))


def _refuse_pocs(problem: Problem, options: Options) -> Plan:
    raise ValueError(
        "method='pocs' finds some point of an intersection of convex sets, but not the "
        "nearest; use another method, find_zero for any point, or Subspace for a linear set"
    )


# The first route whose condition holds is taken.
ROUTES: list[tuple[Callable[[Problem, Options], object], Callable[[Problem, Options], Plan]]] = [
    (lambda p, o: p.is_flat and (o.is_auto or len(p.terms) == 1), _affine),
    (lambda p, o: len(p.terms) == len(p.sets) == 1, _projection),
    (lambda p, o: p.weight and not p.is_flat and o.names("pocs"), _refuse_pocs),
    (
        lambda p, o: o.is_auto and p.composed and not p.forward and len(p.resolvents) <= 1,
        partial(_split, splitting.chambolle_pock),
    ),
    (lambda p, o: p.composed or p.forward, partial(_split, splitting.malitsky_tam_with_terms)),
    (lambda p, o: True, partial(_split, splitting.scheme)),
]


def plan(problem: Problem, options: Options) -> Plan:
    """Set up the solve of a problem."""
    problem = stacked_if_factored(opened(problem)) if options.is_auto else opened(problem)
    return next(start for applies, start in ROUTES if applies(problem, options))(problem, options)
