"""The proximal method of multipliers, with semismooth Newton steps on its subproblems.

In the units of the standard form, with u = step·v, a penalty ρ and a small σ, a subproblem is

    F(x) = step·Gx + σ(x − xₖ) + Lᴴρ(w − J_{step·B/ρ}w) = 0,  w = Lx + uₖ/ρ

and then uₖ₊₁ = ρ(w − Jw). F is strongly monotone, and uses B only through its resolvent. See QPALM
(arXiv 2010.02653).
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...deadline import check_time
from ...krylov.square import MOST_ROUGH_PRODUCTS
from ...numerics.vectors import dot, epsilon
from ...problems.standard.form import StandardForm
from ...problems.standard.hessian import WIDEST_RANGE, Hessian
from ...resolvents.derivative import Derivative
from ...spaces.base import EUCLIDEAN

# The first ρ and σ, for a start that is already near.
FIRST_PENALTY, _FIRST_PROXIMAL = 1e3, 1e-4
# After only a few iterations of splitting, so large a ρ would give short steps at curved
# boundaries.
EARLY_PENALTY = 10.0
# From any start, a ρ this small lets the kinks be passed in few steps.
COLD_PENALTY = 1e-2
# A negligible σ is this power of the machine epsilon: 2.5e-9 in double precision.
_NEGLIGIBLE = 0.55
# ρ and σ change unless a subproblem leaves only this share of the last one's move.
_FAST = 0.03
# A subproblem is easy if it takes up to this many steps.
_EASY = 10
# The factor on ρ and σ after an easy subproblem, and after a hard one.
_GROWTH, _SLOW_GROWTH = 10, 3
# After this many steps, a subproblem is given up for one with a smaller ρ.
_MOST_STEPS = 50
# The line search ends when this share of the first slope is left, or after this many calls.
_FLAT, _MOST_TRIALS = 0.1, 60
# Full steps go on until this many in a row have been no shorter than the shortest so far.
_MOST_LONG_STEPS = 5
# Halvings of the step for an operator that is no gradient, and the decrease that each must bring.
_HALVINGS, _DECREASE = 4, 0.1
# The few operations that form ρ(w − Jw) leave this many rounding errors of ρw.
_NOISE = 30
# Up to this ρ, those errors are below what the optimality test asks for.
_LARGEST_CLEAN = 1e5
# A linear solve leaves this share of the residual: far less where a factor makes that cheap.
_FORCING, _WITH_FACTOR = 1e-3, 1e-9
# With a preconditioner a step costs little else, so it is better to update the active set sooner.
_WITH_PRECONDITIONER = 0.05
# In first-order iterations: a call of the resolvents alone, a product with the Hessian, and the
# rest of a Newton step apart from its factor.
_TRIAL_WORK, _PRODUCT_WORK, _OVERHEAD = 0.2, 0.5, 10

_norm = EUCLIDEAN.norm


def step_work(columns: int, factor_work: float | None) -> float:
    """Return the work of one Newton step, in first-order iterations; None means no factor."""
    krylov = _PRODUCT_WORK * min(columns, MOST_ROUGH_PRODUCTS / 2)
    return _OVERHEAD + (krylov if factor_work is None else factor_work)


def has_only_boxes(form: StandardForm) -> bool:
    """Tell whether full steps, at any ρ, are the primal–dual active set method.

    Across the kink of a function such as |x|, they would jump from one side to the other.
    """
    return all(block.is_entrywise and block.B.is_set for block in form.blocks)


class NewtonStep(NamedTuple):
    """A point and its scaled dual."""

    x: Array
    u: Array
    ends_subproblem: bool
    drift: Array | None  # how the subproblem has moved x; None if σ may have held it back


class _Subproblem(NamedTuple):
    """How a subproblem has ended."""

    last: NewtonStep
    steps: int
    primal: float  # ‖u − uₖ‖/ρ
    dual: float  # σ‖x − xₖ‖


class _Point(NamedTuple):
    x: Array
    w: Array
    u: Array
    F: Array


class MethodOfMultipliers:
    """Yields an iterate for each Newton step, and ends if a derivative is missing."""

    def __init__(self, form: StandardForm, step: float) -> None:
        self.step = step
        self.work = 0.0  # so far, in first-order iterations
        self._form = form
        self._is_preconditioned = form.approximate_inverse is not None
        self._hessian = Hessian(form, form.is_assemblable and form.system.cost.repeatable)
        self._precision = epsilon(form.problem.layout.dtype)
        self._least_diagonal = step * float(form.G.diagonal.min())
        # At this σ, rounding errors move x by less than its promised accuracy.
        self._negligible = self._precision**_NEGLIGIBLE
        self._is_active_set_method = self._is_preconditioned and has_only_boxes(form)
        self._is_released = self._is_preconditioned  # σ would spoil the preconditioner of G′

    def release(self) -> None:
        """Make σ negligible from now on, so that even a nearly flat edge moves x."""
        self._is_released = True

    def iterates(self, x: Array, u: Array, penalty: float) -> Iterator[NewtonStep]:
        """Run from x and u. ρ grows while the rows lag behind, and σ shrinks while x does.

        So that a factor stays accurate, ρ ≤ WIDEST_RANGE·(σ + the least diagonal entry of step·G′).
        """
        proximal = self._negligible if self._is_released else _FIRST_PROXIMAL
        before = np.inf
        while found := (yield from self._subproblem(x, u, penalty, proximal)):
            last, count, primal, dual = found
            x = last.x
            if not last.ends_subproblem:
                penalty /= _GROWTH
                if penalty < 1 / FIRST_PENALTY:  # then it is not the penalty that is too hard
                    return
                continue
            u = last.u
            moved = max(primal, dual)
            if moved > max(_FAST * before, _NOISE * self._precision * _norm(x)):
                growth = _GROWTH if count <= _EASY else _SLOW_GROWTH
                if primal > dual / _GROWTH:
                    penalty = min(penalty * growth, WIDEST_RANGE)
                if dual > primal / _GROWTH:
                    proximal = max(proximal / growth, 1 / WIDEST_RANGE)
                if primal > dual:
                    proximal = max(proximal, penalty / WIDEST_RANGE - self._least_diagonal)
            if self._is_released:
                proximal = min(proximal, self._negligible)
            penalty = min(penalty, WIDEST_RANGE * (proximal + self._least_diagonal))
            before = moved

    def polished(self, last: NewtonStep) -> NewtonStep:
        """Solve a subproblem with a moderate ρ, if the last has magnified rounding errors."""
        if self._penalty <= _LARGEST_CLEAN:
            return last
        *_, found = last, *self._subproblem(last.x, last.u, FIRST_PENALTY, self._proximal)
        return found if found.ends_subproblem else last

    def _subproblem(
        self, x: Array, u: Array, penalty: float, proximal: float
    ) -> Generator[NewtonStep, None, _Subproblem | None]:
        """Yield steps until F is less than the moves of x and u."""
        form = self._form
        self._centre = x
        self._penalty = penalty
        self._proximal = proximal
        self._own_steps = form.own_steps(self.step / penalty)
        at = self._point(x, form.apply(x) + u / penalty)
        lengths: list[float] = []
        takes_full_steps = self._is_active_set_method
        for count in range(1, _MOST_STEPS + 1):
            check_time()
            if (W := self._weights(at.w)) is None:
                return None
            is_gradient = form.G.is_gradient and all(J.is_symmetric for J in W)
            d = self._direction(at, W, is_gradient)
            lengths.append(_norm(d))
            if not lengths[-1] < np.inf:
                return None
            takes_full_steps &= count - int(np.argmin(lengths)) <= _MOST_LONG_STEPS
            image = form.apply(d)
            search = self._exact if is_gradient else self._damped
            t = 1.0 if takes_full_steps or _norm(at.F) <= self._noise(at) else search(at, d, image)
            # ρ magnifies the rounding errors of w − Jw, but not those of its linear estimate.
            estimate = at.u + t * form.blockwise(W, image)
            at = self._point(at.x + t * d, at.w + t * image)
            noise = self._noise(at)
            primal = _norm(at.u - u) / penalty
            dual = proximal * _norm(at.x - x)
            is_solved = _norm(at.F) <= max(primal, dual, noise) or t == 0
            drift = at.x - x if proximal <= max(self._negligible, self._least_diagonal) else None
            v = estimate if _norm(estimate - at.u) <= noise else at.u
            last = NewtonStep(at.x, v, is_solved, drift)
            yield last
            if is_solved:
                break
        return _Subproblem(last, count, primal, dual)

    def _direction(self, at: _Point, W: list[Derivative], is_symmetric: bool) -> Array:
        """Solve (step·G′ + σ + LᴴWL)d = −F."""
        form = self._form
        hessian = self._hessian
        curvature = form.G.derivative(at.x, float(np.abs(at.x).max()) or 1.0)
        if hessian.update(self.step, curvature, self._proximal, W):
            self.work += _OVERHEAD + form.system.cost.in_iterations

        def apply(d: Array) -> Array:
            self.work += _PRODUCT_WORK
            return hessian.apply(d)

        if hessian.is_factored_whole:
            return hessian.solver.refine(apply, -at.F, _WITH_FACTOR)
        if self._is_preconditioned:
            # The penalised entries would dominate the residual, and a diagonal step settles them.
            d = hessian.penalised_part(-at.F)
            rest = -at.F - apply(d)
            return d + hessian.solver.iterate(apply, rest, _WITH_PRECONDITIONER, is_symmetric)
        rtol = _WITH_FACTOR if form.is_stored and hessian.solver.has_factor else _FORCING
        return hessian.solver.iterate(apply, -at.F, rtol, is_symmetric)

    def _noise(self, at: _Point) -> float:
        """Return the rounding errors of F, among which a line search would be lost."""
        # The step makes step·Gx a sum of numbers about as large as x.
        sizes = _norm(at.x) + self._penalty * _norm(at.w * (at.u != 0))
        return _NOISE * self._precision * sizes

    def _weights(self, w: Array) -> list[Derivative] | None:
        """Return ρ(Id − J′) for each block. Differences serve for an entrywise resolvent."""
        found = []
        for block, step in zip(self._form.blocks, self._own_steps, strict=True):
            try:
                J = block.derivative(w[block.span], step)
            except Exception:  # whatever a user's `linearize` does may only cost time
                return None
            if J is None and not block.is_entrywise:
                return None
            found.append(
                (J or block.slopes(w[block.span], step, self._precision**0.5))
                .complement()
                .scaled(self._penalty)
            )
        return found

    def _dual(self, w: Array) -> Array:
        """Return ρ(w − Jw), which is 0 where only a change of units has rounded w."""
        moved = w - self._form.resolve(w, self._own_steps)
        return self._penalty * np.where(np.abs(moved) > 2 * self._precision * np.abs(w), moved, 0)

    def _point(self, x: Array, w: Array) -> _Point:
        u = self._dual(w)
        gradient = self.step * self._form.G(x) + self._proximal * (x - self._centre)
        self.work += 1
        return _Point(x, w, u, gradient + self._form.adjoint(u))

    def _exact(self, at: _Point, d: Array, image: Array) -> float:
        """Return about the root of t ↦ ⟨F(x + td), d⟩ in (0, 1], the least of a convex function."""
        G = self._form.G
        first = dot(at.F, d)
        if not first < 0:
            return 0.0
        curvature = self.step * dot(G.linear(d), d) + self._proximal * dot(d, d)
        here = G.evaluated(at.x) if G.forward else None

        def slope(t: float) -> float:
            w = at.w + t * image
            self.work += 1 if G.forward else _TRIAL_WORK
            value = first + t * curvature + dot(self._dual(w) - at.u, image)
            if here is not None:
                value += self.step * dot(G.evaluated(at.x + t * d) - here, d)
            return 0.0 if abs(value) <= -_FLAT * first else value

        from scipy.optimize import brentq  # slow to load

        if not slope(1.0) > 0:
            return 1.0
        return brentq(slope, 0, 1, xtol=1e-300, rtol=1e-12, maxiter=_MOST_TRIALS, disp=False)

    def _damped(self, at: _Point, d: Array, image: Array) -> float:
        """Return a t that shortens F, or else one that just passes the nearest kink."""
        for t in 0.5 ** np.arange(_HALVINGS):
            trial = self._point(at.x + t * d, at.w + t * image)
            if _norm(trial.F) <= (1 - _DECREASE * t) * _norm(at.F):
                return float(t)
        return self._exact(at, d, image)
