"""The arguments of catalogue objects: how they were given, and the same objects with others."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from ..arguments import has_names
from ..data import PerPoint, is_tensor, values_of
from ..objects import FORMS, TENSORS, construct, insides_of, recipe_of
from .base import Entry, definition_of
from .per_point import Varying, per_point

Maker = TypeVar("Maker", bound=Callable[..., Any])


class Given(NamedTuple):
    """A tensor, and the values that it had when an object was made from it."""

    tensor: Any
    values: Any


class _Tensors(dict[tuple[str, ...], Given]):
    """An object's tensors by their places. A copy of a module must follow its own parameters."""

    def __reduce__(self) -> tuple[Any, ...]:
        # PyTorch cannot copy the others, which are results of a computation.
        return _Tensors, ({place: given for place, given in self.items() if given.tensor.is_leaf},)


def takes_data(*arrays: str, varying: Sequence[str] = ()) -> Callable[[Maker], Maker]:
    """Let a constructor take tensors for `arrays`, and `per_point` for those that are `varying`.

    The object also keeps the shape in which each argument came, which its gradient gets too.
    """

    def decorate(make: Maker) -> Maker:
        names = _names(make)

        @wraps(make)
        def maker(*positional: Any, **keywords: Any) -> Any:
            given = dict(zip(names, positional, strict=False)) | keywords
            data = {name: given[name] for name in arrays if name in given}
            tensors = dict(_tensors(data))
            data = {name: _without_tensors(value) for name, value in data.items()}
            stacks = {k: _numbers(data[k]) for k in varying if isinstance(data.get(k), PerPoint)}

            def call(changes: dict[str, Any]) -> Any:
                values = data | changes
                leading = [values.get(name, a) for name, a in zip(names, positional, strict=False)]
                surplus = positional[len(names) :]  # `make` reports these
                return make(
                    *leading, *surplus, **{k: values.get(k, a) for k, a in keywords.items()}
                )

            # The extremes check the range of each argument. The solve checks lower ≤ upper.
            if stacks:
                call({name: stack.values.min(axis=0) for name, stack in stacks.items()})
                call({name: stack.values.max(axis=0) for name, stack in stacks.items()})
            made = call({name: stack.values[0] for name, stack in stacks.items()})
            item = given.get("self", made)  # `make` is an __init__ or a function
            if item is not given.get("operator"):  # a rule may leave its operator as it is
                _remember(item, data, stacks, tensors)
            return made

        return cast(Maker, maker)

    return decorate


def _tensors(data: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], Given]]:
    """Yield each tensor with its place: the name of an argument, and maybe that of a block."""
    for name, value in data.items():
        if has_names(value):
            yield from (((name, *place), given) for place, given in _tensors(dict(value)))
        elif isinstance(value, PerPoint) and value.tensor is not None:
            yield (name,), Given(value.tensor, value.values)
        elif is_tensor(value):
            yield (name,), Given(value, values_of(value))


def _numbers(stack: PerPoint) -> PerPoint:
    """Take a column for one number for each point, which a radius or a total must be."""
    return PerPoint(stack.values[:, 0]) if stack.values.shape[1:] == (1,) else stack


def _without_tensors(value: Any) -> Any:
    if has_names(value):
        return {name: _without_tensors(part) for name, part in value.items()}
    return values_of(value) if is_tensor(value) else value


def _form(value: Any) -> Any:
    """Return the shape of an array, or the pattern of a sparse matrix that has stored zeros."""
    if has_names(value):
        return {name: _form(part) for name, part in value.items()}
    if sp.issparse(value) and value.ndim == 2 and _has_stored_zeros(value):
        entries = value.tocoo()
        return sp.csr_array((np.ones(entries.nnz), (entries.row, entries.col)), value.shape)
    if isinstance(value, PerPoint):
        return value.values.shape
    if isinstance(value, list | tuple):
        return (len(value), *_form(value[0])) if value else (0,)
    return tuple(getattr(value, "shape", ()))


def _has_stored_zeros(matrix: Any) -> bool:
    # Every constructor asks this, so the usual formats are read without a conversion.
    entries = matrix if matrix.format in ("csr", "csc") else matrix.tocoo()
    return not entries.data.all()


