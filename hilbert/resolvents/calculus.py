"""New operators from old, each with an exact resolvent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, count, positive
from ..indexes import Index, attached, indexes
from ..objects import COLLAPSE_FROM, DEPTH, recipe_of
from ..spaces.base import Space
from ..spaces.blocks import Place
from ..spaces.layout import Layout, as_parameter
from ..spaces.names import Named
from ..spaces.product import Product
from . import flat
from .adapters import as_resolvents, asresolvent, common_space, labels_of
from .base import (
    Builtin,
    BuiltinSet,
    Definition,
    Projector,
    Resolvent,
    definition_of,
    field_of,
    prepare,
    promises,
    runs_own_code,
)
from .blocks import product_of
from .prepared import Block, Called, Prepared, Term, Wrapper
from .recipes import holds_data, takes_data
from .transforms import Inverse, PlusConstant, PlusIdentity, Translated, scaled

# With real arguments, these rules commute with the restriction to real points.
_KEEP_RESTRICTIONS = scaled, Translated, PlusIdentity, PlusConstant


class _Derived(Builtin):
    pass


class _DerivedSet(BuiltinSet):
    pass


def derived(
    recipe: partial[Any],
    space: Space,
    definition: Definition,
    parts: list[Any],
    sets: bool,
    found: Sequence[Index] = (),
) -> Resolvent:
    """Return an operator with the hooks that all its parts have."""
    operator = (_DerivedSet if sets else _Derived)(recipe, space, definition, found)
    for hook in ("is_entrywise", "is_affine")[: 1 + sets]:
        setattr(operator, hook, all(promises(part, hook) for part in parts))
    return operator


def _changed(
    maker: Any, rule: Callable[..., Term], operator: Any, *numbers: Any, **arrays: Any
) -> Resolvent:
    """Return the operator that `rule` makes from the record of another."""
    operator = asresolvent(operator)
    found = attached(operator) + indexes(**arrays)
    operator = _collapsed(operator)
    inner = definition_of(operator)
    arguments = [*numbers, *(as_parameter(value, name) for name, value in arrays.items())]
    definition = Definition(
        lambda layout: rule(prepare(operator, layout), *arguments),
        inner.shape,
        inner.is_complex or any(map(np.iscomplexobj, arguments)),
        distributes=True,
        takes_real_points=rule in _KEEP_RESTRICTIONS and not any(map(np.iscomplexobj, arguments)),
    )
    sets = rule is Translated and isinstance(operator, Projector)
    recipe = partial(maker, operator, *arguments)
    return derived(recipe, operator.space, definition, [operator], sets, found)


def _collapsed(operator: Resolvent) -> Resolvent:
    """Rewrite a long chain of rules as a short one, which needs no deep recursion.

    The rules are taken off from the outside, keeping operator(x) = s·A(x − v) + w·x + c.
    """
    A = operator
    s, w, length = 1.0, 0.0, 0
    v: Any = 0.0
    c: Any = 0.0
    shapes: set[tuple[int, ...]] = set()
    rules = scale, translate, add_identity, add_constant
    while isinstance(A, _Derived | _DerivedSet) and recipe_of(A).func in rules:
        if runs_own_code(A) or holds_data(A):
            break
        inner, *arguments = recipe_of(A).args
        shapes |= set(map(np.shape, arguments)) - {()}
        if len(shapes) > 1:  # only a point can reconcile different shapes
            break
        rule = recipe_of(A).func
        if rule is scale:
            s *= arguments[0]
        elif rule is translate:
            v = v + arguments[0]
        elif rule is add_constant:
            c = c + s * arguments[0]
        else:
            factor, center = arguments
            w += s * factor
            c = c - s * factor * (v + center)
        A = inner
        length += 1
    if length < COLLAPSE_FROM:
        return operator
    A = translate(scale(A, s), v)
    if isinstance(operator, Projector):  # its chain holds only shifts
        return A
    return add_constant(add_identity(A, w) if w else A, c)


@takes_data("factor")
def scale(operator: Any, factor: float) -> Resolvent:
    """Return factor·A, for factor > 0. Its resolvent at step s is that of A at step factor·s."""
    operator, factor = asresolvent(operator), positive(factor, "factor")
    return (
        operator if isinstance(operator, Projector) else _changed(scale, scaled, operator, factor)
    )


def translate(operator: Any, v: Any) -> Resolvent:
    """Return x ↦ A(x − v), with resolvent x ↦ v + J(x − v). A set C becomes v + C."""
    if isinstance(operator, flat.Flat):
        return operator.translate(v)
    return _translate(operator, v)


@takes_data("v", varying=["v"])
def _translate(operator: Any, v: Any) -> Resolvent:
    return _changed(translate, Translated, operator, v=v)


@takes_data("weight", "center")
def add_identity(operator: Any, weight: float, center: Any = 0.0) -> Resolvent:
    """Return x ↦ Ax + w(x − center), for w = `weight` ≥ 0.

    Its resolvent at step s is x ↦ J_{s/(1 + sw)}((x + sw·center)/(1 + sw)).
    """
    weight = positive(weight, "weight", or_zero=True)
    return _changed(add_identity, PlusIdentity, operator, weight, center=center)


@takes_data("c")
def add_constant(operator: Any, c: Any) -> Resolvent:
    """Return x ↦ Ax + c, which adds ⟨c, x⟩ to a function. Its resolvent is x ↦ J_s(x − sc)."""
    return _changed(add_constant, PlusConstant, operator, c=c)


def inverse(operator: Any) -> Resolvent:
    """Return A⁻¹, which is ∂f* for A = ∂f. Its resolvent is x ↦ x − s·J_{1/s}(x/s) (Moreau).

    Examples
    --------
    The conjugate of the ℓ¹ norm is the indicator function of a box:

    >>> hb.calculus.inverse(hb.L1(1)).resolve([3, 0.5])
    array([1. , 0.5])
    """
    is_inverse = type(operator) is _Derived and recipe_of(operator).func is inverse
    if is_inverse and vars(operator).get(DEPTH, 0) >= COLLAPSE_FROM and not runs_own_code(operator):
        return recipe_of(operator).args[0]
    return _changed(inverse, Inverse, operator)


def reflection(operator: Any) -> Callable[..., Array]:
    """Return the reflected resolvent (x, step=1.0) ↦ 2J(x) − x.

    It is nonexpansive but not firmly so, and so is a plain function and no `Resolvent`.
    """
    return reflected(operator).resolve


def reflected(operator: Any) -> Resolvent:
    """Return an object whose `resolve` is 2J − Id."""

    def rule(A: Prepared) -> Prepared:
        return Called(lambda x, step: 2 * A.resolve(x.copy(), step) - x, A.layout)

    return _changed(reflected, rule, operator)


def product(operators: Sequence[Any], sizes: Sequence[int] | None = None) -> Resolvent:
    """Return (x₁, …, xₖ) ↦ A₁x₁ × … × Aₖxₖ, resolved block by block. A product of sets is a set.

    Parameters
    ----------
    operators : list
        One for each block. If they are not Euclidean, the result's ``space`` is their product.
    sizes : list of int, optional
        The lengths of the blocks along the first axis. By default block i is ``x[i]``.

    Examples
    --------
    >>> hb.calculus.product([hb.Simplex(), hb.Box(0, 1)], sizes=[2, 1]).project([1, 1, 3])
    array([0.5, 0.5, 1. ])
    """
    blocks = as_resolvents(operators, "operators")
    labels, spaces = labels_of(blocks, "block"), [block.space for block in blocks]
    if any(isinstance(space, Named) for space in spaces):
        raise TypeError("operators that name their unknowns go in the solver's list as they are")
    sizes = None if sizes is None else [count(size, "each size", 1) for size in sizes]
    if sizes is None:
        space, length = Product([common_space(blocks, labels)]), len(blocks)
    elif len(sizes) == len(blocks):
        space, length = Product(spaces, [(size,) for size in sizes]), sum(sizes)
    else:
        raise ValueError(f"there are {len(blocks)} operators but {len(sizes)} sizes")

    def prepared(layout: Layout) -> Prepared:
        layout.require_array("it cuts one array into blocks")
        if layout.shape[0] != length:
            raise ValueError(f"its blocks need a first axis of {length}, not shape {layout.shape}")
        parts, first = [], 0
        views = space.split(np.broadcast_to(0, layout.shape))
        for A, x, name in zip(blocks, views, labels, strict=True):
            place = Place(
                Layout(A.space, x.shape, layout.dtype), layout, slice(first, first + x.size)
            )
            parts.append(Block(prepare(A, place.block, name), place))
            first += x.size
        return product_of(parts)

    definition = Definition(prepared, None, field_of(blocks), takes_real_points=True)
    sets = all(isinstance(block, Projector) for block in blocks)
    return derived(partial(product, blocks, sizes), space.simplified(), definition, blocks, sets)


def as_operator(term: Prepared, space: Space) -> Resolvent:
    """Return a `Resolvent` for a record, as the constructor of a scheme needs."""
    if isinstance(term.operator, Resolvent) and term.operator.space == space:
        return term.operator
    definition = Definition(lambda layout: Wrapper(term), distributes=True)
    kind = _DerivedSet if term.is_set else _Derived
    return kind(partial(asresolvent, term.label), space, definition)
