"""Douglas–Rachford on the graph of the stored maps, which is ADMM."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np

from ..arguments import Array
from ..linsolve.solver import LinearSolver
from ..linsolve.system import Weights
from ..problems.equilibrate import admitted
from ..problems.standard.form import Candidate, StandardForm
from ..resolvents.prepared import Pair, Step
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .iteration import Evaluation, Iteration, suggested_step

# The weight of x beside that of a unit row. It only keeps the linear system regular.
_PROXIMAL = 1e-6
# An equation is always active, so it weighs more than other rows; a row with no bounds never is.
_EQUATION, _UNBOUNDED = 1e3, 1e-6
# Weights stay within this factor of their first values. A wider range makes it slow to undo a wrong
# guess. They change only if one of them moves by the second factor, which is worth a new factor.
_WIDEST, _WORTH_A_FACTOR = 1e4, 3


class ADMM(Iteration):
    """The reflections through B on y, and through G on {y = Lx}, for an affine G = S· + c.

    In the units of the standard form, with a weight W for each row, a tiny σ and
    z = (√(2σ)·x, √W·w):

        y = J_{step·B/W}(w),  (step·S + σ + LᴴWL)δ = LᴴW(2y − w − Lx) − step·Gx
        x⁺ = x + δ,  w⁺ = w + 2(Lx⁺ − y)

    Solving for δ, not x⁺, makes the error of the solve vanish with the residual.
    """

    name = "graph"
    is_scheme = False
    has_weights = True

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.terms = form.problem.terms
        self.layout = form.layout
        self.called = [term for term in form.terms if term.B.bounds is None]
        self.governing = Layout(EUCLIDEAN, (form.columns + form.rows,), form.dtype)
        self.change_cost = form.system.cost.in_iterations
        self.set_weights(self._first_weights)

    def set_weights(self, weights: Array) -> None:
        """Give a new iteration, or a new copy, its weights."""
        form = self.form
        self._weights = weights
        self._roots = np.sqrt(np.concatenate([np.full(form.columns, 2 * _PROXIMAL), self._weights]))
        self._solver = LinearSolver(form.system)
        self._step = math.nan
        self._own_steps: list[Step] = []

    @cached_property
    def _first_weights(self) -> Array:
        weights = np.ones(self.form.rows)
        for block in self.form.blocks:
            if block.B.bounds is not None:
                shape = block.layout.shape
                lower, upper = (np.broadcast_to(b, shape).ravel() for b in block.B.bounds)
                weights[block.span][lower == upper] = _EQUATION
                weights[block.span][np.isinf(lower) & np.isinf(upper)] = _UNBOUNDED
        return weights

    def evaluate(self, z: Array, step: float, record: bool = False) -> Evaluation:
        form = self.form
        if step != self._step:
            self._set_step(step)
        x, w = self._split(z)
        y = form.resolve(w, self._own_steps)
        gap = form.apply(x) - y
        right = form.adjoint(self._weights * (y - w - gap))
        right -= step * form.G(x)
        change = self._solver.solve(right)
        gap += form.apply(change)
        move = np.concatenate([change, 2 * gap])
        move *= self._roots
        residual = self.governing.norm(move)
        if not math.isfinite(residual):
            raise ValueError("the iterates are not finite; check that the operators are monotone")
        return Evaluation(self, z, step, [x + change, y, w], move, residual)

    def _split(self, z: Array) -> tuple[Array, Array]:
        z = z / self._roots
        return z[: self.form.columns], z[self.form.columns :]

    def _set_step(self, step: float) -> None:
        form = self.form
        rows = [self._weights[block.span] for block in form.blocks]
        rows += [np.full(A.shape[0], step) for A in form.G.fits]
        self._solver.update(Weights(step, _PROXIMAL, rows))
        self._own_steps = form.own_steps(step / self._weights)
        self._step = step

    def _dual(self, at: Evaluation) -> Array:
        _, y, w = at.points
        return (w - y) * self._weights / at.step

    def pairs(self, at: Evaluation) -> list[Pair]:
        x, y, _ = at.points
        steps = self.form.own_steps(at.step / self._weights)
        return self.form.solution(at.shadow(), Candidate(x, y, self._dual(at), steps)).pairs

    def lift(self, x: Array) -> Array:
        x = self.form.scaled(x)
        return np.concatenate([x, self.form.apply(x)]) * self._roots

    def shadow(self, points: list[Array]) -> Array:
        return self.form.point(points[0], points[1], self._weights)

    def natural_step(self, x0: Array) -> float:
        return suggested_step(self.form.steepness(), self.form.length())

    def relaxation(self, step: float) -> tuple[float, float]:
        return 0.8, 1.0

    def parts(self, at: Evaluation) -> tuple[Array, Array]:
        """Return (x, y) and (0, step·v), in the metric of the first weights."""
        x, y, w = at.points
        first = np.sqrt(self._first_weights)
        primal = np.concatenate([self._roots[: x.size] * x, first * y])
        return primal, np.concatenate([np.zeros_like(x), self._weights / first * (w - y)])

    def joined(self, primal: Array, dual: Array) -> Array:
        n = self.form.columns
        first = np.sqrt(self._first_weights)
        w = primal[n:] / first + dual[n:] * first / self._weights
        return np.concatenate([primal[:n], w * self._roots[n:]])

    def reweighted(self, primal_move: Array, dual_move: Array) -> Iteration:
        """Give each row the weight at which its y and its dual would have moved equally far.

        The weight of a row that holds x back grows, and that of a slack row shrinks. So the linear
        solve comes ever nearer to solving the problem on the active rows.
        """
        form = self.form
        primal = np.abs(primal_move[form.columns :]) ** 2
        dual = np.abs(dual_move[form.columns :]) ** 2
        if not form.rows or not (least := (primal.mean() + dual.mean()) / _WIDEST**2):
            return self
        wished = np.sqrt(self._pooled(dual + least) / self._pooled(primal + least))
        wished = wished.clip(1 / _WIDEST, _WIDEST) * self._first_weights
        weights = self._pooled(np.sqrt(wished * self._weights))
        change = weights / self._weights
        if max(change.max(), 1 / change.min()) <= _WORTH_A_FACTOR:
            return self
        T = copy.copy(self)
        T.set_weights(weights)
        return T

    def _pooled(self, squares: Array) -> Array:
        """Return squared sizes, one for each row, made equal where rows must share a step."""
        blocks = self.form.blocks
        return np.concatenate([admitted(squares[b.span], [b.B], b.layout) for b in blocks])

    def exported(self, at: Evaluation) -> Array:
        return self.form.exported(self._split(at.z)[0], at.points[1], self._dual(at))

    def imported(self, z: Array, old_step: float, step: float) -> Array | None:
        form = self.form
        if z.shape != (form.columns + 2 * form.rows,):
            return None
        x, y, v = np.split(z.astype(form.dtype), [form.columns, form.columns + form.rows])
        w = y * form.row_scale + step * v / form.row_scale / self._weights
        return np.concatenate([x / form.d, w]) * self._roots
