"""The adjoint of any scheme on subspaces, from its coefficients.

A scheme is xₖ = Pₖ(Ez + Nx)ₖ and Tz − z = Dz + Cx, with N strictly lower triangular. So the adjoint
runs backwards: yₖ = Pₖ(Cᵀv + Nᵀy)ₖ and (T − Id)*v = Dᵀv + Eᵀy.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arguments import Array, Map
from ..numerics.vectors import add_scaled
from .base import SchemeIteration
from .coefficients import coefficients_of


def adjoint_of(T: SchemeIteration, step: float, noise: float) -> Map | None:
    """Return v ↦ (T − Id)*v for a linear T, or None if a random test refutes the form above."""
    if (found := coefficients_of(T, step)) is None:
        return None
    apply = partial(_adjoint, T, step, found.terms, found.arguments, found.move)
    layout = T.governing
    u, v = layout.random(2)
    defect = layout.inner(T.evaluate(u, step).move, v) - layout.inner(u, apply(v))
    return apply if abs(defect) <= noise**0.5 * layout.norm(u) else None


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
