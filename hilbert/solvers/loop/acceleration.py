"""Ways to choose the next governing vector, and the rule for changing between them."""

from __future__ import annotations

import math

from ...arguments import Array
from ...kernels.sums import combination
from ...schemes.iteration import Evaluation

# A cycle succeeds when this share of its first residual is left, as in cuPDLPx. It fails when it
# has lasted this share of the whole run, or the smaller share of a trial, and this many iterations.
_DECAY, _LONGEST, _TRIAL, _SHORTEST = 0.2, 0.3, 0.05, 50
# Only gradients are sure to bear momentum. It is dropped if the residual grows this many times.
_DIVERGED = 10
# A method is fast if it completes a cycle in this many iterations.
_GLANCE = 6


class Plain:
    """z ← z + λ(Tz − z)."""

    name = ""

    def reset(self) -> None:
        """Forget the past, because T has changed."""

    def retreat(self, at: Evaluation) -> Array | None:
        """Return the vector to go back to, if the one just evaluated is rejected."""
        return None

    def advance(self, at: Evaluation, relaxation: float) -> Array:
        """Return the next vector."""
        return at.relaxed(relaxation)

    def restart(self) -> None:
        """Begin a new cycle after a successful one."""


class Halpern(Plain):
    """zₖ₊₁ = ((k + 1)·Tzₖ + z₀)/(k + 2), which never moves further from a fixed point than z₀."""

    name = "halpern"

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._anchor: Array | None = None
        self._count = 0

    restart = reset

    def advance(self, at: Evaluation, relaxation: float) -> Array:
        limit = at.T.relaxation(at.step)[1]
        if self._anchor is None:
            self._anchor = at.relaxed(limit / 2)
            return self._anchor
        self._count += 1
        z = at.relaxed(limit)
        return combination(z, 1 / self._count, self._anchor, self._count / (self._count + 1), z)


class Momentum(Plain):
    """Nesterov's extrapolation, restarted when it opposes the step (O'Donoghue and Candès)."""

    name = "momentum"

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._last: Array | None = None
        self._t = 1.0
        self._least = math.inf

    def retreat(self, at: Evaluation) -> Array | None:
        if at.residual <= _DIVERGED * self._least:
            return None
        z = self._last
        self.reset()
        return z

    def advance(self, at: Evaluation, relaxation: float) -> Array:
        last = self._last
        self._last = at.relaxed(relaxation)
        self._least = min(self._least, at.residual)
        if last is None:
            return self._last
        z = combination(self._last, -1, last)
        if at.T.governing.inner(z, at.move) < 0:
            self._t = 1.0
        before = self._t
        self._t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        z *= (before - 1) / self._t
        z += self._last
        return z


class InTurn(Plain):
    """Runs one of two methods while its cycles succeed, and then the other.

    The one that was slower in its last turn gets only a short trial.
    """

    def __init__(self, first: Plain, second: Plain) -> None:
        self._running = first
        self._waiting = second
        self._calls = 0
        self._start = 0
        self._first = math.inf
        self._least = math.inf
        self._share = _LONGEST
        self._other_rate = math.inf

    @property
    def name(self) -> str:  # type: ignore[override]
        """The method that is running."""
        return self._running.name

    def reset(self) -> None:
        self._running.reset()
        self._first = math.inf

    def retreat(self, at: Evaluation) -> Array | None:
        self._calls += 1
        return self._running.retreat(at)

    def advance(self, at: Evaluation, relaxation: float) -> Array:
        if self._first == math.inf:
            self._first = self._least = at.residual
        self._least = min(self._least, at.residual)
        length = self._calls - self._start
        if at.residual <= _DECAY * self._first:
            self._start = self._calls
            self._first = at.residual
            self._share = _LONGEST
            self._running.restart()
        elif length >= max(_SHORTEST, self._share * self._calls):
            rate = math.log(self._first / self._least) / length
            self._share = _LONGEST if self._other_rate >= rate else _TRIAL
            self._running, self._waiting, self._other_rate = self._waiting, self._running, rate
            self._start = self._calls
            self.reset()
        return self._running.advance(at, relaxation)


class Paused(Plain):
    """Runs a costly method, but pauses it until a given iteration if it is not fast at first.

    Unless it `is_tried`, it is paused from the start.
    """

    def __init__(self, method: Plain, until: int, is_tried: bool) -> None:
        self._running = method if is_tried else Plain()
        self._method = method
        self._until = until
        self._calls = 0
        self._before = math.inf

    @property
    def name(self) -> str:  # type: ignore[override]
        """The method that is running."""
        return self._running.name

    def reset(self) -> None:
        self._running.reset()

    def retreat(self, at: Evaluation) -> Array | None:
        return self._running.retreat(at)

    def advance(self, at: Evaluation, relaxation: float) -> Array:
        if self._calls < self._until and self._calls % _GLANCE == 0:
            self._running = Plain() if at.residual > _DECAY * self._before else self._running
            self._before = at.residual
        elif self._calls == self._until and self._running is not self._method:
            self._running = self._method
            self._running.reset()
        self._calls += 1
        return self._running.advance(at, relaxation)
