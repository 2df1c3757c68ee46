"""What a resolvent shows at much larger steps.

If v ∈ By, then J(y + step·v) = y at every step. A wrong v moves y by step times the error, unless
the operator resists. So a large step shows forces that the working step hides in rounding errors.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments import Array
from ..errors import RESOLVENT_FAULTS
from ..progress import SLACK, Tolerance, default_rtol
from ..resolvents.prepared import ComposedTerm, Pair
from ..spaces.layout import Layout

# A dual that is read off a resolvent is wrong by up to this many rounding errors of the point.
_NOISE = 30
# An operator shows in an entry if it moves a random point by this share of the entry's size.
_VISIBLE = 1e-3
# The step grows this many times for entries in which nothing shows: by 1e32 in double precision.
_RUNGS = 4
# A push would carry a point this many times further than allowed, if nothing resisted.
_PUSH = 10


class LargerSteps:
    """Questions to one term about its pair. They only read, so they leave a run as it is."""

    def __init__(
        self, term: Any, pair: Pair, Y: Layout, reach: Array, tolerance: Tolerance, natural: float
    ) -> None:
        self.term, self._pair, self._layout, self._natural = term, pair, Y, natural
        self._B = term.B if isinstance(term, ComposedTerm) else term
        self._sizes = term.spread(reach) + np.abs(pair.point)
        self._rounding = tolerance.noise
        self.noise = tolerance.noise * self._sizes / pair.step  # of the dual
        # At this many times the step, that noise moves a point as far as the default promise.
        self._faintest = SLACK * default_rtol(Y.dtype)
        self._growth = max(self._faintest / (_NOISE * tolerance.noise), SLACK)

    def is_firm(self) -> Any:
        """Tell where a set's dual is clearly not 0; for one that is not entrywise, anywhere."""
        firm = np.abs(self._pair.dual) * self._pair.step > _VISIBLE * self._sizes
        return firm if self._B.is_entrywise else bool(self._layout.total(firm.any()))

    def stiffness(self) -> Array:
        """Return how much the dual would change over the length of x, or 0 if nothing shows.

        Two pushes must agree on it, or the operator couples its entries, or has kinks.
        """
        (point, dual, step, _), Y = self._pair, self._layout
        if any(self._B.steepness()):  # a norm, or an operator whose matrices are known
            return np.zeros(Y.shape)
        step, sizes = step * self._growth**0.5, self._sizes
        here = point + step * dual
        rest, noise = self._resolved(here, step), _NOISE * self._rounding * (np.abs(here) + sizes)
        with np.errstate(all="ignore"):
            gain, other = (
                np.abs((self._resolved(here + push, step) - rest) / push)
                for push in (sizes, sizes * Y.rng().uniform(-1, -0.5, Y.shape))
            )
            shows = np.minimum(gain, 1 - gain) * sizes > noise
            differs = ~(np.abs(other - gain) < gain * (1 - gain) / 2 + noise / sizes)
            agree = not Y.total(np.any(shows & differs))
            return np.where(shows & agree, (1 / gain - 1) * sizes / step, 0.0)

    def needs_dual(self, where: Array, allowed: float, curvature: Array) -> Array:
        """Return the entries of x, near those given, in which a dual of 0 would be wrong.

        An operator that couples its entries may be held by the other terms' `curvature` elsewhere.
        """
        dual, rows = self._pair.dual, self.term.spread(where.astype(float)) > 0
        Y, is_coupled = self._layout, self._B is self.term and self._B.groups is None

        def fails(step: Any) -> Array:
            moved = self._moved(np.where(rows, 0, dual), step)
            if is_coupled and Y.largest(moved) < np.inf:
                work = Y.coordinates.inner(np.abs(Y.apply_metric(dual * rows)), moved)
                moved *= min(work / (Y.coordinates.inner(curvature * moved, moved) or work or 1), 1)
            unresisted = (2 * moved >= step * np.abs(dual)) & (moved > self._faintest * self._sizes)
            return (moved > allowed * self._sizes) | (rows & unresisted)

        far = self._climb(fails, rows)
        if self._B.groups is None:
            far = np.full(far.shape, bool(self._layout.total(far.any())))
        return self.term.gathered(far.astype(float)) > 0

    def absorbs(self, residual: Array, where: Array, allowed: float) -> Array:
        """Return the entries in which the term takes up the residual and stays where it is."""
        lengths, Y = np.abs(residual), self._layout
        # Where the residual is hidden by rounding errors, it may have any direction.
        random = Y.rng().choice([-1, 1], where.shape) * Y.rng().uniform(1, 2, where.shape)
        push = _PUSH * allowed * self._sizes * (SLACK if self._B.is_set else 1)

        def fails(step: Any) -> Array:
            shortfall = np.divide(
                push / step, lengths, out=np.zeros(where.shape), where=lengths > 0
            )
            stretch = np.maximum(shortfall if self._B.is_entrywise else Y.largest(shortfall), 1)
            force = where * np.where(lengths > 0, stretch * residual, random * push / step)
            return self._moved(self._pair.dual - force, step) > allowed * self._sizes

        return ~self._climb(fails, where)

    def holds_at_zero(self, allowed: float, shrink: float) -> bool:
        """Tell whether the dual belongs to the point 0 too, which only a tiny step can show."""
        norm, (_, dual, step, _) = self._layout.norm, self._pair
        point = self._resolved(shrink * step * dual, shrink * step)
        return norm(point) <= allowed * shrink * norm(self._sizes)

    def _climb(self, fails: Callable[[Any], Array], where: Array) -> Array:
        """Judge each entry at the first of ever larger steps at which the operator shows there."""
        Y, (point, dual, step, _) = self._layout, self._pair
        hidden = where & (np.abs(dual) * step <= _VISIBLE * self._sizes) & (not self._B.is_set)
        if self._B is self.term:  # a step that was fixed may be far too small
            step = step * max(self._natural / Y.largest(step), 1.0)
        step = self._growth * (step if self._B.groups else Y.largest(step))
        verdict, probe = fails(step), point + self._sizes * Y.rng().uniform(-1, 1, point.shape)
        for _ in range(_RUNGS - 1):
            if Y.total(hidden.any()):
                hidden &= np.abs(self._resolved(probe, step) - probe) <= _VISIBLE * self._sizes
                step = step * self._growth
            if Y.total(hidden.any()) and not Y.total(np.isinf(self._resolved(probe, step)).any()):
                verdict = np.where(hidden, fails(step), verdict)
        return verdict

    def _moved(self, dual: Array, step: Any) -> Array:
        return np.abs(self._resolved(self._pair.point + step * dual, step) - self._pair.point)

    def _resolved(self, x: Array, step: Any) -> Array:
        """Call the resolvent at a step that it may not be written for; a failure is infinite."""
        with np.errstate(all="ignore"), contextlib.suppress(*RESOLVENT_FAULTS):
            return self._B.resolve(x.astype(self._layout.dtype), step)
        return np.full(x.shape, np.inf)


