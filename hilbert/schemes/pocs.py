"""Projections onto convex sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments import Array
from ..resolvents.adapters import labels_of
from ..resolvents.base import Projector
from ..resolvents.prepared import ResolventMap
from .base import Scheme, Sweep
from .iteration import Formula, differences


class POCS(Scheme, Sweep):
    """Cyclic projections onto n ≥ 2 sets.

    The sweep Q = Pₙ⋯P₁ is α-averaged, α = n/(n + 1):

        T = Id + (Q − Id)/α

    So λ = α, the default, is plain POCS. The governing vector has one component, its own shadow.
    The limit is the nearest point only on affine sets.

    Parameters
    ----------
    operators : list of Projector
        The sets.
    step : float
        Has no effect on projectors.

    Examples
    --------
    >>> planes = [hb.AffineSet([1, 0, 0], 1), hb.AffineSet([1, 1, 0], 3)]
    >>> hb.project([0, 0, 7], planes, method="pocs", accelerate=False).x
    array([1., 2., 7.])
    """

    name = "pocs"

    def __init__(self, operators: Sequence[Any], step: float = 1.0) -> None:
        super().__init__(operators, step)
        for operator, label in zip(
            self.operators, labels_of(self.operators, "operators"), strict=True
        ):
            if not isinstance(operator, Projector):
                raise TypeError(f"POCS takes only projectors, but {label} is none; use Ryu")
        self.relaxation = len(self.operators) / (len(self.operators) + 1)

    def evaluate(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        x = [z[0]]
        for project in J:
            x.append(project(x[-1].copy(), step))
        return x, differences((x[-1], x[0]), factor=(len(J) + 1) / len(J))

    def lift_weights(self) -> Array:
        return np.ones(1)

    def shadow_of(self, points: list[Array]) -> Array:
        return points[0].copy()
