"""The automatic step.

A governing vector has a primal part, and step times a dual part. A good step makes the two parts
move equally far, and a new step keeps both: only the dual part's factor changes.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import Array
from ...numerics.vectors import epsilon
from ...schemes.iteration import Evaluation, Iteration

# The iteration, governing vector and step to go on with.
Change: TypeAlias = tuple[Iteration, Array, float]

# Each change may cost a factorisation, and finitely many keep the convergence theory.
_MOST_CHANGES = 100
# The moves are measured over this many iterations, or over this share of the run.
_WINDOW, _WINDOW_SHARE = 8, 0.1
# The first window starts at this iteration. The run stagnates if it leaves this share of the
# residual.
_FIRST_LOOK, _STAGNANT = 2, 0.2
# A run that leaves this share in the time of a factor will end before a new one is repaid.
_FAST = 1e-3
# The rate is flat near the best step, so an imbalance below this factor is not worth a change.
_IMBALANCE = 3
# One window is evidence for this power of the imbalance, up to this factor.
_DAMPING, _LARGEST_CHANGE = 0.7, 100
# At a small angle the dual part creeps on at any step. Shrinking it without end would hide the
# objective, so it keeps this share of the way that the primal part has come.
_LEAST_DUAL = 1e-3
# Enough changes to lift a force out of the rounding errors of double precision, and half more.
_RESCUES = 12
_STEP_RANGE = 1e30


def step_factor(
    primal_move: ArrayLike,
    dual_move: ArrayLike,
    travelled: ArrayLike,
    dual: ArrayLike,
    damping: float,
) -> Array:
    """Return the factor on the step, or on that of each point of a batch; 1 if it stands.

    The arguments are lengths: of the last moves of the two parts, of the whole way of the primal
    part, and of the dual part.
    """
    with np.errstate(all="ignore"):
        least = np.multiply(_LEAST_DUAL, travelled)
        ratio = np.fmax(np.divide(primal_move, dual_move), least / np.maximum(dual, least))
    is_off = (ratio >= _IMBALANCE) | (ratio <= 1 / _IMBALANCE)
    return np.where(is_off, ratio**damping, 1.0).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


class StepTuner:
    """Changes the step at ever longer intervals. Its methods return None if the step stands."""

    def __init__(self, largest: float) -> None:
        self._largest = min(largest, _STEP_RANGE)
        self._anchor: tuple[Array, Array] | None = None
        self._origin: Array | None = None
        self._calls = 0
        self._due = _FIRST_LOOK
        self._last_residual = 0.0
        self._changes = 0
        self._rescues = 0

    def balance(self, at: Evaluation) -> Change | None:
        """Change the step, and T's weights, if the two parts are out of balance."""
        self._calls += 1
        if not self._is_due(at):
            return None
        self._due = self._calls + int(max(_WINDOW, at.T.change_cost, _WINDOW_SHARE * self._calls))
        (primal, dual) = at.T.parts(at)
        norm = at.T.governing.norm
        anchor = self._anchor
        self._anchor = (primal, dual)
        is_fast = at.residual < _FAST * self._last_residual
        self._last_residual = at.residual
        if is_fast and at.T.change_cost > _WINDOW:
            return None
        if anchor is None or self._origin is None:
            self._origin = primal
            return None
        distance = at.T.governing.distance
        lengths = distance(primal, anchor[0]), distance(dual, anchor[1])
        if max(lengths) <= _LARGEST_CHANGE * epsilon(at.z.dtype) * norm(at.z):
            return None
        travelled = distance(primal, self._origin)
        factor = float(step_factor(*lengths, travelled, norm(dual), _DAMPING))
        T = at.T
        if T.has_weights:
            T = T.reweighted(primal - anchor[0], factor * (dual - anchor[1]))
        return self._change(at, T, primal, dual, factor)

    def _is_due(self, at: Evaluation) -> bool:
        """The first step is only a guess. If the run stagnates, it need not repay its factor."""
        if self._calls == _FIRST_LOOK + _WINDOW and at.residual > _STAGNANT * self._last_residual:
            return True
        return self._calls >= self._due and self._changes < _MOST_CHANGES

    def rescue(self, at: Evaluation, is_unbalanced: bool, noise: float) -> Change | None:
        """Change a step at which rounding errors have ended all progress.

        If forces are left that move nothing, the step grows, as long as the point stays visible
        beside the dual part. Otherwise a dual part that outweighs the point shrinks.
        """
        (primal, dual) = at.T.parts(at)
        norm = at.T.governing.norm
        self._rescues += 1
        weight = norm(dual) / max(norm(primal), 1e-300)
        factor = 1 / weight if weight > _IMBALANCE else 1.0
        if is_unbalanced and weight * _LARGEST_CHANGE * noise < 1:
            factor = _LARGEST_CHANGE
        return self._change(at, at.T, primal, dual, factor) if self._rescues <= _RESCUES else None

    def _change(
        self, at: Evaluation, T: Iteration, primal: Array, dual: Array, factor: float
    ) -> Change | None:
        step = min(
            max(at.step * factor, min(at.step, 1 / _STEP_RANGE)), max(at.step, self._largest)
        )
        if step == at.step and T is at.T:
            return None
        dual *= step / at.step
        self._anchor = (primal, dual)
        self._changes = self._changes + 1
        return T, T.joined(primal, dual), step
