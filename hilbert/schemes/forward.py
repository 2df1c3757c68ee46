"""Forward steps in any scheme.

Each cocoercive B gets an edge (h, i) between two calls of resolvents, and call i subtracts its step
times Bx_h from its argument. For Malitsky–Tam that is the scheme of Aragón-Artacho, Malitsky, Tam
and Torregrosa-Belén (doi 10.1007/s10589-022-00400-z), and for the graph schemes that of
Aragón-Artacho, Campoy and López-Pastor (arXiv 2406.03309).

The admissible relaxation follows from the scheme's coefficients. For differences between two runs,
with aₖ ∈ Aₖxₖ, a scheme has a constant c with

    ‖Tz‖² ≤ ‖z‖² − c·step·Σ⟨xₖ, aₖ⟩

and each edge has a vector r with xᵢ − x_h = rᵀ(Tz − z). A 1/L-cocoercive B has
⟨xᵢ, Bx_h⟩ ≥ −L‖xᵢ − x_h‖²/4. So the iteration is averaged for λ < 1 − step·β/2, where
β = c/2·‖Σ L·rrᵀ‖. For one B it is L in Ryu's scheme for three operators and in Malitsky–Tam, and
L/2 in Campoy's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arguments import Array
from ..resolvents.mapped import ForwardTerm
from ..resolvents.prepared import ResolventMap, Step
from .base import SchemeIteration
from .coefficients import Coefficients
from .iteration import Formula, Iteration

# A scheme's coefficients are simple numbers, so digits beyond these are rounding errors.
_DIGITS = 10


class _Edge(NamedTuple):
    source: int  # the operator whose point B is evaluated at
    target: int  # the one whose argument it enters
    r: Array


class WithForwardSteps(Iteration):
    """The scheme T on the resolvents, with the forward terms on the edges of its graph."""

    def __init__(self, T: SchemeIteration, forward: Sequence[ForwardTerm], name: str) -> None:
        super().__init__([*T.terms, *forward], T.layout)
        self.name = name
        self.governing = T.governing
        self._T = T
        found = T.coefficients()
        edges = found and _edges(found, len(T.terms))
        if not (found and edges):
            raise ValueError(
                f"Forward terms need a scheme that calls each J[i] once and forms Tz − z linearly, "
                f"so that it is 0 only if they agree; {T.name!r} does not, so pass a resolvent"
            )
        self._entering: list[list[tuple[int, int]]] = [[] for _ in T.terms]  # (place in J, source)
        constants = [0.0] * len(edges)
        for place, term in enumerate(forward, len(T.terms)):
            lightest = constants.index(min(constants))
            constants[lightest] += term.lipschitz()
            self._entering[edges[lightest].target].append((place, edges[lightest].source))
        self._sources = {source for terms in self._entering for _, source in terms}
        spread = sum(L * np.outer(edge.r, edge.r) for L, edge in zip(constants, edges, strict=True))
        self._beta = _descent_constant(found) / 2 * float(np.linalg.eigvalsh(spread)[-1])
        # The progress per iteration, step·λ, is greatest here.
        self.largest_step = 1 / self._beta if self._beta else math.inf

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        points: dict[int, Array] = {}

        def resolve(i: int, x: Array, own_step: Step) -> Array:
            for place, source in self._entering[i]:
                x = x - own_step * J[place](points[source], own_step)
            y = J[i](x, own_step)
            if i in self._sources:
                points[i] = y.copy()
            return y

        return self._T.formula(z, [partial(resolve, i) for i in range(len(self._entering))], step)

    def shadow(self, points: list[Array]) -> Array:
        return self._T.shadow(points)

    def lift(self, x: Array) -> Array:
        return self._T.lift(x)

    def relaxation(self, step: float) -> tuple[float, float]:
        limit = relaxation_limit(step, self._beta)
        return self._T.relaxation(step)[0] * limit, limit


def relaxation_limit(step: float, beta: float) -> float:
    """Return 1 − step·β/2, which must be positive."""
    if step * beta >= 2:
        raise ValueError(
            f"step must be below {2 / beta:g} for the forward terms in this scheme, not {step:g}"
        )
    return 1 - step * beta / 2


def _edges(found: Coefficients, count: int) -> list[_Edge]:
    """Join the first and the last call in each component of Tz − z; none if that cannot be."""
    if sorted(found.terms) != list(range(count)):
        return []
    m = len(found.move)
    calls = [np.flatnonzero(row.round(_DIGITS)) for row in found.move[:, m:]]
    edges = []
    ends = [(used[0], used[-1]) for used in calls if used.size > 1] or [(0, count - 1)]
    for h, i in dict.fromkeys(ends):
        difference = np.zeros(m + count)
        difference[[m + h, m + i]] = -1, 1
        r = np.linalg.lstsq(found.move.T, difference, rcond=None)[0]
        if (found.move.T @ r - difference).round(_DIGITS).any():
            return []
        edges.append(_Edge(found.terms[h], found.terms[i], r.round(_DIGITS)))
    return edges


def _descent_constant(found: Coefficients) -> float:
    """Return c. The inequality is tight where xₖ = 1 and aₖ = 0, so its gradient is 0 there.

    With the rows `duals` that give the aₖ, that is 2zᵀ(D C) + c·Σₖ dualsₖ = 0.
    """
    m, count = len(found.move), len(found.terms)
    duals = (found.arguments - np.eye(count, m + count, m)) / found.steps[:, np.newaxis]
    vanishing = np.vstack([duals, found.move])
    z = np.linalg.lstsq(vanishing[:, :m], -vanishing[:, m:].sum(axis=1), rcond=None)[0]
    total = duals.sum(axis=0)
    return round(float(-2 * z @ found.move @ total / (total @ total)), _DIGITS)
