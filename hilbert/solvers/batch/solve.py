"""A batch: the points together, and a solve of its own for each that this leaves."""

from __future__ import annotations

import contextlib
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments import Array, warn
from ...deadline import OutOfTime, check_time, time_limit
from ...errors import NeedsRealPoints, SolverError, failure
from ...indexes import check, indexes
from ...linsolve.factor import remembering_failed_factors
from ...problems.problem import Sum
from ...progress import Progress, at, default_rtol
from ...resolvents.adapters import ingredients, is_stored_data
from ...result import BatchStates, Kept, Origin, Result, Solved, State, Status
from ...spaces.layout import Layout
from ...spaces.points import as_stack, model_of
from ..diagnosis.messages import ESTIMATED
from ..options import Options
from ..restart import origin_of
from ..solve import nearest_point, progress_bar, with_last_iterate
from .routes import Route, route_of
from .run import Stage

# A message names this many of the points that failed.
_NAMED = 10
# A batch of more points keeps no states for a restart, which would multiply its memory.
_MOST_STATES = 20_000


class _Stop(Exception):
    """The callback has asked for it."""


def project_each(members: Sum, X0: Any, options: Options) -> Result:
    """Project each X0[k]."""
    batch = _Batch(members, X0, options)
    unfinished = Status.INFEASIBLE  # `solve` leaves points open only if the sets do not meet
    try:
        with (
            time_limit(options.time_limit) as deadline,
            remembering_failed_factors(),
            progress_bar(options.progress, 0) as show,
        ):
            batch.solve(show)
    except OutOfTime as late:
        if late.deadline != deadline:
            raise
        unfinished = Status.TIME_LIMIT
    except _Stop:
        return batch.result(Status.STOPPED)
    except KeyboardInterrupt as interrupt:
        with_last_iterate(interrupt, batch.result(Status.INTERRUPTED))
        raise
    result = batch.result(unfinished)
    if options.strict and not result.converged:
        raise failure(result)
    return result


