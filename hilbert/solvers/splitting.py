"""Setting up the run of a scheme: which one, its first step and vector, its acceleration."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from ..problems.problem import Problem
from ..progress import Run
from ..resolvents.calculus import as_operator
from ..resolvents.prepared import ZERO, Prepared, Steepness
from ..schemes.base import Scheme, SchemeIteration, iteration_of
from ..schemes.campoy import Campoy
from ..schemes.chambolle_pock import ChambollePock
from ..schemes.forward import ForwardBackward
from ..schemes.iteration import Iteration
from ..schemes.primal_dual import PrimalDual
from .fixed_point import fixed_point
from .gmres import gmres
from .options import SCHEMES, Options
from .restart import first_vector
from .stepsize import StepTuner
from .stopping import Monitor

# Returns the iteration for a problem, and the step that it brings along, if any.
Chooser: TypeAlias = Callable[[Problem, Options], tuple[Iteration, float | None]]

# Beyond this many operators the complete graph needs fewer iterations; see the benchmarks.
_MOST_FOR_RYU = 4


def _at_least_two(problem: Problem) -> list[Prepared]:
    return [ZERO] * (2 - len(problem.resolvents)) + problem.resolvents


def scheme(problem: Problem, options: Options) -> tuple[Iteration, float | None]:
    """Choose among the schemes that use only resolvents."""
    terms, method = _at_least_two(problem), options.method
    operators = [as_operator(term, problem.layout.space) for term in terms]
    if options.is_auto:
        method = "ryu" if len(terms) <= _MOST_FOR_RYU else "complete"
    make = SCHEMES[method] if isinstance(method, str) else method
    made = Campoy(operators, workers=options.workers) if options.workers > 1 else make(operators)
    if not isinstance(made, Scheme):
        raise TypeError(f"method must make a Scheme from a list of operators, not {made!r}")
    # A factory may reorder the operators, or put others in their place.
    known = dict(zip(map(id, operators), terms, strict=True))
    ordered = [known[id(A)] for A in made.operators if id(A) in known]
    T = iteration_of(made, problem.layout, ordered if len(ordered) == len(made.operators) else None)
    has_step = made.step != 1 or "step" in getattr(make, "keywords", ())
    return T, made.step if has_step else None


def chambolle_pock(problem: Problem, options: Options) -> tuple[Iteration, None]:
    """Choose the scheme for one resolvent and compositions."""
    return ChambollePock(_at_least_two(problem), [], problem.composed, problem.layout), None


def malitsky_tam_with_terms(problem: Problem, options: Options) -> tuple[Iteration, None]:
    """Choose the extension of Malitsky–Tam that takes the forward and composed terms."""
    if not (options.is_auto or options.names("malitsky-tam")):
        raise ValueError("Forward and Composed terms need method='auto' or 'malitsky-tam'")
    terms, layout = _at_least_two(problem), problem.layout
    if problem.composed:
        return PrimalDual(terms, problem.forward, problem.composed, layout), None
    return ForwardBackward(terms, problem.forward, layout), None


def run(T: Iteration, own_step: float | None, problem: Problem, options: Options) -> Run:
    """Return the run of an iteration on its problem."""
    tolerance, step = problem.tolerance(options.rtol, problem.resolvents), options.step or own_step
    (curvature, slope), known = _steepness(problem)
    largest, relaxation = T.largest_step, options.relaxation and float(options.relaxation)
    if relaxation:  # forward terms need λ < 1 − step·L/2; stay a tenth inside that
        largest *= min(1.0, 1.8 * (1 - relaxation))

    # A named method that is not accelerated must be the paper's iteration, so its step stands.
    only_sets = len(problem.sets) == len(problem.terms)
    tuned = step is None and not only_sets and (options.accelerate or options.is_auto)
    guess = (1 / curvature if curvature else slope and tolerance.start / slope) if tuned else 0.0
    z = first_vector(T.lift(problem.x), T.name, options)
    if options.restart is None:
        step = step or min(guess or (1.0 if largest == math.inf else largest), largest)
    elif (step := step or options.restart.step) != options.restart.step:
        primal, dual = T.evaluate(z, options.restart.step).parts()
        z = primal + (step / options.restart.step) * dual
    limit = T.relaxation(step)[1]
    if relaxation and relaxation >= limit:
        raise ValueError(
            f"relaxation must be below 1 − step·L/2 = {limit:g} with these forward terms"
        )

    affine = all(isinstance(term, Prepared) and term.is_affine for term in problem.terms)
    monitor = Monitor(tolerance, affine, Steepness(curvature * known, slope * known))
    if problem.is_flat and options.accelerate and isinstance(T, SchemeIteration):
        return gmres(T, z, float(step), monitor)
    tuner = StepTuner(largest, guessed=not (guess and known)) if tuned else None
    return fixed_point(T, z, float(step), relaxation, monitor, bool(options.accelerate), tuner)


def _steepness(problem: Problem) -> tuple[Steepness, bool]:
    """Sum the steepness of the operators that are no sets; tell if all know theirs."""
    pairs = [A.steepness() for A in problem.resolvents if not (A.is_set or A.is_zero)]
    known = all(map(any, pairs)) and not (problem.forward or problem.composed)
    return Steepness(*map(sum, zip(*pairs, strict=True))), known
