"""The residual estimate: the error of a fixed-point iterate, judged from the run itself."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from ...arguments import Array
from ...progress import Tolerance
from ...result import Status
from ...schemes.iteration import Evaluation
from ...spaces.layout import Layout
from ..optimality.examination import ZERO_SCALE_POWER

# A window ends when the residual has fallen this many times, or after this many iterations, or
# this share of the run. Where T is not affine, the slopes of this many windows count.
_FALL, _WINDOW, _WINDOW_SHARE, REMEMBERED = 10, 20, 0.25, 4
# This many iterations without a residual below this share of the least make a plateau.
_PLATEAU, _PROGRESS = 100, 0.99
# A residual this many times the least possible is more than rounding error.
ABOVE_ROUNDING = 100
# A gap between a scheme's points adds up the rounding errors of about this many residuals.
_GAP_MARGIN = 4


class _Sample(NamedTuple):
    """What is kept of an evaluation."""

    z: Array
    move: Array
    residual: float
    x: Array


class Monitor:
    """Estimates the error of an iterate as ‖Tz − z‖/σ.

    Between two iterates, ‖Δ(Tz − z)‖/‖Δz‖ is a secant slope of T − Id. σ is the least of those over
    past windows and, near the end, over the last step, which shows a residual that stands still.
    If T works in another metric than the `user`'s, a move counts in whichever makes it longer.
    """

    def __init__(
        self, tolerance: Tolerance, affine: bool, user: Layout | None = None, extent: float = 0.0
    ) -> None:
        """`extent` is the length of the point that a restart comes from."""
        self.tolerance = tolerance
        self.error = math.inf  # relative to `scale`
        self.scale = tolerance.scale(0.0)  # in T's metric
        self.to_user = 1.0  # the factor from a length in T's metric to one in the user's
        self.extent = self._first_extent = extent  # of z
        self.is_stalled = False  # whether rounding leaves nothing more to gain
        self._user = user
        self._slopes: deque[float] = deque(maxlen=None if affine else REMEMBERED)
        self.reset()

    def reset(self) -> None:
        """Forget the past, because T has changed."""
        self._slopes.clear()
        self._anchor: _Sample | None = None  # the start of the window
        self._last_met: _Sample | None = None  # the last iterate, if it met the tolerance
        self._calls = self._window_end = self._improved = 0
        self._next_check_residual = self._best = self.error = math.inf

    @property
    def sigma(self) -> float:
        """The least slope that still counts."""
        return min(1.0, *self._slopes) if self._slopes else 1.0

    @property
    def is_near(self) -> bool:
        """Whether the next iterate may be the last."""
        return self._last_met is not None

    def observe(self, slope: float) -> None:
        """Take a bound on σ from elsewhere."""
        if slope < self.sigma or not self._slopes:
            self._slopes.append(slope)

    def judge(self, at: Evaluation, stuck: bool | None = None) -> Status | None:
        """Return a status if the iteration should end. A Krylov method says if it is `stuck`."""
        self._calls += 1
        previous = self._last_met
        self._last_met = None
        if at.residual < _PROGRESS * self._best:
            self._best = at.residual
            self._improved = self._calls
        if (
            at.residual > self._next_check_residual
            and self._calls < self._window_end
            and stuck is None
        ):
            return None

        tolerance = self.tolerance
        now = _Sample(at.z, at.move, at.residual, at.shadow())
        self._T = at.T
        extent = at.T.governing.norm(at.z)
        self._set_scale(now, extent)
        relative = at.residual / self.scale
        gap = at.T.gap(at) / self.scale
        floor = tolerance.floor * max(1.0, extent / self.scale)
        is_above_rounding = max(relative, gap) > ABOVE_ROUNDING * floor
        latest = min(self._window_slope(now, is_above_rounding), 1.0)
        if is_above_rounding:
            latest = min(latest, self._secant(now, previous))
        sigma = min(self.sigma, latest)
        self.error = tolerance.error(relative, sigma)

        assert self._anchor is not None
        target = max(min(tolerance.small, tolerance.aim * sigma), floor)
        self._next_check_residual = max(self._anchor.residual / _FALL, target * self.scale)
        if tolerance.aim == 0:  # the run is to go on to its limit
            self._next_check_residual = -1.0
            return None
        is_plateau = self._calls - self._improved >= _PLATEAU
        self.is_stalled = relative <= floor or (is_plateau and not is_above_rounding) or bool(stuck)
        agree = gap <= max(tolerance.small, _GAP_MARGIN * floor)
        if agree and self._slopes and tolerance.met(relative, sigma):
            self._last_met = now
            return Status.CONVERGED if previous or self.is_stalled or stuck is not None else None
        if not (self.is_stalled or (is_plateau and relative <= tolerance.aim)):
            return None
        if not agree:
            self.error = max(self.error, 1.0)
        status = tolerance.final_status(self.error)
        return status if self.is_stalled or status is Status.CONVERGED else None

    def _set_scale(self, now: _Sample, extent: float) -> None:
        tolerance = self.tolerance
        size = self._T.layout.norm(now.x)
        if self._user is not None and size:
            self.to_user = self._user.norm(now.x) / size
        self.extent = max(extent, self._first_extent / self.to_user)
        # If x₀ and x* are both 0, the rounding errors of z are the only scale.
        least = tolerance.start / self.to_user or tolerance.noise**ZERO_SCALE_POWER * self.extent
        self.scale = max(size, least, 1e-300)

    def _secant(self, now: _Sample, earlier: _Sample | None) -> float:
        if earlier is None:
            return math.inf
        T = self._T
        distance = T.governing.distance(now.z, earlier.z)
        if self._user is not None:
            change = now.x - earlier.x
            in_user_metric = self._user.norm(change) / self.to_user
            distance = max(distance, T.layout.norm(change), in_user_metric)
        return T.governing.distance(now.move, earlier.move) / distance if distance else math.inf

    def _window_slope(self, now: _Sample, is_above_rounding: bool) -> float:
        """Return the slope since the anchor, and move the anchor if its window is over."""
        residual = now.residual
        before = math.inf if self._anchor is None else self._anchor.residual
        # At rounding level, a residual that stands still shows no slope.
        shows = is_above_rounding or residual <= before / 2
        slope = self._secant(now, self._anchor) if shows else math.inf
        if residual <= before / _FALL or self._calls >= self._window_end:
            if slope < math.inf:
                self._slopes.append(slope)
            self._anchor = now
            self._window_end = self._calls + int(max(_WINDOW, _WINDOW_SHARE * self._calls))
        return slope