class _Batch:
    """The points, each overwritten by its projection, and what is known of them."""

    def __init__(self, members: Sum, X0: Any, options: Options) -> None:
        check(indexes(x0=X0) + members.indexes)
        self._is_complex = members.is_complex
        self._X, self._layout = as_stack(X0, members.space, self._is_complex)
        if self._is_complex and not _takes(members, self._layout):
            self._is_complex = False  # as for one point, real ones stay real if a set needs that
            self._X, self._layout = as_stack(X0, members.space, False)
        _check_counts(members, len(self._X))
        self._X0 = self._X.copy() if options.differentiable else None
        _warn_of_columns(members, len(self._X), self._layout)
        self._members = members
        self._like = X0
        self._options = options
        rtol = default_rtol(self._X.dtype) if options.rtol is None else float(options.rtol)
        checksum = zlib.crc32(self._X.reshape(-1).data, zlib.crc32(repr(self._X.shape).encode()))
        self._origin = Origin("batch", checksum, (rtol, members.checksum))
        self._statuses = np.empty(len(self._X), object)
        self._is_open = np.ones(len(self._X), bool)
        self._history = np.zeros(0)
        self._methods: dict[str, int] = {}
        self._error = 0.0
        self._reports = 0
        self._remark = ""  # the message if all points converge
        self._failure: Result | None = None  # the result of the first point that failed
        self._duals: list[Array] | None = None
        self._multipliers: list[Any] | None = None
        self._states: BatchStates | None = None
        if options.restart is not None:
            self._resume(options.restart)

    def _resume(self, earlier: Result) -> None:
        old = origin_of(earlier)
        new = self._origin
        if old is None or earlier.statuses is None or len(earlier.statuses) != len(self._X):
            raise ValueError("restart must come from a batch with as many points")
        self._states = old.states
        # Old answers are kept only if the sets are plain data with the same checksum: code and
        # operators may have changed unseen.
        is_same = old.request[1] == new.request[1] and is_stored_data(self._members.operators)
        serves = is_same and old.checksum == new.checksum and old.request[0] <= new.request[0]
        if serves and not self._options.duals:
            kept = np.flatnonzero(earlier.statuses == Status.CONVERGED)
            X = as_stack(earlier.x, self._members.space, self._is_complex)[0]
            self._finish(kept, X[kept], Status.CONVERGED, earlier.method)
            self._error = earlier.error if earlier.converged else 0.0

    def solve(self, show: Callable[[Progress], None]) -> None:
        """Give each point a status, unless the sets turn out not to meet."""
        self._show = show
        X = self._X
        x = X[0].copy() if len(X) else np.zeros(X.shape[1:], X.dtype)
        self._problem = self._members.problem(x, 1.0, self._layout)
        with contextlib.suppress(SolverError):  # a point's own solve will say what it means
            route = route_of(self._problem, self._options) if self._is_open.any() else None
            if route is not None and not self._solve_together(route):
                return
        self._solve_singly(np.flatnonzero(self._is_open))

    def _solve_together(self, route: Route) -> bool:
        """Run a route on the open points; tell whether the sets may still meet."""
        self._states = states = _states_for(route, self._X, self._states)
        stages = route.start(self._X, np.flatnonzero(self._is_open), states)
        return all(self._solve_singly(self._accept(stage, route)) for stage in _quietly(stages))

    def _accept(self, stage: Stage, route: Route) -> Array:
        """Keep the points that have converged, and return those that have ended without."""
        method = route.method
        self._record(stage.iterations, stage.residuals)
        if stage.errors is not None and (done := stage.errors < math.inf).any():
            rows = slice(None) if done.all() else done
            self._finish(stage.points[rows], stage.x[rows], Status.CONVERGED, method)
            self._remark = ESTIMATED if route.is_estimate else self._remark
            self._error = max(self._error, float(stage.errors[rows].max()))
        self._report(method, float(stage.residuals.max()), stage.points, stage.x)
        return stage.points[stage.is_over & self._is_open[stage.points]]

    def _solve_singly(self, points: Array) -> bool:
        """Solve for these points in turn; tell whether the sets may still meet."""
        statuses = (self._solve_point(int(k)) for k in points)
        # With data for each point, the sets of the next may meet although those of this one do not.
        return all(status is not Status.INFEASIBLE or self._members.stacks for status in statuses)

    def _solve_point(self, k: int) -> Status:
        x = self._X[k].copy()
        quiet = {"callback": None, "progress": False, "restart": None, "time_limit": None}
        options = replace(self._options, batch=False, strict=False, differentiable=False, **quiet)  # type: ignore[arg-type]
        try:
            problem = replace(self._problem, x=x)
            if self._members.stacks:
                problem = self._members.of_point(k).problem(x, 1.0, self._layout)
            result = nearest_point(problem, options, x)
        except Exception as error:
            error.add_note(f"while projecting x0[{k}]")
            raise
        points = np.array([k])
        self._finish(points, result.x, result.status, result.method)
        self._record(np.arange(result.history.size), result.history)
        self._error = max(self._error, result.error)
        self._remark = self._remark or result.message * result.converged
        if not result.converged and (self._failure is None or result.status is Status.INFEASIBLE):
            self._failure = replace(result, message=f"for x0[{k}], {result.message}")
        if result.duals is not None and result.multipliers is not None:
            self._duals = _with_row(self._duals, result.duals, k, len(self._X))
            self._multipliers = _with_row(self._multipliers, result.multipliers, k, len(self._X))
        self._report(result.method, float(result.history[-1:].sum()), points, result.x)
        return result.status

    def _finish(self, points: Array, X: Array, status: Status, method: str) -> None:
        self._X[points] = X.reshape(points.size, *self._layout.shape)
        self._statuses[points] = [status]
        self._is_open[points] = False
        self._methods[method] = self._methods.get(method, 0) + points.size

    def _record(self, iterations: Array, residuals: Array) -> None:
        if (missing := iterations.max(initial=-1) + 1 - self._history.size) > 0:
            self._history = np.pad(self._history, (0, missing))
        np.fmax.at(self._history, iterations, residuals)

    def _report(self, method: str, residual: float, points: Array, current: Array) -> None:
        self._show(Progress(method, residual, at(current)))
        if self._is_open.any():
            check_time()
        if (callback := self._options.callback) is None:
            return
        X = self._X.copy()
        X[points] = current.reshape(points.size, *self._layout.shape)
        state = State(self._reports, None, self._layout.export(X, self._like), residual)
        self._reports += 1
        if (answer := callback(state)) is True or answer is np.True_:
            self._X = X
            raise _Stop

    def result(self, unfinished: Status) -> Result:
        """Return the result, in which the points that are still open have this status."""
        statuses = self._statuses
        first = self._failure
        statuses[self._is_open] = [unfinished]
        failed = np.flatnonzero(statuses != Status.CONVERGED)
        status = Status.CONVERGED
        message = self._remark
        if failed.size:
            status = unfinished if first is None or self._is_open.any() else first.status
            names = ", ".join(map(str, failed[:_NAMED])) + ", …" * (failed.size > _NAMED)
            cause = "time ran out" if status is Status.TIME_LIMIT else f"the run was {status}"
            cause = first.message if first and first.status is status else cause
            message = (
                f"{failed.size} of {len(statuses)} points have no projection ({names}); "
                f"result.statuses marks them, and result.x holds the others: {cause}"
            )

        def exported(X: Array) -> Any:
            return self._layout.export(X, self._like)

        return Result(
            exported(self._X),
            status,
            max(len(self._history) - 1, 0),
            self._history,
            max(self._methods, key=self._methods.__getitem__, default=""),
            None,
            error=math.inf if self._is_open.any() else self._error,
            message=message,
            displacement=first.displacement if first else None,
            distances=first.distances if first else None,
            _origin=replace(self._origin, states=self._states),
            _kept=self._kept() if self._options.differentiable else None,
            duals=self._duals and list(map(exported, self._duals)),
            multipliers=self._multipliers,
            statuses=statuses,
        )

    def _kept(self) -> Kept:
        rtol = self._options.rtol or default_rtol(self._X.dtype)
        like = model_of(self._like)
        return Kept(Solved(self._members, self._layout, like, self._X0, self._X.copy(), True, rtol))


