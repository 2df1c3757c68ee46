"""pyproximal's iterative maps: run to a tight tolerance, with their error measured."""

from __future__ import annotations

import copy
import math
from types import MethodType
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics.vectors import epsilon
from ..spaces.layout import Layout
from .guards import guarded
from .prepared import Prepared
from .proximal import adapted, is_theirs, kinds, members

_ITERATIVE = (
    {"AffineSet", "GenericIntersectionProx", "Intersection", "L1Ball", "Nonlinear", "NuclearBall"}
    | {"RED", "Sum", "TV", "_Simplex"}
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
    # The step of the longest run of calls is a working one, and no probe of the certificate's.
    step_now, calls, most = math.nan, 0, 0
    sample: Any = None
    measured: float | None = None

    def call(x: Array, step: float) -> Array:
        nonlocal step_now, calls, most, sample, measured
        step_now, calls, argument = step, 1 + calls * (step == step_now), x.copy()
        y = resolve(x, step)
        if calls >= most:
            most, sample, measured = calls, (argument, y.copy(), step), None
        return y

    def noise() -> float:
        nonlocal measured
        if sample is None:
            return tight
        if measured is None:
            x, y, step = sample
            longer = adapted(operator, _Copy(operator, tight, _LONGER).prox, layout.shape)
            # By the resolvent identity, both give y.
            images = longer(x.copy(), step), longer((x + y) / 2, step / 2)
            measured = max(layout.norm(image - y) for image in images) / (layout.norm(x) or 1.0)
        return max(measured, tight)

    return Prepared(call, noise=noise)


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
        return self._operator.prox(x, step)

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
    return (lambda count: factor * limit(count)) if callable(limit) else factor * limit
