"""The solver for H + LᴴWL that splitting, Newton's method and the optimality test share."""

from __future__ import annotations

import numpy as np

from ..arguments import Array, Map
from ..krylov.square import refined, roughly, scaled_length
from . import factor
from .system import LinearSystem, Weights

# The share of its diagonal that is added to H, so that rounding leaves it definite.
_FIRST_SHIFT = 1e-14
# A factor that has lost digits to large weights gets this many solves.
_MOST_SOLVES = 4


class LinearSolver:
    """Holds the factor of a system for the latest weights. Without a system it only iterates."""

    def __init__(self, system: LinearSystem | None) -> None:
        self._system = system
        self._weights: Weights | None = None
        self._solve: Map | None = None
        self._precondition: Map | None = None

    @property
    def has_factor(self) -> bool:
        """Whether `update` has made a factor."""
        return self._solve is not None

    def update(self, weights: Weights) -> bool:
        """Factor for these weights, unless that factor is at hand; tell if it took any work."""
        if (system := self._system) is None or self._is_current(weights):
            return False
        self._solve = self._weights = None  # frees the old factor first

        def factorise(shift: float) -> Map:
            diagonal = weights.scale * system.curvature + weights.diagonal
            if shift > _FIRST_SHIFT:  # the rounding errors of heavy rows may have broken a factor
                diagonal = diagonal + system.diagonal_of_rows(weights)
            return system.factor(weights._replace(diagonal=weights.diagonal + shift * diagonal))

        try:
            self._solve = factor.shifted(factorise, _FIRST_SHIFT)[0]
        except np.linalg.LinAlgError:
            raise ValueError("the quadratic terms are not positive semidefinite") from None
        self._weights = weights
        return True

    def precondition_by(self, precondition: Map) -> None:
        """Set what `iterate` uses where there is no factor."""
        self._precondition = precondition

    def solve(self, b: Array) -> Array:
        """Return (H + LᴴWL)⁻¹b by the factor; b may have several columns."""
        assert self._solve is not None
        return self._solve(b)

    def refine(self, apply: Map, b: Array, rtol: float) -> Array:
        """Solve Ad = b by iterative refinement, where the factor is that of A."""
        return refined(apply, self.solve, b, rtol * scaled_length(b), _MOST_SOLVES)[0]

    def iterate(self, apply: Map, b: Array, rtol: float, hermitian: bool) -> Array:
        """Solve Ad = b by a Krylov method, with the factor, if any, as its preconditioner."""
        return roughly(apply, self._solve or self._precondition, b, hermitian, rtol)

    def _is_current(self, new: Weights) -> bool:
        old = self._weights
        if old is None or old.extra is not None or new.extra is not None:
            return False
        assert self._system is not None
        return (
            (old.scale == new.scale or not abs(self._system.S).sum())
            and np.array_equal(old.diagonal, new.diagonal)
            and all(map(np.array_equal, old.rows, new.rows))
        )
