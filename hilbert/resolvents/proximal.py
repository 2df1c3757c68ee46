"""What pyproximal's operators are, which their interface does not say."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..arguments import Array, warn
from ..numerics.vectors import is_nearly_real
from ..objects import owner

# The projections that iterate. They are functions of a point in its own shape, and have no `prox`.
PROJECTIONS = (
    {"AffineSetProj", "GenericIntersectionProj", "HyperPlaneBoxProj", "IntersectionProj"}
    | {"L1BallProj", "NuclearBallProj", "SimplexProj"}
)  # fmt: skip
_SETS = (
    {"AffineSet", "Box", "EuclideanBall", "GenericIntersectionProx", "HalfSpace", "Hankel"}
    | {"Intersection", "L1Ball", "NuclearBall", "_Simplex"} | PROJECTIONS
)  # fmt: skip
# These are sets if their parts are.
_KEEP_SETS = {"Orthogonal", "Sum", "VStack", "_PostcompositionOperator", "_PrecompositionOperator"}
_NOT_CONVEX = (
    {"ETP", "Geman", "L0", "L0Ball", "L10Ball", "Log", "Log1", "RelaxedMumfordShah", "SCAD"}
    | {"QuadraticEnvelopeCard", "QuadraticEnvelopeCardIndicator"}
)  # fmt: skip
# These give their parts the point in the shape in which they get it.
_KEEP_SHAPES = (
    {"Sum", "_AdjointOperator", "_ChainOperator", "_SumOperator"}
    | {"_PostcompositionOperator", "_PrecompositionOperator"}
)  # fmt: skip
# These combine their data with the point entry by entry, unless they have a linear operator.
_BROADCAST = {"Box", "EuclideanBall", "L1", "L2", "Quadratic"} | _KEEP_SHAPES
_TRANSLATED = (
    {"AffineSet", "AffineSetProj", "GenericIntersectionProj", "GenericIntersectionProx"}
    | {"L2Convolve", "Sum"}
)  # fmt: skip
_DATA = "lower", "upper", "center", "sigma", "b", "g", "q", "v"


def kinds(operator: Any) -> set[str]:
    """Return the names of pyproximal's classes among the bases of an object."""
    return {kind.__name__ for kind in type(operator).__mro__ if is_theirs(kind)}


def is_theirs(kind: Any) -> bool:
    """Tell a class of pyproximal."""
    return isinstance(kind, type) and kind.__module__.startswith("pyproximal.")


def _parts(operator: Any) -> list[Any]:
    if not kinds(operator) - {"ProxOperator"}:
        return []
    held = [getattr(operator, name, None) for name in ("f", "g", "penalty")]
    found = [part for part in [*held, *getattr(operator, "ops", ())] if hasattr(part, "prox")]
    return [] if "QuadraticEnvelopeRankL2" in kinds(operator) else found


def members(operator: Any) -> Iterator[Any]:
    """Yield an operator, and all that it is made of."""
    yield operator
    for part in _parts(operator):
        yield from members(part)


def has_equivalent(operator: Any) -> bool:
    """Tell whether the catalogue has the same function, and no subclass has changed its map."""
    own = kinds(operator)
    if own & {"L2", "Quadratic"}:
        has_data = "Quadratic" in own or operator.b is not None
        if not has_data or getattr(operator.Op, "explicit", True):
            return False
    elif not own & _TRANSLATED:
        return False
    return is_theirs(owner(operator, "prox" if hasattr(operator, "prox") else "__call__"))


def is_indicator(operator: Any) -> bool:
    """Tell whether it is the indicator function of a convex set."""
    if kinds(operator) & _KEEP_SETS:
        return all(map(is_indicator, _parts(operator)))
    return bool(kinds(operator) & _SETS)


def warn_unless_convex(operator: Any) -> None:
    """Warn of a map that need not be the resolvent of a monotone operator."""
    for member in members(operator):
        own = kinds(member)
        rises = "Nuclear" in own and (np.diff(np.atleast_1d(member.sigma)) > 0).any()
        if own & _NOT_CONVEX or rises:
            cause = f"{type(member).__name__} is not convex"
        elif "_ChainOperator" in own:
            cause = "chain of two proximal maps need not be that of a convex function"
        else:
            continue
        warn(f"pyproximal's {cause}, so a converged x need not be a minimiser")


def why_not_smooth(operator: Any) -> str:
    """Return why `grad` is not the Lipschitz gradient of the function, or nothing if it is."""
    for member in members(operator):
        name, author = type(member).__name__, owner(member, "grad")
        inherited = author.__name__ if is_theirs(author) else ""
        if author is None or not getattr(member, "hasgrad", False) or inherited == "_ChainOperator":
            return f"{name} has no gradient"
        if inherited == "ProxOperator":
            return f"{name} has no gradient; its grad is that of a Moreau envelope"
        if inherited == "Euclidean":
            return f"{name} has no gradient at 0"
        if inherited == "L2" and member.q is not None and not member.qgrad:
            return f"the grad of {name} leaves out q"
        if not inherited:  # a user's own gradient does not rest on those of the parts
            break
    return ""


def _shape_for(operator: Any, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return the shape in which an operator must get a point, or None for a flat one."""
    own, size = kinds(operator), int(np.prod(shape))
    if own & {"L21_plus_L1", *PROJECTIONS}:  # the groups of the first run along the first axis
        return shape
    if own & _BROADCAST and getattr(operator, "Op", None) is None:
        for data in (getattr(operator, name, None) for name in _DATA):
            if isinstance(data, np.ndarray) and (data.ndim > 1 or data.size not in (1, size)):
                return data.shape if data.size == size and len(shape) == 1 else shape
    found = (_shape_for(part, shape) for part in _parts(operator) if own & _KEEP_SHAPES)
    return next(filter(None, found), None)


def adapted(
    operator: Any, method: Callable[[Array, float], Any], shape: tuple[int, ...]
) -> Callable[[Array, float], Any]:
    """Return an operator's `prox` or `grad` for points of this shape, which stay real."""
    taken = _shape_for(operator, shape) or (-1,)

    def call(x: Array, step: float) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):  # some divide by 0 and then repair it
            y = np.asarray(method(x.reshape(taken), step))
        if y.dtype.kind == "c" != x.dtype.kind and is_nearly_real(y, x):
            y = y.real
        return y.reshape(shape) if y.size == x.size else y

    return call
