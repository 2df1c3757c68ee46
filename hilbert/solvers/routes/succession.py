"""Runs that follow each other: a trial without a factor, and what takes over from a failed run."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

from ...arguments import Array
from ...errors import NotConverged
from ...linsolve.system import LinearSystem
from ...result import Status
from ..iterate import OuterRun
from ..options import MAX_ITERATIONS, Options

# The graph route makes about this many factors.
_FACTORS_PER_RUN = 6
# A trial must leave most of max_iterations to the graph route.
_LARGEST_SHARE = 0.1
# Few runs end within fewer iterations than this.
_SHORTEST_TRIAL = 150


def in_succession(first: OuterRun, later: Iterator[OuterRun]) -> OuterRun:
    """Go on to the next run whenever one ends with no status, or runs out of memory."""
    cause = ""
    for run in itertools.chain([first], later):
        try:
            for state in run:
                yield state
                if state.status is not None:
                    return
        except MemoryError as error:
            cause = str(error)
    raise MemoryError(cause)


def iterations_before_factor(system: LinearSystem, options: Options) -> int:
    """Return how long to try without a factor: as long as the graph route would take, or 0.

    That is worth while where a factor fills in, as on a mesh in three dimensions.
    """
    count = _FACTORS_PER_RUN * system.cost.in_rough_solves(system.nonzeros)
    limit = int(min(count, _LARGEST_SHARE * options.max_iterations))
    return limit if options.is_free and limit >= _SHORTEST_TRIAL else 0


def iterations_before_inner_solves(options: Options) -> int:
    """Return how long to try with products alone.

    That is half of max_iterations, and at most half of its default; inner solves get the rest. A
    very low limit asks for a cheap run, so the count is then one that is never reached.
    """
    half = min(options.max_iterations, MAX_ITERATIONS) // 2
    return half if half >= _SHORTEST_TRIAL else MAX_ITERATIONS


class Trial:
    """Runs that end with no status at a limit, or where they fail."""

    def __init__(self) -> None:
        self.x: Array | None = None  # where the last one reached its limit

    def of(self, run: OuterRun, limit: int) -> OuterRun:
        """Pass a run through."""
        with contextlib.suppress(NotConverged):
            for k, state in enumerate(run):
                if state.status is Status.STALLED:
                    return
                if k == limit and state.status is None:
                    self.x = state.vectors()[1]
                    return
                yield state
