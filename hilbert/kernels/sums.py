"""Sums of multiples of vectors, in one pass and with no long temporaries."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arguments import Array
from ..numerics.vectors import add_scaled, dot
from . import workspace
from .kernel import PIECE, EntrywisePass


def combination(
    x: Array, ratio: float, y: Array, factor: float = 1.0, out: Array | None = None
) -> Array:
    """Return factor·(x + ratio·y). It is written to `out`, which may be x but not y."""
    if out is None:
        dtype = x.dtype if x.dtype == y.dtype else np.result_type(x, y)
        out = workspace.empty(x.shape, dtype)
    if out.size < workspace.LONG:
        _write(out, x, ratio, y, factor)
        return out
    return WRITE(out, x, float(ratio), y, float(factor))


def signed_sum(plus: Iterable[Array], minus: Iterable[Array] = ()) -> Array:
    """Return the sum of some vectors, less some others: at least two, with one dtype."""
    first, *others = plus
    total = None
    for sign, terms in (1, others), (-1, minus):
        for term in terms:
            total = combination(first if total is None else total, sign, term, out=total)
    assert total is not None
    return total


def add_combination(out: Array, x: Array, ratio: float, y: Array, factor: float) -> Array:
    """Do out += factor·(x + ratio·y), and return `out`."""
    return ADD(out, x, float(ratio), y, float(factor))


def squared_distance(x: Array, y: Array) -> float:
    """Return Σ|xᵢ − yᵢ|², without storing their difference."""
    x, y = x.reshape(-1), y.reshape(-1)
    pieces = (x[k : k + PIECE] - y[k : k + PIECE] for k in range(0, x.size, PIECE))
    return sum(dot(piece, piece) for piece in pieces)


def _write(out: Array, x: Array, ratio: float, y: Array, factor: float) -> None:
    if ratio == 1:
        np.add(x, y, out=out)
    elif ratio == -1:
        np.subtract(x, y, out=out)
    elif np.may_share_memory(out, x):
        add_scaled(out, ratio, y)
    else:
        np.multiply(y, ratio, out=out)
        out += x
    if factor != 1:
        out *= factor


def _write_loop(out: Array, x: Array, ratio: float, y: Array, factor: float) -> None:
    if out.ctypes.data == x.ctypes.data:  # the compiler vectorises only what cannot overlap
        for i in range(out.size):
            out[i] = factor * (out[i] + ratio * y[i])
    else:
        for i in range(out.size):
            out[i] = factor * (x[i] + ratio * y[i])


def _add(out: Array, x: Array, ratio: float, y: Array, factor: float) -> None:
    total = np.empty_like(out)
    _write(total, x, ratio, y, 1.0)
    add_scaled(out, factor, total)


def _add_loop(out: Array, x: Array, ratio: float, y: Array, factor: float) -> None:
    for i in range(out.size):
        out[i] += factor * (x[i] + ratio * y[i])


WRITE = EntrywisePass(_write, _write_loop)
ADD = EntrywisePass(_add, _add_loop)
