"""Campoy's scheme."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from ..arguments import Array, count
from ..kernels.sums import combination
from ..numerics.threads import run_all
from ..resolvents.prepared import ResolventMap
from ..spaces.layout import is_serial
from .base import Scheme
from .iteration import Formula, differences, mean


class Campoy(Scheme):
    """Campoy's splitting, for n ≥ 2 operators.

    One application of T is:

        p = J_{step·Aₙ/(n−1)}(mean z),  xᵢ = Jᵢ(2p − zᵢ),  (Tz)ᵢ = zᵢ + 2(xᵢ − p)

    The shadow is p. On subspaces it tends to the projection of the mean of the components of z₀.

    Parameters
    ----------
    operators : list
        The operators A₁, …, Aₙ, as for `find_zero`.
    step : float
        The step of the resolvents: Jᵢ = (Id + step·Aᵢ)⁻¹.
    workers : int
        Threads for the n − 1 independent resolvents, which must then be safe to run together.

    Examples
    --------
    >>> sets = [hb.Box(0, 1), hb.AffineSet([1, 1], 1), hb.Ball(0, 1)]
    >>> hb.project([1, 1], sets, method="campoy", workers=2).x
    array([0.5, 0.5])
    """

    name = "campoy"
    relaxation = 0.5

    def __init__(self, operators: Sequence[Any], step: float = 1.0, *, workers: int = 1) -> None:
        super().__init__(operators, step)
        self.workers = count(workers, "workers", 1)
        if self.workers > 1 and not is_serial(self.space):
            raise ValueError("workers must be 1 on distributed vectors, or ranks would lose step")

    def evaluate(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        m = len(z)
        p = J[m](mean(list(z)), step / m)

        def reflect(i: int) -> Array:
            return J[i](combination(p, -0.5, z[i], factor=2), step)

        x = run_all([partial(reflect, i) for i in range(m)], self.workers, "resolvents")
        return [p], differences(*((point, p) for point in x), factor=2)
