"""The fast routes onto an intersection of affine sets."""

from __future__ import annotations

from ...arguments import Array, Map
from ...errors import blaming
from ...krylov.cgls import split
from ...linear import multipliers
from ...linear.constraints import Constraints, Rows
from ...linear.projection import lsqr
from ...numerics.vectors import double
from ...problems.problem import Problem, Solution
from ...progress import Run
from ...resolvents.prepared import Pair, ResolventMap


def affine_route(problem: Problem, x: Array, rtol: float | None, limit: int) -> Run:
    """Solve one system of equations, or run LSQR on the equations and a sweep of projectors.

    Equations that have a factor act through their projector. The others join the outer solve, so
    that no Krylov method is nested in another.
    """
    sets = problem.sets
    if len(sets) == 1 and sets[0].equations is not None:
        system, b = sets[0].equations
        with blaming(sets[0].label):
            yield from system.run_once(x, b, problem.tolerance(rtol, []), limit)
        return

    rows: list[Rows] = []
    swept = []
    for C in sets:
        with blaming(C.label):
            if C.equations is not None and C.equations.system.factor is None:
                rows += C.equations.system.rows(x.dtype, C.equations.b)
            else:
                swept.append(C)
    sweep = [(_projector(C.resolve), _projector(C.parallel)) for C in swept]
    method = "+".join(["stacked-lsqr"] * bool(rows) + ["sweep-cg"] * bool(swept))
    constraints = Constraints(problem.layout, rows, sweep)
    tolerance = problem.tolerance(rtol, swept)
    yield from lsqr(constraints, x if swept else double(x), tolerance, method)


def _projector(resolve: ResolventMap) -> Map:
    return lambda x: resolve(x, 1.0)


def affine_solution(problem: Problem, x: Array) -> Solution:
    """Return x with a normal of each set; they sum to weight·(x₀ − x)."""
    layout = problem.layout
    x = x.reshape(layout.shape)
    total = problem.weight * (double(problem.x) - x)
    if len(problem.sets) == 1 and (equations := problem.sets[0].equations):
        return Solution(
            x, [Pair(x, total, multiplier=multipliers.multipliers(equations.system, total))]
        )
    normals = [
        multipliers.of_equations(C.equations.system, layout.double())
        if C.equations
        else multipliers.of_projector(C.parallel, layout)
        for C in problem.sets
    ]
    found = split(total, normals, layout)
    own = zip(problem.sets, normals, found, strict=True)
    return Solution(
        x, [Pair(x, N.span(v), multiplier=v if C.equations else None) for C, N, v in own]
    )