class _OnBlock(LargerSteps):
    """The same questions to a term that acts on one block, with answers for the whole vector."""

    def __init__(self, term: Any, pair: Pair, reach: Array, *others: Any) -> None:
        ((own, self._place),), take = term.blocks, term.blocks[0].place.take
        step = take(pair.step) if np.ndim(pair.step) else pair.step
        step = step if own.groups else float(np.max(step))
        pair = Pair(take(pair.point), take(pair.dual), step)
        super().__init__(own, pair, self._place.block, take(reach), *others)
        self.noise = self._place.padded(self.noise)

    def is_firm(self) -> Any:
        return self._place.padded(super().is_firm())

    def stiffness(self) -> Array:
        return self._place.padded(super().stiffness())

    def needs_dual(self, where: Array, allowed: float, curvature: Array) -> Array:
        place = self._place
        return place.padded(super().needs_dual(place.take(where), allowed, place.take(curvature)))

    def absorbs(self, residual: Array, where: Array, allowed: float) -> Array:
        place = self._place
        return place.padded(super().absorbs(place.take(residual), place.take(where), allowed))


def larger_steps(
    term: Any, pair: Pair, Y: Layout, reach: Array, tolerance: Tolerance, natural: float
) -> LargerSteps:
    """Return the questions to a term, whose resolvent takes the vectors of Y."""
    if len(term.blocks) == 1:
        return _OnBlock(term, pair, reach, tolerance, natural)
    return LargerSteps(term, pair, Y, reach, tolerance, natural)
