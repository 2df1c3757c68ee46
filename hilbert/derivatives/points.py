"""The adjoint vectors of several resolvent problems, one point at a time."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..problems.problem import Sum
from ..solvers.options import Options
from ..solvers.routes.table import solution_of
from ..spaces.layout import Layout
from .adjoints import Adjoints, joined
from .linearisation import Linearisation


def adjoints_of_points(
    members: Sum, layout: Layout, X0: Array, G: Array, rtol: float, indices: Array | None = None
) -> tuple[Array, list[Adjoints]]:
    """Return a and each member's vectors, for the resolvent of a sum at the points X0[indices].

    Their duals are not at hand, so each is solved again.
    """
    adjoint_points, vectors = [], []
    for k in range(len(X0)) if indices is None else indices:
        problem = members.of_point(k).problem(X0[k].copy(), 1.0, layout)
        solution = solution_of(problem, Options(rtol=rtol))
        a, own = Linearisation(problem, solution, rtol).adjoints(G[k])
        adjoint_points.append(a)
        vectors.append(own)
    return np.array(adjoint_points), list(map(joined, zip(*vectors, strict=True)))
