"""Users' functions and pyproximal's operators as resolvents."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, describe
from ..data import PerPoint
from ..errors import blaming
from ..linear.operator import LinearOperator, as_map
from ..numerics.foreign import is_operator
from ..objects import recipe_of
from ..spaces.base import EUCLIDEAN, Space, Weighted
from ..spaces.gram import Gram
from ..spaces.layout import Layout, admits, is_serial
from ..spaces.names import Named, as_space, united
from . import proximal
from .approximate import Equivalent, approximate, is_iterative, warn_of_early_stops
from .base import Builtin, BuiltinSet, Definition, Entry, Projector, Resolvent, runs_own_code
from .base import prepare as prepare_operator
from .coefficients import NoFormula
from .guards import guarded
from .prepared import Called, Prepared

_STEP_NAMES = frozenset({"step", "step_size", "stepsize", "s", "t", "tau", "gamma", "lam", "sigma"})


class _Function(Resolvent):
    def __init__(self, function: Callable[..., Any], space: Space | None) -> None:
        super().__init__(space=space)
        self._function = function

    def resolve(self, x: Array, step: float = 1.0) -> Array:
        return self._function(x, step)

    def __repr__(self) -> str:
        return describe(self._function)


class _ProjectionFunction(_Function, Projector):
    def project(self, x: Array) -> Array:
        return self._function(x)

    resolve = Projector.resolve


class _Proximal(Builtin):
    def __init__(self, operator: Any, space: Space | None = None) -> None:
        def prepare(layout: Layout) -> Prepared:
            layout.require_array("it takes one array")
            if not layout.is_euclidean:
                raise NoFormula
            layout = Layout(layout.space, layout.shape, layout.dtype)
            if (own := Equivalent.of(operator, layout.size)) is not None:
                return prepare_operator(own, layout)
            if is_iterative(operator):
                term = approximate(operator, layout)
            else:
                call = getattr(operator, "prox", lambda x, step: operator(x))
                prox = proximal.adapted(operator, call, layout.shape)
                term = Called(guarded(prox, layout), layout)
            term.is_set = isinstance(self, Projector)
            return term

        keywords = {} if as_space(space) == EUCLIDEAN else {"space": space}
        super().__init__(partial(asresolvent, operator, **keywords), space, Definition(prepare))

    def __repr__(self) -> str:
        return f"pyproximal {type(recipe_of(self).args[0]).__name__}"


class _ProximalSet(_Proximal, BuiltinSet):
    pass


def asresolvent(f: Any, *, space: Space | None = None) -> Resolvent:
    """Return f as a `Resolvent`. Solvers do this to every entry of their list.

    Parameters
    ----------
    f : Resolvent, pyproximal operator or callable
        A callable ``f(x, step)`` returns (Id + step·A)⁻¹x. A callable of x alone is the projector
        onto a closed convex set. Either may modify or return its argument.
    space : Space, optional
        The space in which a callable is a resolvent; Euclidean by default. An operator of
        pyproximal stays the same function of the coefficients in any space.

    Examples
    --------
    >>> hb.asresolvent(lambda x, step: x / (1 + step)).resolve(np.array([2.0, 4.0]), 1.0)
    array([1., 2.])
    """
    if isinstance(f, Resolvent):
        as_space(f.space, "its space")
        if space is not None and f.space != as_space(space):
            raise ValueError(f"{f!r} is in {f.space!r}, not in {space!r}")
        return f
    if isinstance(f, type):
        raise TypeError(f"{f.__name__} is a class; pass an instance of it")
    whole = _owner_of(f)
    # Their maps are Euclidean, so in another space they cannot count as plain callables.
    is_theirs = proximal.is_theirs(type(whole))
    needs_adapter = is_iterative(whole) if as_space(space) == EUCLIDEAN else is_theirs
    if needs_adapter or hasattr(f, "prox"):
        proximal.warn_unless_convex(whole)
        warn_of_early_stops(whole)
        is_set = proximal.is_indicator(whole) or not hasattr(whole, "prox")
        return (_ProximalSet if is_set else _Proximal)(whole, space)
    if is_operator(f) or hasattr(f, "shape"):
        raise TypeError(
            "a matrix or linear operator is no resolvent; wrap it in Kernel, Range, Subspace, "
            "Quadratic or MonotoneLinear to say what it means"
        )
    if isinstance(f, Entry):
        raise TypeError(
            f"{f!r} has no resolvent, so it can only stand in a solver's list; apply "
            "the calculus to the operator inside it, or wrap it in Intersection or resolvent_of_sum"
        )
    if not callable(f):
        raise TypeError(
            f"expected a Resolvent, a pyproximal operator or a callable (x, step), not {f!r}"
        )
    return (_Function if _takes_step(f) else _ProjectionFunction)(f, space)


def _owner_of(f: Any) -> Any:
    """Return the object behind ``operator.prox``, and anything else as it is."""
    whole = getattr(f, "__self__", None)
    return whole if inspect.ismethod(f) and f == getattr(whole, "prox", None) else f


def _takes_step(function: Callable[..., Any]) -> bool:
    if isinstance(function, np.ufunc):
        return function.nin == 2
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function
        return True
    if _accepts(signature, 2):
        second = [*signature.parameters.values()][:2][-1]
        if second.default is second.empty or second.name in _STEP_NAMES:
            return True
        # As in ``lambda x, P=P: P @ x``, a default may only bind a value.
        if not isinstance(second.default, numbers.Real):
            return False
        raise TypeError(
            f"cannot tell whether {second.name!r} in {signature} is the step; name it step, or "
            "bind it with functools.partial for a projector"
        )
    if _accepts(signature, 1) and not {"step", "tau"} & signature.parameters.keys():
        return False
    raise TypeError(f"a resolvent takes (x, step) by position, but this one takes {signature}")


def _accepts(signature: inspect.Signature, arguments: int) -> bool:
    try:
        signature.bind(*range(arguments))
    except TypeError:
        return False
    return True


def is_users(operator: Resolvent) -> bool:
    """Tell whether only its author knows what an operator is."""
    if isinstance(operator, _Proximal):
        return not all(
            proximal.is_theirs(type(A)) for A in proximal.members(recipe_of(operator).args[0])
        )
    if isinstance(operator.space, Named) and (recipe := recipe_of(operator)):
        return any(is_users(A) for A in recipe.args if isinstance(A, Resolvent))
    return runs_own_code(operator)


def holds_own_code(item: Any) -> bool:
    """Tell whether an operator, or any that it is made of, calls code from outside."""
    if isinstance(item, list):
        return any(map(holds_own_code, item))
    if isinstance(item, Entry):
        return runs_own_code(item) or holds_own_code(list(recipe_of(item).args))
    return isinstance(item, Resolvent) or (callable(item) and not is_operator(item))


def ingredients(item: Any) -> Iterator[Any]:
    """Yield the operators and parameters that some operators are made of, but no linear map's."""
    yield item
    parts = (
        item if isinstance(item, list) else recipe_of(item).args if isinstance(item, Entry) else ()
    )
    for part in parts:
        yield from ingredients(part)


