"""An outer solve: the driver with a callback, a progress bar, and failures explained."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array, optional
from ..driver import Driver
from ..errors import Infeasible, SolverError, failure
from ..linear.multipliers import multipliers
from ..numerics.cache import Cache
from ..problems.pieces import dual_of
from ..problems.problem import Problem, Solution
from ..progress import Progress
from ..resolvents.base import definition_of
from ..resolvents.prepared import ComposedTerm, Prepared
from ..result import Result, State, Status
from ..schemes.admm import ADMM
from ..spaces.layout import Layout
from .messages import explanation, with_gaps
from .options import Options
from .restart import origin_for, usable
from .routes import start

_WITH_DUALS = Status.CONVERGED, Status.STOPPED, Status.MAX_ITERATIONS, Status.STALLED


def solve(problem: Problem, options: Options, x0: Any) -> Result:
    """Solve a problem, and store each x as the user's `x0` is stored."""
    layout, origin = problem.layout, origin_for(problem)
    if options.restart is not None:
        options = replace(options, restart=usable(options.restart, problem, origin))
    driver = Driver(problem.x, options.method if isinstance(options.method, str) else "")

    def copies(state: Progress) -> tuple[Array, Array]:
        """Return z and x for the user to keep, in the precision of x₀."""
        z, x = state.vectors()
        x = state.source.problem.restored(Solution(x)).x if state.source else x
        return _in_precision(z, problem.x), x.astype(layout.dtype)

    def report() -> bool:
        show(driver.state)
        if (callback := options.callback) is None:
            return False
        z, x = copies(driver.state)
        state = State(driver.iterations, z, layout.export(x, x0), driver.state.residual)
        answer = layout.collectively(lambda: callback(state))
        return bool(layout.total(answer is True or answer is np.True_))

    def ending(status: Status, cause: str = "") -> Result:
        try:
            z, x = copies(driver.state)
        except (SolverError, KeyboardInterrupt):  # GMRES needs the resolvents, which failed
            z, x = copies(driver.evaluated)
        result, state, source = (
            driver.result(status, z, x, cause),
            driver.state,
            driver.state.source,
        )
        if status is Status.CONVERGED and not problem.is_flat:
            result = _with_noise(result, problem, options, expected)
            status = result.status
        if status is Status.INFEASIBLE:
            has_z = not cause and source.iteration != ADMM.name
            result = with_gaps(result, problem, state.displacement if has_z else None)
        elif status is not Status.CONVERGED and not cause:
            failed = status in (Status.MAX_ITERATIONS, Status.STALLED)
            objection = source.objection(state) if failed else ""
            result = replace(result, message=explanation(result, problem, options, objection))
        if options.duals and status in _WITH_DUALS:
            solution = source.problem.restored(source.solution(state))
            result = _with_duals(result, problem, solution, x0)
        own = replace(origin, iteration=source.iteration if source else "")
        return replace(result, x=layout.export(x, x0), _origin=own)

    try:
        run = start(problem, options)
        expected = problem.tolerance(None, [] if problem.is_flat else problem.called).noise
        with progress_bar(options.progress, layout.processes.rank) as show:
            watch = report if options.progress or options.callback else None
            status = driver.drive(run, options.max_iterations, watch)
        result = ending(status)
    except SolverError as error:
        status = Status.INFEASIBLE if isinstance(error, Infeasible) else Status.INNER_FAILURE
        result = ending(status, str(error))
    except KeyboardInterrupt as interrupt:
        with_last_iterate(interrupt, ending(Status.INTERRUPTED))
        raise
    if options.strict and result.status not in (Status.CONVERGED, Status.STOPPED):
        raise failure(result)
    return result


def nearest_point(problem: Problem, options: Options, x0: Any) -> Result:
    """Solve a projection problem, and confirm that what was taken on trust was a set."""
    result, norm = solve(problem, options, x0), problem.layout.norm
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


def _with_noise(result: Result, problem: Problem, options: Options, expected: float) -> Result:
    """Count the error of the resolvents, which may turn out larger than the run `expected`."""
    noise = problem.layout.largest([term.noise() for term in problem.called])
    if noise <= 2 * expected:
        return result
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


def _with_duals(result: Result, problem: Problem, solution: Solution, x0: Any) -> Result:
    """Add the dual and the multiplier of each item of the user's list."""
    layout, duals, found = problem.layout, [], []
    assert solution.pairs is not None
    for term, pair in zip(problem.terms, solution.pairs, strict=True):
        u = dual_of(term, pair, solution.x, layout)
        v = pair.dual if isinstance(term, ComposedTerm) else None
        if isinstance(term, Prepared) and (rows := definition_of(term.operator).rows) is not None:
            v = pair.multiplier
            v = multipliers(term.equations.system, u) if v is None and term.equations else v
            v = _nested_multiplier(term, problem, solution.x, u) if v is None else v
            v = v if v is None else Layout(rows, v.shape).solve_metric(v)
        duals.append(layout.export(u.astype(layout.dtype), x0))
        found.append(v if v is None else layout.export_rows(_in_precision(v, problem.x)))
    return replace(result, duals=duals, multipliers=found)


def _nested_multiplier(term: Prepared, problem: Problem, x: Array, u: Array) -> Array | None:
    """Return the multiplier of a polyhedron that a scheme knew only by its projector."""
    if not term.is_nested:
        return None
    layout = problem.layout
    t = layout.norm(x) / (layout.norm(u) or 1.0) or 1.0
    alone = Problem([term], layout, (x + t * u).astype(layout.dtype), 1 / t, Cache())
    pairs: Any = solution_of(alone, Options()).pairs
    return pairs[0].multiplier


def solution_of(problem: Problem, options: Options) -> Solution:
    """Run an inner solve, and return x with the pair of each of the problem's terms."""
    driver = Driver(problem.x)
    status = driver.drive(start(problem, options), options.max_iterations)
    if status not in _WITH_DUALS:
        raise failure(driver.result(status, *driver.state.vectors(), f"its solve was {status}"))
    source = driver.state.source
    return source.problem.restored(source.solution(driver.state), problem)


def _in_precision(v: Array, like: Array) -> Array:
    return v.astype(np.result_type(like.real.dtype, 1j if v.dtype.kind == "c" else 1.0))
