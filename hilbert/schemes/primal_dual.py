"""Malitsky–Tam with linear compositions."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..arguments import Array
from ..resolvents.mapped import ComposedTerm, ForwardTerm
from ..resolvents.prepared import Prepared, ResolventMap
from ..spaces.layout import Layout
from ..spaces.product import ProductLayout, join
from .forward import ForwardBackward
from .iteration import Formula


class PrimalDual(ForwardBackward):
    """The scheme of Aragón-Artacho, Boţ and Torregrosa-Belén for ΣAᵢ + ΣLⱼ*BⱼLⱼ.

    It is Malitsky–Tam with −ΣγⱼLⱼ*(Lⱼx₁ − vⱼ) added to the last resolvent's argument, then:

        yⱼ = J_{step·Bⱼ/γⱼ}(Lⱼ(x₁ + xₙ) − vⱼ),  vⱼ ← vⱼ + λ(yⱼ − Lⱼxₙ)

    with Σγⱼ‖Lⱼ‖² = 1; vⱼ is the paper's divided by γⱼ (arXiv 2202.09665). The governing vector is
    flat and holds z and the √γⱼ·vⱼ end to end, the scaling in which T is nonexpansive.
    """

    name = "primal-dual"
    governing: ProductLayout

    def __init__(
        self,
        terms: Sequence[Prepared],
        forward: Sequence[ForwardTerm],
        composed: Sequence[ComposedTerm],
        layout: Layout,
    ) -> None:
        super().__init__(terms, forward, layout, composed)
        self.governing = ProductLayout([self.governing, *(term.codomain for term in composed)])
        self._composed = [  # with √γ, and the place of B in J
            (L, 1 / (L.norm * math.sqrt(len(composed))), place)
            for place, L in enumerate(composed, -len(composed))
        ]

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        z, *duals = self.governing.split(z)
        x = [J[0](z[0].copy(), step)]
        first, gaps = x[0], []
        for (L, root, _), v in zip(self._composed, duals, strict=True):
            gaps.append(L.apply(x[0]) - v / root)
            first = first - root**2 * L.adjoint(gaps[-1])
        moves = [self._finish(x, z, J, step, first)]
        for (L, root, place), gap in zip(self._composed, gaps, strict=True):
            image = L.apply(x[-1])
            moves.append(root * (J[place](gap + image, step / root**2) - image))
        return x, join(moves)

    def lift(self, x: Array) -> Array:
        return join([super().lift(x), *(root * L.apply(x) for L, root, _ in self._composed)])