def is_stored_data(operators: list[Any]) -> bool:
    """Tell whether some operators hold only numbers and matrices, whose checksum shows a change."""

    def is_stored(item: Any) -> bool:
        if isinstance(item, LinearOperator):
            return recipe_of(item) is not None and as_map(item).is_stored
        if isinstance(item, Entry):
            spaces = getattr(item.space, "spaces", [item.space])
            spaces = spaces.values() if isinstance(spaces, dict) else spaces
            is_known = all(
                X == EUCLIDEAN
                or (type(X) in (Weighted, Gram) and not is_operator(recipe_of(X).args[0]))
                for X in spaces
            )
            return is_known and not runs_own_code(item)
        return item is None or isinstance(item, list | np.ndarray | numbers.Number | str | PerPoint)

    return all(map(is_stored, ingredients(operators)))


def listed(items: Any, name: str) -> list[Any]:
    """Return a user's collection of operators as a list that is not empty."""
    if not isinstance(items, Iterable) or isinstance(items, str | np.ndarray):
        raise TypeError(f"{name} must be a list of operators, not {type(items).__name__}")
    entries = list(items)
    if not entries:
        raise ValueError(f"{name} is empty; pass at least one")
    return entries


def as_resolvents(items: Any, name: str, keep: tuple[type, ...] = ()) -> list[Any]:
    """Adapt every entry of a list, except instances of `keep`."""
    operators = []
    for position, item in enumerate(listed(items, name)):
        with blaming(f"{name}[{position}]"):
            operators.append(item if isinstance(item, keep) else asresolvent(item))
    return operators


def labels_of(operators: list[Any], name: str) -> list[str]:
    """Return how errors name each entry of a list."""
    return [f"{name}[{position}] = {operator!r}" for position, operator in enumerate(operators)]


def common_space(operators: list[Any], labels: list[str]) -> Space:
    """Return the one space of a problem. Serial spaces follow the others onto ranks."""
    if any(isinstance(A.space, Named) for A in operators):
        return united([A.space for A in operators], labels)
    first = next((i for i, A in enumerate(operators) if not is_serial(A.space)), 0)
    space: Space = operators[first].space
    for operator, label in zip(operators, labels, strict=True):
        if not admits(space, operator.space):
            raise ValueError(
                f"{label} is in {operator.space!r}, but {labels[first]} is in another space, "
                f"{space!r}; give every operator the same space=, and a callable through "
                "asresolvent(f, space=...)"
            )
    return space
