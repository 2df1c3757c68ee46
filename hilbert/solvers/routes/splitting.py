"""Setting up the run of a scheme: its first step and vector, its acceleration, its stopping."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...arguments import Array
from ...kernels import workspace
from ...krylov.gmres import holds_whole_basis
from ...problems.problem import Problem, Solution
from ...problems.standard.lowering import Lowering
from ...resolvents.prepared import NO_PAIR, Pair, Term
from ...schemes.base import SchemeIteration
from ...schemes.chambolle_pock import ChambollePock
from ...schemes.davis_yin import DavisYin
from ...schemes.iteration import Evaluation, Iteration
from ..iterate import Iterate, OuterRun, Source
from ..loop.acceleration import Halpern, InTurn, Momentum, Paused, Plain
from ..loop.anderson import Anderson
from ..loop.estimate import Monitor
from ..loop.fixed_point import Outcome, StoppingRule, fixed_point
from ..loop.inexact import Evaluator
from ..loop.stepsize import StepTuner
from ..loop.stopping import ByEstimate, Stopping
from ..optimality.test import OptimalityTest
from ..optimality.verdict import Freedom
from ..options import Options
from ..restart import point_of, resumed
from .affine import affine_solution
from .krylov import by_krylov_method

# Where "auto" has factored the problem, Newton steps usually finish it from this estimated error.
# That is this many times the default rtol, and falls with a smaller one.
_EARLY, _EARLY_FACTOR = 1e-5, 1e3
# From this size on, Anderson adds half to an iteration of Chambolle–Pock. It saves none while many
# entries still change sides, which on images takes about this many.
_LARGE, _PLAIN_AT_FIRST = 100_000, 200


class Splitting:
    """The run of an iteration T on the problem `posed`, a reformulation of `lowering.origin`."""

    def __init__(
        self,
        T: Iteration,
        own_step: float | None,
        posed: Problem,
        lowering: Lowering,
        options: Options,
    ) -> None:
        self.T = T
        self.options = options
        self.origin = lowering.origin
        self._posed = posed
        self._tolerance = self.origin.tolerance(options.rtol, T.called)
        self._largest = T.largest_step
        if options.relaxation:  # forward terms need λ < 1 − step·L/2; stay a tenth inside that
            self._largest *= min(1.0, 1.8 * (1 - options.relaxation))
        self._unit = self._largest if self._largest < math.inf else 1.0
        self._fixed = options.step or own_step
        self._natural = min(T.natural_step(posed.x) or self._unit, self._largest)
        # A named method that is not accelerated must be the paper's iteration.
        self._is_plain = not (options.accelerate or options.is_auto)
        freedom = Freedom.NONE if self._is_plain else Freedom.POLISH
        freedom = Freedom.FINISH if options.is_free else freedom
        test = OptimalityTest(lowering, self._tolerance, freedom, not T.is_scheme)
        self.source = Source(posed, T.name, None if posed.is_flat else test, T.is_scheme)

    def run(self, x: Array | None = None) -> OuterRun:
        """Return the iterates, from x if another route has got that far."""
        T = self.T
        options = self.options
        posed = self._posed
        only_sets = all(term.is_set for term in posed.terms)
        is_tuned = self._fixed is None and not (only_sets or self._is_plain)
        z, step = self._first(float(self._fixed or (self._natural if is_tuned else self._unit)))
        if x is not None:
            z = T.lift(x.astype(posed.layout.dtype))
        if options.relaxation and options.relaxation >= (limit := T.relaxation(step)[1]):
            raise ValueError(
                f"relaxation must be below 1 − step·L/2 = {limit:g} with these forward terms"
            )
        if T.is_scheme:
            workspace.allow_compiling()
        monitor = self._monitor()
        states = [state for term in T.called for state in term.inner_solves() if options.accelerate]
        # Inner solves that stop early would spoil a Krylov method, so they need a fixed-point loop.
        is_krylov = options.accelerate and (not states or holds_whole_basis(T.governing.size))
        if posed.is_flat and is_krylov and isinstance(T, SchemeIteration):
            solve = partial(affine_solution, posed)
            run = by_krylov_method(T, z, step, monitor)
            return (Iterate.of(state, self.source, solve) for state in run)

        stopping: StoppingRule = ByEstimate(monitor)
        if (test := self.source.test) is not None:
            early = self._tolerance.aim
            if options.is_free and not T.is_scheme:
                early = max(early, min(_EARLY, _EARLY_FACTOR * early))
            solution = partial(_solution, posed)
            stopping = Stopping(monitor, test, posed, solution, early, self._natural)
        tuner = StepTuner(self._largest) if is_tuned else None
        evaluator = Evaluator(states, self._tolerance.noise, posed.is_flat)
        method = self._acceleration()
        outcomes = fixed_point(T, z, step, options.relaxation, stopping, method, tuner, evaluator)
        return _iterates(outcomes, self.source, stopping, monitor)

    def _monitor(self) -> Monitor:
        posed = self._posed
        user = self.origin.layout
        is_affine = all(term.is_affine for term in posed.set_valued) and not posed.forward
        extent = 0.0
        if self.options.restart is not None and not self._tolerance.start:
            extent = user.norm(point_of(self.options.restart, posed))
        return Monitor(self._tolerance, is_affine, None if self.T.layout is user else user, extent)

    def _acceleration(self) -> Plain:
        T = self.T
        if not self.options.accelerate:
            return Plain()
        if self._posed.is_flat and not T.is_sweep:
            return InTurn(Halpern(), Halpern())  # Anderson needs as many products, and more memory
        if isinstance(T, DavisYin) and all(term.has_pieces for term in self._posed.forward):
            return InTurn(Momentum(), Anderson(T.governing))  # it is best on quadratic functions
        # On hard linear programs, Anderson's method alone can stagnate for thousands of iterations.
        second = Momentum() if isinstance(T, DavisYin) else Halpern()
        method = InTurn(Anderson(T.governing), second)
        is_costly = isinstance(T, ChambollePock) and T.governing.size >= _LARGE
        if not is_costly:
            return method
        # Beside stencils it would even double the time of an iteration.
        are_stencils = all(term.L.structure() for term in self._posed.composed)
        return Paused(method, _PLAIN_AT_FIRST, is_tried=not are_stencils)

    def _first(self, step: float) -> tuple[Array, float]:
        """Return the first governing vector and step."""
        T = self.T
        earlier = self.options.restart
        if earlier is None:
            return T.lift(self._posed.x), step
        # Forward terms need step < 2/L, and less beside a relaxation that the user has fixed.
        longest = self._largest if self.options.relaxation else 2 * self._largest * (1 - 1e-9)
        kept = self._fixed or min(earlier.step, longest)
        try:
            return resumed(earlier, T.name, lambda z: T.imported(z, earlier.step, kept)), kept
        except ValueError:
            if not self.options.is_auto or self._posed.is_flat:
                raise
        return T.lift(point_of(earlier, self._posed)), step


def _iterates(
    outcomes: Iterator[Outcome], source: Source, stopping: StoppingRule, monitor: Monitor
) -> OuterRun:
    for at, method, status in outcomes:
        state = Iterate(
            method,
            at.residual,
            at.vectors,
            status,
            monitor.error,
            at.step,
            at.move,
            source=source,
            solution=partial(_solution, source.problem, at),
        )
        yield state.with_verdict(stopping.verdict) if status and stopping.verdict else state


def _solution(posed: Problem, at: Evaluation) -> Solution:
    """Return x and the pair of each of the posed problem's terms."""
    x = at.shadow()
    if posed.is_flat:
        return affine_solution(posed, x)
    found: dict[Term, list[Pair]] = {}
    for term, pair in zip(at.T.terms, at.T.pairs(at), strict=True):
        is_missing = pair is NO_PAIR and at.T.is_scheme  # a user's scheme has not called it
        found.setdefault(term, []).append(Pair(x, np.zeros_like(x)) if is_missing else pair)
    return Solution(x, [found[term].pop(0) for term in posed.terms])
