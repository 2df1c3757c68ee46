"""When a fixed-point iteration has converged, judged by its error and not by its last step."""

from __future__ import annotations

import math
from collections import deque

from ..arguments import Array
from ..progress import Tolerance
from ..result import Status
from ..schemes.iteration import Evaluation

# Iterations without a new least residual that make a plateau.
_PLATEAU = 100


class Monitor:
    """Estimates the error of an iterate as ‖Tz − z‖/σ.

    Between two iterates, ‖Δ(Tz − z)‖/‖Δz‖ is a secant slope of T − Id. One is taken each time the
    residual has fallen tenfold, or has failed to for long. σ is the least of them all if T is
    affine, and of the last four otherwise.

    A tiny step hides the operators that are no sets behind those that are. So σ is also at most
    step times their `steepness`: the sizes of ‖Ax − Ay‖/‖x − y‖ and ‖Ax‖, where they are known.
    """

    def __init__(
        self, tolerance: Tolerance, affine: bool, steepness: tuple[float, float] = (0, 0)
    ) -> None:
        self.tolerance, self._affine, self._steepness = tolerance, affine, steepness
        self.error, self.scale = math.inf, tolerance.scale(0.0)
        self.reset()

    def reset(self) -> None:
        """Forget the past, because T has changed."""
        self._slopes: deque[float] = deque(maxlen=None if self._affine else 4)
        self._anchor: tuple[Array, Array, float] | None = None
        self._calls = self._due = self._improved = 0
        self._alarm = self._best = math.inf

    @property
    def sigma(self) -> float:
        """The least slope that still counts."""
        return min(1.0, *self._slopes) if self._slopes else 1.0

    def observe(self, slope: float) -> None:
        """Take a bound on σ from elsewhere."""
        if slope < self.sigma or not self._slopes:
            self._slopes.append(slope)

    def judge(self, at: Evaluation, stuck: bool | None = None) -> Status | None:
        """Return a status if the iteration should end. A given `stuck` forces a full look."""
        self._calls, residual = self._calls + 1, at.residual
        if residual < 0.99 * self._best:
            self._best, self._improved = residual, self._calls
        if residual > self._alarm and self._calls < self._due and stuck is None:
            return None

        tolerance = self.tolerance
        size, extent = at.T.layout.norm(at.shadow()), at.T.governing.norm(at.z)
        if tolerance.start == 0:  # if x* = 0 too, the rounding errors of z are the only yardstick
            size = max(size, tolerance.noise**0.3 * extent)
        self.scale = scale = tolerance.scale(size)
        relative, gap = residual / scale, at.T.gap(at) / scale
        floor = tolerance.floor * max(1.0, extent / scale)
        latest = self._take_slope(at, max(relative, gap) > tolerance.small)
        curvature, slope = self._steepness
        latest = min(latest, at.step * (curvature + slope / scale) or 1.0, 1.0)
        sigma = min(self.sigma, latest)
        target = min(tolerance.small, tolerance.aim * sigma)
        assert self._anchor is not None
        self._alarm = max(self._anchor[2] / 10, max(target, floor) * scale)
        if tolerance.aim == 0:  # the run is to go on to its limit
            self._alarm = -1.0
        self.error = tolerance.error(relative, sigma)

        agree = gap <= max(tolerance.small, 4 * floor)
        if agree and self._slopes and tolerance.met(relative, sigma):
            return Status.CONVERGED
        plateau = self._calls - self._improved >= _PLATEAU and relative <= tolerance.aim
        if tolerance.aim == 0 or not (relative <= floor or plateau or stuck):
            return None
        if relative <= floor and not self._affine:
            # Piecewise linear problems end abruptly, after phases with no slope at all.
            self.error = tolerance.error(relative, latest)
        if not agree:
            self.error = max(self.error, 1.0)
        return tolerance.final_status(3 * self.error)  # secants overrate σ

    def _take_slope(self, at: Evaluation, visible: bool) -> float:
        """Return the slope since the anchor, and move the anchor if its window is over."""
        slope, anchor, norm = math.inf, self._anchor, at.T.governing.norm
        z, move, residual = at.z, at.move, at.residual
        fallen = anchor is not None and residual <= anchor[2] / 10
        # Below the tolerance, a residual that stands still is rounding error and shows no slope.
        if anchor is not None and (visible or residual <= anchor[2] / 2):
            distance = norm(z - anchor[0])
            slope = norm(move - anchor[1]) / distance if distance else math.inf
        if anchor is None or fallen or self._calls >= self._due:
            if slope < math.inf:
                self._slopes.append(slope)
            self._anchor = z, move, residual
            self._due = self._calls + max(20, self._calls // 4)
        return slope
