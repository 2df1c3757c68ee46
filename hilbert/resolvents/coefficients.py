"""Functions of the coefficients, in a metric in which their resolvent has no formula.

Such a function f is f∘Id, where Id maps into a diagonal metric that suits the formula. Solvers use
that composition. The resolvent itself is a whole solve.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..arguments import Array
from ..linear import maps
from ..spaces.blocks import Place
from ..spaces.layout import Layout
from .mapped import ComposedTerm
from .prepared import Prepared, Term


class NoFormula(Exception):
    """The formula of a resolvent does not hold in a layout's metric. It holds in the Euclidean."""


def diagonal_weights(layout: Layout) -> Array | None:
    """Return the metric's diagonal in the shape of the points, or None if it is Euclidean."""
    if layout.is_euclidean:
        return None
    if layout.weights is None:
        raise NoFormula
    return layout.weights.reshape(layout.shape)


def group_weights(layout: Layout, axis: int | tuple[int, ...]) -> Array | None:
    """Return the one weight of the entries along some axes, or None if the metric is Euclidean."""
    if (weights := diagonal_weights(layout)) is None:
        return None
    largest = weights.max(axis, keepdims=True)
    if layout.total((weights != largest).any()):
        raise NoFormula
    return largest


class InCoefficients:
    """Prepares an entry of the catalogue for any metric."""

    # Gives a composition its resolvent. That takes a solver, so `solvers/nested.py` supplies it.
    with_resolvent: Callable[[Callable[[Layout], ComposedTerm], Layout], Prepared]

    @classmethod
    def prepare(cls, by_formula: Callable[[Any], Term], layout: Layout) -> Term:
        """Return `by_formula(layout)`, or the same function through another metric."""
        with contextlib.suppress(NoFormula):
            return by_formula(layout)
        return cls.with_resolvent(partial(_composed_with_identity, by_formula), layout)


def _composed_with_identity(by_formula: Callable[[Any], Term], layout: Layout) -> ComposedTerm:
    """Prefer the metric diag(M), to which a mass matrix is close on every mesh."""
    plain = Layout(layout.coordinates, layout.shape, layout.dtype, layout.processes)
    B = None
    if layout.weights is None and layout.matrix is not None:
        diagonal = layout.matrix.diagonal().real.astype(float).reshape(layout.shape)
        with contextlib.suppress(NoFormula):
            B = by_formula(plain.reweighted(diagonal))
    B = B or by_formula(plain)
    assert isinstance(B, Prepared)
    identity = replace(maps.metric(plain), domain=layout.space, codomain=B.layout.space)
    return ComposedTerm(B, identity, layout, selects=Place(B.layout, layout, slice(None)))
