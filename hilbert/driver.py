"""Draws the iterates of a run, outer or inner, up to its limit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

from .arguments import Array
from .deadline import check_time
from .errors import failure
from .progress import Progress, at
from .result import Result, Status

Kind = TypeVar("Kind", bound=Progress)


class Driver(Generic[Kind]):
    """Owns the limit and the history, and still has the last iterate if a run raises."""

    def __init__(
        self, x: Array, method: str = "", total: Callable[[bool], float] | None = None
    ) -> None:
        """Under MPI, `total` sums over the ranks, which must agree that time is up."""
        self._total = total
        self.history: list[float] = []
        self.last: Kind | None = None
        self.last_evaluated: Kind | None = None  # whose vectors need no more calls
        self._start = Progress(method, math.inf, at(x))

    @property
    def state(self) -> Progress:
        """The last iterate, or the start if there has been none."""
        return self.last or self._start

    def drive(
        self, run: Iterator[Kind], limit: int, stop: Callable[[], bool] | None = None
    ) -> Status:
        """Draw iterates until one has a status, `stop` says so or the limit is reached."""
        for state in run:
            self.last = state
            self.history.append(state.residual)
            if state.displacement is not None:
                self.last_evaluated = state
            if stop is not None and stop():
                return state.status or Status.STOPPED
            if state.status is not None or len(self.history) > limit:
                break
            check_time(self._total)
        return self.state.status or Status.MAX_ITERATIONS

    @property
    def iterations(self) -> int:
        """The index of the last iterate."""
        return max(len(self.history) - 1, 0)

    def result(self, status: Status, z: Array, x: Array, message: str) -> Result:
        """Return the record of the run."""
        last, history = self.state, np.array(self.history)
        return Result(
            x, status, self.iterations, history, last.method, z, last.step, last.error, message
        )


def run_to_end(
    run: Iterator[Progress], x0: Array, limit: int, advice: Callable[[], str] = str
) -> Array:
    """Run an inner solve to its end and return x, or raise."""
    driver = Driver[Progress](x0)
    status, last = driver.drive(run, limit), driver.state
    z, x = last.vectors()
    if status is Status.CONVERGED:
        return x
    message = (
        "its equations contradict each other, so the set is empty; check b"
        if status is Status.INFEASIBLE
        else f"its {last.method} solve ended with status {status.value!r} after "
        f"{driver.iterations} iterations, at an estimated error of {last.error:.1e}; {advice()}"
    )
    raise failure(driver.result(status, z, x, message))
