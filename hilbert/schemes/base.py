"""What every scheme has besides its formula."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arguments import Array, positive
from ..kernels import workspace
from ..objects import cache_of, owner
from ..resolvents.adapters import as_resolvents, common_space, labels_of
from ..resolvents.base import Resolvent, field_of, prepare
from ..resolvents.calculus import as_operator
from ..resolvents.prepared import NO_PAIR, Called, Prepared, ResolventMap
from ..resolvents.transforms import Parallel
from ..spaces.base import Space
from ..spaces.blocks import NamedLayout
from ..spaces.layout import Layout
from ..spaces.points import as_point
from ..spaces.product import ProductLayout
from .coefficients import Coefficients, coefficients_of
from .iteration import Evaluation, Formula, Iteration, mean


class Scheme(ABC):
    """A nonexpansive map T whose fixed points give the zeros of A₁ + … + Aₙ.

    Solvers iterate z ← (1 − λ)z + λTz, and never change the scheme. A governing vector z stacks
    its components on a new first axis; for several unknowns it is a dict of such stacks. A subclass
    defines `evaluate`, and `lift_weights` and `shadow_of` if their defaults do not fit.

    Parameters
    ----------
    operators : list
        At least two resolvents, callables or pyproximal operators, all in one space.
    step : float
        The step of the resolvents. Solvers keep any but the default, which they may tune.

    Attributes
    ----------
    name : str
        How results name the scheme.
    relaxation : float
        The λ that solvers use by default.

    Examples
    --------
    >>> class DouglasRachford(hb.Scheme):
    ...     name, relaxation = "douglas-rachford", 0.5
    ...     def evaluate(self, z, J, step):
    ...         x = J[0](z[0].copy(), step)
    ...         y = J[1](2 * x - z[0], step)
    ...         return [x], 2 * (y - x)[np.newaxis]
    >>> hb.project([2, 0.5], [hb.Box(0, 1), hb.AffineSet([1, 1], 1)], method=DouglasRachford).x
    array([1., 0.])
    """

    name = "scheme"
    relaxation = 0.9

    def __init__(self, operators: Sequence[Any], step: float = 1.0) -> None:
        self.operators: list[Resolvent] = as_resolvents(operators, "operators")
        if len(self.operators) < 2:
            raise ValueError(f"{type(self).__name__} needs at least two operators, but has one")
        self.step = positive(step, "step")
        self.space: Space = common_space(self.operators, labels_of(self.operators, "operators"))

    @abstractmethod
    def evaluate(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        """Return the list of the points x₁, x₂, … that give the shadow, and Tz − z.

        ``J[i](x, step)`` is the resolvent of operator i. It may overwrite x.
        """

    def lift_weights(self) -> Array:
        """Return the numbers αⱼ of the lift zⱼ = αⱼx₀."""
        return np.ones(len(self.operators) - 1)

    def shadow_of(self, points: list[Array]) -> Array:
        """Return the shadow, as a new array, from the points of `evaluate`: their mean."""
        return mean(points)

    def lift(self, x0: Any) -> Any:
        """Return a z₀ from which, on affine sets, the shadows tend to the projection of x₀."""
        x, layout = _point(self, x0, "x0")
        z = lifted(self.lift_weights(), x)
        return layout.unpack(z) if isinstance(layout, NamedLayout) else z

    def apply(self, z: Any) -> Any:
        """Return Tz."""
        T, start = iteration_at(self, z, "z")
        return exported(T, z, T.evaluate(start, self.step).relaxed(1.0))[0]

    def shadow(self, z: Any) -> Any:
        """Return the estimate of a solution that goes with z."""
        T, start = iteration_at(self, z, "z")
        return exported(T, z, T.evaluate(start, self.step).shadow())[0]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.operators!r}, step={self.step:g})"


class Sweep:
    """Marks a scheme that applies its projectors one after another, as POCS does."""


class SchemeIteration(Iteration):
    """A scheme of the catalogue, whose Tz − z vanishes only if its points agree."""

    def __init__(self, scheme: Scheme, terms: Sequence[Prepared], layout: Layout) -> None:
        super().__init__(terms, layout)
        self.resolvents = list(terms)
        self.scheme = scheme
        self.name = scheme.name
        self._weights = scheme.lift_weights()
        self.governing = ProductLayout([layout] * len(self._weights), stacked=True)

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        return self.scheme.evaluate(z, J, step)

    def lift(self, x: Array) -> Array:
        return lifted(self._weights, x)

    def relaxation(self, step: float) -> tuple[float, float]:
        return self.scheme.relaxation, 1.0

    def shadow(self, points: list[Array]) -> Array:
        return self.scheme.shadow_of(points)

    def coefficients(self) -> Coefficients | None:
        """Return them for the step 1, if they can be read."""
        return coefficients_of(self, 1.0)

    def linear_part(self) -> SchemeIteration:
        """Return the iteration with each affine set replaced by its parallel subspace."""
        terms = [Parallel(C) if C.is_flat and not C.is_linear else C for C in self.resolvents]
        return type(self)(self.scheme, terms, self.layout)


class _Sweep(SchemeIteration):
    """POCS, which can return to its start although the sets are far apart."""

    is_sweep = True

    def gap(self, at: Evaluation) -> float:
        steps = zip(at.points[1:], at.points, strict=False)
        return math.hypot(*(self.layout.norm(b - a) for b, a in steps))


class _Watched(SchemeIteration):
    """A user's scheme, whose resolvents must be seen to agree.

    Its `evaluate` may call ``self.operators[i].resolve`` in place of ``J[i]``. Such calls would not
    be recorded, so it is then replaced by a copy whose operators pass them on to the current J.
    """

    _J: Sequence[ResolventMap] = ()

    def evaluate(self, z: Array, step: float, record: bool = False) -> Evaluation:
        at = super().evaluate(z, step, record=True)
        if not self._J and any(pair is NO_PAIR for pair in self.pairs(at)):
            self._pass_calls_on()
        return at

    def coefficients(self) -> Coefficients | None:
        self._pass_calls_on()
        return super().coefficients()

    def _pass_calls_on(self) -> None:
        self._J = self._calls
        self.scheme = copy.copy(self.scheme)
        self.scheme.operators = [self._operator(i) for i in range(len(self.terms))]

    def formula(self, z: Array, J: Sequence[ResolventMap], step: float) -> Formula:
        self._J = self._J and J
        return super().formula(z, J, step)

    def _operator(self, i: int) -> Resolvent:
        term = Called(lambda x, step: self._J[i](x, step), self.layout, self.terms[i].is_set)
        operator = as_operator(term, self.layout.space)
        # A set's own `resolve` would drop the step, which its dual and forward steps depend on.
        operator.resolve = lambda x, step=1.0: self._J[i](np.array(x), step)  # type: ignore[method-assign]
        return operator

    def gap(self, at: Evaluation) -> float:
        pairs = self.pairs(at)
        if any(pair is NO_PAIR for pair in pairs):
            return math.inf
        x = at.shadow()
        return math.hypot(*(self.layout.norm(pair.point - x) for pair in pairs))


def iteration_of(
    scheme: Scheme, layout: Layout, terms: Sequence[Prepared] | None = None
) -> SchemeIteration:
    """Return a scheme's map for this layout, on its own operators unless `terms` stand for them."""
    if terms is None:
        pairs = zip(scheme.operators, labels_of(scheme.operators, "operators"), strict=True)
        terms = [prepare(operator, layout, label) for operator, label in pairs]
    author = owner(scheme, "evaluate")
    if author is scheme or not author.__module__.startswith("hilbert."):
        return _Watched(scheme, terms, layout)
    return (_Sweep if issubclass(author, Sweep) else SchemeIteration)(scheme, terms, layout)


