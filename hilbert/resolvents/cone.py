"""The second-order cone."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arguments import Array, count
from ..numerics.vectors import double
from ..spaces.base import Space
from ..spaces.layout import Layout
from .axes import checked_axis, group_labels
from .base import BuiltinSet, Definition, real_only
from .coefficients import group_weights
from .derivative import Derivative, of_groups
from .prepared import Prepared, Step


class SecondOrderCone(BuiltinSet):
    """The set {x : x[0] ≥ ‖x[1:]‖₂}, for each vector x along `axis`.

    With t = x[0] and r = ‖x[1:]‖ > |t|, the Euclidean projection is ½(1 + t/r)·(r, x[1:]).

    Parameters
    ----------
    axis : int
        The axis along which each cone runs.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.SecondOrderCone().project([0, 3, 4])
    array([2.5, 1.5, 2. ])
    """

    def __init__(self, axis: int = 0, *, space: Space | None = None) -> None:
        axis = count(axis, "axis", -64)
        definition = Definition(partial(PreparedCone, axis))
        super().__init__(partial(SecondOrderCone, axis, space=space), space, definition)


class PreparedCone(Prepared):
    """Second-order cones along an axis, which counts from the last so that stacks work too."""

    is_set = is_vectorised = takes_array_step = has_stored_derivative = True

    def __init__(self, axis: int, layout: Layout) -> None:
        super().__init__(layout)
        real_only(layout, "SecondOrderCone")
        checked_axis(layout, axis)
        self.axis = axis % len(layout.shape) - len(layout.shape)
        group_weights(layout, axis)

    def _polar(self, x: Array) -> tuple[Array, Array, Array]:
        """Return x with the cones' axis first, r = ‖x[1:]‖, and the factor on x[1:]."""
        x = np.moveaxis(x, self.axis, 0)
        r = np.hypot.reduce(double(x[1:]), axis=0, keepdims=True, initial=0.0)
        cut = r > np.abs(x[:1])
        return x, r, np.where(cut, (1 + x[:1] / np.where(cut, r, 1)) / 2, x[:1] > 0)

    def resolve(self, x: Array, step: Step) -> Array:
        view, r, factor = self._polar(x)
        view[:1] = np.maximum(view[:1], r)
        view *= factor
        return x

    def derivative(self, x: Array, step: Step) -> Derivative:
        """It keeps the ray p of the boundary, removes its normal q, and scales the rest."""
        view, r, factor = self._polar(double(x))
        cut = (factor > 0) & (factor < 1)
        p = cut * np.concatenate([np.ones_like(r), view[1:] / np.where(cut, r, 1)]) / 2**0.5
        q = np.concatenate([p[:1], -p[1:]])
        arrays = np.broadcast_to(factor, view.shape), (1 - factor) * p, p, -factor * q, q
        diagonal, *vectors = (np.moveaxis(a, 0, self.axis) for a in arrays)
        return of_groups(diagonal, list(zip(vectors[::2], vectors[1::2], strict=True)), self.axis)

    def project_stack(self, X: Array) -> Array:
        return self.resolve(X, 1.0)

    def groups(self) -> Array:
        return group_labels(self.layout, self.axis)
