"""When to leave a slow first-order run for Newton's method, and when to come back."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator

import numpy as np

from ..arguments import Array
from ..errors import RESOLVENT_FAULTS
from ..problems.graph import Graph, graph_of
from ..problems.problem import Solution
from ..problems.tabulate import may_be_stored
from ..progress import SLACK, Progress, Run
from ..resolvents.prepared import ForwardTerm
from ..result import Status
from ..schemes.conditions import Conditions
from ..schemes.iteration import Evaluation
from ..spaces.base import EUCLIDEAN
from .certificate import Certificate
from .judge import Judge
from .newton import Newton
from .newton_system import predicted_work
from .options import MAX_ITERATIONS, Options
from .source import Source
from .stopping import Monitor

# Work is counted in first-order iterations. A finish takes about this many Newton steps, and its
# first turn may take this many times the predicted work.
_STEPS, _ALLOWANCE = 50, 3
# The run is looked at whenever it has grown by this factor.
_GROWTH = 1.25
# It is slow if it would need more work than Newton's method to reduce its residual this many times.
_GAIN = 1e4
# The rate of a short run says little, so this share of Newton's work must have been spent.
_SPENT = 0.5
# Newton's method ends after this many subproblems that leave more than this share of the residual;
# after fewer, if the residual is below this power of the rounding error.
_PATIENCE, _PROGRESS, _SETTLED, _ROUNDING = 15, 0.9, 3, 0.7


def finished(run: Run, options: Options) -> Run:
    """Pass a run through, in turns with Newton's method once that promises to be faster.

    The run is only paused, so its convergence does not depend on how Newton's method fares. Nor
    do the turns depend on the tolerance.
    """
    work = _STEPS * predicted_work(0, 0.0)  # the least possible, until the problem is looked at
    look, residuals, phase, plan = _SPENT * work, list[float](), None, _Plan()
    for k, state in enumerate(run):
        residuals.append(state.residual)
        stalled = state.status is Status.STALLED
        if stalled or (k >= look and state.status is None):
            look = _GROWTH * k
            limit = MAX_ITERATIONS / _ALLOWANCE if stalled else min(_left(residuals), k / _SPENT)
            if (work := plan.work(state.source, limit)) <= limit:
                assert plan.graph is not None
                if phase is None or phase.is_over or stalled:
                    phase = _Phase(plan.graph, state, options)
                if (yield from phase.turn(max(_ALLOWANCE * work, 2 * k))):
                    return
                look = 2 * k
        yield state


def _left(residuals: list[float]) -> float:
    """Predict the iterations for `_GAIN` from the rate in the second half of the run."""
    half = len(residuals) // 2
    before, now = min(residuals[half // 2 : half]), min(residuals[half:])
    return half * math.log(_GAIN) / math.log(before / now) if 0 < now < before else math.inf


class _Plan:
    """The graph of a run's problem, which is formed only if Newton's method may pay."""

    graph: Graph | None = None
    _source: Source | None = None

    def work(self, source: Source, limit: float) -> float:
        """Return the predicted work of a finish, or any bound on it that exceeds the limit."""
        problem = source.judged
        if source is not self._source:
            stored = all(
                may_be_stored(A) and not isinstance(A, ForwardTerm) for A in problem.pieces
            )
            if _STEPS * predicted_work(problem.layout.size, 0.0 if stored else None) > limit:
                return math.inf
            self._source, self.graph = source, source.graph or graph_of(problem, stored=False)
        if (G := self.graph) is None:
            return math.inf
        factor_work = G.factor_work if G.is_stored and G.has_factor else None
        return _STEPS * predicted_work(G.columns, factor_work)


class _Phase:
    """One run of Newton's method from a first-order iterate, with its own judge."""

    def __init__(self, graph: Graph, state: Progress, options: Options) -> None:
        self._graph, self._work, self.is_over = graph, 0.0, False
        self._states = self._run(state, options)

    def turn(self, budget: float) -> Generator[Progress, None, bool]:
        """Yield iterates until the work is spent, and tell whether they have converged."""
        limit = self._work + budget
        while state := self._next():
            yield state
            if state.status is not None or self._work > limit:
                return state.status is not None
        self.is_over = True
        return False

    def _next(self) -> Progress | None:
        with np.errstate(all="ignore"), contextlib.suppress(*RESOLVENT_FAULTS, MemoryError):
            return next(self._states, None)
        return None

    def _run(self, start: Progress, options: Options) -> Run:
        G, first, problem = self._graph, start.source, self._graph.problem
        found = first.problem.restored(first.solution(start), first.judged)
        x, v = G.scaled(found.x), G.duals(first.judged.terms, found.pairs)
        step, tolerance = _balanced_step(G, x, v), problem.tolerance(options.rtol, G.called)
        T, newton, name = Conditions(G), Newton(G, step), start.method.split("+")[0] + "+newton"
        certificate = Certificate(problem, G.layout, problem.units, tolerance, step)
        monitor = Monitor(tolerance, False, problem.layout)
        judge = Judge(monitor, certificate, _solution)
        source = Source(problem, T.name, lambda state: _solution(state.evaluation))
        least, idle = math.inf, 0
        for iterate in newton.iterates(x, step * v):
            at, status, self._work = T.at(iterate.x, iterate.u, step), None, newton.work
            if not at.residual < math.inf:
                return
            if iterate.ends_subproblem:
                idle = 0 if at.residual < _PROGRESS * least else idle + 1
                least = min(least, at.residual)
                size = max(map(EUCLIDEAN.norm, iterate[:2]))
                is_noise = at.residual <= tolerance.noise**_ROUNDING * size
                status = judge.judge(at, stuck=(idle >= _SETTLED and is_noise) or None)
                if is_noise:
                    newton.release()
                # Newton's few iterates show few slopes, so a flat edge could hide from the judge.
                is_still = iterate.drift <= tolerance.limit / SLACK**0.5 * monitor.scale
                status = (
                    None if status is Status.CONVERGED and not (is_noise and is_still) else status
                )
            if idle >= (_SETTLED if status is Status.STALLED else _PATIENCE):
                return
            status = None if status is Status.STALLED else status
            yield Progress(
                name, at.residual, at.vectors, status, judge.error, start.step, None, at, source
            )


def _solution(at: Evaluation) -> Solution:
    return Solution(at.shadow(), at.pairs() if at.pairs else None)


def _balanced_step(graph: Graph, x: Array, v: Array) -> float:
    """Return the step at which neither the duals nor a change of G outweigh x."""
    norm = EUCLIDEAN.norm
    length = norm(x) or graph.length() or 1.0
    probe = graph.layout.double().random(1)[0].ravel()
    here = graph.gradient(x)
    change = graph.gradient(x + length / norm(probe) * probe) - here
    return length / (max(norm(v), norm(here), norm(change)) or length)
