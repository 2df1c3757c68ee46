"""New operators from old, each with an exact resolvent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, count, positive
from ..indexes import Index, attached, indexes
from ..linear.maps import combination, metric
from ..numerics.vectors import double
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
)
from .blocks import blockwise, placed
from .derivative import Derivative
from .prepared import AffineTerm, Block, Prepared, ResolventMap, Steepness, Term, pieces_of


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
    maker: Any, rule: Callable[..., Prepared], operator: Any, *numbers: Any, **arrays: Any
) -> Resolvent:
    """Return the operator that `rule` makes from the record of another."""
    operator = asresolvent(operator)
    inner, found = definition_of(operator), attached(operator) + indexes(**arrays)
    arguments = [*numbers, *(as_parameter(value, name) for name, value in arrays.items())]
    definition = Definition(
        lambda layout: rule(prepare(operator, layout), layout, *arguments),
        inner.shape,
        inner.is_complex or any(map(np.iscomplexobj, arguments)),
        distributes=True,
    )
    sets = rule is flat.translated and isinstance(operator, Projector)
    recipe = partial(maker, operator, *arguments)
    return derived(recipe, operator.space, definition, [operator], sets, found)


def _like(
    A: Prepared, resolve: ResolventMap, derivative: Any, steepness: Any, pieces: Any = None
) -> Prepared:
    """Return a record as accurate as A's, whose steepness is a function of A's."""
    return Prepared(
        resolve, is_entrywise=A.is_entrywise, is_affine=A.is_affine, noise=A.noise, label=A.label,
        groups=A.groups, is_coarse=A.is_coarse, is_nested=A.is_nested and pieces is not None,
        pieces=pieces, inner=A.inner, derivative=derivative,
        steepness=lambda: Steepness(*steepness(*A.steepness())),
    )  # fmt: skip


def scale(operator: Any, factor: float) -> Resolvent:
    """Return factor·A, for factor > 0. Its resolvent at step s is that of A at step factor·s."""
    operator, factor = asresolvent(operator), positive(factor, "factor")
    return (
        operator if isinstance(operator, Projector) else _changed(scale, _times, operator, factor)
    )


def _times(A: Any, layout: Layout, c: float) -> Any:
    if A.is_set:
        return A
    if isinstance(A, AffineTerm):
        S, rows = A.S and combination([c], [A.S]), A.A and combination([c**0.5], [A.A])
        return replace(A, c=c * A.c, S=S, A=rows)
    pieces = A.pieces and (lambda: [_times(piece, layout, c) for piece in A.pieces()])
    return _like(
        A,
        lambda x, step: A.resolve(x, step * c),
        lambda x, step: A.derivative(x, step * c),
        lambda curvature, slope: (c * curvature, c * slope),
        pieces,
    )


def translate(operator: Any, v: Any) -> Resolvent:
    """Return x ↦ A(x − v), with resolvent x ↦ v + J(x − v). A set C becomes v + C."""
    if isinstance(operator, flat.Flat):
        return operator.translate(v)
    return _changed(translate, flat.translated, operator, v=v)


def add_identity(operator: Any, weight: float, center: Any = 0.0) -> Resolvent:
    """Return x ↦ Ax + w(x − center), for w = `weight` ≥ 0.

    Its resolvent at step s is x ↦ J_{s/(1 + sw)}((x + sw·center)/(1 + sw)).
    """
    weight = positive(weight, "weight", or_zero=True)
    return _changed(add_identity, plus_identity, operator, weight, center=center)


def plus_identity(A: Prepared, layout: Layout, weight: float, center: Array) -> Prepared:
    """Return the record of x ↦ Ax + weight·(x − center)."""
    center = layout.fit(center.astype(layout.dtype, copy=False), "center")

    def arguments(x: Array, step: Any) -> tuple[Array, Any]:
        share = step * weight
        x += share * center
        x *= 1 / (1 + share)
        return x, step / (1 + share)

    def resolve(x: Array, step: Any) -> Array:
        return A.resolve(*arguments(x, step))

    def derivative(x: Array, step: Any) -> Derivative | None:
        J = A.derivative(*arguments(x, step))
        return J and J.scaled(1.0, 1 / (1 + step * weight))

    def pieces() -> list[Term]:
        return [*pieces_of(A), distance(layout, weight, center)]

    shown = pieces if layout.has_metric else None
    return _like(
        A, resolve, derivative, lambda curvature, slope: (curvature + weight, slope), shown
    )


def distance(layout: Layout, weight: float, center: Array) -> AffineTerm:
    """Return the term x ↦ weight·(x − center)."""
    S = combination([weight], [metric(layout)])
    return AffineTerm(-S.forward(double(np.broadcast_to(center, layout.shape)).flatten()), S)


def add_constant(operator: Any, c: Any) -> Resolvent:
    """Return x ↦ Ax + c, which adds ⟨c, x⟩ to a function. Its resolvent is x ↦ J_s(x − sc)."""
    return _changed(add_constant, _plus_constant, operator, c=c)


def _plus_constant(A: Prepared, layout: Layout, c: Array) -> Prepared:
    c = np.broadcast_to(layout.fit(c.astype(layout.dtype), "c"), layout.shape)

    def resolve(x: Array, step: Any) -> Array:
        x -= step * c
        return A.resolve(x, step)

    def derivative(x: Array, step: Any) -> Derivative | None:
        return A.derivative((x - step * c).astype(x.dtype), step)

    def pieces() -> list[Term]:
        return [*pieces_of(A), AffineTerm(layout.apply_metric(double(c)).flatten())]

    shown = pieces if layout.has_metric else None
    return _like(
        A, resolve, derivative, lambda curvature, slope: (curvature, slope + layout.norm(c)), shown
    )


def inverse(operator: Any) -> Resolvent:
    """Return A⁻¹, which is ∂f* for A = ∂f. Its resolvent is x ↦ x − s·J_{1/s}(x/s) (Moreau).

    Examples
    --------
    The conjugate of the ℓ¹ norm is the indicator function of a box:

    >>> hb.calculus.inverse(hb.L1(1)).resolve([3, 0.5])
    array([1. , 0.5])
    """
    return _changed(inverse, _inverted, operator)


def _inverted(A: Prepared, layout: Layout) -> Prepared:
    def resolve(x: Array, step: Any) -> Array:
        x -= step * A.resolve((x / step).astype(x.dtype, copy=False), 1 / step)
        return x

    def derivative(x: Array, step: Any) -> Derivative | None:
        J = A.derivative((x / step).astype(x.dtype, copy=False), 1 / step)
        return J and J.scaled(step, 1 / step).complement()

    return _like(
        A, resolve, derivative, lambda curvature, slope: (curvature and 1 / curvature, 0.0)
    )


def reflection(operator: Any) -> Callable[..., Array]:
    """Return the reflected resolvent (x, step=1.0) ↦ 2J(x) − x.

    It is nonexpansive but not firmly so, and so is a plain function and no `Resolvent`.
    """
    return reflected(operator).resolve


def reflected(operator: Any) -> Resolvent:
    """Return an object whose `resolve` is 2J − Id."""

    def rule(A: Prepared, layout: Layout) -> Prepared:
        return Prepared(lambda x, step: 2 * A.resolve(x.copy(), step) - x)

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
        return blockwise(parts) if parts[1:] else placed(*parts[0])

    definition = Definition(prepared, None, field_of(blocks))
    sets = all(isinstance(block, Projector) for block in blocks)
    return derived(partial(product, blocks, sizes), space.simplified(), definition, blocks, sets)


def as_operator(term: Prepared, space: Space) -> Resolvent:
    """Return a `Resolvent` for a record, as the constructor of a scheme needs."""
    if isinstance(term.operator, Resolvent) and term.operator.space == space:
        return term.operator
    definition = Definition(lambda layout: replace(term, label=""), distributes=True)
    kind = _DerivedSet if term.is_set else _Derived
    return kind(partial(asresolvent, term.label), space, definition)
