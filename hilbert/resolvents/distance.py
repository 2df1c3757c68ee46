"""The gradient of a weighted squared distance."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array
from ..indexes import indexes
from ..linear import maps
from ..numerics import matrices
from ..numerics.vectors import double
from ..spaces.base import Space, Weighted
from ..spaces.layout import Layout, as_parameter, is_euclidean
from .base import Builtin, Definition, prepare, runs_own_code
from .derivative import Derivative
from .linear import Quadratic
from .norms import checked_weight
from .prepared import AffineTerm, Prepared, Steepness, each_entry


class SquaredDistance(Builtin):
    """The gradient of ½Σ weightᵢ·|xᵢ − centerᵢ|².

    With the weights w of a diagonal metric, its resolvent is
    (w·x + step·weight·center)/(w + step·weight). In another metric it is that of a `Quadratic`.

    Parameters
    ----------
    center : array_like
        The point at which the function is 0.
    weight : array_like
        At least 0. Both broadcast against x.
    space : Space, optional
        The space of x. Its metric changes the iteration, not the function.

    Examples
    --------
    >>> hb.SquaredDistance([2, 4]).resolve([0, 0], step=1)
    array([1., 2.])
    """

    def __init__(self, center: Any, weight: Any = 1.0, *, space: Space | None = None) -> None:
        found = indexes(center=center, weight=weight)
        center, weight = as_parameter(center, "center"), checked_weight(weight)
        make = partial(_squared_distance, center, weight)
        definition = Definition(make, is_complex=center.dtype.kind == "c", distributes=True)
        recipe = partial(SquaredDistance, center, weight, space=space)
        super().__init__(recipe, space, definition, found)
        if (is_euclidean(self.space) or type(self.space) is Weighted) and not runs_own_code(self):
            self.is_entrywise = True


def _squared_distance(center: Array, weight: Array, layout: Layout) -> Prepared:
    center, weight = double(layout.fit(center, "center")), double(layout.fit(weight, "weight"))
    diagonal, weighted = (
        np.broadcast_to(a, layout.shape).flatten() for a in (weight, weight * center)
    )
    if layout.weights is None:
        layout.require_serial()
        general = prepare(
            Quadratic(matrices.diagonal(diagonal), -weighted, space=layout.space), layout
        )
        return replace(general, operator=None)
    rates = weight if layout.is_euclidean else weight / layout.weights.reshape(layout.shape)

    def resolve(x: Array, step: Any) -> Array:
        share = step * rates
        x += share * center
        x /= 1 + share
        return x

    def derivative(x: Array, step: Any) -> Derivative:
        return Derivative(np.broadcast_to(1 / (1 + step * rates), layout.shape).ravel())

    def pieces() -> list[AffineTerm]:
        times = partial(np.multiply, diagonal)
        matrix = matrices.diagonal(diagonal) if layout.is_serial else None
        S = replace(maps.metric(layout), forward=times, backward=times, matrix=lambda: matrix)
        return [AffineTerm(-weighted, S)]

    def steepness() -> Steepness:
        spread = np.broadcast_to(rates, layout.shape)
        return Steepness(layout.total(spread.sum()) / layout.size, layout.norm(spread * center))

    known: dict[str, Any] = {"pieces": pieces, "derivative": derivative, "steepness": steepness}
    return Prepared(resolve, is_affine=True, groups=each_entry(layout), **known)
