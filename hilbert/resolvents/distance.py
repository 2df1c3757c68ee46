"""The gradient of a weighted squared distance."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ..arguments import Array
from ..indexes import indexes
from ..kernels import pointwise
from ..linear import maps
from ..linear.probes import in_field
from ..linear.stencils import Scaling, single
from ..numerics import matrices
from ..numerics.vectors import double
from ..spaces.base import Space, Weighted
from ..spaces.layout import Layout, as_parameter, is_euclidean
from .base import Builtin, Definition, prepare, runs_own_code
from .coefficients import NoFormula
from .derivative import Derivative
from .linear import Quadratic
from .mapped import AffineTerm
from .norms import checked_weight
from .prepared import Prepared, Steepness, Step, Term
from .recipes import takes_data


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

    @takes_data("center", "weight")
    def __init__(self, center: Any, weight: Any = 1.0, *, space: Space | None = None) -> None:
        found = indexes(center=center, weight=weight)
        center, weight = as_parameter(center, "center"), checked_weight(weight)
        make = partial(_squared_distance, center, weight)
        definition = Definition(
            make, is_complex=center.dtype.kind == "c", distributes=True, takes_real_points=True
        )
        recipe = partial(SquaredDistance, center, weight, space=space)
        super().__init__(recipe, space, definition, found)
        if (is_euclidean(self.space) or type(self.space) is Weighted) and not runs_own_code(self):
            self.is_entrywise = True


def _squared_distance(center: Array, weight: Array, layout: Layout) -> Prepared:
    center = in_field(double(layout.fit(center, "center")), layout.dtype)
    weight = double(layout.fit(weight, "weight"))
    if layout.weights is not None:
        return PreparedDistance(center, weight, layout)
    if not layout.is_serial:
        raise NoFormula
    P = matrices.diagonal(_flat(weight, layout))
    return prepare(Quadratic(P, -_flat(weight * center, layout), space=layout.space), layout)


def _flat(values: Array, layout: Layout) -> Array:
    return np.broadcast_to(values, layout.shape).flatten()


class PreparedDistance(Prepared):
    """x ↦ rates·(x − center), where the rates are the weights over those of a diagonal metric."""

    is_affine = is_entrywise = takes_array_step = has_pieces = has_stored_derivative = True

    def __init__(self, center: Array, weight: Array, layout: Layout) -> None:
        super().__init__(layout)
        assert layout.weights is not None
        self.center = center
        self.weight = weight
        self.rates = weight
        if not layout.is_euclidean:
            self.rates = weight / layout.weights.reshape(layout.shape)

    def resolve(self, x: Array, step: Step) -> Array:
        return pointwise.move_towards(x, self.center, step, self.rates)

    def derivative(self, x: Array, step: Step) -> Derivative:
        return Derivative(_flat(1 / (1 + step * self.rates), self.layout))

    def steepness(self) -> Steepness:
        layout = self.layout
        rates = np.broadcast_to(self.rates, layout.shape)
        return Steepness(layout.total(rates.sum()) / layout.size, layout.norm(rates * self.center))

    @cached_property
    def _constant(self) -> Array:
        return _flat(-self.weight * self.center, self.layout)

    def pieces(self) -> list[Term]:
        layout = self.layout

        def times(x: Array) -> Array:
            return (self.weight * x.reshape(layout.shape)).ravel()

        matrix = cache(
            lambda: (
                matrices.fastest_diagonal(_flat(self.weight, layout)) if layout.is_serial else None
            )
        )
        S = replace(maps.metric(layout), forward=times, backward=times, matrix=matrix)
        if layout.is_serial:
            S = replace(S, structure=partial(single, Scaling(self.weight, layout.shape)))
        return [AffineTerm(layout, self._constant, S)]
