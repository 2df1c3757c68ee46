"""Setting up the run of a scheme: which one, its first step and vector, its acceleration."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from ..arguments import Array
from ..problems.problem import Problem, Solution
from ..progress import Progress, Run
from ..resolvents.calculus import as_operator
from ..resolvents.prepared import ZERO, Prepared
from ..schemes.adjoint import adjoint_of
from ..schemes.base import Scheme, SchemeIteration, iteration_of
from ..schemes.campoy import Campoy
from ..schemes.chambolle_pock import ChambollePock
from ..schemes.davis_yin import DavisYin
from ..schemes.forward import ForwardBackward
from ..schemes.iteration import Evaluation, Iteration
from ..schemes.primal_dual import PrimalDual
from .acceleration import Halpern, InTurn, Momentum, Paused, Plain
from .affine import affine_solution
from .anderson import Anderson
from .certificate import Certificate
from .fixed_point import fixed_point
from .gmres import gmres, holds_whole_basis
from .inexact import Evaluator
from .judge import Judge
from .least_squares import least_squares
from .options import SCHEMES, Options
from .restart import point_of, resumed
from .source import Source, sourced
from .stepsize import StepTuner
from .stopping import Monitor

# Returns the iteration for a problem, and the step that it brings along, if any.
Chooser: TypeAlias = Callable[[Problem, Options], tuple[Iteration, float | None]]

# Beyond this many operators the complete graph needs fewer iterations; see the benchmarks.
_MOST_FOR_RYU = 4
# From this size on, Anderson adds half to an iteration of Chambolle–Pock. It saves none while many
# entries still change sides, which on images takes about this many.
_LARGE, _PLAIN_AT_FIRST = 100_000, 200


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
    watch = options.step is None and not all(term.is_set for term in problem.terms)
    return ChambollePock(_at_least_two(problem)[1], problem.composed, problem.layout, watch), None


def davis_yin(problem: Problem, options: Options) -> tuple[Iteration, None]:
    """Choose the scheme for forward terms and up to two resolvents."""
    return DavisYin(_at_least_two(problem), problem.forward, problem.layout), None


def malitsky_tam_with_terms(problem: Problem, options: Options) -> tuple[Iteration, None]:
    """Choose the extension of Malitsky–Tam that takes the forward and composed terms."""
    if not (options.is_auto or options.names("malitsky-tam")):
        raise ValueError("Forward and Composed terms need method='auto' or 'malitsky-tam'")
    terms, layout = _at_least_two(problem), problem.layout
    if problem.composed:
        return PrimalDual(terms, problem.forward, problem.composed, layout), None
    return ForwardBackward(terms, problem.forward, layout), None


def _solution(T: Iteration, posed: Problem, at: Evaluation) -> Solution:
    """Return x and the pair of each of the posed problem's terms."""
    at = at if at.pairs else T.evaluate(at.z, at.step, record=True)
    assert at.pairs is not None
    found: dict[int, list[Any]] = {}
    for term, pair in zip(T.terms, at.pairs(), strict=True):
        found.setdefault(id(term), []).append(pair)
    return Solution(at.shadow(), [found[id(term)].pop(0) for term in posed.terms])


