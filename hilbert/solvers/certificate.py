"""The optimality conditions, judged entry by entry.

Each resolvent gives a point yⱼ and a dual vⱼ ∈ Bⱼyⱼ. They certify x if every yⱼ is Lⱼx and the
duals cancel. Each entry of a residual is compared with the sizes of the numbers that it was summed
from, so a large coefficient elsewhere hides nothing and units do not matter. Where those numbers
are themselves about 0 that test is empty, and the resolvents are asked at much larger steps.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import Array
from ..linear.probes import Magnitudes
from ..numerics.vectors import double
from ..problems.equilibrate import units_of
from ..problems.nearest import with_distance_term
from ..problems.problem import Problem, Solution
from ..progress import SLACK, Tolerance
from ..resolvents.prepared import AffineTerm, ComposedTerm, ForwardTerm, Prepared, pieces_of
from ..spaces.layout import Layout
from .larger_steps import LargerSteps, larger_steps

# However loose the tolerance, the conditions must hold to this share.
_LOOSEST = 1e-2
# Points, and the duals once rounding allows no better, may be off by this many times rtol. That is
# halfway to the promise.
_LEEWAY = SLACK**0.5
# The share of the constant terms that rounding errors may reach.
_DROWNED = 1e-3
# Forces may cancel to this share instead, however much larger they are than the curvature.
_BACKWARD = 1e-11
UNBALANCED = "the duals do not cancel"


class Certificate:
    """Judges solutions of a problem, whose iteration measures lengths in `balanced`.

    The sizes of the unknowns come from the maps, even if the iteration could not be rescaled.
    """

    def __init__(
        self,
        problem: Problem,
        balanced: Layout,
        units: Array | None,
        tolerance: Tolerance,
        natural_step: float,
    ) -> None:
        X, self._known_units = problem.layout, units
        if not (
            X.has_metric or problem.composed or any(getattr(A, "pieces", A) for A in problem.terms)
        ):
            # No term has asked for the metric, so the duals are compared as they are.
            problem = replace(problem, layout=Layout(X.coordinates, X.shape, X.dtype))
        self._problem = with_distance_term(problem)
        self._terms: list[Any] = self._problem.terms
        self._layout, self._balanced, self._tolerance = problem.layout, balanced, tolerance
        self._natural_step = natural_step

    @cached_property
    def _units(self) -> Array:
        return units_of(self._problem) if self._known_units is None else self._known_units

    def objection(self, solution: Solution, scale: float, is_final: bool) -> str:
        """Return the condition that fails, or nothing; `scale` is the length of x."""
        x, aim = double(solution.x), self._tolerance.aim or self._tolerance.noise
        reach = self._reach(x, scale)
        pairs = [*(solution.pairs or []), None][: len(self._terms)]
        # Operators in single precision may use up the whole of the promise.
        leeway = min(max(_LEEWAY, _LEEWAY * self._tolerance.floor / aim), SLACK)
        allowed, slackness = min(leeway * aim, _LOOSEST), 0.0
        for term, pair in zip(self._terms, pairs, strict=True):
            if pair is None and not isinstance(term, AffineTerm):
                return f"the scheme never calls {term.label}"
            if isinstance(term, Prepared | ComposedTerm):
                Y = getattr(term, "codomain", self._layout)
                gap = np.abs((term.apply(x) if isinstance(term, ComposedTerm) else x) - pair.point)
                sizes = term.spread(reach) + np.abs(pair.point)
                if Y.total(np.any(gap > allowed * sizes)):
                    return f"x {'is outside' if term.is_set else 'disagrees with'} {term.label}"
                excess = np.maximum(gap - self._tolerance.floor * sizes, 0) * term.is_set
                slackness += Y.coordinates.inner(excess, np.abs(Y.apply_metric(pair.dual)))

        forces = _Forces(
            self._terms, pairs, x, reach, self._layout, self._tolerance, self._natural_step
        )
        # If the iteration was not rescaled, errors in the natural units weigh this much more.
        typical = self._layout.coordinates.norm(x / self._units) / self._layout.size**0.5
        stretch = max(typical * self._balanced.norm(self._units) / scale / _LEEWAY, 1.0)
        share = allowed if is_final else min(aim, _LOOSEST)
        if count := forces.unbalanced(max(share / stretch, min(share, _BACKWARD)), allowed):
            return f"{UNBALANCED} in {count} of {self._layout.size} entries"
        if _beside_the_objective(forces, slackness, allowed):
            forces.probe_stiffness()  # where a gradient vanishes, only its change shows its size
            if objection := _beside_the_objective(forces, slackness, allowed):
                return objection
        if forces.is_drowned:
            return "x is so large that the constant terms are lost in rounding errors"
        return ""

    def admits_zero(self, solution: Solution, scale: float) -> bool:
        """Tell whether x* may be 0, and is not just small beside the step times the duals."""
        reach, tolerance = self._reach(solution.x, scale), self._tolerance
        return all(
            larger_steps(
                term, pair, getattr(term, "codomain", self._layout), reach, tolerance, 0.0
            ).holds_at_zero(min(SLACK * tolerance.aim, _LOOSEST), tolerance.noise**2)
            for term, pair in zip(self._terms, solution.pairs or [], strict=False)
            if pair and isinstance(term, Prepared | ComposedTerm)
        )

    def _reach(self, x: Array, scale: float) -> Array:
        """Return the size of each entry of x, which is at least the typical one for its units."""
        return np.abs(x) + scale / self._balanced.norm(self._units) * self._units


def _beside_the_objective(forces: _Forces, slackness: float, allowed: float) -> str:
    """Judge by the terms that are no sets, since at a small angle the sets' duals are large."""
    if 0 < forces.work < forces.left_over / allowed:
        return f"{UNBALANCED} closely enough: they are far larger than the objective's gradient"
    # The gaps times the duals are what x gains by being outside. An error in x of the allowed
    # size could gain only this much, to first and second order.
    if forces.work and slackness > allowed * (forces.net_work + allowed * forces.work):
        return "the gaps to the sets are too wide for their large duals"
    return ""


