"""The abstract resolvent and projector, and how any of them is prepared for a solver."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..arguments import Array, count, describe, positive
from ..errors import NeedsRealPoints, blaming
from ..indexes import Index, attach, attached, check, indexes
from ..objects import (
    DEPTH,
    Constructed,
    cache_of,
    construct,
    insides_of,
    owner,
    recipe_of,
    still_holds,
)
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.blocks import NamedLayout
from ..spaces.layout import Layout, admits, is_serial
from ..spaces.names import Named, acted_on, as_space, check_known
from ..spaces.points import Field, as_point, complex_blocks
from .blocks import placed
from .coefficients import InCoefficients
from .derivative import Linearization
from .guards import DeclaredAffine, WithDerivative, guarded
from .pointwise import Entrywise, Groupwise, acts_on_groups
from .prepared import Called, Prepared, ResolventMap, Term, Wrapper

Method = TypeVar("Method")

# Preparing or showing an operator takes at least this many frames for each level of nesting.
_FRAMES_PER_LEVEL = 6
_OTHER_FRAMES = 40
_HOOKS, _METHODS = ("is_affine", "is_entrywise"), ("resolve", "project")


class Resolvent(ABC):
    """A maximally monotone operator A, known by its resolvent (Id + step·A)⁻¹.

    A subclass defines `resolve`, and `linearize` if it can; it need not call this constructor.

    Parameters
    ----------
    space : Space, optional
        The space in which A is monotone; Euclidean by default.

    Attributes
    ----------
    is_entrywise : bool
        Whether entry i of the resolvent depends only on entry i of x, when the metric is diagonal.
        A subclass that overrides `resolve` or `project` does not inherit it.
    group_axis : int or None
        An axis such that the resolvent acts on each vector along it alone. Solvers test the claim,
        and then scale each vector and take derivatives by differences. It is inherited likewise.

    Examples
    --------
    >>> class LogBarrier(hb.Resolvent):  # the gradient of −Σ log xᵢ
    ...     def resolve(self, x, step=1.0):
    ...         return (x + np.sqrt(x**2 + 4 * step)) / 2
    >>> hb.find_zero([LogBarrier(), hb.AffineSet([1, 2], 4)], [1, 1]).x
    array([2., 1.])
    """

    space: Space = EUCLIDEAN
    is_entrywise: bool = False
    group_axis: int | None = None

    def __init__(self, *, space: Space | None = None) -> None:
        self.space = as_space(space)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for hook in _HOOKS:
            if getattr(cls, hook, None) is True and not still_holds(cls, hook, *_METHODS):
                setattr(cls, hook, False)
        if cls.group_axis is not None and not still_holds(cls, "group_axis", *_METHODS):
            cls.group_axis = None

    @abstractmethod
    def resolve(self, x: Array, step: float = 1.0) -> Array:
        """Return (Id + step·A)⁻¹x; for A = ∂f, the minimiser of step·f(y) + ½‖y − x‖²."""

    def linearize(self, x: Array, step: float = 1.0) -> Any:
        """Return a generalised derivative of `resolve` at x, or None if there is none.

        It acts on the flattened point, and may be anything that `aslinearoperator` takes. At a
        kink, the derivative from either side will do. With it, "auto" can finish by Newton's
        method. `Result.vjp` and the optimality test of a large problem rely on it being right.
        """
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Projector(Resolvent):
    """A closed convex set C. The resolvent of its normal cone is P_C at every step.

    A subclass defines `project` and nothing else.

    Attributes
    ----------
    is_affine : bool
        Whether C is an affine subspace, which opens the Krylov routes. Random vectors test the
        claim. A subclass that overrides `resolve` or `project` does not inherit it.

    Examples
    --------
    >>> class Nonnegative(hb.Projector):
    ...     def project(self, x):
    ...         return np.maximum(x, 0)
    >>> hb.project([3, -4], [Nonnegative(), hb.Ball(0, 1)]).x
    array([1., 0.])
    """

    is_affine: bool = False

    @abstractmethod
    def project(self, x: Array) -> Array:
        """Return the point of C nearest to x."""

    def resolve(self, x: Array, step: float = 1.0) -> Array:
        """Return ``project(x)``."""
        return self.project(x)


@dataclass(frozen=True)
class Definition:
    """The insides of an entry of the catalogue."""

    prepare: Callable[[Any], Term]  # checks that a layout fits, and returns a term for it
    shape: tuple[int, ...] | None = None  # of its points, where it knows that
    is_complex: Field = False  # whether it makes real points complex
    distributes: bool = False  # whether it asks the layout for all that spans several entries
    is_translate: bool = False  # of an affine set: whether it may miss 0
    is_set: bool = False  # of a term that is no `Projector`
    rows: Space | None = None  # where its multipliers lie, if it has any
    members: Any = None  # of an intersection
    takes_real_points: bool = False  # whether it can be restricted to them, if it `is_complex`


class Entry(Constructed):
    """An entry of the catalogue: the call that makes it, and its definition."""

    def __init__(
        self,
        recipe: partial[Any],
        space: Space | None,
        definition: Definition,
        indexes: Sequence[Index] = (),
    ) -> None:
        """`indexes` are those of the arguments that meet the point entry by entry."""
        inner = [part for A in recipe.args for part in (A if isinstance(A, list) else [A])]
        depth = 1 + max((vars(A).get(DEPTH, 0) for A in inner if isinstance(A, Entry)), default=0)
        if depth > (sys.getrecursionlimit() - _OTHER_FRAMES) // _FRAMES_PER_LEVEL:
            raise ValueError(
                f"operators are nested {depth} deep, too deep for Python's recursion limit; put "
                "the terms side by side in one list"
            )
        vars(self)[DEPTH] = depth
        self.space = as_space(space)
        attach(self, [*indexes, *attached(self.space)])
        construct(self, recipe, definition)

    def __repr__(self) -> str:
        recipe, name = recipe_of(self), type(self).__name__
        shown = [describe(argument) for argument in recipe.args if argument is not None]
        if "space" in recipe.keywords and self.space != EUCLIDEAN:
            shown.append(f"space={self.space!r}")
        return f"{recipe.func.__name__ if name[0] == '_' else name}({', '.join(shown)})"


class Builtin(Entry, Resolvent):
    """An operator of the catalogue."""

    def resolve(self, x: Any, step: float = 1.0) -> Any:
        """Return (Id + step·A)⁻¹x."""
        step, (prepared, point, layout) = positive(step, "step"), _at_point(self, x)
        return layout.export(prepared.resolve(point, step), x)

    def linearize(self, x: Any, step: float = 1.0) -> Any:
        """Return a generalised derivative of `resolve` at x, as a `LinearOperator`.

        It is None for distributed points, and if `resolve` or `project` alone is overridden.
        """
        if runs_own_code(self) and not has_own_derivative(self):
            return None
        step, (prepared, point, layout) = positive(step, "step"), _at_point(self, x)
        found = prepared.derivative(point, step) if layout.is_serial else None
        return found and Linearization(found, layout)


def _at_point(operator: Builtin, x: Any) -> tuple[Prepared, Array, Layout]:
    check(indexes(x=x) + attached(operator))
    is_complex = definition_of(operator).is_complex
    point, layout = as_point(x, "x", operator.space, is_complex, movable=True)
    build = partial(_on_its_blocks, _as_defined, operator, layout)
    prepared = cache_of(operator).get("prepared", build, (layout.key, layout.dtype))
    assert isinstance(prepared, Prepared)
    return prepared, point, layout


def has_own_derivative(operator: Any) -> bool:
    """Tell whether a user has written `linearize`, and not replaced `resolve` since."""
    written = owner(operator, "linearize") not in (None, Resolvent, Builtin)
    return written and still_holds(operator, "linearize", *_METHODS)


class BuiltinSet(Builtin, Projector):
    """A set of the catalogue."""

    def project(self, x: Any) -> Any:
        """Return the point of the set nearest to x."""
        return Builtin.resolve(self, x)

    def resolve(self, x: Any, step: float = 1.0) -> Any:
        """Return ``project(x)``."""
        positive(step, "step")
        return self.project(x)


_UNKNOWN = Definition(Prepared)
_CATALOGUE_METHODS: list[Any] = [Builtin.resolve, BuiltinSet.resolve, BuiltinSet.project]


def of_catalogue(method: Method) -> Method:
    """Mark an override of `resolve` or `project` that does what the definition does."""
    _CATALOGUE_METHODS.append(method)
    return method


def definition_of(operator: object) -> Definition:
    """Return the definition of an entry of the catalogue or of its subclass, else an empty one."""
    return (insides_of(operator) if isinstance(operator, Entry) else None) or _UNKNOWN


def field_of(operators: Sequence[Any]) -> Field:
    """Tell whether some operators make real points complex, or which blocks they make so."""
    found = [complex_blocks(definition_of(A).is_complex, A.space) for A in operators]
    return True in found or frozenset[str]().union(*(f for f in found if isinstance(f, frozenset)))


def is_set(operator: object) -> bool:
    """Tell whether an entry of a solver's list is known to be a closed convex set."""
    return isinstance(operator, Projector) or definition_of(operator).is_set


