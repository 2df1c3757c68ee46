"""An outer solve: the driver with a callback, a progress bar, and failures explained."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..arguments import Array, optional
from ..deadline import OutOfTime, time_limit
from ..driver import Driver
from ..errors import RESOLVENT_FAULTS, Infeasible, SolverError, failure
from ..kernels import workspace
from ..linear.multipliers import multipliers
from ..linsolve.factor import remembering_failed_factors
from ..problems.problem import Problem, Solution
from ..progress import Progress, default_rtol
from ..resolvents.base import definition_of
from ..resolvents.mapped import SetValued
from ..resolvents.prepared import Pair, Term
from ..result import Kept, Result, Solved, State, Status
from ..spaces.layout import Layout
from ..spaces.points import model_of
from .diagnosis.messages import ESTIMATED, explanation, with_gaps
from .iterate import Iterate, Source
from .options import Options
from .restart import origin_for, usable
from .routes.table import WITH_DUALS, multiplier_of, start


def solve(problem: Problem, options: Options, x0: object) -> Result:
    """Solve a problem, and store each x as the user's `x0` is stored."""
    run = _Solve(problem, options, x0)
    try:
        is_shared = not problem.layout.is_serial
        with time_limit(options.time_limit, is_shared) as deadline, remembering_failed_factors():
            result = run.result(run.drive())
    except OutOfTime as late:
        if late.deadline != deadline:  # it is that of a solve around this one
            raise
        result = run.result(Status.TIME_LIMIT)
    except SolverError as error:
        status = Status.INFEASIBLE if isinstance(error, Infeasible) else Status.INNER_FAILURE
        result = run.result(status, str(error))
    except KeyboardInterrupt as interrupt:
        with_last_iterate(interrupt, run.result(Status.INTERRUPTED))
        raise
    if options.strict and result.status not in (Status.CONVERGED, Status.STOPPED):
        raise failure(result)
    return result


class _Solve:
    """Drives the run of a problem, and makes the user's result from its last iterate."""

    def __init__(self, problem: Problem, options: Options, x0: object) -> None:
        if options.differentiable and not problem.layout.is_serial:
            raise TypeError("differentiable=True cannot run distributed")
        self._problem = problem
        self._x0 = x0
        self._origin = origin_for(problem)
        self._options = replace(options, restart=usable(options.restart, problem, self._origin))
        name = options.method if isinstance(options.method, str) else ""
        self._driver = Driver[Iterate](
            problem.x, name, None if problem.layout.is_serial else problem.layout.total
        )

    def drive(self) -> Status:
        problem = self._problem
        options = self._options
        rank = problem.layout.processes.rank
        with progress_bar(options.progress, rank) as show, workspace.for_one_run():
            watch = partial(self._report, show) if options.progress or options.callback else None
            return self._driver.drive(start(problem, options), options.max_iterations, watch)

    def _report(self, show: Callable[[Progress], None]) -> bool:
        """Show the last iterate, and tell whether the callback asks to stop."""
        driver = self._driver
        layout = self._problem.layout
        show(driver.state)
        if (callback := self._options.callback) is None:
            return False
        z, x = self._copies(driver.last)
        state = State(driver.iterations, z, layout.export(x, self._x0), driver.state.residual)
        answer = layout.collectively(lambda: callback(state))
        return bool(layout.total(answer is True or answer is np.True_))

    def _copies(self, state: Iterate | None) -> tuple[Array, Array]:
        """Return z and x for the user to keep, in the precision of x₀."""
        x0 = self._problem.x
        if state is None:
            return x0[np.newaxis].copy(), x0.copy()
        z, x = state.vectors()
        x = state.source.problem.restored(Solution(x)).x
        return _in_precision(z, x0), x.astype(x0.dtype)

    def result(self, status: Status, cause: str = "") -> Result:
        """Return the result of a run that has ended; `cause` is the message of an inner failure."""
        problem = self._problem
        options = self._options
        last = self._driver.last
        try:
            z, x = self._copies(last)
        except (SolverError, KeyboardInterrupt):  # GMRES needs the resolvents, which failed
            z, x = self._copies(self._driver.last_evaluated)
        result = self._driver.result(status, z, x, cause)
        if status in WITH_DUALS and last is not None and not problem.is_flat:
            result = _with_noise(result, problem, options, last.source)
        if result.status is Status.INFEASIBLE:
            has_z = last is not None and last.source.is_scheme and not cause
            result = with_gaps(
                result,
                problem,
                last.displacement if last and has_z else None,
                start,
                options.diagnosis_budget,
            )
        elif not cause:
            result = replace(result, message=self._message(result, last))
        if options.duals and last is not None and result.status in WITH_DUALS:
            solution = last.source.problem.restored(last.solution())
            result = _with_duals(result, problem, solution, self._x0)
        if options.differentiable:
            result = replace(result, _kept=self._kept(x, last if result.converged else None))
        origin = replace(self._origin, iteration=last.source.iteration if last else "")
        return replace(result, x=problem.layout.export(x, self._x0), _origin=origin)

    def _kept(self, x: Array, last: Iterate | None) -> Kept:
        """Keep what the derivative needs. The duals of affine sets cost a solve, and can wait."""
        problem = self._problem
        pairs = None
        if last is not None and not last.source.problem.is_flat:
            pairs = last.source.problem.restored(last.solution()).pairs
        x0 = problem.x[np.newaxis] if problem.weight else None
        rtol = self._options.rtol or default_rtol(x.dtype)
        like = model_of(self._x0)
        return Kept(
            Solved(
                problem.members, problem.layout, like, x0, x[np.newaxis].copy(), False, rtol, pairs
            )
        )

    def _message(self, result: Result, last: Iterate | None) -> str:
        verdict = last.verdict if last else None
        if result.converged:
            return ESTIMATED if verdict and verdict.is_estimate else ""
        failed = result.status in (Status.MAX_ITERATIONS, Status.STALLED)
        if failed and last and not verdict and (test := last.source.test):
            with suppress(*RESOLVENT_FAULTS):
                verdict = test.residuals(last.source.problem, last.solution())
        return explanation(result, self._problem, self._options, verdict)


