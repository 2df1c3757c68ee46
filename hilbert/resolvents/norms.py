"""Subdifferentials of norms."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, count
from ..indexes import indexes
from ..kernels import pointwise
from ..spaces.base import Space
from ..spaces.layout import Layout, as_parameter, count_in
from .axes import for_each_group, group_labels
from .base import Builtin, Definition
from .coefficients import diagonal_weights, group_weights
from .derivative import Derivative, of_shrinking
from .prepared import Prepared, Steepness, Step
from .recipes import takes_data


def checked_weight(weight: Any) -> Array:
    """Return the weight of a convex function."""
    part = as_parameter(weight, "weight")
    if count_in(part.dtype.kind == "c" or part < 0, weight):
        raise ValueError("weight must be real and at least 0, or the function is not convex")
    return part


class PreparedL1(Prepared):
    """Soft thresholding of each entry, at the step times `thresholds`."""

    is_entrywise = takes_array_step = has_stored_derivative = True

    def __init__(self, thresholds: Array, layout: Layout) -> None:
        super().__init__(layout)
        self.thresholds = thresholds.astype(np.finfo(layout.dtype).dtype)

    def resolve(self, x: Array, step: Step) -> Array:
        if x.dtype.kind != "c":
            return pointwise.soft_threshold(x, step, self.thresholds)
        x *= pointwise.shortening_factors(np.abs(x), step * self.thresholds)
        return x

    def derivative(self, x: Array, step: Step) -> Derivative:
        return of_shrinking(x, step * self.thresholds)

    def steepness(self) -> Steepness:
        layout = self.layout
        return Steepness(slope=layout.norm(np.broadcast_to(self.thresholds, layout.shape)))


class PreparedL21(PreparedL1):
    """Soft thresholding of the length of each vector along an axis."""

    is_entrywise = False

    def __init__(self, thresholds: Array, axis: int, layout: Layout) -> None:
        super().__init__(thresholds, layout)
        self.axis = axis

    def resolve(self, x: Array, step: Step) -> Array:
        step = np.take(step, [0], self.axis) if isinstance(step, np.ndarray) else step
        return pointwise.shorten(x, self.axis, step * self.thresholds)

    def derivative(self, x: Array, step: Step) -> Derivative:
        return of_shrinking(x, step * self.thresholds, self.axis)

    def groups(self) -> Array:
        return group_labels(self.layout, self.axis)


class L1(Builtin):
    """The subdifferential of Σ weightᵢ·|xᵢ|.

    In a diagonal metric with the weights w, its resolvent is sign(x)·max(|x| − step·weight/w, 0).
    For the L¹ norm of a function, put the quadrature weights in `weight` too.

    Parameters
    ----------
    weight : array_like
        At least 0; broadcasts against x.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.L1(2).resolve([3, 0.5, -2], step=0.5)
    array([ 2.,  0., -1.])
    """

    is_entrywise = True

    @takes_data("weight")
    def __init__(self, weight: Any = 1.0, *, space: Space | None = None) -> None:
        found, weight = indexes(weight=weight), checked_weight(weight)
        definition = Definition(partial(_l1, weight), distributes=True)
        super().__init__(partial(L1, weight, space=space), space, definition, found)


def _l1(weight: Array, layout: Layout) -> Prepared:
    weight = layout.fit(weight, "weight")
    weights = diagonal_weights(layout)
    return PreparedL1(weight if weights is None else weight / weights, layout)


class L21(Builtin):
    """The subdifferential of Σ weight·‖g‖₂ over the groups g, the vectors of x along `axis`.

    In a diagonal metric with one weight w in each group, its resolvent scales each group by
    max(1 − step·weight/(w‖g‖₂), 0).

    Parameters
    ----------
    weight : array_like
        At least 0; one for all groups, or one each.
    axis : int
        The axis along which each group runs.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    Each column is a group:

    >>> hb.L21(1).resolve([[3, 0.3], [4, 0.4]])
    array([[2.4, 0. ],
           [3.2, 0. ]])
    """

    @takes_data("weight")
    def __init__(self, weight: Any = 1.0, axis: int = 0, *, space: Space | None = None) -> None:
        found, axis = indexes(weight=weight), count(axis, "axis", -64)
        weight = checked_weight(weight)
        found = found if axis == 0 else []  # only then do the weights broadcast against x
        definition = Definition(partial(_l21, weight, axis), distributes=True)
        super().__init__(partial(L21, weight, axis, space=space), space, definition, found)


def _l21(weight: Array, axis: int, layout: Layout) -> Prepared:
    weight = for_each_group(weight, "weight", layout, axis)
    weights = group_weights(layout, axis)
    return PreparedL21(weight if weights is None else weight / weights, axis, layout)
