"""Malitsky–Tam with forward terms."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..arguments import Array, Map
from ..resolvents.guards import labelled
from ..resolvents.prepared import ForwardTerm, Prepared, ResolventMap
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
        self, terms: Sequence[Prepared], forward: Sequence[ForwardTerm], layout: Layout
    ) -> None:
        super().__init__(terms, layout)
        slots = len(terms) - 1
        self.governing = ProductLayout([layout] * slots, stacked=True)
        self._forward: list[list[Map]] = [[] for _ in range(slots)]
        constants = [0.0] * slots
        for term in forward:
            slot = constants.index(min(constants))
            self._forward[slot].append(labelled(term.apply, term.label))
            constants[slot] += term.lipschitz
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
        for i in range(1, len(J)):
            argument = x[-1] - z[i - 1] + (z[i] if i < len(z) else first)
            for B in self._forward[i - 1]:
                argument -= step * B(x[-1])
            x.append(J[i](argument, step))
        return differences(*zip(x[1:], x[:-1], strict=True))

    def lift(self, x: Array) -> Array:
        return np.stack([x] * len(self._forward))

    def relaxation(self, step: float) -> tuple[float, float]:
        limit = 1 - step * self._lipschitz / 2
        if limit <= 0:
            raise ValueError(
                f"step must be below 2/L = {2 / self._lipschitz:g} for the forward terms,"
                f" not {step:g}"
            )
        return MalitskyTam.relaxation * limit, limit
