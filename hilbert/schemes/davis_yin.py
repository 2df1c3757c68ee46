"""Three-operator splitting, which for one resolvent is the forward–backward method."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..arguments import Array
from ..kernels.sums import combination
from ..kernels.workspace import copy_of
from ..resolvents.mapped import ForwardTerm
from ..resolvents.prepared import Prepared, ResolventMap
from ..spaces.layout import Layout
from ..spaces.product import ProductLayout
from .forward import relaxation_limit
from .iteration import Evaluation, Formula, Iteration, differences


class DavisYin(Iteration):
    """The scheme of Davis and Yin for A₁ + A₂ + B, where B is 1/L-cocoercive and step < 2/L.

        x₁ = J₁(z),  x₂ = J₂(2x₁ − z − step·Bx₁),  Tz = z + (2 − step·L/2)(x₂ − x₁)

    The factor is the largest that leaves T nonexpansive. The shadow is x₂.
    """

    name = "davis-yin"

    def __init__(
        self, terms: Sequence[Prepared], forward: Sequence[ForwardTerm], layout: Layout
    ) -> None:
        super().__init__([*terms, *forward], layout)
        self._has_one_resolvent = terms[0].is_zero
        self.governing = ProductLayout([layout], stacked=True)
        self._lipschitz = sum(term.lipschitz() for term in forward)
        self.largest_step = 1 / self._lipschitz if self._lipschitz else math.inf

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        first = J[0](copy_of(z[0]), step)
        argument = combination(first, -0.5, z[0], factor=2)
        for B in J[2:]:
            combination(argument, -step, B(first, step), out=argument)
        second = J[1](argument, step)
        return [second, first], differences((second, first), factor=2 - step * self._lipschitz / 2)

    def shadow(self, points: list[Array]) -> Array:
        return points[0].copy()

    def parts(self, at: Evaluation) -> tuple[Array, Array]:
        primal = self.lift(at.points[1])
        return primal, at.z - primal

    def natural_step(self, x0: Array) -> float:
        return 0.0 if self._has_one_resolvent else super().natural_step(x0)

    def lift(self, x: Array) -> Array:
        return x[np.newaxis].copy()

    def relaxation(self, step: float) -> tuple[float, float]:
        return 1 / (1 + relaxation_limit(step, self._lipschitz)), 1.0