def _remember(item: Any, data: dict[str, Any], stacks: dict[str, Any], tensors: Any) -> None:
    if stacks:
        of_first_point = definition_of(item)
        values = {name: stack.values for name, stack in stacks.items()}
        definition = replace(
            of_first_point,
            prepare=lambda layout: Varying(cast(Any, of_first_point.prepare(layout)), values),
            is_translate=True,  # even if the first point's set is a subspace, the others may miss 0
        )
        construct(item, _recipe_with(item, stacks), definition)
        item.is_affine = False  # it is no one affine set
    vars(item)[FORMS] = {name: _form(value) for name, value in data.items()}
    if tensors:
        vars(item)[TENSORS] = _Tensors(tensors)


@cache
def _names(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters)


def arguments_of(item: Any) -> dict[str, Any]:
    """Return the checked positional arguments of an entry of the catalogue by their names."""
    if not isinstance(item, Entry):
        return {}
    recipe = recipe_of(item)
    return dict(zip(_names(recipe.func), recipe.args, strict=False))


def forms_of(item: Any) -> dict[str, Any]:
    """Return the shape or the pattern in which each argument was given, where that is known."""
    return vars(item).get(FORMS, {})


def tensors_of(item: Any) -> dict[tuple[str, ...], Given]:
    """Return the tensors among an object's own arguments, by their places."""
    return vars(item).get(TENSORS, {}) if isinstance(item, Entry) else {}


def holds_data(item: Any) -> bool:
    """Tell whether an object's own arguments include a tensor or `per_point`."""
    stacks = [value for value in arguments_of(item).values() if isinstance(value, PerPoint)]
    return bool(stacks or tensors_of(item))


def _recipe_with(item: Any, changes: dict[str, Any]) -> partial[Any]:
    recipe = recipe_of(item)
    return partial(recipe.func, *(arguments_of(item) | changes).values(), **recipe.keywords)


def rebuilt(item: Any, changes_of: Callable[[Any], dict[str, Any]]) -> Any:
    """Return an operator or a list with some arguments changed, at any depth; itself if none is."""
    if isinstance(item, list):
        parts = [rebuilt(part, changes_of) for part in item]
        return item if all(a is b for a, b in zip(parts, item, strict=True)) else parts
    changes = changes_of(item) if isinstance(item, Entry) else {}
    for name, value in arguments_of(item).items():
        if (new := rebuilt(value, changes_of)) is not value:
            changes[name] = new
    if not changes:
        return item
    new = _recipe_with(item, changes)()
    # The other arguments have been passed as they were checked, and not as the user gave them.
    unchanged = {name: form for name, form in forms_of(item).items() if name not in changes}
    vars(new)[FORMS] = forms_of(new) | unchanged
    if isinstance(new, type(item)):
        return new
    own = copy.copy(item)  # of a user's subclass
    vars(own).pop("is_affine", None)
    construct(own, recipe_of(new), insides_of(new))
    vars(own)[FORMS] = forms_of(new)
    return own


def for_point(operators: list[Any], k: int) -> list[Any]:
    """Return the operators of one point of a batch."""

    def own_values(item: Any) -> dict[str, Any]:
        arguments = arguments_of(item).items()
        return {name: a.values[k] for name, a in arguments if isinstance(a, PerPoint)}

    return rebuilt(operators, own_values)


def _has_changed(given: Given) -> bool:
    now = values_of(given.tensor)
    return now.shape != given.values.shape or bool((now != given.values).sum())


def with_current_tensors(operators: list[Any]) -> list[Any]:
    """Return the operators with the values that their tensors have now."""

    def new_values(item: Any) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        tensors = tensors_of(item)
        if not any(map(_has_changed, tensors.values())):
            return changes
        for (name, *block), given in tensors.items():
            now = values_of(given.tensor)
            argument = changes.get(name, arguments_of(item)[name])
            if block:
                changes[name] = dict(
                    argument if has_names(argument) else recipe_of(argument).args[0]
                )
                changes[name][block[0]] = now
            else:
                changes[name] = per_point(now) if isinstance(argument, PerPoint) else now
        return changes

    return rebuilt(operators, new_values)
