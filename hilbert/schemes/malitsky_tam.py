"""The Malitsky–Tam scheme."""

from __future__ import annotations

from collections.abc import Sequence

from ..arguments import Array
from ..kernels.sums import signed_sum
from ..kernels.workspace import copy_of
from ..resolvents.prepared import ResolventMap
from .base import Scheme
from .iteration import Formula, differences


class MalitskyTam(Scheme):
    """The splitting of Malitsky and Tam, for n ≥ 2 operators.

    One application of T is:

        x₁ = J₁(z₁),  xᵢ = Jᵢ(xᵢ₋₁ + zᵢ − zᵢ₋₁),  xₙ = Jₙ(x₁ + xₙ₋₁ − zₙ₋₁)
        (Tz)ᵢ = zᵢ + xᵢ₊₁ − xᵢ

    On subspaces the shadows tend to the projection of the mean of the components of z₀.

    Parameters
    ----------
    operators : list
        The operators A₁, …, Aₙ, as for `find_zero`.
    step : float
        The step of the resolvents: Jᵢ = (Id + step·Aᵢ)⁻¹.

    Examples
    --------
    >>> scheme = hb.MalitskyTam([hb.Range([1, 0]), hb.Range([1, 1]), hb.Range([0, 1])])
    >>> scheme.apply(scheme.lift([2, 0]))
    array([[1., 1.],
           [1., 0.]])
    """

    name = "malitsky-tam"

    def evaluate(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        x = [J[0](copy_of(z[0]), step)]
        for i in range(1, len(J) - 1):
            x.append(J[i](signed_sum([x[-1], z[i]], minus=[z[i - 1]]), step))
        x.append(J[-1](signed_sum([x[0], x[-1]], minus=[z[-1]]), step))
        return x, differences(*zip(x[1:], x[:-1], strict=True))