class _Forces:
    """The sum of the duals at x, times the metric, and the sizes of its summands."""

    def __init__(
        self,
        terms: list[Any],
        pairs: list[Any],
        x: Array,
        reach: Array,
        layout: Layout,
        tolerance: Tolerance,
        natural_step: float,
    ) -> None:
        self._layout, self._reach, self._near = layout, reach, math.sqrt(tolerance.noise)
        # The sum over all terms, and over those that are no sets.
        self._total, self._gradient = np.zeros_like(x), np.zeros_like(x)
        # Sizes of what is evaluated, of what resolvents of sets and of the rest give, and of the
        # rounding errors in which the last could hide more.
        self._known, self._normal, self._resolved, self._noise = np.zeros((4, *x.shape))
        # The constant terms, the change of the terms over the length of x, and the normals that
        # are clearly not 0.
        self._constant, self._stiffness, self._firm = np.zeros((3, *x.shape))
        self._probes: list[LargerSteps] = []
        self._is_probed = False
        self._forward: list[tuple[ForwardTerm, Any]] = []
        for term, pair in zip(terms, pairs, strict=True):
            pieces = [term] if term.is_set else pieces_of(term)
            if all(isinstance(piece, AffineTerm) for piece in pieces):
                for piece in pieces:
                    self._gradient += (piece.linear(x) + piece.c).reshape(x.shape)
                    self._constant += np.abs(piece.c).reshape(x.shape)
                    self._stiffness += _stiffness_of(piece, reach, layout).reshape(x.shape)
                continue
            Y, dual = getattr(term, "codomain", layout), double(pair.dual)
            total = self._total if term.is_set else self._gradient
            total += layout.apply_metric(dual if Y is layout else term.adjoint(dual, x.dtype))
            if isinstance(term, ForwardTerm):
                self._forward.append((term, pair))
                self._known += np.abs(layout.apply_metric(dual))
                continue
            self._probes.append(
                probe := larger_steps(term, pair, Y, reach, tolerance, natural_step)
            )
            sizes = self._normal if term.is_set else self._resolved
            sizes += term.gathered(np.abs(Y.apply_metric(dual)))
            if term.is_set:
                self._firm += term.gathered(np.abs(Y.apply_metric(dual * probe.is_firm())))
            else:
                self._noise += term.gathered(np.abs(Y.apply_metric(probe.noise)))
        self._total += self._gradient
        self._known += self._constant + self._stiffness

    @property
    def is_drowned(self) -> bool:
        """Whether the rounding errors of products with x rival all that they are to balance."""
        inner, reach = self._layout.coordinates.inner, self._reach
        others = inner(self._constant + self._normal + self._resolved, reach)
        lost = self._near**2 * inner(self._known, reach)
        return bool(self._layout.total(self._constant.any())) and lost > _DROWNED * others

    @property
    def work(self) -> float:
        """What the terms that are no sets would do over the length of x."""
        return self._layout.coordinates.inner(self._known + self._resolved, self._reach)

    @property
    def net_work(self) -> float:
        """What their sum would do, which is less where they cancel."""
        return self._layout.coordinates.inner(np.abs(self._gradient), self._reach)

    @property
    def left_over(self) -> float:
        """What the sum of the duals would do over that length, where those terms act."""
        acting = np.abs(self._total) * (self._known > 0)
        return self._layout.coordinates.inner(acting, self._reach)

    def unbalanced(self, share: float, allowed: float) -> int:
        """Count the entries in which more than `share` is left, and could move x too far."""
        layout, length = self._layout, np.abs(self._total)

        def unsettled() -> tuple[Array, Array]:
            sizes = self._known + self._normal + self._resolved
            # Where only sets act, all duals may be 0, and the small residual of T is enough.
            acts = self._known + self._noise > 0
            # Large forces that cancel may leave x to be held by a much smaller curvature.
            soft = length > np.maximum(allowed * self._stiffness, _BACKWARD * sizes)
            return acts & (length + self._noise > share * sizes), acts & soft

        if layout.total(np.any(unsettled())):  # users' code is called only where there is doubt
            self.probe_stiffness()
        left, soft = unsettled()
        left |= soft & (self._stiffness > 0)
        if not layout.total(left.any()):
            return 0
        is_unequal = length > share * self._firm
        pushed = left & ((self._known > 0) | ((2 * self._firm > length) & is_unequal))
        for probe in self._probes:
            if not probe.term.is_set:
                pushed |= left & probe.needs_dual(left, allowed, self._stiffness / self._reach)
        for probe in self._probes:
            term = probe.term
            is_cheap = isinstance(term, Prepared) and not (term.equations or term.is_nested)
            if is_cheap and layout.total(pushed.any()):
                pushed &= ~probe.absorbs(layout.solve_metric(self._total * pushed), pushed, allowed)
        return int(layout.total(np.count_nonzero(pushed)))

    def probe_stiffness(self) -> None:
        """Add, once, how much the terms with no matrices would change over the length of x."""
        if self._is_probed:
            return
        self._is_probed = True
        layout, near, reach = self._layout, self._near, self._reach
        changes = [
            probe.stiffness()
            for probe in self._probes
            if isinstance(probe.term, Prepared) and not probe.term.is_set
        ]
        for term, pair in self._forward:
            points = (pair.point + near * reach * layout.random(2)).astype(layout.dtype)
            changes += [(term.apply(x) - pair.dual) / (2 * near) for x in points]
        found = sum(np.abs(layout.apply_metric(change)) for change in changes)
        self._stiffness += found
        self._known += found


def _stiffness_of(term: AffineTerm, reach: Array, layout: Layout) -> Array:
    """Return |S|·reach + |A|ᵀ|A|·reach."""
    total = np.zeros(reach.size)
    if term.S is not None:
        total = total + Magnitudes(term.S, layout).forward(reach.ravel())
    if term.A is not None:
        A = Magnitudes(term.A, layout)
        total = total + A.backward(A.forward(reach.ravel()))
    return total
