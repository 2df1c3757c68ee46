"""An outer solve: the driver with a callback, a progress bar, and failures explained."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array, optional
from ..driver import Driver
from ..errors import Infeasible, SolverError, failure
from ..numerics.vectors import retain_freed_memory
from ..problems.problem import Problem
from ..progress import Progress
from ..result import Origin, Result, State, Status
from .feasibility import offsets
from .options import Options
from .restart import checksum
from .routes import plan


def solve(problem: Problem, options: Options, x0: Any) -> Result:
    """Solve a problem, and store each x as the user's `x0` is stored."""
    if problem.x.nbytes > 2**16:
        retain_freed_memory()
    layout, signature, route = problem.layout, checksum(problem, options), None
    driver = Driver(problem.x, options.method if isinstance(options.method, str) else "")

    def copies(state: Progress) -> tuple[Array, Array]:
        """Return z and x for the user to keep, in the precision of x₀."""
        z, x = state.vectors()
        x = route.problem.restore(x) if route and driver.history else x
        field = 1j if z.dtype.kind == "c" else 1.0
        return z.astype(np.result_type(problem.x.real, field)), x.astype(layout.dtype)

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
        result = driver.result(status, z, x, cause)
        result = _explained(result, problem, None if cause else driver.state.displacement)
        origin = Origin(route.iteration if route else "", signature)
        return replace(result, x=layout.export(x, x0), _origin=origin)

    try:
        route = plan(problem, options)
        with _progress_bar(options.progress, layout.processes.rank) as show:
            watch = report if options.progress or options.callback else None
            status = driver.drive(route.run, options.max_iterations, watch)
        result = ending(status)
    except SolverError as error:
        status = Status.INFEASIBLE if isinstance(error, Infeasible) else Status.INNER_FAILURE
        result = ending(status, str(error))
    except KeyboardInterrupt as interrupt:
        interrupt.result = ending(Status.INTERRUPTED)  # type: ignore[attr-defined]
        interrupt.add_note("The last iterate is this exception's .result (sys.last_value.result).")
        raise
    if options.strict and result.status not in (Status.CONVERGED, Status.STOPPED):
        raise failure(result)
    return result


@contextmanager
def _progress_bar(wanted: bool, rank: int) -> Iterator[Callable[[Progress], None]]:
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


def _explained(result: Result, problem: Problem, displacement: Array | None) -> Result:
    """Add the message, and the evidence if the problem is infeasible."""
    if result.status is not Status.INFEASIBLE:
        advice = _ADVICE.get(result.status, "").format(**vars(result))
        return replace(result, message=result.message or advice)
    moves, distances = offsets(problem, result.x)
    farthest = int(np.argmax(np.nan_to_num(distances, nan=-1.0)))
    label, distance = problem.terms[farthest].label, distances[farthest]
    message = (
        result.message or f"{label} is empty, since its equations contradict each other; check b"
        if distance == math.inf
        else f"the sets have no common point: the last iterate is {distance:.3g} away from "
        f"{label}; result.distances has every distance"
    )
    displacement = moves if displacement is None else displacement
    return replace(result, message=message, displacement=displacement, distances=distances)


_ADVICE = {
    Status.MAX_ITERATIONS: (
        "{method} did not converge in {iterations} iterations (estimated error {error:.1e}); try "
        "method='auto' with acceleration, a larger max_iterations with restart=result, or a looser "
        "rtol if a resolvent is inexact; the problem may also have no solution"
    ),
    Status.STALLED: (
        "{method} stalled after {iterations} iterations (estimated error {error:.1e}): the sets "
        "meet at too small an angle for the precision of the vectors and resolvents; try "
        "method='auto', double precision or a looser rtol"
    ),
    Status.STOPPED: "the callback stopped {method} after {iterations} iterations",
    Status.INTERRUPTED: "{method} was interrupted after {iterations} iterations",
}
