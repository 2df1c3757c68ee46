"""The relaxed primal–dual hybrid gradient scheme, for one resolvent and compositions."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from ..arguments import Array
from ..kernels import workspace
from ..kernels.sums import combination
from ..linear import probes
from ..resolvents.mapped import ComposedTerm, ProductsInPlace
from ..resolvents.prepared import Prepared, ResolventMap
from ..spaces.layout import Layout
from ..spaces.product import ProductLayout
from .iteration import Evaluation, Formula, Iteration

# The metric degenerates at ‖ΣγⱼLⱼ*Lⱼ‖ = 1.
_MARGIN = 0.99
# A short estimate of a squared norm takes this many Lanczos steps, and is raised by this factor.
_SHORT, _RAISED = 7, 1.05


class ChambollePock(Iteration):
    """The scheme of Chambolle and Pock for A + ΣLⱼ*BⱼLⱼ, reflected so that 2λ is its relaxation.

    With z = (x, w) and ‖ΣγⱼLⱼ*Lⱼ‖ < 1:

        x⁺ = J_{step·A}(x − Σ√γⱼLⱼ*wⱼ),  tⱼ = wⱼ/√γⱼ + Lⱼ(2x⁺ − x)
        wⱼ⁺ = √γⱼ(tⱼ − J_{step·Bⱼ/γⱼ}tⱼ),  Tz = 2z⁺ − z

    T is nonexpansive in a norm equivalent to that of the product space. It needs two products with
    each Lⱼ where `PrimalDual` needs three, and takes steps twice as long.

    If a step tuner will `watch` the run, a short estimate of that norm serves. Were it too small,
    the worst direction would soon dominate the moves, and `reweighted` would see it.
    """

    name = "chambolle-pock"
    governing: ProductLayout

    def __init__(
        self, A: Prepared, composed: Sequence[ComposedTerm], layout: Layout, watch: bool
    ) -> None:
        super().__init__([A, *composed], layout)
        self.governing = ProductLayout([layout, *(term.codomain for term in composed)])
        self._composed, self._shrunk = list(composed), 1.0
        self._products = [ProductsInPlace(L, self.governing.dtype) for L in composed]
        known = [L.stated_norm or L.known_norm for L in composed]
        self._is_bounded = not watch or (len(composed) == 1 and bool(known[0]))
        self.has_weights = not self._is_bounded
        if self._is_bounded:
            self._roots = [_MARGIN / (L.norm * math.sqrt(len(composed))) for L in composed]
            return
        self._roots = [
            1 / (norm or L.estimated_norm(_SHORT) or 1.0)
            for L, norm in zip(composed, known, strict=True)
        ]
        joint = probes.top_eigenvalue(self._gram, layout, _SHORT) if composed[1:] else 1.0
        self._roots = [_MARGIN * root / math.sqrt(_RAISED * joint or 1.0) for root in self._roots]

    def _gram(self, x: Array) -> Array:
        pairs = zip(self._composed, self._roots, strict=True)
        return np.sum([root**2 * L.adjoint(L.apply(x), x.dtype) for L, root in pairs], axis=0)

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        x, *duals = self.governing.split(z)
        move = workspace.empty(z.shape, z.dtype)
        change, *changes = self.governing.views(move)
        argument = workspace.copy_of(x)
        for L, root, w in zip(self._products, self._roots, duals, strict=True):
            L.add_adjoint(argument, -root, w)
        point = J[0](argument, step)
        combination(point, -1, x, factor=2, out=change)
        reflected = combination(point, -0.5, x, factor=2)
        for L, B, root, w, out in zip(
            self._products, J[1:], self._roots, duals, changes, strict=True
        ):
            image = L.image(reflected, out)
            y = B(combination(image, 1 / root, w), step / root**2)
            combination(image, -1, y, factor=2 * root, out=out)
        return [point], move

    def shadow(self, points: list[Array]) -> Array:
        return points[0]

    def lift(self, x: Array) -> Array:
        z = workspace.empty(self.governing.shape, np.result_type(x, self.governing.dtype))
        z[: x.size] = x.ravel()
        z[x.size :] = 0
        return z

    def relaxation(self, step: float) -> tuple[float, float]:
        return 0.9, 1.0

    def reweighted(self, primal_move: Array, dual_move: Array) -> Iteration:
        """Shrink the γⱼ if the last move of x shows that they are too large."""
        x = self.governing.split(primal_move)[0]
        if not (length := self.layout.norm(x)):
            return self
        pairs = zip(self._composed, self._roots, strict=True)
        gain = math.hypot(*(root * L.codomain.norm(L.apply(x)) for L, root in pairs)) / length
        if gain <= _MARGIN:
            return self
        T = copy.copy(self)
        T.shrink(_MARGIN / (_RAISED * gain))
        return T

    def shrink(self, factor: float) -> None:
        """Multiply each √γⱼ of a new copy by a factor."""
        self._roots, self._shrunk = [factor * root for root in self._roots], factor * self._shrunk

    def parts(self, at: Evaluation) -> tuple[Array, Array]:
        """Return (x, 0) and the rest, in the units of the first γⱼ."""
        primal, dual = super().parts(at)
        return primal, dual if self._shrunk == 1 else self._shrunk * dual

    def joined(self, primal: Array, dual: Array) -> Array:
        return combination(primal, 1 / self._shrunk, dual)
