"""Graph Douglas–Rachford."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from ..arguments import Array
from ..objects import Constructed, construct, insides_of
from ..resolvents.prepared import ResolventMap
from . import graphs
from .base import Scheme
from .iteration import Formula


class GraphDouglasRachford(Constructed, Scheme):
    """The splitting of Bredies, Chenchene and Naldi (arXiv 2211.04782) on a pair of graphs.

    One application of T is:

        xᵢ = J_{step·Aᵢ/dᵢ}((2·Σ_{(h,i)} x_h + (Zz)ᵢ)/dᵢ),  Tz = z − 2Zᵀx

    The sum runs over the state graph's edges with h < i, dᵢ is the degree there, and ZZᵀ is the
    Laplacian of the base graph. For a tree, column j of Z is e_h − e_i for its edge j = (h, i).

    Parameters
    ----------
    operators : list
        One for each node 0, …, n − 1.
    step : float
        The step of the resolvents: Jᵢ = (Id + step·Aᵢ)⁻¹.
    graph : {"complete", "ring", "star", "sequential"} or list of (int, int)
        The connected state graph. The star's centre is the last node.
    base : str or list of (int, int), optional
        A connected subgraph of it. By default a path for "ring", and otherwise the graph itself.

    Examples
    --------
    >>> from functools import partial
    >>> kite = partial(hb.GraphDouglasRachford, graph=[(0, 1), (1, 2), (0, 2), (2, 3)])
    >>> hb.project(np.zeros(4), [hb.HalfSpace(a, -1) for a in np.eye(4)], method=kite).x
    array([-1., -1., -1., -1.])
    """

    def __init__(
        self,
        operators: Sequence[Any],
        step: float = 1.0,
        *,
        graph: str | Iterable[tuple[int, int]] = "complete",
        base: str | Iterable[tuple[int, int]] | None = None,
    ) -> None:
        super().__init__(operators, step)
        n, preset = len(self.operators), graph if isinstance(graph, str) else "graph"
        self.name = preset
        if preset == "complete" and base is None:
            self.relaxation = 0.5
            construct(
                self, partial(GraphDouglasRachford, self.operators), graphs.Pair(None, None, n)
            )
            return
        state = graphs.edges(graph, n, "graph")
        if base is None and preset == "ring":
            base = "sequential"
        support = state if base is None else graphs.edges(base, n, "base")
        if extra := sorted(set(support) - set(state)):
            raise ValueError(f"base must be a subgraph of graph, but has the edge {extra[0]}")
        self.relaxation = 0.5 if len(support) == len(state) else 0.9
        recipe = partial(GraphDouglasRachford, self.operators, graph=state, base=support)
        construct(self, recipe, graphs.Pair(state, support, n))

    def evaluate(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        G: graphs.Pair = insides_of(self)
        x = G.Z.spread(z)
        running: Any = 0
        for i, degree in enumerate(G.degrees):
            incoming = running if G.is_complete else sum(x[h] for h in G.earlier[i])
            x[i] = J[i]((2 * incoming + x[i]) / degree, step / degree)
            if G.is_complete:
                running += x[i]
        return list(x), -2 * G.Z.gather(x)

    def lift_weights(self) -> Array:
        return insides_of(self).lift_weights.copy()
