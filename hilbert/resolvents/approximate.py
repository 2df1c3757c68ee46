"""pyproximal's iterative maps: run to a tight tolerance, with their error measured."""

from __future__ import annotations

import copy
from types import MethodType
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics.vectors import epsilon
from ..spaces.layout import Layout
from .audit import Audited
from .guards import guarded
from .prepared import Called, Prepared, Step
from .proximal import PROJECTIONS, adapted, is_indicator, is_theirs, kinds, members

_ITERATIVE = (
    {"AffineSet", "GenericIntersectionProx", "Intersection", "L1Ball", "Nonlinear", "NuclearBall"}
    | {"RED", "Sum", "TV", "_Simplex"} | PROJECTIONS
)  # fmt: skip
# Their tolerances, most of which are absolute, become this power of the machine epsilon times |x|.
_TIGHT = 0.8
# Enough halvings for a bisection to cross the whole range of floating-point numbers.
_HALVINGS = 2200
# The error is the distance from a run with this many times the iterations.
_LONGER = 20


def is_iterative(operator: Any) -> bool:
    """Tell whether a map, or one that it is made of, ends an iteration early."""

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
        # By the resolvent identity both give y, and so do the sets of an intersection.
        images = [longer(x.copy(), step), longer((x + y) / 2, step / 2)]
        for C in _intersected(operator):
            images.append(adapted(operator, _Copy(C, tight, 1).prox, layout.shape)(y.copy(), 1.0))
        return max(layout.norm(image - y) for image in images) / (layout.norm(x) or 1.0)

    return Audited(Called(resolve, layout), measure, tight)


def _intersected(operator: Any) -> list[Any]:
    """Return the sets of an intersection. Dykstra's method ends quietly if they do not meet."""
    own = getattr(operator, "projections", None) or getattr(operator, "ops", [])
    is_meet = kinds(operator) & {"GenericIntersectionProx", "GenericIntersectionProj", "Sum"}
    return list(own) if is_meet and is_indicator(operator) else []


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
            elif name == "kwargs_solver":
                limits = ["atol", "btol"] if item.solver == "legacy" else ["tol"]
                value = dict.fromkeys(limits, 1e-300) | value
            setattr(new, name, self._copied(value))
        return new


def _times(factor: int, limit: Any) -> Any:
    if callable(limit):
        return lambda count: _times(factor, limit(count))
    return factor * (limit + 1) - 1