class Splitting:
    """The run of an iteration T on the problem `posed`, which stands for `judged`."""

    def __init__(
        self,
        T: Iteration,
        own_step: float | None,
        posed: Problem,
        judged: Problem,
        options: Options,
    ) -> None:
        self.T, self._posed, self.judged, self.options = T, posed, judged, options
        self._tolerance = judged.tolerance(options.rtol, T.called)
        self._relaxation = options.relaxation and float(options.relaxation)
        self._largest = T.largest_step
        if self._relaxation:  # forward terms need λ < 1 − step·L/2; stay a tenth inside that
            self._largest *= min(1.0, 1.8 * (1 - self._relaxation))
        self._unit = self._largest if self._largest < math.inf else 1.0
        self._fixed = options.step or own_step
        self._natural = min(T.natural_step(posed.x) or self._unit, self._largest)

        user = None if T.layout is judged.layout else judged.layout
        affine = (
            all(getattr(term, "is_affine", True) for term in posed.called) and not posed.forward
        )
        self._monitor = Monitor(self._tolerance, affine, user)
        self._judge: Judge | None = None
        if not posed.is_flat:
            certificate = Certificate(judged, T.layout, posed.units, self._tolerance, self._natural)
            # A bound method would make a cycle, and keep the vectors alive after the solve.
            self._judge = Judge(
                self._monitor,
                certificate,
                lambda at: posed.restored(_solution(T, posed, at), judged),
            )

    def run(self) -> Run:
        """Return the iterates."""
        source = Source(
            self._posed,
            self.T.name,
            self._solution_at,
            self._objection_at,
            self.judged,
            getattr(self.T, "graph", None),
        )
        return sourced(self._iterates(), source)

    def _iterates(self) -> Run:
        T, options, posed = self.T, self.options, self._posed
        # A named method that is not accelerated must be the paper's iteration, so its step stands.
        only_sets = all(term.is_set for term in posed.terms)
        tuned = self._fixed is None and not only_sets and (options.accelerate or options.is_auto)
        z, step = self._first(float(self._fixed or (self._natural if tuned else self._unit)))
        if self._relaxation and self._relaxation >= (limit := T.relaxation(step)[1]):
            raise ValueError(
                f"relaxation must be below 1 − step·L/2 = {limit:g} with these forward terms"
            )
        states = [state for term in T.called for state in term.inner()] * options.accelerate
        if posed.is_flat and options.accelerate and isinstance(T, SchemeIteration):
            if holds_whole_basis(T):
                return gmres(T, z, step, self._monitor)
            if not states:
                return self._krylov(T, z, step)
        tuner, judge = StepTuner(self._largest) if tuned else None, self._judge or self._monitor
        method, evaluator = self._method(), Evaluator(states, self._tolerance.noise, posed.is_flat)
        return fixed_point(T, z, step, self._relaxation, judge, method, tuner, evaluator)

    def _krylov(self, T: SchemeIteration, z: Array, step: float) -> Run:
        """Run LSQR, unless T has no adjoint, or is a sweep, whose small angles are squared."""
        noise = self._tolerance.noise
        adjoint = None if T.is_sweep else adjoint_of(T.linear_part(), step, noise)
        if adjoint is None:
            return gmres(T, z, step, self._monitor)
        return least_squares(T, adjoint, z, step, self._monitor)

    def _solution_at(self, state: Progress) -> Solution:
        if self._posed.is_flat:
            return affine_solution(self._posed, state)
        return _solution(self.T, self._posed, state.evaluation)

    def _objection_at(self, state: Progress) -> str:
        return self._judge.objection(state.evaluation) if self._judge else ""

    def _method(self) -> Plain:
        if not self.options.accelerate:
            return Plain()
        if self._posed.is_flat and not getattr(self.T, "is_sweep", False):
            return InTurn(Halpern(), Halpern())  # Anderson needs as many products, and more memory
        second = Momentum() if isinstance(self.T, DavisYin) else Halpern()
        method = InTurn(Anderson(self.T.governing), second)
        is_costly = isinstance(self.T, ChambollePock) and self.T.governing.size >= _LARGE
        return Paused(method, _PLAIN_AT_FIRST) if is_costly else method

    def _first(self, step: float) -> tuple[Array, float]:
        """Return the first governing vector and step."""
        T, earlier = self.T, self.options.restart
        if earlier is None:
            return T.lift(self._posed.x), step
        kept = self._fixed or min(earlier.step, 2 * self._largest * (1 - 1e-9))
        try:
            return resumed(earlier, T.name, lambda z: T.imported(z, earlier.step, kept)), kept
        except ValueError:
            if not self.options.is_auto or self._posed.is_flat:
                raise
        return T.lift(point_of(earlier, self._posed)), step