def nearest_point(problem: Problem, options: Options, x0: object) -> Result:
    """Solve a projection problem, and confirm that what was taken on trust was a set."""
    result = solve(problem, options, x0)
    norm = problem.layout.norm
    trusted = [term for term in problem.resolvents if not term.is_set]
    if trusted and result.converged:
        # Had one of them been a function, x would be a proximal point and no projection.
        x = problem.layout.imported(result.x, "x").astype(problem.x.dtype).reshape(problem.x.shape)
        tolerance = problem.tolerance(options.rtol, trusted)
        for term in trusted:
            distance = norm(term.resolve(x.copy(), result.step) - x)
            if distance > tolerance.limit * tolerance.scale(norm(x)):
                raise ValueError(f"{term.label} is not a projector onto a set; use find_zero")
    return result


def _with_noise(result: Result, problem: Problem, options: Options, source: Source) -> Result:
    """Count the error of the run's terms, which may turn out larger than it has expected."""
    terms = [*source.problem.set_valued, *source.problem.affine]
    noise = problem.layout.largest([term.noise() for term in terms])
    expected = source.test.tolerance.noise if source.test else result.error
    if noise <= 2 * expected or not result.converged:
        return replace(result, error=max(result.error, noise))
    tolerance = problem.tolerance(options.rtol, [])
    relative = result.history[-1] / tolerance.scale(problem.layout.norm(result.x))
    gain = max(result.error / max(relative, expected / 2), 1.0)  # from a residual to an error
    error = max(result.error, gain * noise)
    return replace(result, error=error, status=tolerance.final_status(error))


def with_last_iterate(interrupt: KeyboardInterrupt, result: Result) -> None:
    """Let Ctrl-C carry a result."""
    interrupt.result = result  # type: ignore[attr-defined]
    interrupt.add_note("The last iterate is this exception's .result (sys.last_value.result).")


@contextmanager
def progress_bar(wanted: bool, rank: int) -> Iterator[Callable[[Progress], None]]:
    """Yield the function that shows an iterate, on the first rank."""
    tqdm = optional("tqdm.auto", "progress").tqdm if wanted else None
    if tqdm is None or rank:
        yield lambda state: None
        return
    with tqdm(initial=-1) as bar:

        def show(state: Progress) -> None:
            bar.set_description_str(state.method, refresh=False)
            bar.set_postfix_str(f"residual {state.residual:.1e}", refresh=False)
            bar.update()

        yield show


def _with_duals(result: Result, problem: Problem, solution: Solution, x0: object) -> Result:
    """Add the dual and the multiplier of each item of the user's list."""
    layout = problem.layout
    x = solution.x
    set_valued: dict[Term, SetValued] = {term: term for term in problem.set_valued}
    duals = []
    found = []
    for term, pair in zip(problem.terms, solution.pairs, strict=True):
        u = term.dual(pair, x)
        v = _multiplier(set_valued[term], pair, x, u) if term in set_valued else None
        duals.append(layout.export(u.astype(layout.dtype), x0))
        found.append(v if v is None else layout.export_rows(_in_precision(v, problem.x)))
    return replace(result, duals=duals, multipliers=found)


def _multiplier(term: SetValued, pair: Pair, x: Array, u: Array) -> Array | None:
    """Return the v with u = L*v, if the user has stated the term through a map L."""
    if term.B is not term:
        return pair.dual
    definition = definition_of(term.B.operator)
    if (rows := definition.rows) is None:
        return None
    v = pair.multiplier
    if v is None and term.equations is not None:
        v = multipliers(term.equations.system, u)
    elif v is None and term.is_nested:
        v = multiplier_of(term, x, u)
    if v is not None and definition.is_complex is True and v.dtype.kind != "c":
        v = np.ascontiguousarray(v, float).view(complex)  # each row has become two real ones
    return v if v is None else Layout(rows, v.shape).solve_metric(v)


def _in_precision(v: Array, like: Array) -> Array:
    return v.astype(np.result_type(like.real.dtype, 1j if v.dtype.kind == "c" else 1.0))
