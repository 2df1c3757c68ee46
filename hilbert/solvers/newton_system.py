"""The linear systems of Newton's method: (step·G′ + σ + Lᴴρ(Id − J′)L)d = −F."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.linalg as spla

from ..arguments import Array, Map
from ..numerics import matrices
from ..numerics.vectors import as_real, epsilon
from ..problems.graph import Graph
from ..resolvents.derivative import Derivative
from ..spaces.base import EUCLIDEAN

# A solve leaves this share of the residual: far less where a factor makes that cheap.
_FORCING, _WITH_FACTOR = 1e-3, 1e-9
_MOST_PRODUCTS, _REFINEMENTS = 1000, 3
# In first-order iterations: a product, and the rest of a Newton step apart from its factor.
_PRODUCT, _OVERHEAD = 0.5, 10


def predicted_work(columns: int, factor_work: float | None) -> float:
    """Return the work of one Newton step, in first-order iterations."""
    krylov = _PRODUCT * min(columns, _MOST_PRODUCTS / 2)
    return _OVERHEAD + (krylov if factor_work is None else factor_work)


class NewtonSystem:
    """Factors the stored part if that is affordable, and leaves the rest to a Krylov method.

    The rest is the terms of low rank, which would fill the factor and cost only an iteration each,
    and whatever is known only by its products. `work` is in first-order iterations.
    """

    def __init__(self, graph: Graph, step: float) -> None:
        self._graph, self._step, self.work = graph, step, 0.0
        self._factored: tuple[Any, Array, Map] | None = None
        self._probe = np.sign(graph.layout.rng().standard_normal(max(graph.columns, graph.rows)))

    def solve(self, x: Array, F: Array, W: list[Derivative], proximal: float) -> Array:
        """Return d, for the blocks W = ρ(Id − J′)."""
        G, curvature = self._graph, self._curvature(x)

        def apply(d: Array) -> Array:
            self.work += _PRODUCT
            return self._step * curvature(d) + proximal * d + G.adjoint(G.blockwise(W, G.apply(d)))

        shift = 0.0 if G.is_stored else self._unstored_gain(curvature, W)
        solve, is_exact = self._preconditioner(W, proximal + shift)
        if solve is None or not is_exact:
            rtol = _WITH_FACTOR if G.is_stored and solve else _FORCING
            return _krylov(apply, solve, -F, G.is_gradient and all(J.is_symmetric for J in W), rtol)
        d = -solve(F)
        for _ in range(_REFINEMENTS):
            if EUCLIDEAN.norm(left := F + apply(d)) <= _WITH_FACTOR * EUCLIDEAN.norm(F):
                break
            d -= solve(left)
        return d

    def _unstored_gain(self, curvature: Map, W: list[Derivative]) -> float:
        """Return the mean gain of the terms with no matrices, which stands for them in a factor."""
        G = self._graph
        probe = self._probe[: G.columns].astype(G.dtype)
        free = [J if b.matrix is None else Derivative() for J, b in zip(W, G.blocks, strict=True)]
        rest = self._step * (curvature(probe) - G.linear(probe) + G.unstored(probe))
        return EUCLIDEAN.norm(rest + G.adjoint(G.blockwise(free, G.apply(probe)))) / G.columns**0.5

    def _curvature(self, x: Array) -> Map:
        """Return G′(x), by differences for the forward terms."""
        G = self._graph
        if not G.forward:
            return G.linear
        here = G.evaluated(x)
        near = epsilon(G.problem.layout.dtype) ** 0.5 * (EUCLIDEAN.norm(x) or 1.0)

        def apply(d: Array) -> Array:
            h = near / (EUCLIDEAN.norm(d) or 1.0)
            return G.linear(d) + (G.evaluated(x + h * d) - here) / h

        return apply

    def _preconditioner(self, W: list[Derivative], proximal: float) -> tuple[Map | None, bool]:
        """Return the solve with the stored part, and whether that is all."""
        G = self._graph
        if not G.has_factor:
            return None, False
        rows, extra, is_exact = np.zeros(G.rows), None, G.is_stored
        for block, J in zip(G.blocks, W, strict=True):
            L, size = block.matrix, block.root.size
            if L is None:
                continue
            L = matrices.diagonal(L) if block.is_direct else L
            rows[block.span] = np.maximum(np.real(J.diagonal), 0)
            is_exact &= not (J.low_rank or J.free)
            if J.matrix is not None and J.is_symmetric and G.system.takes(L):
                part = matrices.adjoint(L) @ (J.matrix @ L)
                extra = part if extra is None else extra + part
            elif J.free or J.matrix is not None:  # its mean gain stands for it
                probe = self._probe[:size].astype(G.dtype)
                rows[block.span], is_exact = max(EUCLIDEAN.inner(probe, J(probe)) / size, 0), False
        old = self._factored
        if not (old and extra is None and old[0] == proximal and np.array_equal(old[1], rows)):
            self._factored = old = None  # frees the old factor first
            self.work += _OVERHEAD + G.factor_work
            key = proximal if extra is None else None
            self._factored = old = key, rows, G.solver(self._step, proximal, rows, extra)
        return old[2], is_exact


def _krylov(apply: Map, solve: Map | None, b: Array, is_symmetric: bool, rtol: float) -> Array:
    """Solve roughly, on real and imaginary parts, since J′ is linear only over the reals."""

    def real(f: Map) -> Any:
        return spla.LinearOperator(
            (right.size,) * 2, lambda v: as_real(f(as_real(v).view(b.dtype))), dtype=float
        )

    length = EUCLIDEAN.norm(b) or 1.0
    right = as_real(b / length)
    options: dict[str, Any] = {
        "rtol": rtol,
        "atol": 0.0,
        "M": solve and real(solve),
    }
    most = min(_MOST_PRODUCTS, 5 * right.size)
    if is_symmetric:
        d = spla.cg(real(apply), right, maxiter=most, **options)[0]
    else:
        d = spla.gcrotmk(real(apply), right, maxiter=1 + most // 40, **options)[0]
    return length * d.view(b.dtype)
