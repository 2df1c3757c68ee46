"""Solves with a square map by conjugate gradients or SciPy's GCROT, and iterative refinement."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as spla

from ..arguments import Array, Map
from ..deadline import check_time
from ..errors import NotConverged
from ..numerics.vectors import as_real, dot, double, gaussian, seeded
from ..result import Result, Status
from .cg import Coordinates, cg

# The relative residual that an iterative solve aims at, and the one that passes if it stalls.
RESIDUAL, _ACCEPTABLE = 1e-13, 1e-9
_MAX_ITERATIONS, MOST_ROUGH_PRODUCTS = 20_000, 1000
# One outer iteration of GCROT makes about this many products.
_GCROT_CYCLE = 40
# With inexact products, it may instead be this many of their errors, up to this.
_ROUNDINGS, _ROUGHEST = 30, 1e-2
# A rough solve leaves at most this share of the residual of its guess.
_LEAST_GAIN = 0.5
# A few cycles that leave more than this share of the residual have stalled.
_STALLED = 0.9


def scaled_length(x: Array) -> float:
    """Return ‖x‖₂, free of overflow."""
    return float(scipy.linalg.norm(x.ravel(), check_finite=False))


def refined(
    apply: Map,
    solve: Map,
    b: Array,
    target: float,
    most: int,
    norm: Callable[[Array], float] = scaled_length,
) -> tuple[Array, Array]:
    """Return x and b − Ax after iterative refinement, x ← x + solve(b − Ax), from x = 0.

    It ends at the residual `target`, after `most` solves, or when the residual no longer halves.
    """
    x = solve(b)
    residual = b - apply(x)
    length = norm(residual)
    for _ in range(most - 1):
        if length <= target:
            break
        x = x + solve(residual)
        residual = b - apply(x)
        before = length
        length = norm(residual)
        if not length <= before / 2:
            break
    return x, residual


def roughly(apply: Map, precondition: Map | None, b: Array, hermitian: bool, rtol: float) -> Array:
    """Solve to a relative residual, unchecked, for a map that is linear only over the reals."""
    length = scaled_length(b) or 1.0
    right = as_real(b / length)

    def on_reals(f: Map) -> spla.LinearOperator:
        def call(v: Array) -> Array:
            check_time()
            return as_real(f(as_real(v).view(b.dtype)))

        return spla.LinearOperator((right.size, right.size), call, dtype=float)

    options = {"rtol": rtol, "atol": 0.0, "M": precondition and on_reals(precondition)}
    most = min(MOST_ROUGH_PRODUCTS, 5 * right.size)
    if hermitian:
        x = spla.cg(on_reals(apply), right, maxiter=most, **options)[0]
    else:
        x = spla.gcrotmk(on_reals(apply), right, maxiter=1 + most // _GCROT_CYCLE, **options)[0]
    return length * x.view(b.dtype)


class Krylov:
    """b ↦ A⁻¹b by conjugate gradients or GCROT, with the true residual checked.

    With `diagonal`, both work in the units in which that is 1. A map that is not `clinear` is
    solved on real and imaginary parts together. `noise` is the relative error of a product. A
    Hermitian map may act on distributed vectors, whose plain inner product is that of `space`.
    """

    def __init__(
        self,
        apply: Map,
        *,
        hermitian: bool,
        diagonal: Array | None = None,
        clinear: bool = True,
        noise: float = 0.0,
        precondition: Map | None = None,
        space: Coordinates | None = None,
    ) -> None:
        self._inner = dot if space is None else space.inner
        self._precondition = precondition
        self._noise = noise
        self._apply = apply
        self._hermitian = hermitian
        self._clinear = clinear
        self.root = 1.0 if diagonal is None else diagonal**-0.5

    def __call__(self, b: Array) -> Array:
        return self.corrected(b, None, 0.0)

    def refined(self, b: Array) -> Array:
        """Solve, and then again for the residual, which shows what the first solve has left."""
        return refined(self._apply, self, b, 0.0, 2, self._norm)[0]

    def _norm(self, v: Array) -> float:
        return math.sqrt(self._inner(v, v))

    def corrected(self, b: Array, guess: Array | None, rtol: float) -> Array:
        """Solve from a guess to a relative residual; only a full solve, with 0, is checked."""
        root = self.root
        right = self.root * double(b)
        length = self._norm(right)
        if length == 0:
            return np.zeros_like(right)
        right, field = right / length, right.dtype

        def flat(v: Array) -> Array:
            return v if self._clinear else as_real(v)

        def apply(v: Array) -> Array:
            check_time()
            return flat(root * self._apply(root * np.ascontiguousarray(v).ravel().view(field)))

        def precondition(v: Array) -> Array:
            assert self._precondition is not None
            return flat(
                self._precondition(np.ascontiguousarray(v).ravel().view(field) / root) / root
            )

        right = flat(right)
        start = None if guess is None else flat(guess / (root * length))
        if start is not None and rtol:  # it must move, or the guess would hide a change of b
            rest = right - apply(start)
            rtol = min(rtol / (self._norm(rest) or rtol), _LEAST_GAIN)
            return guess + self.corrected(length * rest.view(field) / root, None, rtol)
        target = max(rtol, RESIDUAL, 2 * self._noise)
        M = None if self._precondition is None else precondition
        with np.errstate(all="ignore"):  # a breakdown shows in the residual
            if self._hermitian:
                x, failed = cg(apply, M, right, start, target, _MAX_ITERATIONS, self._inner)
            else:
                x, failed = _gcrot(apply, M, right, start, target, bool(self._noise))
            residual = 0.0 if rtol and not failed else self._norm(apply(x) - right)
            acceptable = _ACCEPTABLE
            if residual > acceptable and self._noise:  # the errors grow with the gain of the map
                probe = gaussian(seeded(), x.size, x.dtype)
                gain = self._norm(apply(probe)) / self._norm(probe)
                rounding = _ROUNDINGS * self._noise * max(gain * self._norm(x), 1.0)
                acceptable = min(rounding, _ROUGHEST)
        x = length * root * x.view(field)
        if not residual <= acceptable:
            message = (
                f"its inner Krylov solve left a relative residual of {residual:.1e}; the map is "
                "too ill-conditioned or not positive: pass a matrix, a solver or a smaller step"
            )
            history = np.array([residual])
            raise NotConverged(
                Result(x, Status.STALLED, 0, history, "krylov", x[np.newaxis], message=message)
            )
        return x


def _gcrot(
    apply: Map,
    precondition: Map | None,
    right: Array,
    start: Array | None,
    rtol: float,
    is_noisy: bool,
) -> Any:
    """Run GCROT. It ends only on the true residual, so with noise it must end when that stalls."""
    operator = spla.LinearOperator((right.size,) * 2, apply, dtype=right.dtype)
    M = precondition and spla.LinearOperator(operator.shape, precondition, dtype=right.dtype)
    options: dict[str, Any] = {"x0": start, "rtol": rtol, "atol": 0.0, "M": M}
    if not is_noisy:
        return spla.gcrotmk(operator, right, maxiter=_MAX_ITERATIONS // _GCROT_CYCLE, **options)
    best = None
    least = np.inf
    for _ in range(_MAX_ITERATIONS // 200):
        x, info = spla.gcrotmk(operator, right, maxiter=5, **options)
        residual = float(np.linalg.norm(operator @ x - right))
        if not info or not residual <= _STALLED * least:
            return (x if best is None or residual < least else best), info
        best = x
        least = residual
        options = options | {"x0": x}
    return best, info
