"""Calling users' code safely, and testing what it claims."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics.vectors import all_finite, epsilon
from ..progress import EPS
from ..spaces.blocks import NamedLayout
from ..spaces.layout import Layout
from .derivative import Derivative, of_users
from .prepared import Called, Prepared, ResolventMap, Step, Transformed, Wrapper

# A few calls of an exact projector leave a relative defect of up to this many machine epsilons.
_ROUNDING = 50


def guarded(function: Callable[..., Any], layout: Layout) -> ResolventMap:
    """Check what a user's function returns, and copy it over x, out of the function's reach."""
    shape, dtype = layout.shape, layout.dtype
    if isinstance(layout, NamedLayout):
        return lambda x, step: layout.imported(function(layout.unpack(x), step), "its result")

    def call(x: Array, step: Step) -> Array:
        y = function(x, step)
        if y is not x:
            y = np.asarray(y)
            if y.dtype != dtype and y.dtype.kind not in "biuf" + dtype.kind:
                if y.dtype.kind != "c":
                    raise TypeError(
                        f"it returned {y.ravel()[:1].tolist()}, not an array of numbers"
                    )
                raise TypeError("it returned complex values for a real point; make x0 complex")
            if y.shape != shape and (y.ndim or shape != (1,)):
                raise ValueError(f"it returned shape {y.shape} for a point of shape {shape}")
            x[...] = y
        if not all_finite(x):
            raise ValueError("it returned NaN or infinity; every entry must be finite")
        return x

    if layout.is_serial:
        return call
    return lambda x, step: layout.collectively(lambda: call(x, step))


class WithDerivative(Wrapper):
    """A resolvent with the `linearize` that a user has written."""

    def __init__(self, inner: Prepared, linearize: Callable[[Array, float], object]) -> None:
        super().__init__(inner)
        self.linearize = linearize

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        if not isinstance(step, np.ndarray):
            return of_users(self.linearize(x, step), self.layout, self.is_entrywise)
        parts = []
        for level in np.unique(step):
            if (J := self.derivative(x.copy(), float(level))) is None:
                return None
            parts.append(J.scaled(step == level))
        if all(J.is_diagonal for J in parts):
            return Derivative(sum(J.diagonal for J in parts))
        return Derivative(free=lambda d: np.sum([J(d) for J in parts], axis=0))


def projector_noise(
    project: ResolventMap, layout: Layout, fault: str, precision: float = EPS
) -> float:
    """Return how far P is from an orthogonal projector; if it is none, raise with `fault`."""
    norm, (u, v) = layout.norm, layout.random(2)
    pu, pv, length = project(u.copy(), 1.0), project(v.copy(), 1.0), norm(u)
    # An inner product with a random vector sees a defect diluted by the dimension.
    dilution = math.sqrt(layout.size) / norm(v)
    defects = {
        "linear": norm(project(u - 2 * v, 1.0) - pu + 2 * pv) / length / 2,
        "idempotent": norm(project(pu.copy(), 1.0) - pu) / length,
        f"self-adjoint in {layout.space!r}, so it is oblique": (
            abs(layout.inner(pu, v) - layout.inner(u, pv)) * dilution / length
        ),
    }
    rounding, worst = epsilon(layout.dtype), max(defects.values())
    for quality, defect in defects.items():
        if not defect <= 10 * math.sqrt(max(rounding, precision)):
            raise ValueError(fault.format(f"it is not {quality} (relative defect {defect:.1e})"))
    return worst / 4 if worst > _ROUNDING * rounding else 0.0


class DeclaredAffine(Transformed):
    """A projector that claims to be affine. Asking for its `noise` tests the claim."""

    is_set = is_flat = True

    def __init__(self, inner: Prepared) -> None:
        super().__init__(inner)
        self.is_affine = True
        self.takes_array_step = False

    def resolve(self, x: Array, step: Step) -> Array:
        return self.inner.resolve(x, step)

    def parallel(self, x: Array, step: Step) -> Array:
        point, distance = self._origin
        # Px − P0 would cancel for an x much shorter than P0.
        stretch = max(distance / (self.layout.norm(x) or math.inf), 1.0) if distance else 1.0
        return (self.inner.resolve(stretch * x, step) - point) / stretch

    def noise(self) -> float:
        return self._defect

    @cached_property
    def _origin(self) -> tuple[Array, float]:
        point = self.inner.resolve(np.zeros(self.layout.shape, self.layout.dtype), 1.0)
        return point, self.layout.norm(point)

    @cached_property
    def _defect(self) -> float:
        fault = "is_affine is set, but x ↦ Px − P0 is no orthogonal projector: {}"
        return projector_noise(self.parallel, self.layout, fault)


class CheckedSubspace(Called):
    """The range of a user's orthogonal projector, whose `defect` has been measured."""

    is_flat = is_linear = is_affine = True

    def __init__(self, project: ResolventMap, layout: Layout, defect: float) -> None:
        super().__init__(project, layout, is_set=True)
        self.defect = defect

    def noise(self) -> float:
        return self.defect
