"""What the optimality test is told about a candidate, and what it answers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...problems.problem import Solution


class Freedom(Enum):
    """What the test may do with its corrected point."""

    NONE = auto()  # a plain named scheme returns its own iterate
    POLISH = auto()  # the correction is returned, but the iterate itself must be close
    FINISH = auto()  # a correction of any length will do, if it passes in its turn


class Evidence(NamedTuple):
    """What an iteration knows about its candidate."""

    iterations: int  # the work so far
    distance: float = math.inf  # its estimate of ‖x − x*‖, if its residual is small enough
    is_stalled: bool = False  # whether rounding errors have ended its progress
    extent: float = 0.0  # the length of the vectors that x is computed from, in the norm of x
    is_from_newton: bool = False  # whether `distance` is a move of the method of multipliers


@dataclass(frozen=True)
class Verdict:
    """The outcome of a test, as numbers."""

    stationarity: float  # the backward error of the candidate in the first part of F
    primal: float  # and in the second
    farthest: str  # the label of the term with the largest primal error
    allowed: float  # a backward error above this is worth a message
    passed: bool = False
    error: float = math.inf  # of the returned point, relative to max(‖x₀‖, ‖x‖)
    is_estimate: bool = False  # whether the error is the iteration's own estimate
    has_overshot: bool = False  # whether the correction has crossed kinks, and so made F larger
    corrected: Solution | None = None  # of the standard form's problem; None keeps the candidate

    @property
    def backward_error(self) -> float:
        """The larger of the two; NaN if one is."""
        return float(np.maximum(self.stationarity, self.primal))
