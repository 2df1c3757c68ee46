"""Douglas–Rachford on the graph of the stored maps, which is ADMM."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..arguments import Array, Map
from ..problems.graph import Graph
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .iteration import Evaluation, Iteration, suggested_step

# The weight of x beside that of a unit row. It only keeps the linear system regular.
_PROXIMAL = 1e-6
# Weights stay within this factor of 1. A wider range makes it slow to undo a wrong guess.
_WIDEST = 1e4
_WORTH_A_FACTOR = 3


class ADMM(Iteration):
    """The reflections through B on y, and through Sx + c on {y = Lx}.

    In the units of the graph, with a weight W for each row, a tiny σ and z = (√(2σ)·x, √W·w):

        y = J_{step·B/W}(w),  (step·S + σ + LᴴWL)δ = LᴴW(2y − w − Lx) − step·(Sx + c)
        x⁺ = x + δ,  w⁺ = w + 2(Lx⁺ − y)

    Solving for δ, not x⁺, makes the error of the solve vanish with the residual.
    """

    name = "graph"

    def __init__(self, graph: Graph, weights: Array | None = None) -> None:
        self.graph, self.terms, self.layout = graph, graph.problem.terms, graph.layout
        self.called = graph.called
        self.governing = Layout(EUCLIDEAN, (graph.columns + graph.rows,), graph.dtype)
        self._weights = np.ones(graph.rows) if weights is None else weights
        self._roots = np.sqrt(
            np.concatenate([np.full(graph.columns, 2 * _PROXIMAL), self._weights])
        )
        self.change_cost = graph.factor_work
        self._set_up: tuple[float, Map, Map] | None = None

    def evaluate(self, z: Array, step: float, record: bool = False) -> Evaluation:
        G, (resolve, solve) = self.graph, self._at_step(step)
        x, w = self._split(z)
        y = resolve(w)
        gap = G.apply(x) - y
        right = G.adjoint(self._weights * (y - w - gap))
        right -= step * G.gradient(x)
        change = solve(right)
        gap += G.apply(change)
        move = np.concatenate([change, 2 * gap])
        move *= self._roots
        residual = self.governing.norm(move)
        if not math.isfinite(residual):
            raise ValueError("the iterates are not finite; check that the operators are monotone")
        x = x + change
        pairs = partial(G.pairs, x, w, y, step, self._weights)
        return Evaluation(self, z, step, [x, y, w], move, residual, pairs)

    def _split(self, z: Array) -> tuple[Array, Array]:
        z = z / self._roots
        return z[: self.graph.columns], z[self.graph.columns :]

    def _at_step(self, step: float) -> tuple[Map, Map]:
        G, old = self.graph, self._set_up
        if old is None or old[0] != step:
            solve = None if old is None or G.is_curved else old[2]
            self._set_up = old = None  # frees the old factor first
            solve = solve or G.solver(step, _PROXIMAL, self._weights)
            self._set_up = old = step, G.resolvent(step / self._weights), solve
        return old[1:]

    def lift(self, x: Array) -> Array:
        x = self.graph.scaled(x)
        return np.concatenate([x, self.graph.apply(x)]) * self._roots

    def shadow(self, points: list[Array]) -> Array:
        return self.graph.point(points[0], points[1], self._weights)

    def natural_step(self, x0: Array) -> float:
        return suggested_step(self.graph.steepness(), self.graph.length())

    def relaxation(self, step: float) -> tuple[float, float]:
        return 0.8, 1.0

    def parts(self, at: Evaluation) -> tuple[Array, Array]:
        """Return (x, y) and (0, step·v), in the units of the graph whatever the weights."""
        x, y, w = at.points
        primal = np.concatenate([self._roots[: x.size] * x, y])
        return primal, np.concatenate([np.zeros_like(x), self._weights * (w - y)])

    def joined(self, primal: Array, dual: Array) -> Array:
        n = self.graph.columns
        return np.concatenate(
            [primal[:n], (primal[n:] + dual[n:] / self._weights) * self._roots[n:]]
        )

    def reweighted(self, primal_move: Array, dual_move: Array) -> Iteration:
        """Give each row the weight at which its y and its dual would have moved equally far.

        The weight of a row that holds x back grows, and that of a slack row shrinks. So the linear
        solve comes ever nearer to solving the problem on the active rows.
        """
        G, n = self.graph, self.graph.columns
        primal, dual = np.abs(primal_move[n:]) ** 2, np.abs(dual_move[n:]) ** 2
        if not G.rows or not (least := (primal.mean() + dual.mean()) / _WIDEST**2):
            return self
        wished = np.sqrt(G.pooled(dual + least) / G.pooled(primal + least))
        weights = G.pooled(np.sqrt(wished.clip(1 / _WIDEST, _WIDEST) * self._weights))
        change = weights / self._weights
        return ADMM(G, weights) if max(change.max(), 1 / change.min()) > _WORTH_A_FACTOR else self

    def exported(self, at: Evaluation) -> Array:
        """Return (x, y, v) in the user's units, which suit a nearby problem with other scales."""
        (x, w), y = self._split(at.z), at.points[1]
        return self.graph.exported(x, y, w, self._weights, at.step)

    def imported(self, z: Array, old_step: float, step: float) -> Array | None:
        G = self.graph
        if z.shape != (G.columns + 2 * G.rows,):
            return None
        x, y, v = np.split(z.astype(G.dtype), [G.columns, G.columns + G.rows])
        return (
            np.concatenate([x / G.d, y * G.root + step * v / G.root / self._weights]) * self._roots
        )
