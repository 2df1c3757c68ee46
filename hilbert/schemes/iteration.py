"""A formula joined to prepared resolvents: the map T that solvers iterate."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ..arguments import Array
from ..numerics.vectors import all_finite
from ..resolvents.prepared import Prepared, ResolventMap
from ..spaces.layout import Layout

# The points Mz, and the displacement Tz − z.
Formula: TypeAlias = tuple[list[Array], Array]


@dataclass(slots=True)
class Evaluation:
    """T at one governing vector and step."""

    T: Iteration
    z: Array
    step: float
    points: list[Array]
    move: Array  # Tz − z
    residual: float  # its length

    def shadow(self) -> Array:
        """Return the estimate of the solution."""
        return self.T.shadow(self.points)

    def vectors(self) -> tuple[Array, Array]:
        """Return z and its shadow."""
        return self.z, self.shadow()

    def relaxed(self, relaxation: float) -> Array:
        """Return z + λ(Tz − z)."""
        following = self.move * relaxation
        following += self.z
        return following

    def parts(self) -> tuple[Array, Array]:
        """Split z into the lift of its shadow, and the rest: the step times a dual vector."""
        primal = self.T.lift(self.shadow())
        return primal, self.z - primal


class Iteration(ABC):
    """A nonexpansive map on the vectors of `governing`. The step is an argument, never state."""

    name: str
    governing: Layout
    largest_step = math.inf  # that is chosen automatically

    def __init__(self, terms: Sequence[Prepared], layout: Layout) -> None:
        self.terms, self.layout = list(terms), layout
        self._resolvents = [term.resolve for term in terms]

    @abstractmethod
    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        """Return Mz and Tz − z."""

    @abstractmethod
    def lift(self, x: Array) -> Array:
        """Return the governing vector of x with zero duals."""

    @abstractmethod
    def relaxation(self, step: float) -> tuple[float, float]:
        """Return the default λ at this step, and the limit that λ must stay below."""

    def shadow(self, points: list[Array]) -> Array:
        """Return the estimate of the solution that goes with the points Mz."""
        return mean(points)

    def gap(self, at: Evaluation) -> float:
        """Return the disagreement between the resolvents that Tz − z does not show."""
        return 0.0

    def evaluate(self, z: Array, step: float) -> Evaluation:
        """Apply T, whose result must be finite."""
        points, move = self.formula(z, self._resolvents, step)
        residual = self.governing.norm(move)
        if not math.isfinite(residual):
            raise ValueError(self._culprit(z, step))
        return Evaluation(self, z, step, points, move, residual)

    def _culprit(self, z: Array, step: float) -> str:
        """Evaluate again, to find the first resolvent that turns a finite point into another."""
        found: list[str] = []

        def watched(term: Prepared, x: Array, step: float) -> Array:
            sound = not self.layout.total(not all_finite(x))
            y = term.resolve(x, step)
            if sound and self.layout.total(not all_finite(y)):
                found.append(f"{term.label}: it returned NaN or infinity")
            return y

        self.formula(z, [partial(watched, term) for term in self.terms], step)
        return [*found, "the iterates are not finite; check that the operators are monotone"][0]


def mean(points: list[Array]) -> Array:
    """Return the mean of some points."""
    total = points[0].copy()
    for point in points[1:]:
        total += point
    total *= 1 / len(points)
    return total


def differences(*pairs: tuple[Array, Array], factor: float = 1.0) -> Array:
    """Return the stack of factor·(a − b), without temporaries."""
    first = pairs[0][0]
    stack = np.empty((len(pairs), *first.shape), first.dtype)
    for i, (a, b) in enumerate(pairs):
        np.subtract(a, b, stack[i])
    if factor != 1:
        stack *= factor
    return stack
