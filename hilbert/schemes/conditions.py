"""The optimality conditions of the graph form as a map, by which any point and dual are judged."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arguments import Array
from ..problems.graph import Graph
from ..resolvents.prepared import ForwardTerm, Pair
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .iteration import Evaluation, Iteration


class Conditions(Iteration):
    """The residual of the optimality conditions.

    For z = x, u = step·v and y = J_{step·B}(Lx + u):

        Tz − z = (−step·Gx − Lᴴ(Lx + u − y), Lx − y)

    It vanishes just at the solutions. It is only measured, never iterated.
    """

    name = "graph"

    def __init__(self, graph: Graph) -> None:
        self.graph, self.terms, self.layout = graph, graph.problem.terms, graph.layout
        self.called, self._weights = graph.called, graph.unit_weights
        self.governing = Layout(EUCLIDEAN, (graph.columns + graph.rows,), graph.dtype)

    def at(self, x: Array, u: Array, step: float) -> Evaluation:
        """Evaluate at x and u. Only x counts as z, since the duals need not be unique."""
        G, W, image = self.graph, self._weights, self.graph.apply(x)
        w = image + u / W
        y = G.resolvent(step / W)(w)
        move = np.concatenate(
            [-step * G.gradient(x) - G.adjoint(W * (w - y)), W**0.5 * (image - y)]
        )
        pairs = partial(self._pairs, x, w, y, step)
        return Evaluation(self, x, step, [x, y, w], move, self.governing.norm(move), pairs)

    def _pairs(self, x: Array, w: Array, y: Array, step: float) -> list[Pair]:
        G = self.graph
        point = (x * G.d).reshape(self.layout.shape).astype(self.layout.dtype)
        return [
            Pair(point, term.apply(point), step) if isinstance(term, ForwardTerm) else pair
            for term, pair in zip(self.terms, G.pairs(x, w, y, step, self._weights), strict=True)
        ]

    def shadow(self, points: list[Array]) -> Array:
        x, y, w = points
        return self.graph.point(x, y, np.abs(w - y))

    def exported(self, at: Evaluation) -> Array:
        """Return (x, y, v) in the user's units, from which the graph route can restart."""
        x, y, w = at.points
        return self.graph.exported(x, y, w, self._weights, at.step)

    def lift(self, x: Array) -> Array:
        return self.graph.scaled(x)

    def relaxation(self, step: float) -> tuple[float, float]:
        return 0.0, 0.0
