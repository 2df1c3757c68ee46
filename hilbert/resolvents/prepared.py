"""An operator made ready for one layout: plain records, which are all that solvers see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..arguments import Array, Map
from ..linear import probes
from ..linear.maps import LinearMap
from ..linear.system import System
from ..progress import EPS
from ..spaces.blocks import Place
from ..spaces.layout import Layout
from .derivative import Derivative, of_linear
from .inexact import InnerState

# (x, step) ↦ J(x). It may overwrite x, and the caller owns the result.
ResolventMap: TypeAlias = Callable[[Array, Any], Array]


class EquationForm(NamedTuple):
    """Ax = b; None stands for zero."""

    system: System
    b: Array | None


class Steepness(NamedTuple):
    """Typical sizes of ‖Ax − Ay‖/‖x − y‖ and of ‖Ax‖; both are 0 where nothing is known."""

    curvature: float = 0.0
    slope: float = 0.0


class Block(NamedTuple):
    """A term that is prepared for a block of the vector, and where that lies."""

    term: Any
    place: Place


@dataclass(frozen=True)
class Prepared:
    """A resolvent, and whatever else is known. What is costly to find out is a function."""

    resolve: ResolventMap
    is_set: bool = False
    is_entrywise: bool = False
    is_affine: bool = False  # whether the resolvent is an affine map
    is_zero: bool = False
    parallel: ResolventMap | None = None  # of an affine set C: the projector onto C − C
    equations: EquationForm | None = None
    complement: Prepared | None = None  # of a subspace that is known through it
    parts: Callable[[], list[Any]] | None = None  # of an intersection
    pieces: Callable[[], list[Any]] | None = None  # terms with this sum, which show its matrices
    is_nested: bool = False  # whether the resolvent is a whole solve on those pieces
    blocks: Sequence[Block] = ()  # if it is a product of these, and 0 on the rest
    each: Map | None = None  # of a set: projects a stack of points at once, and may overwrite it
    bounds: tuple[Array, Array] | None = None  # of a box
    # The step may be an array, which is a change to a diagonal metric, if entries with the same
    # label here share a value. Without labels it must be a number.
    groups: Callable[[], Array] | None = None
    is_coarse: bool = False  # whether each distinct step in an array costs a call
    # (x, step) ↦ J′(x), or None. It may overwrite x.
    derivative: Callable[[Array, Any], Derivative | None] = lambda x, step: None
    steepness: Callable[[], Steepness] = Steepness
    noise: Callable[[], float] = float  # the relative error of one call, beyond rounding
    inner: Callable[[], list[InnerState]] = list  # of the Krylov solves in its resolvent
    precision: float = EPS  # of the numbers that define an affine set
    label: str = ""  # how errors name it
    operator: Any = None  # as the user gave it

    @property
    def is_flat(self) -> bool:
        """Whether it is an affine set."""
        return self.parallel is not None

    @property
    def is_linear(self) -> bool:
        """Whether it is an affine set that is known to contain 0."""
        return self.parallel is self.resolve

    def spread(self, sizes: Array) -> Array:
        """Return the sizes of the entries of its argument, for entries of x of these sizes."""
        return sizes

    gathered = spread


@dataclass(frozen=True)
class ForwardTerm:
    """A cocoercive operator B, known by `apply`, which spares its argument."""

    apply: Callable[[Array], Array]
    lipschitz: Callable[[], float]
    pieces: Callable[[], list[Any]] | None = None
    label: str = ""
    blocks: Sequence[Block] = ()
    noise: Callable[[], float] = float
    is_set: ClassVar[bool] = False
    is_flat: ClassVar[bool] = False


@dataclass(frozen=True)
class AffineTerm:
    """x ↦ M⁻¹(Sx + AᴴAx + c), for the metric M of the problem and a flat c."""

    c: Array
    S: LinearMap | None = None
    A: LinearMap | None = None
    is_gradient: bool = True
    label: str = ""
    is_set: ClassVar[bool] = False
    is_flat: ClassVar[bool] = False
    blocks: ClassVar[Sequence[Block]] = ()

    def linear(self, x: Array) -> Array:
        """Return Sx + AᴴAx as a flat vector."""
        x = x.ravel()
        image = np.zeros(x.size) if self.S is None else self.S.forward(x)
        if self.A is not None:
            image = image + self.A.backward(self.A.forward(x))
        return probes.in_field(image, x.dtype)

    def value(self, x: Array, layout: Layout) -> Array:
        """Return the operator's value at x."""
        return layout.solve_metric(self.linear(x) + self.c).reshape(x.shape)


