"""The rate of a scheme from products alone.

ARPACK would find the eigenvalue 1 of the fixed points, which rounding errors bring back. So this
Arnoldi iteration tracks how far they may have grown, and removes them in time with Id − L.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..arguments import Array, Map, count, positive
from ..krylov.basis import orthogonalise
from ..numerics.vectors import combine
from ..schemes.base import Scheme, checked, iteration_of
from ..spaces.layout import Layout
from .frame import Shape, layout_for

_BASIS = 30
# Rounding errors magnified this much still leave six digits.
_MOST_GROWTH = 1e10
# A random vector that moves by less than this share of its length shows that T is the identity.
_FIXED = 1e-13


def estimate_rate(
    scheme: Scheme,
    relaxation: float,
    *,
    tol: float = 1e-4,
    max_iterations: int = 600,
    shape: Shape = None,
) -> float:
    """Estimate the spectral radius of T_λ − P_Fix T on affine sets, with 50 governing vectors.

    Parameters
    ----------
    scheme : Scheme
        For example ``Ryu(sets)``.
    relaxation : float
        λ, which may exceed 1.
    tol : float
        Stop when the leading Ritz pair has a residual this small.
    max_iterations : int
        Otherwise return the estimate after about this many applications of T. In a spectrum
        without a gap at its edge, that tends to be too low, by up to 5e-3 near a rate of 1.
    shape : int or tuple, optional
        The shape of the points, if no operator knows it.
    """
    T = iteration_of(scheme, layout_for(checked(scheme).operators, shape)).linear_part()
    if not all(term.is_flat for term in T.terms):
        raise TypeError("estimate_rate needs subspaces or affine sets")
    relaxation, tol = positive(relaxation, "relaxation"), positive(tol, "tol")
    budget, (start,) = count(max_iterations, "max_iterations", 1), T.governing.random(1)
    arnoldi, rate = _Arnoldi(lambda z: T.evaluate(z, scheme.step).move, T.governing), 0.0
    while budget > 0:
        if arnoldi.contaminated:
            moving = T.evaluate(start, scheme.step).move
            if T.governing.norm(moving) <= _FIXED * T.governing.norm(start):
                break
            arnoldi.begin(moving)
        budget -= arnoldi.extend()
        H = arnoldi.H[: arnoldi.size + 1, : arnoldi.size]
        values, vectors = np.linalg.eig(H[:-1])
        order = np.argsort(-np.abs(1 + relaxation * values))
        value, vector = values[order[0]], vectors[:, order[0]]
        rate = float(abs(1 + relaxation * value))
        if abs(H[-1] @ vector) <= tol * abs(value):
            break
        if arnoldi.contaminated:
            start = combine(vector.real + vector.imag, arnoldi.basis[: arnoldi.size])
        else:
            arnoldi.keep(vectors[:, order[: _BASIS // 2]])
    return rate


class _Arnoldi:
    """(L − Id)V = VH, with the factor by which each basis vector magnifies a fixed point."""

    def __init__(self, apply: Map, layout: Layout) -> None:
        self._apply, self._layout = apply, layout
        self.basis = np.empty((_BASIS + 1, *layout.shape), layout.dtype)
        self.H, self._growth = np.zeros((_BASIS + 1, _BASIS)), np.ones(_BASIS + 1)
        self.size, self.contaminated = 0, True

    def begin(self, vector: Array) -> None:
        self.basis[0] = vector / self._layout.norm(vector)
        self.H[:], self._growth[0], self.size, self.contaminated = 0, 1, 0, False

    def extend(self) -> int:
        """Fill the basis, unless fixed points would show first; return the number of products."""
        H, first = self.H, self.size
        while self.size < _BASIS and not self.contaminated:
            k, self.size = self.size, self.size + 1
            w = self._apply(self.basis[k])
            H[: k + 2, k] = orthogonalise(self._layout, self.basis[: k + 1], w)
            surplus = -self._growth[: k + 1] @ H[: k + 1, k]
            self.contaminated = max(abs(surplus), 1.0) >= _MOST_GROWTH * H[k + 1, k]
            if not self.contaminated:
                self._growth[k + 1], self.basis[k + 1] = surplus / H[k + 1, k], w / H[k + 1, k]
        return self.size - first

    def keep(self, ritz: Array) -> None:
        """Shrink a full basis to the span of these Ritz vectors: a thick restart."""
        Q = scipy.linalg.orth(np.hstack([ritz.real, ritz.imag]), rcond=1e-10)
        self.size, change = Q.shape[1], scipy.linalg.block_diag(Q, 1.0)
        H = change.T @ self.H @ Q
        self.H[:], self.H[: self.size + 1, : self.size] = 0, H
        self._growth[: self.size + 1] = self._growth @ change
        self.basis[: self.size + 1] = np.tensordot(change.T, self.basis, 1)
