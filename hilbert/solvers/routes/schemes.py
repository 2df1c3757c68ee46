"""Which scheme runs on a list of terms."""

from __future__ import annotations

from ...problems.problem import Problem
from ...resolvents.calculus import as_operator
from ...resolvents.prepared import Prepared, Zero
from ...schemes.base import Scheme, SchemeIteration, iteration_of
from ...schemes.campoy import Campoy
from ...schemes.chambolle_pock import ChambollePock
from ...schemes.davis_yin import DavisYin
from ...schemes.forward import ForwardBackward
from ...schemes.iteration import Iteration
from ...schemes.malitsky_tam import MalitskyTam
from ...schemes.primal_dual import PrimalDual
from ..options import SCHEMES, Options

# Beyond this many operators the complete graph needs fewer iterations; see the benchmarks.
_MOST_FOR_RYU = 4


def iteration_for(problem: Problem, options: Options) -> tuple[Iteration, float | None]:
    """Return the map T for a problem, and the step that a user's scheme brings along, if any."""
    layout = problem.layout
    forward = problem.forward
    composed = problem.composed
    if not (composed or forward):
        return scheme_for(problem, options)
    if not (options.is_auto or options.factory is MalitskyTam):
        raise ValueError("Forward and Composed terms need method='auto' or 'malitsky-tam'")
    count = len(problem.resolvents)
    terms = _at_least_two(problem)
    if options.is_auto and not forward and count <= 1:
        is_tuned = options.step is None and not all(term.is_set for term in problem.terms)
        return ChambollePock(terms[1], composed, layout, is_tuned), None
    if options.is_auto and not (composed or options.relaxation) and count <= 2:
        return DavisYin(terms, forward, layout), None
    if composed:
        return PrimalDual(terms, forward, composed, layout), None
    return ForwardBackward(terms, forward, layout), None


def scheme_for(problem: Problem, options: Options) -> tuple[SchemeIteration, float | None]:
    """Do `iteration_for` where every term has a resolvent."""
    terms = _at_least_two(problem)
    operators = [as_operator(term, problem.layout.space) for term in terms]
    make = options.factory or SCHEMES["ryu" if len(terms) <= _MOST_FOR_RYU else "complete"]
    made = Campoy(operators, workers=options.workers) if options.workers > 1 else make(operators)
    if not isinstance(made, Scheme):
        raise TypeError(f"method must make a Scheme from a list of operators, not {made!r}")
    # A factory may reorder the operators, or put others in their place.
    known = dict(zip(map(id, operators), terms, strict=True))
    ordered = [known[id(A)] for A in made.operators if id(A) in known]
    T = iteration_of(made, problem.layout, ordered if len(ordered) == len(made.operators) else None)
    has_step = made.step != 1 or "step" in getattr(make, "keywords", ())
    return T, made.step if has_step else None


def _at_least_two(problem: Problem) -> list[Prepared]:
    terms = problem.resolvents
    return [Zero(problem.layout) for _ in range(2 - len(terms))] + terms