def _states_for(route: Route, X: Array, earlier: BatchStates | None) -> BatchStates:
    """Return a copy of the earlier states if they are of this route, and otherwise empty ones."""
    shape = len(X) if route.size and len(X) <= _MOST_STATES else 0, route.size
    dtype = np.result_type(X, float)
    fits = earlier and (earlier.vectors.shape, earlier.vectors.dtype) == (shape, dtype)
    if earlier and fits and earlier.method == route.method:
        return BatchStates(route.method, earlier.vectors.copy(), earlier.steps.copy())
    return BatchStates(route.method, np.zeros(shape, dtype), np.zeros(shape[0]))


def _check_counts(members: Sum, count: int) -> None:
    for label, stack in members.stacks:
        if len(stack.values) != count:
            raise ValueError(f"{label} has data for {len(stack.values)} points, but x0 has {count}")


def _takes(members: Sum, layout: Layout) -> bool:
    """Tell whether the sets take points of this field."""
    try:
        members.terms(layout)
    except NeedsRealPoints:
        return False
    return True


def _warn_of_columns(members: Sum, count: int, layout: Layout) -> None:
    """Warn of a parameter that fits a point only by chance, and NumPy would spread over points."""
    sizes = {layout.size, *(block.size for block in getattr(layout, "blocks", {}).values())}
    for operator, label in zip(members.operators, members.labels, strict=True):
        for array in (part for part in ingredients(operator) if isinstance(part, np.ndarray)):
            is_column = array.shape[:1] == (count,) == (array.size,) and array.ndim > len(
                layout.shape
            )
            if is_column and count > 1 and count in sizes:
                warn(
                    f"{label} has a parameter of shape {array.shape}. All {count} points share it, "
                    "with one entry for each coordinate, not for each point; "
                    "flatten it if that is meant, and otherwise use per_point"
                )


def _quietly(stages: Iterator[Stage]) -> Iterator[Stage]:
    """Draw stages without warnings: a point that meets an overflow ends, and is solved alone."""
    while True:
        with np.errstate(all="ignore"):
            stage = next(stages, None)
        if stage is None:
            return
        yield stage


def _with_row(stacks: list[Any] | None, rows: list[Any], k: int, count: int) -> list[Any]:
    """Put one point's vectors in their stacks, which are NaN for points that have none."""
    stacks = stacks or [
        v if v is None else np.full((count, *v.shape), np.nan, v.dtype) for v in rows
    ]
    for stack, v in zip(stacks, rows, strict=True):
        if v is not None:
            stack[k] = v
    return stacks
