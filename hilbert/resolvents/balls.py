"""A Euclidean ball for each vector along an axis."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import Array
from ..kernels import pointwise
from ..kernels.kernel import is_long_and_real
from ..numerics.vectors import double
from ..spaces.layout import Layout, as_parameter, count_in
from .axes import for_each_group, for_each_group_of_stack, group_labels
from .coefficients import group_weights
from .derivative import Derivative, of_groups
from .prepared import PointsMap, Prepared, Step, chooser


def checked_radii(radius: Any) -> Array:
    """Return one radius, or an array of them."""
    radii = as_parameter(radius, "radius", finite=False)
    if count_in(radii.dtype.kind == "c" or ~(radii >= 0), radius):
        raise ValueError("radius must be real and at least 0")
    return radii


class PreparedBalls(Prepared):
    """Balls along an axis, which counts from the last so that stacks work too."""

    is_set = is_vectorised = takes_array_step = has_stored_derivative = True

    def __init__(self, center: Array, radii: Array, axis: int, layout: Layout) -> None:
        super().__init__(layout)
        self.radii = for_each_group(radii, "radius", layout, axis)
        self.center = layout.fit(center, "center")
        self._is_centred = not self.center.any()
        self.axis = axis % len(layout.shape) - len(layout.shape)
        group_weights(layout, axis)  # raises NoFormula unless each group has one weight

    def _polar(self, x: Array) -> tuple[Array, Array, Array]:
        """Return x − center, its lengths, and the factors that bring it into the balls."""
        offsets = double(x) - self.center
        lengths = np.hypot.reduce(np.abs(offsets), self.axis, keepdims=True, initial=0.0)
        factors = np.ones(lengths.shape)
        np.divide(self.radii, lengths, out=factors, where=lengths > self.radii)
        return offsets, lengths, factors

    def resolve(self, x: Array, step: Step) -> Array:
        if is_long_and_real(x) and self._is_centred:
            return pointwise.shorten(x, self.axis, self.radii, clips=True)
        offsets, _, factors = self._polar(x)
        np.copyto(x, self.center + factors * offsets, where=factors < 1)
        return x

    def derivative(self, x: Array, step: Step) -> Derivative:
        """Outside a ball it is factor·(Id − nnᵀ), for the unit normal n."""
        offsets, lengths, factors = self._polar(x)
        normals = np.divide(offsets, lengths, out=np.zeros_like(offsets), where=factors < 1)
        factors = np.broadcast_to(factors * (self.radii > 0), x.shape)
        return of_groups(factors, [(-factors * normals, normals)], self.axis)

    def project_stack(self, X: Array) -> Array:
        return self.resolve(X, 1.0)

    def for_points(self, **stacks: Array) -> PointsMap:
        center = chooser(stacks.get("center"), self.center, self.layout.shape)
        radii = stacks.get("radius")
        if radii is not None:
            radii = for_each_group_of_stack(radii, self.layout, self.axis)

        def project(X: Array, points: Array) -> Array:
            own = self.radii if radii is None else radii[points]
            return pointwise.shorten(X - center(points), self.axis, own, True) + center(points)

        return project

    def groups(self) -> Array:
        return group_labels(self.layout, self.axis)
