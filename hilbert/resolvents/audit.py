"""The error of a resolvent that cannot state it, measured at a point where it was called."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments import Array
from .prepared import ResolventMap

# The certificate makes fewer calls than this at any one step.
_RUN = 5


class Audit:
    """Passes calls through, and keeps one for `measure(x, y, step)` to judge.

    It is the latest in a run of calls with one step, and so no probe of the certificate's.
    """

    def __init__(
        self,
        resolve: ResolventMap,
        measure: Callable[[Array, Array, float], float],
        least: float,
        is_probed: bool = True,
    ) -> None:
        self._resolve, self._measure, self._least = resolve, measure, least
        self._step, self._calls, self._most = math.nan, 0, 0
        self._run = _RUN if is_probed else 1
        self._sample: tuple[Array, Array, float] | None = None
        self._error = 0.0

    def resolve(self, x: Array, step: Any) -> Array:
        """Return J(x)."""
        size, argument = float(np.max(step, initial=0.0)), x.copy()
        self._step, self._calls = size, 1 + self._calls * (size == self._step)
        y = self._resolve(x, step)
        if self._calls >= self._most:
            self._most = min(self._calls, self._run)
            self._sample = (argument, y.copy(), step)
        return y

    def noise(self) -> float:
        """Return the relative error of a call, as far as it is known by now."""
        if (sample := self._sample) is not None:
            self._sample, self._error = None, self._measure(*sample)
        return max(self._error, self._least)
