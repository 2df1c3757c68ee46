"""The one choice between a factor and a Krylov method."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache
from typing import Generic, TypeVar

from .fill import Cost

Factor = TypeVar("Factor")

# A Krylov method gets this many iterations before a costly factor is considered, and so on.
_PATIENCE = 1000
# A factorisation does about this many flops in the time that an iteration spends on one nonzero.
_FLOPS_PER_NONZERO = 30


class Choice(Generic[Factor]):
    """A cheap factor is made at once, and an affordable one when the Krylov method is slower.

    A factor that runs out of memory leaves the Krylov method. If `costly` says that it is not
    cheap, even the estimate of its cost waits.
    """

    def __init__(
        self,
        estimate: Callable[[], Cost],
        factorise: Callable[[], Factor],
        costly: Callable[[], bool] = bool,
    ) -> None:
        self._cost, self._factorise = cache(estimate), factorise
        self.factor: Factor | None = None
        self._exhausted, self._lock = False, threading.Lock()
        self._factor_if(lambda: not costly() and self._cost().cheap)

    def switch(self, failed: bool, iterations: int = 0, nonzeros: int = 0) -> bool:
        """Factor if the Krylov method has failed or has cost as much; tell if there is a factor."""
        if failed or (iterations and iterations % _PATIENCE == 0):
            spent = float("inf") if failed else _FLOPS_PER_NONZERO * iterations * nonzeros
            self._factor_if(lambda: self._cost().affordable and self._cost().flops <= spent)
        return self.factor is not None

    def abandon(self) -> None:
        """Use the Krylov method from now on, for want of memory."""
        self.factor, self._exhausted = None, True

    def _factor_if(self, pays: Callable[[], bool]) -> None:
        try:
            with self._lock:
                if self.factor is None and not self._exhausted and pays():
                    self.factor = self._factorise()
        except MemoryError:
            self.abandon()