def runs_own_code(operator: object) -> bool:
    """Tell whether a user has written or overridden the operator's methods."""
    methods = [getattr(operator, name) for name in _METHODS if hasattr(operator, name)]
    foreign = any(getattr(m, "__func__", None) not in _CATALOGUE_METHODS for m in methods)
    return isinstance(operator, Resolvent) and foreign


def promises(operator: object, hook: str) -> bool:
    """Tell whether a hook is set, and no method has been replaced since."""
    return getattr(operator, hook, False) in (True,) and still_holds(operator, hook, *_METHODS)


def group_axis_of(operator: Resolvent) -> int | None:
    """Return the hook `group_axis`, unless a method has been replaced since it was set."""
    if operator.group_axis is None or not still_holds(operator, "group_axis", *_METHODS):
        return None
    return count(operator.group_axis, "group_axis", -64)


def prepare_term(operator: object, layout: Layout, label: str = "") -> Term:
    """Return the term for any entry of a solver's list. Its errors start with `label`."""
    with blaming(label):
        return _on_its_blocks(_with_hooks, operator, layout).labelled(label)


def prepare(operator: Resolvent, layout: Layout, label: str = "") -> Prepared:
    """Do `prepare_term` for an operator that has a resolvent."""
    with blaming(label):  # not through `prepare_term`, since each frame counts in deep nesting
        term = _on_its_blocks(_with_hooks, operator, layout).labelled(label)
    assert isinstance(term, Prepared)
    return term


