"""Malitsky–Tam with forward terms."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..arguments import Array
from ..resolvents.mapped import ComposedTerm, ForwardTerm
from ..resolvents.prepared import Prepared, ResolventMap
from ..spaces.layout import Layout
from ..spaces.product import ProductLayout
from .iteration import Formula, Iteration, differences
from .malitsky_tam import MalitskyTam


class ForwardBackward(Iteration):
    """The scheme of Aragón-Artacho, Malitsky, Tam and Torregrosa-Belén for ΣAᵢ + ΣBᵢ.

    It is Malitsky–Tam with −step·Bᵢ₋₁xᵢ₋₁ added to the argument of resolvent i ≥ 2. If each Bᵢ is
    1/L-cocoercive, the iteration is averaged for step < 2/L and λ < 1 − step·L/2.
    See doi 10.1007/s10589-022-00400-z.
    """

    name = "forward-backward"

    def __init__(
        self,
        terms: Sequence[Prepared],
        forward: Sequence[ForwardTerm],
        layout: Layout,
        composed: Sequence[ComposedTerm] = (),
    ) -> None:
        super().__init__([*terms, *forward, *composed], layout)
        slots = len(terms) - 1
        self.governing = ProductLayout([layout] * slots, stacked=True)
        self._slots: list[list[int]] = [[] for _ in range(slots)]  # the forward terms' places in J
        constants = [0.0] * slots
        for place, term in enumerate(forward, len(terms)):
            slot = constants.index(min(constants))
            self._slots[slot].append(place)
            constants[slot] += term.lipschitz()
        self._lipschitz = max(constants)
        # The progress per iteration, step·λ, is greatest here.
        self.largest_step = 1 / self._lipschitz if self._lipschitz else math.inf

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        x = [J[0](z[0].copy(), step)]
        return x, self._finish(x, z, J, step, x[0])

    def _finish(
        self, x: list[Array], z: Array, J: Sequence[ResolventMap], step: float, first: Array
    ) -> Array:
        """Append x₂, …, xₙ and return Tz − z; `first` stands for x₁ in the last argument."""
        for i, places in enumerate(self._slots, 1):
            argument = x[-1] - z[i - 1] + (z[i] if i < len(z) else first)
            for place in places:
                argument -= step * J[place](x[-1], step)
            x.append(J[i](argument, step))
        return differences(*zip(x[1:], x[:-1], strict=True))

    def lift(self, x: Array) -> Array:
        return np.stack([x] * len(self._slots))

    def relaxation(self, step: float) -> tuple[float, float]:
        limit = relaxation_limit(step, self._lipschitz)
        return MalitskyTam.relaxation * limit, limit


def relaxation_limit(step: float, lipschitz: float) -> float:
    """Return 1 − step·L/2, which must be positive."""
    if step * lipschitz >= 2:
        raise ValueError(
            f"step must be below 2/L = {2 / lipschitz:g} for the forward terms, not {step:g}"
        )
    return 1 - step * lipschitz / 2
