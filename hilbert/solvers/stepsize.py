"""The automatic step.

A governing vector is the lift of its shadow plus step times a dual part. A good step makes the two
parts move equally far, and a new step keeps both: only the dual part's factor changes.
"""

from __future__ import annotations

import math

from ..arguments import Array
from ..numerics.vectors import epsilon
from ..schemes.iteration import Evaluation

# Each change may cost a factorisation, and finitely many keep the convergence theory.
_MOST_CHANGES = 40
# The rate is flat near the best step, so an imbalance below this factor is not worth a change.
_IMBALANCE = 3
# One window of iterations is evidence for a change of at most this factor.
_LARGEST_CHANGE = 100
# At a small angle the dual part creeps on at any step. Shrinking it without end would hide the
# objective, so it keeps this share of the way that the primal part has come.
_LEAST_DUAL = 1e-3


class StepTuner:
    """Changes the step at ever longer intervals. Its methods return the new z and step, or None."""

    def __init__(self, largest: float, guessed: bool) -> None:
        self._largest, self._enlargements = largest, 2 * guessed
        self._anchor: tuple[Array, Array] | None = None
        self._origin: Array | None = None
        self._calls, self._due, self._changes = 0, 2, 0

    def balance(self, at: Evaluation) -> tuple[Array, float] | None:
        """Change the step if the two parts are out of balance."""
        self._calls += 1
        if self._calls < self._due or self._changes >= _MOST_CHANGES:
            return None
        self._due = self._calls + max(8, self._calls // 5)
        (primal, dual), norm = at.parts(), at.T.governing.norm
        anchor, self._anchor = self._anchor, (primal, dual)
        if anchor is None or self._origin is None:
            self._origin = primal
            return None
        primal_move, dual_move = norm(primal - anchor[0]), norm(dual - anchor[1])
        if max(primal_move, dual_move) <= 100 * epsilon(at.z.dtype) * norm(at.z):
            return None
        ratio = primal_move / dual_move if dual_move else math.inf
        if ratio < 1:
            least = _LEAST_DUAL * norm(primal - self._origin)
            ratio = max(ratio, least / max(norm(dual), least, 1e-300))
        if 1 / _IMBALANCE < ratio < _IMBALANCE:
            return None
        factor = min(max(ratio, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        return self._change(primal, dual, at.step, factor)

    def enlarge(self, at: Evaluation, scale: float) -> tuple[Array, float] | None:
        """Before convergence is declared, enlarge a guessed step that may be too small to act."""
        if not self._enlargements:
            return None
        self._enlargements -= 1
        primal, dual = at.parts()
        share = at.T.governing.norm(dual) / scale
        if share > epsilon(at.z.dtype) ** 0.33:
            return None
        return self._change(primal, dual, at.step, min(0.1 / max(share, 1e-300), 1e6))

    def _change(
        self, primal: Array, dual: Array, old: float, factor: float
    ) -> tuple[Array, float] | None:
        step = min(old * factor, self._largest, 1e30)
        if step == old or step < 1e-30:
            return None
        dual = dual * (step / old)
        self._anchor, self._changes = (primal, dual), self._changes + 1
        return primal + dual, step