def _on_its_blocks(make: Callable[[Any, Layout], Term], operator: Any, layout: Layout) -> Term:
    """Check an operator's space, and make its term for the unknowns that it names."""
    space = operator.space
    if not isinstance(space, Named) or not isinstance(layout, NamedLayout):
        if not admits(layout.space, space):
            hint = "; give it space= as a dict" * isinstance(layout, NamedLayout)
            raise ValueError(f"it is in {space!r}, but the point in {layout.space!r}{hint}")
        return make(operator, layout)
    names = acted_on(space) or dict.fromkeys(layout.blocks)
    check_known(names, layout.blocks, "the point")
    for name, size in names.items():
        block = layout.blocks[name]
        if size not in (None, block.size):
            raise ValueError(f"its map takes {size} entries, but {name!r} has shape {block.shape}")
        if space.spaces.get(name, block.space if size else EUCLIDEAN) != block.space:
            raise ValueError(f"{name!r} is in {block.space!r}; give it that space= too")
    if len(names) == len(layout.blocks):
        return make(operator, layout)
    place = layout.place(names)
    return placed(make(operator, place.block), place)


def _with_hooks(operator: Any, layout: Layout) -> Term:
    """Prepare an operator, and add what its class and its attributes declare."""
    own = runs_own_code(operator)
    term = _as_written(operator, layout) if own else _as_defined(operator, layout)
    if not isinstance(term, Prepared):
        return term
    projects = isinstance(operator, Projector)
    if projects and not (term.is_flat or term.is_intersection) and promises(operator, "is_affine"):
        term = DeclaredAffine(term)
    if own and has_own_derivative(operator) and not isinstance(layout, NamedLayout):
        term = WithDerivative(term, operator.linearize)
    elif term.operator is not None:  # it is the record of another operator, which keeps it
        term = Wrapper(term)
    term.is_set = projects
    term.is_entrywise = promises(operator, "is_entrywise") and layout.weights is not None
    term.operator = operator
    return term


def _as_defined(operator: Any, layout: Layout) -> Term:
    definition = definition_of(operator)
    if not definition.distributes:
        layout.require_serial()
    is_restricted = definition.is_complex is True and layout.dtype.kind != "c"
    if is_restricted and not definition.takes_real_points:
        raise TypeError(
            "it has complex data and no form for real points, which another term needs; state it "
            "for the real and imaginary parts"
        )
    if isinstance(layout, NamedLayout):
        arguments = recipe_of(operator).args
        has_names = any(acted_on(getattr(A, "domain", EUCLIDEAN)) for A in arguments)
        if not has_names and any(isinstance(a, np.ndarray) and a.ndim for a in arguments):
            layout.require_array("it has an array")
    return InCoefficients.prepare(definition.prepare, layout)


def _as_written(operator: Resolvent, layout: Layout) -> Prepared:
    """Return a user's resolvent. It gets local parts, where an inherited method must be right."""
    is_local = isinstance(operator, Entry) and not layout.is_serial and is_serial(operator.space)
    # The catalogue's own methods refuse the empty part of a rank, unless they see all the ranks.
    is_idle = is_local and 0 in layout.shape
    resolve = guarded((lambda x, step: x) if is_idle else operator.resolve, layout)
    axis = group_axis_of(operator)
    is_claimed = promises(operator, "is_entrywise") or axis is not None
    if isinstance(operator, Entry) and not (layout.is_serial or is_claimed):
        inherited = _as_defined(operator, layout)
        if is_local and not _is_still_entrywise(inherited, resolve, layout):
            raise TypeError(
                "it cannot run distributed, because it would act on each rank alone; set "
                "is_entrywise if that is right, or give it space=hb.mpi.Distributed()"
            )
    if promises(operator, "is_entrywise") and layout.weights is not None:
        return Entrywise(resolve, layout, isinstance(operator, Projector))
    if axis is not None and layout.weights is not None:
        return Groupwise(resolve, layout, isinstance(operator, Projector), axis)
    return Called(resolve, layout)


def _is_still_entrywise(inherited: Term, resolve: ResolventMap, layout: Layout) -> bool:
    """Test a subclass of an entrywise operator, on random points of several sizes."""
    if not (isinstance(inherited, Prepared) and inherited.is_entrywise):
        return False
    labels = inherited.groups()
    return all(acts_on_groups(resolve, layout, labels, scale) for scale in (1e-3, 1.0, 1e3))


def real_only(layout: Layout, name: str) -> None:
    """Refuse complex points."""
    if layout.dtype.kind == "c":
        raise NeedsRealPoints(f"{name} compares entries, so it needs real points")