def iteration_at(scheme: Scheme, z: Any, name: str) -> tuple[Iteration, Array]:
    """Return the map for a user's governing vector, and a checked copy of that."""
    components = len(checked(scheme).lift_weights())
    for stack in z.values() if isinstance(z, Mapping) else [z]:
        if np.ndim(stack) < 2 or len(stack) != components:
            raise ValueError(
                f"{name} must stack {components} points on its first axis, but has shape "
                f"{np.shape(stack)}; use lift(x0)"
            )
    if isinstance(z, Mapping):
        z = [{key: stack[i] for key, stack in z.items()} for i in range(components)]
    points, (layout, *_) = zip(*(_point(scheme, component, name) for component in z), strict=True)
    key = layout.key, layout.dtype, list(map(id, scheme.operators))
    terms = cache_of(scheme).get("terms", lambda: iteration_of(scheme, layout).resolvents, key)
    return iteration_of(scheme, layout, terms), np.stack(points)


def _point(scheme: Scheme, x: Any, name: str) -> tuple[Array, Layout]:
    return as_point(x, name, scheme.space, field_of(scheme.operators))


def exported(T: Iteration, like: Any, *vectors: Array) -> list[Any]:
    """Return points and governing vectors as dicts, if the user's vector `like` is one."""
    layout: Any = T.layout
    return [layout.unpack(v) if isinstance(like, Mapping) else v for v in vectors]


def lifted(weights: Array, x: Array) -> Array:
    """Return the stack of the αⱼx."""
    stack = workspace.empty((len(weights), *x.shape), x.dtype)
    return np.multiply.outer(np.asarray(weights, x.real.dtype), x, out=stack)


def checked(scheme: Scheme) -> Scheme:
    """Return the argument if it is a scheme."""
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a Scheme such as Ryu(operators), not {scheme!r}")
    return scheme
