"""How accurate the Krylov solves inside the resolvents must be, in each iteration."""

from __future__ import annotations

from collections.abc import Sequence

from ..arguments import Array
from ..resolvents.inexact import InnerState, allowing
from ..schemes.iteration import Evaluation, Iteration

# An inner solve may leave this share of the last outer residual.
_SHARE = 0.1
# After an exact evaluation has refuted an inexact one, that share shrinks this many times.
_STRICTER = 10


class Evaluator:
    """Evaluates T, with inner solves that tighten as the residual falls."""

    def __init__(self, states: Sequence[InnerState] = (), noise: float = 0.0) -> None:
        self._states, self._noise, self._share = states, noise, _SHARE
        self._relative, self.was_exact = 0.0, True
        self.refutes = False  # whether the last evaluation was exact, and far from the one before

    def evaluate(
        self, T: Iteration, z: Array, step: float, record: bool, exact: bool
    ) -> Evaluation:
        """Apply T; with `exact`, at full accuracy."""
        if not self._states:
            return T.evaluate(z, step, record)
        error = self._share * self._relative
        error = 0.0 if exact or record or error <= self._noise else error
        with allowing(self._states, error):
            at = T.evaluate(z, step, record)
        relative = at.residual / max(T.governing.norm(z), at.residual, 1e-300)
        self.refutes = not (error or self.was_exact) and relative > _STRICTER * self._relative
        self._share /= _STRICTER if self.refutes else 1
        self._relative, self.was_exact = relative, not error
        return at
