"""pyproximal's iterative maps: run to a tight tolerance, with their error measured."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from types import MethodType
from typing import Any

import numpy as np

from ..arguments import Array, warn
from ..numerics.vectors import double, epsilon
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .audit import Audited
from .base import prepare
from .guards import guarded
from .prepared import Called, Prepared, Step
from .proximal import PROJECTIONS, adapted, has_equivalent, is_theirs, kinds, members

_ITERATIVE = (
    {"AffineSet", "GenericIntersectionProx", "Intersection", "L1Ball", "Nonlinear", "NuclearBall"}
    | {"L2Convolve", "RED", "Sum", "TV", "_Simplex"} | PROJECTIONS
)  # fmt: skip
# These may stop far from the answer, and a longer run stops at the same point.
_STOP_UNSEEN = (
    {"AffineSet", "AffineSetProj", "GenericIntersectionProj", "GenericIntersectionProx"}
    | {"Intersection", "IntersectionProj", "L2Convolve", "Sum"}
)  # fmt: skip
# Their tolerances, most of which are absolute, become this power of the machine epsilon times |x|.
_TIGHT = 0.8
# Enough halvings for a bisection to cross the whole range of floating-point numbers.
_HALVINGS = 2200
# The error is the distance from a run with this many times the iterations.
_LONGER = 20


class Equivalent:
    """`of(operator, size)` gives the catalogue's operator for one of pyproximal's, or None.

    Some of those are solvers, a higher layer, so `solvers/translation.py` sets it on import.
    """

    of: Callable[[Any, int], Any]


def warn_of_early_stops(operator: Any) -> None:
    """Warn of each map that may stop early unseen, and has no equivalent."""
    for member in members(operator):
        if kinds(member) & _STOP_UNSEEN and not has_equivalent(member):
            warn(
                f"pyproximal's {type(member).__name__} may stop far from its answer, and no test "
                "can see that; state it by hilbert's own AffineSet, Intersection or LeastSquares"
            )


def is_iterative(operator: Any) -> bool:
    """Tell whether a map, or one that it is made of, is computed by an inner iteration."""

    def solves(member: Any) -> bool:
        return bool(kinds(member) & {"L2", "Quadratic"}) and not getattr(
            member.Op, "explicit", True
        )

    return any(kinds(member) & _ITERATIVE or solves(member) for member in members(operator))


def approximate(operator: Any, layout: Layout) -> Prepared:
    """Return the record of an iterative map. Its noise is measured once it has been called."""
    tight = epsilon(layout.dtype) ** _TIGHT
    resolve = guarded(adapted(operator, _Copy(operator, tight, 1).prox, layout.shape), layout)

    def measure(x: Array, y: Array, used: Step) -> float:
        step = float(used)
        longer = adapted(operator, _Copy(operator, tight, _LONGER).prox, layout.shape)
        # If y = J_s(x) exactly, then also J_{s/2}((x + y)/2) = y.
        images = [longer(x.copy(), step), longer((x + y) / 2, step / 2)]
        return max(layout.norm(image - y) for image in images) / (layout.norm(x) or 1.0)

    return Audited(Called(resolve, layout), measure, tight)


class _StandIn:
    """Stands in for a part of a composite, with the interface of pyproximal."""

    def __init__(self, operator: Any) -> None:
        @cache
        def prepared(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Prepared:
            layout = Layout(EUCLIDEAN, shape, dtype)
            return prepare(Equivalent.of(operator, layout.size), layout)

        self._prepared = prepared

    def prox(self, x: Array, step: float) -> Array:
        """Solve in double precision, since the solve around this one needs more than its own."""
        point = double(x).copy()
        return self._prepared(x.shape, point.dtype).resolve(point, step).astype(x.dtype)

    def __call__(self, x: Array) -> Array:
        """Stand in for a projection too."""
        return self.prox(x, 1.0)

    def proxdual(self, x: Array, step: float) -> Array:
        return x - step * self.prox(x / step, 1 / step)


class _Copy:
    """An operator's own copy, whose tolerances and warm starts leave the user's as they are."""

    def __init__(self, operator: Any, tight: float, longer: int) -> None:
        self._tight, self._longer = tight, longer
        self._tolerances: list[tuple[Any, str, float]] = []
        self._operator = self._copied(operator)

    def prox(self, x: Array, step: float) -> Any:
        tolerance = max(self._tight * float(np.abs(x).max()), 1e-300)
        for holder, name, given in self._tolerances:
            setattr(holder, name, min(given, self._tight if name == "rtol" else tolerance))
        return (
            self._operator.prox(x, step) if hasattr(self._operator, "prox") else self._operator(x)
        )

    def _copied(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._copied, item))
        if not any(is_theirs(k) and k.__name__ != "ProxOperator" for k in type(item).__mro__):
            return item
        if has_equivalent(item):
            return _StandIn(item)
        new = copy.copy(item)
        for name, value in vars(item).items():
            if isinstance(value, MethodType) and value.__self__ is item:
                value = MethodType(value.__func__, new)
            elif name in ("tol", "xtol", "ftol", "rtol"):
                self._tolerances.append((new, name, value))
            elif name == "maxiter":
                value = max(value, _HALVINGS)
            elif name == "niter":
                value = _times(self._longer, value)
            setattr(new, name, self._copied(value))
        return new


def _times(factor: int, limit: Any) -> Any:
    if callable(limit):
        return lambda count: _times(factor, limit(count))
    return factor * (limit + 1) - 1
