"""The problem as it looks from far away, whose solution is its steepest ray of descent."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics.cache import Cache
from ..resolvents.prepared import AffineTerm, ComposedTerm, ForwardTerm, Prepared, rows
from ..spaces.layout import Layout
from .equilibrate import admitted, in_metric
from .problem import Problem


def from_afar(problem: Problem, balanced: Layout, d: Array, far: float) -> Problem:
    """Return 0 ∈ ΣAᵢ(t·y) + y for a t that takes y to the length `far`, in the balanced metric.

    A set becomes its recession cone, and a quadratic a linear term on the kernel of its matrix. A
    forward term is taken to be what it is far out along d.
    """
    layout, constant, kept = problem.layout, np.zeros_like(d).ravel(), list[Any]()
    for piece in problem.pieces:
        if isinstance(piece, AffineTerm):
            constant += piece.c
            for A in filter(None, [piece.S, piece.A]):
                zero = np.zeros(A.forward(d.ravel()).size)
                kept.append(rows(A, zero, zero, layout))
        elif isinstance(piece, ForwardTerm):
            constant += layout.apply_metric(piece.apply((far * d).astype(layout.dtype))).ravel()
        else:
            kept.append(piece)
    X, factors = layout, None
    if layout.weights is not None and balanced.weights is not None:
        direct = [A for A in kept if isinstance(A, Prepared)]
        squares = admitted(layout.weights / balanced.weights, direct, layout)
        X = layout.reweighted(factors := 1 / squares.reshape(d.shape))
    center = -X.solve_metric(constant).reshape(d.shape)
    t = far / min(balanced.norm(center) or 1.0, 1.0)

    def shrunk(A: Prepared) -> Prepared:
        bounds: Any = A.bounds and tuple(np.where(np.isinf(b), b, 0.0) for b in A.bounds)
        return Prepared(
            lambda y, step: A.resolve(t * y, t * step) / t, A.is_set, A.is_entrywise,
            bounds=bounds, groups=A.groups, is_coarse=A.is_coarse, noise=A.noise, label=A.label,
        )  # fmt: skip

    terms = [
        in_metric(replace(A, B=shrunk(A.B)), X, None)
        if isinstance(A, ComposedTerm)
        else in_metric(shrunk(A), X, factors)
        for A in kept
    ]
    return Problem(terms, X, center.astype(layout.dtype), 1.0, Cache())