@dataclass(frozen=True)
class ComposedTerm:
    """L*BL, with B prepared for the layout of Lx."""

    B: Prepared
    L: LinearMap
    domain: Layout
    codomain: Layout
    known_norm: Callable[[Callable[[], float]], float] | None = None  # may skip the estimate
    label: str = ""
    stated_norm: float | None = None  # the user's bound
    is_flat: ClassVar[bool] = False
    blocks: ClassVar[Sequence[Block]] = ()

    @property
    def is_set(self) -> bool:
        """Whether it is the set {x : Lx ∈ C}."""
        return self.B.is_set

    @cached_property
    def norm(self) -> float:
        """An upper bound on ‖L‖."""
        return self.known_norm(self.estimated_norm) if self.known_norm else self.estimated_norm()

    def estimated_norm(self, steps: int | None = None) -> float:
        """Bound ‖L‖ from above; with `steps`, from below."""

        def gram(x: Array) -> Array:
            return self.adjoint(self.apply(x), x.dtype)

        return probes.top_eigenvalue(gram, self.domain, steps) ** 0.5 or float(steps is None)

    @cached_property
    def _magnitudes(self) -> probes.Magnitudes:
        return probes.Magnitudes(self.L, self.domain)

    def spread(self, sizes: Array) -> Array:
        """Return about |L|·sizes."""
        return self._magnitudes.forward(sizes.ravel()).reshape(self.codomain.shape)

    def gathered(self, sizes: Array) -> Array:
        """Return about |L|ᵀ·sizes."""
        return self._magnitudes.backward(sizes.ravel()).reshape(self.domain.shape)

    def apply(self, x: Array) -> Array:
        """Return Lx, in the precision of x."""
        y = self.L.forward(x.ravel())
        is_complex = "c" in (y.dtype.kind, self.codomain.dtype.kind)
        field = np.result_type(x.real.dtype, 1j) if is_complex else x.real.dtype
        return y.astype(field, copy=False).reshape(self.codomain.shape)

    def adjoint(self, y: Array, dtype: Any = None) -> Array:
        """Return L*y."""
        X, dtype = self.domain, dtype or self.domain.dtype
        back = probes.in_field(self.L.backward(self.codomain.apply_metric(y).ravel()), dtype)
        return X.solve_metric(back).reshape(X.shape).astype(dtype, copy=False)


Term: TypeAlias = Prepared | ForwardTerm | ComposedTerm | AffineTerm


class Pair(NamedTuple):
    """A point of a term's graph; for L*BL, of B's graph."""

    point: Array
    dual: Array
    step: Any = 1.0  # at which a resolvent gave it
    multiplier: Array | None = None  # v with dual = A*v, if the term is a set with rows A


def pieces_of(term: Term) -> list[Any]:
    """Return terms with the same sum that show as much structure as is known."""
    pieces = getattr(term, "pieces", None)
    return [term] if pieces is None else pieces()


def at_once(project: ResolventMap) -> Map:
    """Return the `each` of a projector that counts its axes from the last."""
    return lambda X: project(X, 1.0)


def each_of(C: Prepared) -> Map:
    """Return the projection of a stack of points: at once if the set can, else one by one."""

    def one_by_one(X: Array) -> Array:
        for k, x in enumerate(X):
            X[k] = C.resolve(np.ascontiguousarray(x), 1.0)
        return X

    return C.each or one_by_one


def each_entry(layout: Layout) -> Callable[[], Array]:
    """Return the `groups` of an operator that takes any diagonal metric."""
    return lambda: np.arange(np.prod(layout.shape)).reshape(layout.shape)


def box(lower: Array, upper: Array, layout: Layout) -> Prepared:
    """Return the record of a box. A complex one is a single point."""
    with np.errstate(over="ignore"):  # a bound beyond single precision is no bound
        low, high = (bound.astype(layout.dtype, copy=False) for bound in (lower, upper))

    def project(x: Array, step: Any) -> Array:
        return x.clip(low, high, out=x) if x.dtype.kind != "c" else np.add(0 * x, low, out=x)

    def derivative(x: Array, step: Any) -> Derivative:
        inside = (low < x) & (x < high) if x.dtype.kind != "c" else np.zeros(x.shape)
        return Derivative(inside.ravel().astype(float))

    known: dict[str, Any] = {"groups": each_entry(layout), "derivative": derivative}
    return Prepared(project, True, True, bounds=(lower, upper), each=at_once(project), **known)


def rows(
    L: LinearMap, lower: Array, upper: Array, layout: Layout, dtype: Any = None
) -> ComposedTerm:
    """Return the term of {x : lower ≤ Lx ≤ upper}."""
    codomain = Layout(layout.coordinates, lower.shape, dtype or layout.dtype)
    return ComposedTerm(box(lower, upper, codomain), L, layout, codomain)


def subspace(project: ResolventMap, layout: Layout, **known: Any) -> Prepared:
    """Return the record of a linear subspace."""

    def derivative(x: Array, step: Any) -> Derivative:
        return of_linear(lambda d: project(d, step), layout)

    return Prepared(project, True, is_affine=True, parallel=project, derivative=derivative, **known)


ZERO = Prepared(
    lambda x, step: x, is_entrywise=True, is_affine=True, is_zero=True,
    derivative=lambda x, step: Derivative(1.0), each=lambda X: X, label="the zero operator",
)  # fmt: skip
