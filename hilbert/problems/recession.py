"""The problem as it looks from far away, whose solution is its steepest ray of descent."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..linear.maps import real_rows
from ..numerics.cache import Cache
from ..resolvents.mapped import SetValued, rows
from ..resolvents.prepared import Prepared, Steepness, Step, Transformed
from ..resolvents.transforms import in_metric
from ..spaces.layout import Layout
from .equilibrate import admitted
from .pieces import in_pieces
from .problem import Problem


class Dilated(Transformed):
    """y ↦ A(t·y). For a large t, a set is nearly its recession cone."""

    def __init__(self, inner: Prepared, t: float) -> None:
        super().__init__(inner)
        self.t = t
        self.is_set = inner.is_set
        self.is_affine = False
        if inner.bounds is not None:
            lower, upper = (np.where(np.isinf(bound), bound, 0.0) for bound in inner.bounds)
            self.bounds = (lower, upper)

    def resolve(self, x: Array, step: Step) -> Array:
        return self.inner.resolve(self.t * x, self.t * step) / self.t

    def steepness(self) -> Steepness:
        return Steepness()


def from_afar(problem: Problem, balanced: Layout, d: Array, far: float) -> Problem:
    """Return 0 ∈ ΣAᵢ(t·y) + y for a t that takes y to the length `far`, in the balanced metric.

    A set becomes its recession cone, and a quadratic a linear term on the kernel of its matrix. A
    forward term is taken to be what it is far out along d.
    """
    problem = in_pieces(problem)
    layout = problem.layout
    constant = np.zeros_like(d).ravel()
    kept: list[SetValued] = []
    for affine in problem.affine:
        constant += affine.c
        for A in affine.maps:
            if A.forward(d.ravel()).dtype.kind == "c" != layout.dtype.kind:
                A = real_rows(A)
            zero = np.zeros(A.shape[0])
            kept.append(rows(A, zero, zero, layout))
    for forward in problem.forward:
        constant += layout.apply_metric(forward.apply((far * d).astype(layout.dtype))).ravel()
    kept += problem.set_valued

    X = layout
    factors = None
    if layout.weights is not None and balanced.weights is not None:
        squares = admitted(layout.weights / balanced.weights, problem.resolvents, layout)
        factors = 1 / squares.reshape(d.shape)
        X = layout.reweighted(factors)
    center = -X.solve_metric(constant).reshape(d.shape)
    t = far / min(balanced.norm(center) or 1.0, 1.0)
    terms = [
        in_metric(A.with_inner(Dilated(A.B, t)), X, factors if A.B is A else None) for A in kept
    ]
    return Problem(terms, X, center.astype(layout.dtype), 1.0, Cache())
