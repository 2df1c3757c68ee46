"""Ryu's scheme."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments import Array
from ..kernels.sums import combination, signed_sum
from ..kernels.workspace import copy_of
from ..objects import owner
from ..resolvents.prepared import ResolventMap
from .base import Scheme
from .iteration import Formula, differences


class Ryu(Scheme):
    """Ryu's splitting.

    For three operators:

        x₁ = J₁(z₁),  x₂ = J₂(x₁ + z₂),  x₃ = J₃(x₁ − z₁ + x₂ − z₂)
        Tz = z + (x₃ − x₁, x₃ − x₂)

    For n operators, with c = 2/(n − 1):

        xᵢ = Jᵢ(zᵢ + c·Σ_{h<i} x_h),  xₙ = Jₙ(c·Σ_{h<n} x_h − Σ zᵢ),  (Tz)ᵢ = zᵢ + c(xₙ − xᵢ)

    On three subspaces the shadows tend to the projection of z₁, and ``lift(x0)`` is (x₀, 0).

    Parameters
    ----------
    operators : list
        The operators A₁, …, Aₙ, as for `find_zero`.
    step : float
        The step of the resolvents: Jᵢ = (Id + step·Aᵢ)⁻¹.

    Examples
    --------
    >>> sets = [hb.Box(0, 1), hb.AffineSet([1, 1], 1), hb.Ball(0, 1)]
    >>> hb.project([1, 1], sets, method="ryu", accelerate=False).x
    array([0.5, 0.5])
    >>> hb.Ryu(sets).lift([1, 1])
    array([[1., 1.],
           [0., 0.]])
    """

    name = "ryu"

    def __init__(self, operators: Sequence[Any], step: float = 1.0) -> None:
        super().__init__(operators, step)
        if len(self.operators) == 2 and owner(self, "relaxation") is Scheme:
            self.relaxation = 0.5  # T is a product of reflections

    def evaluate(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        if len(J) != 3:
            return _for_any_number(z, J, step)
        x1 = J[0](copy_of(z[0]), step)
        x2 = J[1](signed_sum([x1, z[1]]), step)
        x3 = J[2](signed_sum([x1, x2], minus=[z[0], z[1]]), step)
        return [x1, x2, x3], differences((x3, x1), (x3, x2))

    def lift_weights(self) -> Array:
        n = len(self.operators)
        return 1 - 2 * np.arange(n - 1) / (n - 1)


def _for_any_number(z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
    c = 2 / (len(J) - 1)
    x = [J[0](copy_of(z[0]), step)]
    total = copy_of(x[0])
    for i in range(1, len(J) - 1):
        x.append(J[i](combination(z[i], c, total), step))
        total += x[i]
    total *= c
    last = J[-1](signed_sum([total], minus=z), step)
    return [*x, last], differences(*((last, point) for point in x), factor=c)
