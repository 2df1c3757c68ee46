"""The error of a resolvent that cannot state it, measured at a point where it was called."""

from __future__ import annotations

from collections.abc import Callable

from ..arguments import Array
from .prepared import Prepared, Step, Wrapper


class Audited(Wrapper):
    """Keeps the latest full-accuracy call y = J(x), for `measure(x, y, step)` to judge."""

    def __init__(
        self, inner: Prepared, measure: Callable[[Array, Array, Step], float], least: float
    ) -> None:
        super().__init__(inner)
        self._measure = measure
        self._least = least
        self._sample: tuple[Array, Array, Step] | None = None
        self._error = 0.0

    def resolve(self, x: Array, step: Step) -> Array:
        argument = x.copy()
        y = self.inner.resolve(x, step)
        if not any(state.error for state in self.inner_solves()):
            self._sample = (argument, y.copy(), step)
        return y

    def project_stack(self, X: Array) -> Array:
        return Prepared.project_stack(self, X)

    def noise(self) -> float:
        """Return the largest relative error of the calls that were measured so far."""
        if (sample := self._sample) is not None:
            self._sample = None
            self._error = max(self._error, self._measure(*sample))
        return max(self._error, self._least)
