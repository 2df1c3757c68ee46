"""The relaxed primal–dual hybrid gradient scheme, for one resolvent and compositions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arguments import Array
from ..numerics.vectors import add_scaled
from ..resolvents.prepared import ResolventMap
from ..spaces.product import join
from .iteration import Formula
from .primal_dual import PrimalDual

# The metric degenerates at Σγⱼ‖Lⱼ‖² = 1.
_MARGIN = 0.99


class ChambollePock(PrimalDual):
    """The scheme of Chambolle and Pock for A + ΣLⱼ*BⱼLⱼ, reflected so that 2λ is its relaxation.

    With z = (x, w) and Σγⱼ‖Lⱼ‖² < 1:

        x⁺ = J_{step·A}(x − Σ√γⱼLⱼ*wⱼ),  tⱼ = wⱼ/√γⱼ + Lⱼ(2x⁺ − x)
        wⱼ⁺ = √γⱼ(tⱼ − J_{step·Bⱼ/γⱼ}tⱼ),  Tz = 2z⁺ − z

    T is nonexpansive in a norm equivalent to that of the product space. It needs two products with
    each Lⱼ where `PrimalDual` needs three, and takes steps twice as long.
    """

    name = "chambolle-pock"

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        (x,), *duals = self.governing.split(z)
        argument = x.copy()
        for (L, root, _), w in zip(self._composed, duals, strict=True):
            add_scaled(argument, -_MARGIN * root, L.adjoint(w))
        point = J[1](argument, step)  # the first operator is the zero that pads the list
        moves = [point - x]
        reflected = point + moves[0]
        for (L, root, place), w in zip(self._composed, duals, strict=True):
            root, image = _MARGIN * root, L.apply(reflected)
            image -= J[place](add_scaled(image.copy(), 1 / root, w), step / root**2)
            image *= root
            moves.append(image)
        move = join(moves)
        move *= 2
        return [point], move

    def lift(self, x: Array) -> Array:
        return join([x, *(np.zeros(Y.shape, Y.dtype) for Y in self.governing.blocks[1:])])
