"""How accurate the Krylov solves inside the resolvents must be, in each iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...arguments import Array
from ...resolvents.inexact import InnerState, allowing
from ...schemes.iteration import Evaluation, Iteration

# An inner solve may leave this share of the last outer residual: less where Anderson must learn a
# nonlinear map from the iterates.
_AFFINE_SHARE, _SHARE = 0.1, 0.01
# That share shrinks this many times after an exact evaluation has refuted an inexact one, and after
# this many iterations that have not halved the residual; Halpern's needs no such care.
_STRICTER, _PATIENCE = 10, 30


class Evaluator:
    """Evaluates T, with inner solves that tighten as the residual falls."""

    def __init__(
        self, states: Sequence[InnerState] = (), noise: float = 0.0, is_affine: bool = False
    ) -> None:
        self.noise = noise
        self.was_exact = True
        self._states = states
        self._is_affine = is_affine
        self._share = _AFFINE_SHARE if is_affine else _SHARE
        self._relative = 0.0
        self._least = math.inf
        self._idle = 0
        self.refutes = False  # whether the last evaluation was exact, and far from the one before

    def evaluate(self, T: Iteration, z: Array, step: float, exact: bool) -> Evaluation:
        """Apply T; with `exact`, at full accuracy."""
        if not self._states:
            return T.evaluate(z, step)
        error = self._share * self._relative
        error = 0.0 if exact or error <= self.noise else error
        with allowing(self._states, error):
            at = T.evaluate(z, step)
        relative = at.residual / max(T.governing.norm(z), at.residual, 1e-300)
        self.refutes = not (error or self.was_exact) and relative > _STRICTER * self._relative
        self._idle += 1
        if self.refutes or (self._idle > _PATIENCE and not self._is_affine):
            self._share = self._share / _STRICTER
            self._idle = 0
        elif relative <= self._least / 2:
            self._least = relative
            self._idle = 0
        self._relative = relative
        self.was_exact = not error
        return at
