"""Operators made ready for one layout. These records are all that solvers see.

A record is a kind, which is its class, and the arrays that define it. A translate, a multiple or
a change of metric is a record around another.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..arguments import Array, fitted_stack
from ..errors import blame, blaming
from ..kernels import pointwise
from ..linear.maps import LinearMap
from ..linear.system import System
from ..progress import EPS
from ..spaces.blocks import Place
from ..spaces.layout import Layout
from .derivative import Derivative, of_linear
from .inexact import InnerState

# A number, or an array of the point's shape, which amounts to a change to a diagonal metric.
Step: TypeAlias = float | Array
# (x, step) ↦ J(x). It may overwrite x, and the caller owns the result.
ResolventMap: TypeAlias = Callable[[Array, Step], Array]
# (X, points) ↦ the projection of each X[k] onto the set of the point points[k]. It may overwrite X.
PointsMap: TypeAlias = Callable[[Array, Array], Array]


class EquationForm(NamedTuple):
    """Ax = b; None stands for zero."""

    system: System
    b: Array | None


class Steepness(NamedTuple):
    """Typical sizes of ‖Ax − Ay‖/‖x − y‖ and of ‖Ax‖; both are 0 where nothing is known."""

    curvature: float = 0.0
    slope: float = 0.0


class Block(NamedTuple):
    """A resolvent that is prepared for a block of the vector, and where that lies."""

    term: Prepared
    place: Place


class Pair(NamedTuple):
    """A point of a term's graph; for L*BL, of B's graph."""

    point: Array
    dual: Array
    step: Step = 1.0  # at which a resolvent gave it
    multiplier: Array | None = None  # v with dual = A*v, if the term is a set with rows A


class KnownPair(Pair):
    """A pair whose dual holds even for a single-valued term, whatever its x."""


# Stands in the place of a single-valued term, whose dual follows from x.
NO_PAIR = Pair(np.empty(0), np.empty(0))


class Term:
    """One summand of 0 ∈ ΣAᵢx. The attributes say what is known about it."""

    label = ""  # how errors name it
    is_set = False  # whether it is the normal cone of a closed convex set
    is_flat = False  # whether that set is affine, and its projector is at hand
    is_linear = False  # whether that affine set contains 0
    is_affine = False  # whether its resolvent is an affine map
    has_pieces = False
    is_intersection = False
    is_sum = False  # whether its `parts` are any operators, which only "auto" takes one by one
    is_nested = False  # whether its resolvent is a whole solve on its pieces
    equations: EquationForm | None = None
    blocks: Sequence[Block] = ()  # if it is the product of these, and 0 on the other entries
    precision = EPS  # of the numbers that define a set

    @property
    def maps(self) -> list[LinearMap]:
        """The linear maps that it holds."""
        return []

    def pieces(self) -> list[Term]:
        """If it `has_pieces`, return terms with this sum that show its matrices."""
        raise NotImplementedError

    def parts(self) -> list[Term]:
        """If it `is_intersection` or `is_sum`, return its members."""
        raise NotImplementedError

    def noise(self) -> float:
        """Return the relative error of one call, beyond rounding."""
        return 0.0

    def inner_solves(self) -> list[InnerState]:
        """Return the states of the Krylov solves in its resolvent."""
        return []

    def dual(self, pair: Pair, x: Array) -> Array:
        """Return the u ∈ Ax that goes with its pair."""
        return pair.dual

    def labelled(self, label: str) -> Term:
        """Return the same term, with a name that starts with `label`."""
        term = copy.copy(self)
        term.label = _joined(label, self.label)
        return term


class Prepared(Term):
    """An operator that is used through its resolvent. It answers like L*BL with L = Id."""

    is_entrywise = False
    is_zero = False
    is_foreign = False  # whether it runs code from outside the library
    has_stored_derivative = False  # whether J′ is a matrix plus terms of low rank, on real points
    is_vectorised = False  # whether `project_stack` is faster than a loop
    takes_array_step = False  # with one value in each of its `groups`
    uses_step_levels = False  # whether each distinct value in such a step costs a call
    bounds: tuple[Array, Array] | None = None  # of a box
    complement: Prepared | None = None  # of a subspace that is known through it
    operator: object = None  # as the user gave it

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def resolve(self, x: Array, step: Step) -> Array:
        """Return (Id + step·A)⁻¹x. It may overwrite x, and the caller owns the result."""
        raise NotImplementedError

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        """Return the derivative of `resolve` at x, if it is known. It may overwrite x."""
        if not self.is_flat:
            return None
        return of_linear(lambda d: self.parallel(d, step), self.layout)

    def parallel(self, x: Array, step: Step) -> Array:
        """If it `is_flat`, project onto the parallel subspace C − C."""
        return self.resolve(x, step)

    def project_stack(self, X: Array) -> Array:
        """Project each X[k] onto the set. It may overwrite X."""
        for k, x in enumerate(X):
            X[k] = self.resolve(np.ascontiguousarray(x), 1.0)
        return X

    def for_points(self, **stacks: Array) -> PointsMap | None:
        """Do `project_stack` for the sets in which some arguments have a value for each point.

        It is None if each point needs a solve.
        """
        return None

    def groups(self) -> Array:
        """Return a label for each entry. Entries with the same label must share their step."""
        shape = self.layout.shape
        if self.takes_array_step:
            return np.arange(math.prod(shape)).reshape(shape)
        return np.zeros(shape, int)

    def steepness(self) -> Steepness:
        """Return typical sizes of the operator, which suggest a step."""
        return Steepness()

    def labelled(self, label: str) -> Prepared:
        return Labelled(self, label) if label and not self.label.startswith(label) else self

    @property
    def B(self) -> Prepared:
        """The operator itself."""
        return self

    @property
    def codomain(self) -> Layout:
        """The layout of the argument of B."""
        return self.layout

    @property
    def domain(self) -> Layout:
        """The layout of x."""
        return self.layout

    def with_inner(self, B: Prepared) -> Term:
        """Return the term with another B."""
        return B

    def apply(self, x: Array) -> Array:
        """Return Lx, which is x."""
        return x

    def adjoint(self, y: Array, dtype: DTypeLike | None = None) -> Array:
        """Return L*y, which is y."""
        return y

    def spread(self, sizes: Array) -> Array:
        """Return |L|·sizes, which is `sizes`."""
        return sizes

    gathered = spread


class Transformed(Prepared):
    """An operator whose resolvent makes one call to that of `inner`, and so inherits its traits."""

    def __init__(self, inner: Prepared) -> None:
        super().__init__(inner.layout)
        self.inner = inner
        self.label = inner.label
        self.is_affine = inner.is_affine
        self.is_entrywise = inner.is_entrywise
        self.is_foreign = inner.is_foreign
        self.has_stored_derivative = inner.has_stored_derivative
        self.takes_array_step = inner.takes_array_step
        self.uses_step_levels = inner.uses_step_levels

    def groups(self) -> Array:
        return self.inner.groups() if self.takes_array_step else super().groups()

    def steepness(self) -> Steepness:
        return self.inner.steepness()

    def noise(self) -> float:
        return self.inner.noise()

    def inner_solves(self) -> list[InnerState]:
        return self.inner.inner_solves()


class Wrapper(Transformed):
    """The same operator as `inner`. A subclass changes one thing about it."""

    def __init__(self, inner: Prepared) -> None:
        super().__init__(inner)
        for name in _FACTS:
            setattr(self, name, getattr(inner, name))

    def resolve(self, x: Array, step: Step) -> Array:
        return self.inner.resolve(x, step)

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        return self.inner.derivative(x, step)

    def parallel(self, x: Array, step: Step) -> Array:
        return self.inner.parallel(x, step)

    def project_stack(self, X: Array) -> Array:
        return self.inner.project_stack(X)

    def for_points(self, **stacks: Array) -> PointsMap | None:
        return self.inner.for_points(**stacks)

    def pieces(self) -> list[Term]:
        return self.inner.pieces()

    def parts(self) -> list[Term]:
        return self.inner.parts()


# Every attribute that the two base classes declare.
_FACTS = [
    name
    for kind in (Term, Prepared)
    for name, value in vars(kind).items()
    if not (name.startswith("_") or callable(value) or isinstance(value, property))
]


class Labelled(Wrapper):
    """An operator whose name and errors start with a label."""

    def __init__(self, inner: Prepared, label: str) -> None:
        super().__init__(inner)
        self._prefix = label
        self.label = _joined(label, inner.label)
        self.blocks = [Block(term.labelled(label), place) for term, place in inner.blocks]

    def resolve(self, x: Array, step: Step) -> Array:
        try:  # `blaming` would slow a small iteration by a fifth
            return self.inner.resolve(x, step)
        except Exception as error:
            blame(error, self._prefix)
            raise

    def parallel(self, x: Array, step: Step) -> Array:
        with blaming(self._prefix):
            return self.inner.parallel(x, step)

    def project_stack(self, X: Array) -> Array:
        with blaming(self._prefix):
            return self.inner.project_stack(X)

    def pieces(self) -> list[Term]:
        with blaming(self._prefix):
            return [piece.labelled(self._prefix) for piece in self.inner.pieces()]

    def parts(self) -> list[Term]:
        with blaming(self._prefix):
            return [part.labelled(self._prefix) for part in self.inner.parts()]


class Zero(Prepared):
    """The zero operator, which fills the list of a scheme that needs more operators."""

    label = "the zero operator"
    is_entrywise = is_affine = is_zero = is_vectorised = True

    def resolve(self, x: Array, step: Step) -> Array:
        return x

    def derivative(self, x: Array, step: Step) -> Derivative:
        return Derivative(1.0)

    def project_stack(self, X: Array) -> Array:
        return X


class Bounds(Prepared):
    """The box {x : lower ≤ x ≤ upper}. A complex one is a single point."""

    is_set = is_entrywise = is_vectorised = takes_array_step = True

    def __init__(self, lower: Array, upper: Array, layout: Layout, precision: float = EPS) -> None:
        super().__init__(layout)
        self.bounds = (lower, upper)
        self.precision = precision
        with np.errstate(over="ignore"):  # a bound beyond single precision is no bound
            self.lower = lower.astype(layout.dtype, copy=False)
            self.upper = upper.astype(layout.dtype, copy=False)

    def resolve(self, x: Array, step: Step) -> Array:
        if x.dtype.kind == "c":
            return np.add(0 * x, self.lower, out=x)
        return pointwise.clip(x, self.lower, self.upper)

    def derivative(self, x: Array, step: Step) -> Derivative:
        if x.dtype.kind == "c":
            return Derivative(np.zeros(x.size))
        inside = (self.lower < x) & (x < self.upper)
        return Derivative(inside.ravel().astype(float))

    def project_stack(self, X: Array) -> Array:
        return self.resolve(X, 1.0)

    def for_points(self, **stacks: Array) -> PointsMap:
        lower = chooser(stacks.get("lower"), self.lower, self.layout.shape)
        upper = chooser(stacks.get("upper"), self.upper, self.layout.shape)
        if (is_crossed := lower(slice(None)) > upper(slice(None))).any():
            first = np.argwhere(is_crossed)[0, 0]
            raise ValueError(f"the Box of point {first} is empty: lower exceeds upper")
        return lambda X, points: X.clip(lower(points), upper(points), out=X)


def chooser(stack: Array | None, shared: Any, shape: tuple[int, ...]) -> Callable[[Any], Array]:
    """Return points ↦ an argument's values there, which combine with arrays of a shape."""
    if stack is None:
        return lambda points: shared
    return fitted_stack(stack, shape).__getitem__


class Called(Prepared):
    """An operator of which nothing is known but a function for its resolvent."""

    is_foreign = True

    def __init__(self, function: ResolventMap, layout: Layout, is_set: bool = False) -> None:
        super().__init__(layout)
        self.function = function
        self.is_set = is_set

    def resolve(self, x: Array, step: Step) -> Array:
        return self.function(x, step)


def pieces_of(term: Term) -> list[Term]:
    """Return terms with the same sum that show as much structure as is known."""
    return term.pieces() if term.has_pieces else [term]


def parts_of(term: Term) -> list[Term]:
    """Return the sets of an intersection, or else the term."""
    return term.parts() if term.is_intersection else [term]


def _joined(label: str, own: str) -> str:
    return own if own.startswith(label) else ": ".join(filter(None, [label, own]))
