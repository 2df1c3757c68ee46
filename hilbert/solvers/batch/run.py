"""The fixed-point iteration on a stack of points, which each leave it when they are done."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...numerics.vectors import add_scaled, double
from ...progress import Tolerance
from ...resolvents.per_point import at_points
from ...result import BatchStates
from ...spaces import stacks
from ..loop.estimate import ABOVE_ROUNDING, REMEMBERED
from ..loop.stepsize import step_factor
from ..options import Options
from .anderson import BatchAnderson
from .iterations import BatchIteration, Record

# Judging and extrapolating each take more passes than an iteration, so they come at this interval.
# Anderson's method then works on that power of the map, and needs about as many iterations.
INTERVAL = 4
# The steps are balanced after this many iterations, or this share of the run, by this power of the
# imbalance. Rows have no weights of their own here, so a step that shrinks too far is costly.
_TUNING, _TUNING_SHARE, _DAMPING = 10, 0.5, 0.5
# A few windows can miss a small angle between the sets, so the residual falls as far as the
# tolerance needs at this angle. The promise then holds down to a hundredth of it.
_ANGLE = 1e-5
# Beyond these lengths the square of a residual is out of range, and the point is solved alone.
_LEAST, _LARGEST = 1e-130, 1e140


class Stage(NamedTuple):
    """An iterate of the points that are running, and which of them end here."""

    points: Array  # their positions in the batch
    iterations: Array
    x: Array
    residuals: Array
    is_over: Array
    errors: Array | None  # of the points that have converged; infinite for the others


def run(
    T: BatchIteration,
    X: Array,
    queue: Array,
    width: int,
    tolerance: Tolerance,
    options: Options,
    states: BatchStates,
) -> Iterator[Stage]:
    """Iterate on `width` of the points X[queue] at a time; the next takes each row that ends.

    A point begins from its entry in `states`, if it has one, and leaves its last state there.
    """

    def begin(points: Array, X0: Array) -> tuple[Array, Array]:
        Z = T.lift(X0)
        steps = np.full(points.size, float(options.step or 1.0))
        if states.steps.size:
            earlier = states.steps[points]
            is_warm = (earlier > 0) if is_tuned else (earlier == steps)
            Z[is_warm] = states.vectors[points[is_warm]]
            steps[is_warm] = earlier[is_warm]
        return Z, steps

    is_tuned = T.has_step and options.step is None and (options.accelerate or options.is_auto)
    points = queue[:width].copy()
    queue = queue[width:]
    X0 = double(X[points]).reshape(points.size, -1)
    Z, steps = begin(points, X0)
    ages = np.zeros(points.size, int)
    method = BatchAnderson(T, Z) if options.accelerate else None
    relaxation = float(options.relaxation or T.relaxation)
    monitor = _Monitor(T, X0, tolerance)
    tuner = _Tuner(T, Z)
    while True:
        first = following = Z
        for k in range(1, INTERVAL + 1):
            Z = following
            errors = None
            is_over = np.zeros(points.size, bool)
            record: Record = {} if k == INTERVAL and not T.problem.is_flat else None
            with at_points(points):
                shadows, move = T.evaluate(Z, X0, steps, record)
            residuals = T.norms(move)
            if k == INTERVAL:
                errors, is_over = monitor.judge(Z, shadows, move, residuals, steps)
                # A point that fails here still leaves, for a solve of its own with the full test.
                if record and (rows := np.flatnonzero(errors < np.inf)).size:
                    pairs = T.pairs(record, rows)
                    holds = T.test.holds(shadows[rows], X0[rows], pairs, tolerance.aim)
                    errors[rows[~holds]] = np.inf
                is_over |= ages + INTERVAL > options.max_iterations
                if states.steps.size:
                    is_kept = is_over & (errors < np.inf)
                    states.vectors[points[is_kept]] = Z[is_kept]
                    states.steps[points[is_over]] = (steps * is_kept)[is_over]
            yield Stage(points, ages, shadows, residuals, is_over, errors)
            following = add_scaled(Z.copy(), relaxation, move)
            ages = ages + 1

        if method is not None:
            following = method.advance(following, following - first)
        if is_tuned:
            changed, factors, balanced = tuner.balance(ages, Z, shadows)
            following[changed] = balanced
            steps[changed] = steps[changed] * factors
            monitor.reset(changed)
            if method is not None:
                method.reset(changed)
        Z = following
        free = np.flatnonzero(is_over)

        if (rows := free[: queue.size]).size:
            points[rows] = queue[: rows.size]
            queue = queue[rows.size :]
            X0[rows] = X[points[rows]].reshape(rows.size, -1)
            Z[rows], steps[rows] = begin(points[rows], X0[rows])
            ages[rows] = 0
            monitor.start(rows, X0[rows])
            tuner.start(rows)
            if method is not None:
                method.reset(rows)
        if free.size > rows.size:
            if not (kept := np.delete(np.arange(points.size), free[rows.size :])).size:
                return
            points, X0, Z, steps, ages = (v[kept] for v in (points, X0, Z, steps, ages))
            for part in filter(None, [monitor, tuner, method]):
                _keep(part, kept)


def _keep(holder: object, rows: Array) -> None:
    """Cut each array that an object holds down to some rows."""
    for name, value in vars(holder).items():
        if isinstance(value, np.ndarray):
            setattr(holder, name, value[rows])


class _Monitor:
    """Estimates each error as ‖Tz − z‖/σ, with the least secant slope σ of the last windows.

    It keeps the slopes when a step changes, because it samples too seldom to find them again.
    A point goes to the optimality test if that is small, and the residual far smaller still.
    """

    def __init__(self, T: BatchIteration, X0: Array, tolerance: Tolerance) -> None:
        self._T = T
        self._tolerance = tolerance
        self._start = stacks.norms(T.layout, X0)
        self._slopes = np.ones((len(X0), REMEMBERED))
        self._has_anchor = np.zeros(len(X0), bool)
        self._z = self._move = T.lift(X0)
        self._residuals = np.zeros(len(X0))

    def reset(self, rows: Array) -> None:
        self._has_anchor[rows] = False

    def start(self, rows: Array, X0: Array) -> None:
        self._start[rows] = stacks.norms(self._T.layout, X0)
        self._slopes[rows] = 1.0
        self.reset(rows)

    def judge(
        self, Z: Array, X: Array, move: Array, residuals: Array, steps: Array
    ) -> tuple[Array, Array]:
        """Return the errors of the points that have converged, and tell which points are over."""
        T = self._T
        tolerance = self._tolerance
        extent = self._T.norms(Z)
        scale = np.maximum(np.maximum(self._start, stacks.norms(T.layout, X)), 1e-300)
        relative = residuals / scale
        floor = tolerance.floor * np.maximum(extent / scale, 1)
        distances = T.norms(Z - self._z)
        # At rounding level, a residual that stands still shows no slope.
        has_fallen = residuals <= self._residuals / 2
        is_above_rounding = (
            np.maximum(residuals, self._residuals * has_fallen) > ABOVE_ROUNDING * floor * scale
        )
        shows = is_above_rounding & self._has_anchor & (distances > 0)
        latest = np.minimum(T.norms(move - self._move) / distances, 1)
        self._slopes[shows] = np.column_stack([self._slopes[:, 1:], latest])[shows]
        self._z = Z
        self._move = move.copy()
        self._residuals = residuals

        # Piecewise linear problems end abruptly, after phases with no slope at all.
        sigma = np.where(relative <= floor, self._slopes[:, -1], self._slopes.min(axis=1))
        if T.has_step:  # the distance to x₀ shows in the residual only times the step
            sigma = np.minimum(sigma, steps)
        errors = np.maximum(relative, tolerance.noise / 2) / sigma
        passes = (relative <= np.maximum(tolerance.aim * _ANGLE, floor)) & (errors <= tolerance.aim)
        is_stalled = (relative <= floor) | (self._has_anchor & ~shows & ~has_fallen)
        converged = passes | (is_stalled & (errors <= tolerance.limit))
        is_lost = ~(residuals < np.inf) | (scale > _LARGEST)
        tiny = np.flatnonzero(scale < _LEAST)
        is_lost[tiny] = Z[tiny].any(axis=1) | move[tiny].any(axis=1)
        self._has_anchor = np.ones_like(passes)
        return np.where(converged & ~is_lost, errors, np.inf), converged | is_stalled | is_lost


class _Tuner:
    """Applies the step rule to each point, at ever longer intervals."""

    def __init__(self, T: BatchIteration, Z: Array) -> None:
        self._T = T
        self._due = np.zeros(len(Z), int)
        self._origin, self._primal, self._dual = np.zeros((3, *Z.shape), Z.dtype)

    def start(self, rows: Array) -> None:
        self._due[rows] = 0

    def balance(self, ages: Array, Z: Array, X: Array) -> tuple[Array, Array, Array]:
        """Return the rows whose steps change, the factors, and their new governing vectors."""
        if not (rows := np.flatnonzero(ages >= self._due)).size:
            return rows, ages[rows], Z[rows]
        norms = self._T.norms
        is_new = self._due[rows] == 0
        primal = self._T.lift(X[rows])
        self._due[rows] = ages[rows] + np.maximum(_TUNING, _TUNING_SHARE * ages[rows])
        dual = Z[rows] - primal
        self._origin[rows[is_new]] = primal[is_new]
        moves = norms(primal - self._primal[rows]), norms(dual - self._dual[rows])
        factors = step_factor(*moves, norms(primal - self._origin[rows]), norms(dual), _DAMPING)
        is_off = ~is_new & (factors != 1)
        factors = factors[is_off]
        dual[is_off] *= factors[:, np.newaxis]
        self._primal[rows] = primal
        self._dual[rows] = dual
        return rows[is_off], factors, primal[is_off] + dual[is_off]
