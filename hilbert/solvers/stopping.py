"""When a fixed-point iteration has converged, judged by its error and not by its last step."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from ..arguments import Array
from ..progress import Tolerance
from ..result import Status
from ..schemes.iteration import Evaluation
from ..spaces.layout import Layout

# A window ends when the residual has fallen this many times, or after this many iterations, or
# this share of the run. Where T is not affine, the slopes of this many windows count.
_FALL, _WINDOW, _WINDOW_SHARE, REMEMBERED = 10, 20, 0.25, 4
# This many iterations without a residual below this share of the least make a plateau.
_PLATEAU, _PROGRESS = 100, 0.99
# A residual this many times the least possible is more than rounding error.
AUDIBLE = 100
# Secants overrate σ by up to this factor, which counts where there is no margin left.
OVERRATED = 3


class Monitor:
    """Estimates the error of an iterate as ‖Tz − z‖/σ.

    Between two iterates, ‖Δ(Tz − z)‖/‖Δz‖ is a secant slope of T − Id. σ is the least of those over
    past windows and over the last step, which shows a residual that has just come to stand still.
    If T works in another metric than the `user`'s, the error must be small in both.
    """

    wants_pairs = False

    def __init__(self, tolerance: Tolerance, affine: bool, user: Layout | None = None) -> None:
        self.tolerance, self._affine, self._user = tolerance, affine, user
        self.error, self.scale = math.inf, tolerance.scale(0.0)
        self.is_spent = False  # whether rounding leaves nothing more to gain
        self.is_zero, self.may_be_zero = False, True  # whether x* is taken for 0, and may be
        self._slopes: deque[float] = deque(maxlen=None if affine else REMEMBERED)
        self._inherited = 1.0  # the slope of the last T, until this one has shown its own
        self.reset()

    def reset(self) -> None:
        """Forget the past, because T has changed."""
        self._inherited = self._slopes[-1] if self._slopes else self._inherited
        self._slopes.clear()
        self._anchor: tuple[Evaluation, Array] | None = None
        self._passed: tuple[Evaluation, Array] | None = None  # the last iterate, if it was small
        self._calls = self._due = self._improved = 0
        self._alarm = self._best = math.inf

    @property
    def sigma(self) -> float:
        """The least slope that still counts."""
        return min(1.0, *self._slopes) if self._slopes else 1.0

    @property
    def is_near(self) -> bool:
        """Whether the next iterate may be the last."""
        return self._passed is not None

    def observe(self, slope: float) -> None:
        """Take a bound on σ from elsewhere."""
        if slope < self.sigma or not self._slopes:
            self._slopes.append(slope)

    def judge(self, at: Evaluation, stuck: bool | None = None) -> Status | None:
        """Return a status if the iteration should end. A Krylov method says if it is `stuck`."""
        self._calls, passed, self._passed = self._calls + 1, self._passed, None
        if at.residual < _PROGRESS * self._best:
            self._best, self._improved = at.residual, self._calls
        if at.residual > self._alarm and self._calls < self._due and stuck is None:
            return None

        tolerance, x, layout = self.tolerance, at.shadow(), at.T.layout
        size, extent = layout.norm(x), at.T.governing.norm(at.z)
        # If x₀ and x* are both 0, the rounding errors of z are the only yardstick.
        least = tolerance.start / self._gain(layout)
        least = least or tolerance.noise**0.3 * extent * self.may_be_zero
        self.scale = scale = max(size, least, 1e-300)
        self.is_zero = not tolerance.start and size < least
        stretch = 1.0 if self.is_zero else self._stretch(layout, x)
        relative, gap = at.residual / scale, at.T.gap(at) / scale
        floor = tolerance.floor * max(1.0, extent / scale)
        audible = max(relative, gap) > AUDIBLE * floor
        latest = self._window_slope(at, x, audible)
        if latest == math.inf and not self._slopes:
            latest = self._inherited
        latest = min(latest, self._secant(at, x, passed) if audible else 1.0, 1.0)
        sigma = min(self.sigma, latest) / stretch
        self.error = tolerance.error(relative, sigma)

        assert self._anchor is not None
        target = max(min(tolerance.small, tolerance.aim * sigma), floor)
        self._alarm = max(self._anchor[0].residual / _FALL, target * scale)
        if tolerance.aim == 0:  # the run is to go on to its limit
            self._alarm = -1.0
            return None
        level = self._calls - self._improved >= _PLATEAU
        self.is_spent = relative <= floor or (level and not audible) or bool(stuck)
        agree = gap <= max(tolerance.small, 4 * floor)
        if agree and self._slopes and tolerance.met(relative, sigma):
            self._passed = at, x
            if passed or self.is_spent or stuck is not None:
                return Status.CONVERGED
            return None
        if not (self.is_spent or (level and relative <= tolerance.aim)):
            return None
        if (relative <= floor or stuck) and not self._affine:
            # Piecewise linear problems end abruptly, after phases with no slope at all.
            self.error = tolerance.error(relative, latest / stretch)
        if not agree:
            self.error = max(self.error, 1.0)
        status = tolerance.final_status(OVERRATED * self.error)
        return status if self.is_spent or status is Status.CONVERGED else None

    def _secant(self, at: Evaluation, x: Array, earlier: tuple[Evaluation, Array] | None) -> float:
        if earlier is None:
            return math.inf
        norm = at.T.governing.norm
        distance = norm(at.z - earlier[0].z)
        if self._user is not None:  # z may give little weight to some entries of x
            distance = max(distance, at.T.layout.norm(x - earlier[1]))
        return norm(at.move - earlier[0].move) / distance if distance else math.inf

    def _window_slope(self, at: Evaluation, x: Array, audible: bool) -> float:
        """Return the slope since the anchor, and move the anchor if its window is over."""
        before = math.inf if self._anchor is None else self._anchor[0].residual
        # At rounding level, a residual that stands still shows no slope.
        shows = audible or at.residual <= before / 2
        slope = self._secant(at, x, self._anchor) if shows else math.inf
        if at.residual <= before / _FALL or self._calls >= self._due:
            if slope < math.inf:
                self._slopes.append(slope)
            self._anchor = at, x
            self._due = self._calls + int(max(_WINDOW, _WINDOW_SHARE * self._calls))
        return slope

    def _stretch(self, layout: Layout, x: Array) -> float:
        """Return how much larger a relative error can be in the user's metric than in T's."""
        if (user := self._user) is None:
            return 1.0
        # An entry that a resolvent holds exactly in place has no error.
        loose = np.ones(x.shape, bool) if self._anchor is None else x != self._anchor[1]
        gain = self._gain(layout, loose) if user.total(loose.any()) else 0.0
        return max(gain * self.scale / self.tolerance.scale(user.norm(x)), 1.0)

    def _gain(self, layout: Layout, entries: Any = True) -> float:
        """Return the greatest length in the user's metric of a unit vector in these entries."""
        if (user := self._user) is None or layout.weights is None:
            return 1.0
        if user.weights is not None:
            return user.largest(user.weights / layout.weights * np.ravel(entries)) ** 0.5
        probe = user.random(1)[0] / np.sqrt(layout.weights).reshape(user.shape)
        return user.norm(probe) / layout.norm(probe)
