"""The proximal method of multipliers, with semismooth Newton steps on its subproblems.

In the units of the graph, with u = step·v, a penalty ρ and a small σ, a subproblem is

    F(x) = step·Gx + σ(x − xₖ) + Lᴴρ(w − J_{step·B/ρ}w) = 0,  w = Lx + uₖ/ρ

and then uₖ₊₁ = ρ(w − Jw). F is strongly monotone, and uses B only through its resolvent. See QPALM
(arXiv 2010.02653).
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from ..numerics.vectors import dot, epsilon
from ..problems.graph import Graph
from ..resolvents.derivative import Derivative
from ..spaces.base import EUCLIDEAN
from .newton_system import NewtonSystem

# The first ρ and σ, for a start that is already near. Beyond this ratio of the two, or of either
# to 1, the factor loses too many digits.
_FIRST_PENALTY, _FIRST_PROXIMAL, _WIDEST = 1e3, 1e-4, 1e13
# A faint σ is this power of the machine epsilon: 2.5e-9 in double precision.
_FAINT = 0.55
# ρ and σ change unless a subproblem leaves only this share of the last one's move.
_FAST = 0.03
# They change by the first factor after up to this many steps, and by the second after more.
_EASY, _GROWTH, _SLOW_GROWTH = 10, 10, 3
# After this many steps, a subproblem is given up for one with a smaller ρ.
_MOST_STEPS = 50
# The line search ends when this share of the first slope is left, or after this many calls.
_FLAT, _MOST_TRIALS = 0.1, 60
# Halvings of the step for an operator that is no gradient, and the decrease that each must bring.
_HALVINGS, _DECREASE = 4, 0.1
# The few operations that form ρ(w − Jw) leave this many rounding errors of ρw.
_NOISE = 30
# A call of the resolvents alone takes about this share of a first-order iteration.
_TRIAL_WORK = 0.2

_norm = EUCLIDEAN.norm


class Iterate(NamedTuple):
    """A point and its scaled dual."""

    x: Array
    u: Array
    ends_subproblem: bool
    drift: float  # how far the subproblem has moved x, or infinity if σ may have held it back


class _Point(NamedTuple):
    x: Array
    w: Array
    u: Array
    F: Array


class Newton:
    """Yields an iterate for each Newton step, and ends if a derivative is missing."""

    def __init__(self, graph: Graph, step: float) -> None:
        self._graph, self._step = graph, step
        self._system, self._evaluations = NewtonSystem(graph, step), 0.0
        self._precision = epsilon(graph.problem.layout.dtype)
        self._held = step * graph.least_curvature
        # At this σ, rounding errors move x by less than its promised accuracy.
        self._faint, self._is_released = self._precision**_FAINT, False

    def release(self) -> None:
        """Make σ faint from now on, so that even a nearly flat edge moves x."""
        self._is_released = True

    @property
    def work(self) -> float:
        """What has been done so far, in first-order iterations."""
        return self._system.work + self._evaluations

    def iterates(self, x: Array, u: Array) -> Iterator[Iterate]:
        """Run from x and u. ρ grows while the rows lag behind, and σ shrinks while x does."""
        penalty, proximal, before = _FIRST_PENALTY, _FIRST_PROXIMAL, np.inf
        while found := (yield from self._subproblem(x, u, penalty, proximal)):
            last, count, primal, dual = found
            if not last.ends_subproblem:
                x, penalty = last.x, penalty / _GROWTH
                continue
            x, u, moved = last.x, last.u, max(primal, dual)
            if moved > max(_FAST * before, _NOISE * self._precision * _norm(x)):
                growth = _GROWTH if count <= _EASY else _SLOW_GROWTH
                if primal > dual / _GROWTH:
                    penalty = min(penalty * growth, _WIDEST)
                if dual > primal / _GROWTH:
                    proximal = max(proximal / growth, 1 / _WIDEST)
                if primal > dual:
                    proximal = max(proximal, penalty / _WIDEST - self._held)
            if self._is_released:
                proximal = min(proximal, self._faint)
            penalty, before = min(penalty, _WIDEST * (proximal + self._held)), moved

    def _subproblem(
        self, x: Array, u: Array, penalty: float, proximal: float
    ) -> Generator[Iterate, None, tuple[Iterate, int, float, float] | None]:
        """Yield steps until F is less than the moves; return the last, their number, the moves."""
        G = self._graph
        self._penalty, self._centre, self._proximal = penalty * G.unit_weights, x, proximal
        self._resolve = G.resolvent(self._step / self._penalty)
        at = self._point(x, G.apply(x) + u / self._penalty)
        for count in range(1, _MOST_STEPS + 1):
            if (W := self._weights(at.w)) is None:
                return None
            d = self._system.solve(at.x, at.F, W, proximal)
            if not _norm(d) < np.inf:
                return None
            image, old = G.apply(d), at
            is_gradient = G.is_gradient and all(J.is_symmetric for J in W)
            search = self._exact if is_gradient else self._damped
            t = 1.0 if _norm(at.F) <= self._noise(at) else search(at, d, image)
            at = self._point(at.x + t * d, at.w + t * image)
            noise = self._noise(at)
            primal, dual = _norm((at.u - u) / self._penalty), proximal * _norm(at.x - x)
            # ρ magnifies the rounding errors of w − Jw, but not those of its linear estimate.
            estimate = old.u + t * G.blockwise(W, image)
            is_solved = _norm(at.F) <= max(primal, dual, noise) or t == 0
            drift = _norm(at.x - x) if proximal <= max(self._faint, self._held) else np.inf
            v = estimate if _norm(estimate - at.u) <= noise else at.u
            last = Iterate(at.x, v, is_solved, drift)
            yield last
            if is_solved:
                return last, count, primal, dual
        return last, _MOST_STEPS, primal, dual

    def _noise(self, at: _Point) -> float:
        """Return the rounding errors of F, among which a line search would be lost."""
        return _NOISE * self._precision * _norm(self._penalty * at.w * (at.u != 0))

    def _weights(self, w: Array) -> list[Derivative] | None:
        """Return ρ(Id − J′) for each block."""
        blocks, steps = self._graph.blocks, self._step / self._penalty
        try:
            found: list[Any] = [block.derivative(w, steps) for block in blocks]
        except Exception:  # whatever a user's `linearize` does may only cost time
            return None
        if not all(found):
            return None
        return [
            J.complement().scaled(self._penalty[block.span])
            for J, block in zip(found, blocks, strict=True)
        ]

    def _dual(self, w: Array) -> Array:
        """Return ρ(w − Jw), which is 0 where only a change of units has rounded w."""
        moved = w - self._resolve(w)
        return self._penalty * np.where(np.abs(moved) > 2 * self._precision * np.abs(w), moved, 0)

    def _point(self, x: Array, w: Array) -> _Point:
        G, u = self._graph, self._dual(w)
        gradient = self._step * G.gradient(x) + self._proximal * (x - self._centre)
        self._evaluations += 1
        return _Point(x, w, u, gradient + G.adjoint(u))

    def _exact(self, at: _Point, d: Array, image: Array) -> float:
        """Return about the root of t ↦ ⟨F(x + td), d⟩ in (0, 1], the least of a convex function."""
        G, first = self._graph, dot(at.F, d)
        if not first < 0:
            return 0.0
        bending = self._step * dot(G.linear(d), d) + self._proximal * dot(d, d)
        here = G.evaluated(at.x) if G.forward else None

        def slope(t: float) -> float:
            w = at.w + t * image
            self._evaluations += 1 if G.forward else _TRIAL_WORK
            value = first + t * bending + dot(self._dual(w) - at.u, image)
            if here is not None:
                value += self._step * dot(G.evaluated(at.x + t * d) - here, d)
            return 0.0 if abs(value) <= -_FLAT * first else value

        from scipy.optimize import brentq  # slow to load

        if not slope(1.0) > 0:
            return 1.0
        return brentq(slope, 0, 1, xtol=1e-300, rtol=1e-12, maxiter=_MOST_TRIALS, disp=False)

    def _damped(self, at: _Point, d: Array, image: Array) -> float:
        """Return a t that shortens F, or else one that just passes the nearest kink."""
        for t in 0.5 ** np.arange(_HALVINGS):
            if _norm(self._point(at.x + t * d, at.w + t * image).F) <= (1 - _DECREASE * t) * _norm(
                at.F
            ):
                return float(t)
        return self._exact(at, d, image)
