"""PyLops's structured operators, as stencils, scalings and selections.

Their own products copy and allocate several times. An operator is looked at anew for each product,
which takes a few microseconds, so that a change of its arrays or settings is seen.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics.foreign import PRODUCTS, Products
from ..numerics.vectors import double, epsilon, seeded
from ..spaces.base import EUCLIDEAN
from .maps import LinearMap, applied
from .stencils import Block, Scaling, Selection, Stencil, Structure, single

# A derivative on this many points has both its ends, and an undisturbed row between them.
_MODEL = 13
# A product may differ from PyLops's by this many rounding errors of its largest entry.
_ROUNDINGS = 100


class _Unknown(Exception):
    """An operator, or one that it is made of, is of another kind."""


def recognised(operator: Any, name: str) -> LinearMap | None:
    """Return the map of an operator, if it has a structure that a random vector confirms."""
    A = applied(Products(operator, name), EUCLIDEAN, EUCLIDEAN)
    try:
        first = _structure(operator)
        if not (A.clinear and _agrees(first, A)):
            return None
    except (_Unknown, ValueError, IndexError):  # the operator's own products will report a fault
        return None

    def structure() -> Structure | None:
        with contextlib.suppress(_Unknown):
            return _structure(operator)
        return None

    def forward(x: Array) -> Array:
        return known.apply(double(x)) if (known := structure()) else A.forward(x)

    def backward(y: Array) -> Array:
        return known.adjoint().apply(double(y)) if (known := structure()) else A.backward(y)

    dtype = np.result_type(A.dtype, 1j if first.is_complex else 1.0)
    return replace(A, dtype=dtype, forward=forward, backward=backward, structure=structure)


def _agrees(known: Structure, A: LinearMap) -> bool:
    """Its adjoint need not be compared, since it is exact by construction."""
    x = seeded().random(A.shape[1])
    x -= 0.5
    theirs = A.forward(x)
    ours = known.apply(x)
    size = float(np.abs(ours).max(initial=0.0))
    return bool(np.abs(theirs - ours).max(initial=0.0) <= _ROUNDINGS * epsilon(A.dtype) * size)


def _structure(operator: Any) -> Structure:
    kind = type(operator)
    is_theirs = kind.__module__.startswith("pylops.") and PRODUCTS.isdisjoint(vars(operator))
    if not is_theirs or kind.__name__ not in _KINDS:
        raise _Unknown
    return _KINDS[kind.__name__](operator)


def _derivative(operator: Any) -> Structure:
    names = [name for name in ("sampling", "kind", "edge", "order") if name in vars(operator)]
    settings = tuple((name, getattr(operator, name)) for name in names)
    if not isinstance(operator.sampling, int | float | np.integer | np.floating):
        raise _Unknown
    kind: Any = type(operator)
    return single(_stencil(kind, operator.dims, operator.axis, settings))


@lru_cache(maxsize=64)
def _stencil(kind: Any, dims: tuple[int, ...], axis: int, settings: Any) -> Stencil:
    """Read the coefficients off a short operator of the same kind."""
    order = min(int(dims[axis]), _MODEL)
    model = kind((order, order), axis=0, **dict(settings)) @ np.eye(order)
    return Stencil(model, tuple(map(int, dims)), axis % len(dims))


def _diagonal(operator: Any) -> Structure:
    entries = operator.diag
    if type(entries) is not np.ndarray:
        raise _Unknown
    return single(Scaling(entries, operator.dims), entries.dtype.kind == "c")


def _identity(operator: Any) -> Structure:
    """It may cut a vector short, or pad it with zeros."""
    return Structure([Block(Scaling(np.ones(1), (min(operator.shape),)))], operator.shape)


def _restriction(operator: Any) -> Structure:
    indices = operator.iava
    if type(indices) is not np.ndarray or indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise _Unknown
    return single(Selection(indices, operator.dims, operator.axis % len(operator.dims)))


def _multiple(operator: Any) -> Structure:
    inner, factor = operator.args
    if np.iscomplexobj(factor):
        raise _Unknown
    whole = _structure(inner)
    return whole._replace(
        blocks=[b._replace(factor=float(factor) * b.factor) for b in whole.blocks]
    )


def _arranged(operator: Any, members: Any, down: bool, across: bool) -> Structure:
    """Put each member below the last, or beside it, or both; with neither, they are summed."""
    parts = list(map(_structure, members))
    rows = itertools.accumulate((down * part.shape[0] for part in parts), initial=0)
    columns = itertools.accumulate((across * part.shape[1] for part in parts), initial=0)
    blocks = [
        Block(block.part, block.factor, row + block.row, column + block.column)
        for part, row, column in zip(parts, rows, columns, strict=False)
        for block in part.blocks
    ]
    return Structure(blocks, operator.shape, any(part.is_complex for part in parts))


def _wrapper(operator: Any) -> Structure:
    return _structure(getattr(operator, "Op", None))


_KINDS: dict[str, Callable[[Any], Structure]] = {
    "FirstDerivative": _derivative,
    "SecondDerivative": _derivative,
    "Diagonal": _diagonal,
    "Identity": _identity,
    "Restriction": _restriction,
    "Gradient": _wrapper,
    "Laplacian": _wrapper,
    "Block": _wrapper,
    "LinearOperator": _wrapper,
    "VStack": lambda A: _arranged(A, A.ops, down=True, across=False),
    "HStack": lambda A: _arranged(A, A.ops, down=False, across=True),
    "BlockDiag": lambda A: _arranged(A, A.ops, down=True, across=True),
    "_SumLinearOperator": lambda A: _arranged(A, A.args, down=False, across=False),
    "_ScaledLinearOperator": _multiple,
    "_AdjointLinearOperator": lambda A: _structure(A.args[0]).adjoint(),
}
