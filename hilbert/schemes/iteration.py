"""A formula joined to prepared resolvents: the map T that solvers iterate."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from ..arguments import Array
from ..errors import blamed
from ..kernels import workspace
from ..kernels.sums import combination
from ..numerics.vectors import all_finite
from ..resolvents.mapped import ComposedTerm, ForwardTerm
from ..resolvents.prepared import NO_PAIR, Pair, Prepared, ResolventMap, Steepness, Step, Term
from ..spaces.layout import Layout

# The points that give the shadow, and the displacement Tz − z.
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
    pairs: list[Pair] | None = None  # if recorded: one for each of T's terms that was called

    def shadow(self) -> Array:
        """Return the estimate of the solution."""
        return self.T.shadow(self.points)

    def vectors(self) -> tuple[Array, Array]:
        """Return z as a result holds it, and its shadow."""
        return self.T.exported(self), self.shadow()

    def relaxed(self, relaxation: float) -> Array:
        """Return z + λ(Tz − z)."""
        return combination(self.z, relaxation, self.move)


class Iteration(ABC):
    """A nonexpansive map on the vectors of `governing`. The step is an argument, never state."""

    name: str
    governing: Layout
    largest_step = math.inf  # that is chosen automatically
    change_cost = 0.0  # of a new step, in evaluations
    has_weights = False  # whether `reweighted` has a choice
    is_sweep = False  # whether it applies projectors one after another
    is_scheme = True  # whether a result's z is its governing vector

    def __init__(self, terms: Sequence[Term], layout: Layout) -> None:
        self.terms = list(terms)
        self.layout = layout
        self._calls = list(map(_call_of, terms))
        self.called = self.terms  # the terms whose own errors enter T

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        """Return the points and Tz − z. J has each term's resolvent, or a forward term's value."""
        raise NotImplementedError

    @abstractmethod
    def lift(self, x: Array) -> Array:
        """Return the governing vector of x with zero duals."""

    @abstractmethod
    def relaxation(self, step: float) -> tuple[float, float]:
        """Return the default λ at this step, and the limit that λ must stay below."""

    def natural_step(self, x0: Array) -> float:
        """Return the step that the operators suggest, or 0."""
        known = [A.steepness() for A in self.terms if isinstance(A, Prepared) and not A.is_set]
        return suggested_step(Steepness(*map(sum, zip(*known, strict=True))), self.layout.norm(x0))

    def shadow(self, points: list[Array]) -> Array:
        """Return the estimate of the solution that goes with the points of `formula`."""
        return mean(points)

    def pairs(self, at: Evaluation) -> list[Pair]:
        """Return the pair of each term, by another evaluation unless they were recorded."""
        return at.pairs or self.evaluate(at.z, at.step, record=True).pairs or []

    def gap(self, at: Evaluation) -> float:
        """Return the disagreement between the resolvents that Tz − z does not show."""
        return 0.0

    def parts(self, at: Evaluation) -> tuple[Array, Array]:
        """Split z into the lift of its shadow, and the rest: the step times a dual vector.

        The caller owns both.
        """
        primal = self.lift(at.shadow())
        return primal, combination(at.z, -1, primal)

    def joined(self, primal: Array, dual: Array) -> Array:
        """Undo `parts`."""
        return combination(primal, 1, dual)

    def reweighted(self, primal_move: Array, dual_move: Array) -> Iteration:
        """Return the iteration in a metric that suits these recent moves, if it has a choice."""
        return self

    def exported(self, at: Evaluation) -> Array:
        """Return z in the form that a result keeps."""
        return at.z

    def imported(self, z: Array, old_step: float, step: float) -> Array | None:
        """Return the governing vector for a result's z and a new step; None if it does not fit."""
        if self.layout.total(z.shape != self.governing.shape):
            return None
        z = z.astype(self.governing.dtype)
        if step == old_step:
            return z
        primal, dual = self.parts(self.evaluate(z, old_step))
        return primal + (step / old_step) * dual

    def evaluate(self, z: Array, step: float, record: bool = False) -> Evaluation:
        """Apply T, whose result must be finite; with `record`, keep what each term was asked."""
        pairs = [NO_PAIR] * len(self.terms) if record else []
        J = (
            [partial(self._recorded, pairs, i) for i in range(len(pairs))]
            if record
            else self._calls
        )
        points, move = self.formula(z, J, step)
        residual = self.governing.norm(move)
        if not math.isfinite(residual):
            raise ValueError(self._culprit(z, step))
        return Evaluation(self, z, step, points, move, residual, pairs or None)

    def _recorded(self, pairs: list[Pair], i: int, x: Array, step: Step) -> Array:
        dual = workspace.copy_of(x)
        y = self._calls[i](x, step)
        dual -= y
        dual /= step
        pairs[i] = Pair(workspace.copy_of(y), dual, step)
        return y

    def _culprit(self, z: Array, step: float) -> str:
        """Evaluate again, to find the first resolvent that turns a finite point into another."""
        found: list[str] = []

        def watched(i: int, x: Array, step: Step) -> Array:
            sound = not self.layout.total(not all_finite(x))
            y = self._calls[i](x, step)
            if sound and self.layout.total(not all_finite(y)):
                found.append(f"{self.terms[i].label}: it returned NaN or infinity")
            return y

        self.formula(z, [partial(watched, i) for i in range(len(self.terms))], step)
        return [*found, "the iterates are not finite; check that the operators are monotone"][0]


def suggested_step(steepness: Steepness, length: float) -> float:
    """Return the step at which operators this steep move a point of this length by as much."""
    curvature, slope = steepness
    return 1 / curvature if curvature else slope and length / slope


def _call_of(term: Term) -> ResolventMap:
    if isinstance(term, ForwardTerm):
        return blamed(lambda x, step: term.apply(x), term.label)
    if isinstance(term, ComposedTerm):
        return blamed(term.B.resolve, term.label)
    assert isinstance(term, Prepared)
    return term.resolve


def mean(points: list[Array]) -> Array:
    """Return the mean of some points."""
    total = workspace.copy_of(points[0])
    for point in points[1:]:
        total += point
    total *= 1 / len(points)
    return total


def differences(*pairs: tuple[Array, Array], factor: float = 1.0) -> Array:
    """Return the stack of factor·(a − b), without temporaries."""
    first = pairs[0][0]
    stack = workspace.empty((len(pairs), *first.shape), first.dtype)
    for out, (a, b) in zip(stack, pairs, strict=True):
        combination(a, -1, b, factor, out)
    return stack
