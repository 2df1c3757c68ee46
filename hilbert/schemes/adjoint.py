"""The adjoint of any scheme on subspaces, read off its `evaluate`.

A scheme is xₖ = Pₖ(Bz + Nx)ₖ and Tz − z = Dz + Cx, with N strictly lower triangular. So the adjoint
runs backwards: yₖ = Pₖ(Cᵀv + Nᵀy)ₖ and (T − Id)*v = Dᵀv + Bᵀy.
"""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from ..arguments import Array, Map
from ..numerics.vectors import add_scaled
from .base import SchemeIteration

# A scheme may call each resolvent this many times in one application.
_MOST_CALLS = 4


def adjoint_of(T: SchemeIteration, step: float, noise: float) -> Map | None:
    """Return v ↦ (T − Id)*v for a linear T, or None if a random test refutes the form above."""
    try:
        apply = partial(_adjoint, T, step, *_coefficients(T, step))
    except Exception:  # a user's scheme may not take the small vectors that probe it
        return None
    layout = T.governing
    u, v = layout.random(2)
    defect = layout.inner(T.evaluate(u, step).move, v) - layout.inner(u, apply(v))
    return apply if abs(defect) <= noise**0.5 * layout.norm(u) else None


def _coefficients(T: SchemeIteration, step: float) -> tuple[list[int], Array, Array]:
    """Return the term of each call, and the rows (B N) and (D C), by running T on unit vectors."""
    m, count = T.governing.shape[0], itertools.count()
    units, calls = np.eye(m + _MOST_CALLS * len(T.terms)), {}

    def call(i: int, x: Array, step: float) -> Array:
        calls[k := next(count)] = i, np.array(x)
        return units[m + k].copy()

    _, move = T.formula(units[:m].copy(), [partial(call, i) for i in range(len(T.terms))], step)
    terms, arguments = zip(*(calls[k] for k in range(len(calls))), strict=True)
    return list(terms), np.array(arguments), np.array(move)


def _adjoint(
    T: SchemeIteration, step: float, terms: list[int], arguments: Array, move: Array, v: Array
) -> Array:
    m, y = len(v), dict[int, Array]()

    def gather(column: int, total: Array) -> Array:
        parts = [*zip(move[:, column], v, strict=True), *((arguments[k, column], y[k]) for k in y)]
        for factor, part in parts:
            if factor:
                add_scaled(total, float(factor), part)
        return total

    for k in reversed(range(len(terms))):
        y[k] = T.resolvents[terms[k]].resolve(gather(m + k, np.zeros_like(v[0])), step)
    image = np.zeros_like(v)
    for j in range(m):
        gather(j, image[j])
    return image
