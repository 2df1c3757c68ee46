"""Which scheme runs on a list of terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...problems.problem import Problem
from ...resolvents.calculus import as_operator
from ...resolvents.lifted import Graph, LiftedForward, LiftedResolvent, Lifting
from ...resolvents.mapped import ForwardTerm
from ...resolvents.prepared import Prepared, Zero
from ...schemes.base import Scheme, SchemeIteration, iteration_of
from ...schemes.campoy import Campoy
from ...schemes.chambolle_pock import ChambollePock
from ...schemes.davis_yin import DavisYin
from ...schemes.forward import WithForwardSteps
from ...schemes.iteration import Iteration
from ...schemes.lifted import Lifted
from ...schemes.malitsky_tam import MalitskyTam
from ...schemes.pocs import POCS
from ...schemes.primal_dual import PrimalDual
from ...spaces.layout import Layout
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
    if options.is_auto:
        count = len(problem.resolvents)
        terms = _at_least_two(problem)
        if not forward and count <= 1:
            is_tuned = options.step is None and not all(term.is_set for term in problem.terms)
            return ChambollePock(terms[1], composed, layout, is_tuned), None
        if not (composed or options.relaxation) and count <= 2:
            return DavisYin(terms, forward, layout), None
        options = replace(options, method="malitsky-tam", workers=1)
    if composed and options.factory is not MalitskyTam:
        return _lifted(problem, options)
    T, step = _with_forward_steps(_at_least_two(problem), forward, options, layout)
    return PrimalDual(T, composed) if composed else T, step


def _lifted(problem: Problem, options: Options) -> tuple[Iteration, float | None]:
    """The first resolvent shares its place with the Bⱼ, and the graph comes last."""
    lifting = Lifting(problem.composed, problem.layout)
    resolvents = problem.resolvents or [Zero(problem.layout)]
    terms: list[Prepared] = [LiftedResolvent(A, lifting, i == 0) for i, A in enumerate(resolvents)]
    forward = [LiftedForward(B, lifting) for B in problem.forward]
    T, step = _with_forward_steps([*terms, Graph(lifting)], forward, options, lifting.layout)
    return Lifted(T, lifting, [*resolvents, *problem.forward, *problem.composed]), step


def _with_forward_steps(
    terms: list[Prepared], forward: Sequence[ForwardTerm], options: Options, layout: Layout
) -> tuple[Iteration, float | None]:
    if forward and options.factory is POCS:
        raise ValueError("method='pocs' takes only sets, and a Forward term is none; use 'ryu'")
    T, step = _scheme_on(terms, options, layout)
    name = "forward-backward" if options.factory is MalitskyTam else f"{T.name}-forward"
    return WithForwardSteps(T, forward, name) if forward else T, step


def scheme_for(problem: Problem, options: Options) -> tuple[SchemeIteration, float | None]:
    """Do `iteration_for` where every term has a resolvent."""
    return _scheme_on(_at_least_two(problem), options, problem.layout)


def _scheme_on(
    terms: list[Prepared], options: Options, layout: Layout
) -> tuple[SchemeIteration, float | None]:
    operators = [as_operator(term, layout.space) for term in terms]
    make = options.factory or SCHEMES["ryu" if len(terms) <= _MOST_FOR_RYU else "complete"]
    made = Campoy(operators, workers=options.workers) if options.workers > 1 else make(operators)
    if not isinstance(made, Scheme):
        raise TypeError(f"method must make a Scheme from a list of operators, not {made!r}")
    # A factory may reorder the operators, or put others in their place. `ordered` has the terms in
    # the order of the scheme.
    known: dict[int, list[Prepared]] = {}
    for operator, term in zip(operators, terms, strict=True):  # one may be listed twice
        known.setdefault(id(operator), []).append(term)
    ordered = [
        own.pop(0) if own[1:] else own[0] for A in made.operators if (own := known.get(id(A)))
    ]
    T = iteration_of(made, layout, ordered if len(ordered) == len(made.operators) else None)
    has_step = made.step != 1 or "step" in getattr(make, "keywords", ())
    return T, made.step if has_step else None


def _at_least_two(problem: Problem) -> list[Prepared]:
    terms = problem.resolvents
    return [Zero(problem.layout) for _ in range(2 - len(terms))] + terms
