"""What every iteration tells the driver, and the accuracy that it is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .arguments import Array
from .result import Status

EPS = float(np.finfo(float).eps)

# "Converged" promises an error of at most this many times rtol.
SLACK = 100.0
# A smaller singular value may hide behind those met, so the residual falls this far below rtol.
_MARGIN = 100.0
# The few operations that form a residual leave this many times the error of one.
_RESIDUAL_NOISE = 4
# Rounding in the data opens gaps of up to this many times its precision between sets that meet.
_GAP_NOISE, _LEAST_GAP = 30, 1e-11
# However inexact the resolvents, sets at a larger angle than this are not parallel.
_LARGEST_PARALLEL = 1e-4


def default_rtol(dtype: DTypeLike) -> float:
    """Return the default relative tolerance for vectors of this precision."""
    return 1e-8 if np.finfo(np.dtype(dtype)).bits >= 64 else 1e-5


@dataclass(slots=True)
class Progress:
    """An iterate. Its vectors are formed on demand, and only until the next one is drawn."""

    method: str
    residual: float
    vectors: Callable[[], tuple[Array, Array]]  # (z, x)
    status: Status | None = None  # set on the last iterate
    error: float = math.inf
    step: float = 1.0
    displacement: Array | None = None


Run: TypeAlias = Generator[Progress, None, None]


def at(x: Array) -> Callable[[], tuple[Array, Array]]:
    """Return the vectors of an iteration that runs in the space itself."""
    return lambda: (x[np.newaxis], x)


@dataclass(frozen=True)
class Tolerance:
    """The accuracy asked for, relative to max(`start`, ‖x‖).

    The error of an iterate is its residual divided by the smallest singular value σ that the
    iteration has met.
    """

    aim: float
    limit: float  # still acceptable once rounding stops all progress
    start: float  # ‖x₀‖
    noise: float = EPS  # relative accuracy of one evaluation
    data: float = EPS  # precision of the sets' own numbers

    def scale(self, norm: float) -> float:
        """Return the length that errors are relative to."""
        return max(self.start, norm, 1e-300)

    @property
    def floor(self) -> float:
        """The relative residual below which nothing more can be learnt."""
        return _RESIDUAL_NOISE * self.noise

    @property
    def small(self) -> float:
        """The relative residual that convergence needs, whatever σ is."""
        return max(self.aim / _MARGIN, self.floor)

    @property
    def consistent(self) -> float:
        """The relative gap up to which sets count as meeting."""
        return max(self.aim, _GAP_NOISE * max(self.data, self.noise), _LEAST_GAP)

    @property
    def parallel(self) -> float:
        """The angle below which two sets count as parallel."""
        return min(max(self.noise**0.7, 10 * self.noise), _LARGEST_PARALLEL)

    def error(self, residual: float, sigma: float) -> float:
        """Return the relative error that goes with a relative residual."""
        return max(residual, self.noise / 2) / sigma if sigma > 0 else math.inf

    def met(self, residual: float, sigma: float) -> bool:
        """Tell whether a relative residual proves convergence."""
        return residual <= self.small and self.error(residual, sigma) <= self.aim

    def final_status(self, error: float) -> Status:
        """Return the status of an iteration that can get no further."""
        return Status.CONVERGED if error <= self.limit else Status.STALLED
