"""Whether a zero of a sum is the only one. If it is not, it has no derivative."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from ..driver import run_to_end
from ..errors import SolverError
from ..numerics.vectors import gaussian, seeded
from ..problems.problem import Problem
from ..progress import SLACK
from ..resolvents.base import runs_own_code
from ..resolvents.distance import SquaredDistance
from ..resolvents.recipes import arguments_of
from ..solvers.optimality.jacobian import Jacobian
from ..solvers.options import MAX_ITERATIONS, Options
from ..solvers.routes.table import start
from ..spaces.blocks import NamedLayout
from . import transposed

# If F′ is singular, a random g has about ‖g‖/√n in its kernel, and no solve removes that part. A
# residual of this fraction of it therefore shows that F′ is regular.
_OUTSIDE_KERNEL = 1e-3
# Near a kink, J's second difference is of the size of the increment. Elsewhere it is of its square.
_KINK = 0.01


def is_strongly_convex(operator: Any) -> bool:
    """Tell an operator that makes the zero of any sum unique."""
    is_plain = isinstance(operator, SquaredDistance) and not runs_own_code(operator)
    return is_plain and bool(arguments_of(operator)["weight"].all())


def is_regular(jacobian: Jacobian, solve: transposed.Solve, problem: Problem) -> bool:
    """Tell whether x is unique to first order: the transposed system is solvable for every g."""
    g = _random_point(problem)
    enough = max(_OUTSIDE_KERNEL / g.size**0.5, SLACK * jacobian.accuracy)
    _, _, residual = solve(g.ravel(), enough)
    return residual <= 2 * enough  # the true residual may be a little above the recurred one


def has_other_solution(jacobian: Jacobian, problem: Problem, x: Array, rtol: float) -> bool:
    """Look for a second solution of a small problem, if x lies at a kink.

    F′ can then be regular although the solutions go on to one side, as when x is an end of an
    interval of them. Of two opposite directions, one leads into that side.
    """
    threshold = rtol**0.5  # far above the error of x, and far below its size
    if not transposed.is_small(jacobian.form) or not _has_kink(jacobian, threshold):
        return False
    norm = problem.layout.norm
    size = norm(x) or 1.0
    direction = _random_point(problem)
    for sign in 1, -1:
        first = (x + sign * size / norm(direction) * direction).astype(problem.layout.dtype)
        with contextlib.suppress(SolverError):
            run = start(replace(problem, x=first), Options(rtol=rtol))
            if (
                norm(run_to_end(run, first, MAX_ITERATIONS) - x)
                > max(threshold, SLACK * rtol) * size
            ):
                return True
    return False


def _random_point(problem: Problem) -> Array:
    layout = problem.layout.double()
    (point,) = layout.random(1)
    if isinstance(layout, NamedLayout):  # a real block has no imaginary part
        return layout.imported(layout.unpack(point), "g")
    return point


def _has_kink(jacobian: Jacobian, relative_increment: float) -> bool:
    conditions = jacobian.conditions
    for block, step in zip(jacobian.form.blocks, conditions.own_steps, strict=True):
        w = jacobian.point.w[block.span]
        increments = relative_increment * (conditions.primal_scale[block.span] + np.abs(w))
        d = increments * np.sign(gaussian(seeded(), w.size, w.real.dtype))
        second = (
            block.resolve(w + d, step) + block.resolve(w - d, step) - 2 * block.resolve(w, step)
        )
        if (np.abs(second) > _KINK * increments).any():
            return True
    return False
