"""Malitsky–Tam with linear compositions."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..arguments import Array
from ..resolvents.mapped import ComposedTerm
from ..resolvents.prepared import ResolventMap, Step
from ..spaces.product import ProductLayout, join
from .iteration import Formula, Iteration


class PrimalDual(Iteration):
    """The scheme of Aragón-Artacho, Boţ and Torregrosa-Belén for ΣAᵢ + ΣLⱼ*BⱼLⱼ.

    It is Malitsky–Tam with −ΣγⱼLⱼ*(Lⱼx₁ − vⱼ) added to the last resolvent's argument, then:

        yⱼ = J_{step·Bⱼ/γⱼ}(Lⱼ(x₁ + xₙ) − vⱼ),  vⱼ ← vⱼ + λ(yⱼ − Lⱼxₙ)

    with Σγⱼ‖Lⱼ‖² = 1; vⱼ is the paper's divided by γⱼ (arXiv 2202.09665). The governing vector is
    flat and holds z and the √γⱼ·vⱼ end to end, the scaling in which T is nonexpansive.
    """

    name = "primal-dual"
    governing: ProductLayout

    def __init__(self, T: Iteration, composed: Sequence[ComposedTerm]) -> None:
        """T is Malitsky–Tam on the other terms."""
        super().__init__([*T.terms, *composed], T.layout)
        self.governing = ProductLayout([T.governing, *(term.codomain for term in composed)])
        self.largest_step = T.largest_step
        self._T = T
        self._composed = list(composed)
        self._roots = [1 / (L.norm * math.sqrt(len(composed))) for L in composed]  # the √γⱼ

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        z, *duals = self.governing.split(z)
        last = len(z)
        gaps: list[Array] = []

        def first_resolvent(argument: Array, step: Step) -> Array:
            x = J[0](argument, step)
            for L, root, v in zip(self._composed, self._roots, duals, strict=True):
                gaps.append(L.apply(x) - v / root)
            return x

        def last_resolvent(argument: Array, step: Step) -> Array:
            for L, root, gap in zip(self._composed, self._roots, gaps, strict=True):
                argument -= root**2 * L.adjoint(gap)
            return J[last](argument, step)

        count = len(self._T.terms)
        own = [first_resolvent, *J[1:last], last_resolvent, *J[last + 1 : count]]
        x, move = self._T.formula(z, own, step)
        moves = [move]
        for L, B, root, gap in zip(self._composed, J[count:], self._roots, gaps, strict=True):
            image = L.apply(x[-1])
            moves.append(root * (B(gap + image, step / root**2) - image))
        return x, join(moves)

    def lift(self, x: Array) -> Array:
        pairs = zip(self._composed, self._roots, strict=True)
        return join([self._T.lift(x), *(root * L.apply(x) for L, root in pairs)])

    def relaxation(self, step: float) -> tuple[float, float]:
        return self._T.relaxation(step)
