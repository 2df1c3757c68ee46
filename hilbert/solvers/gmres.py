"""Restarted GMRES on the fixed-point equation of a scheme on affine sets.

There Tz = Lz + b, and every correction lies in ran(Id − L), which is orthogonal to Fix L. So the
limit is that of the plain iteration. SciPy's GMRES lacks a space's inner product and the least
singular value that the error estimate needs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg.blas import dtpsv

from ..arguments import Array, Map
from ..linear.gram_schmidt import orthogonalise
from ..numerics.vectors import combine
from ..progress import SLACK, Progress, Run
from ..schemes.base import SchemeIteration
from ..spaces.layout import Layout
from .stopping import Monitor

# The basis has this many vectors, or as many up to this as fit in this many numbers.
_SHORTEST, _LONGEST, _BASIS_ENTRIES = 20, 1000, 4_000_000
# A cycle ends before rounding errors could move z by this share of its length.
_DRIFT = 1e-3


def holds_whole_basis(T: SchemeIteration) -> bool:
    """Tell whether the basis has its greatest length, so that GMRES seldom restarts."""
    return _LONGEST * T.governing.size <= _BASIS_ENTRIES


def gmres(T: SchemeIteration, z: Array, step: float, monitor: Monitor) -> Run:
    """Yield one iterate for each product with L; a cycle ends on the true residual."""
    layout, linear, tolerance = T.governing, T.linear_part(), monitor.tolerance
    length = min(max(_SHORTEST, min(_LONGEST, _BASIS_ENTRIES // layout.size)), 2 * layout.size)
    basis = np.empty((length + 1, *z.shape), z.dtype)
    previous, cut_short, method = math.inf, False, f"{T.name}+gmres"

    def current(start: Array, cycle: _Cycle) -> tuple[Array, Array]:
        return T.evaluate(start + cycle.correction(), step).vectors()

    while True:
        at = T.evaluate(z, step)
        residual = at.residual
        status = monitor.judge(at, stuck=residual >= previous * (0.5 if cut_short else 1 - 1e-9))
        yield Progress(method, residual, at.vectors, status, monitor.error, step, at.move)
        if status is not None:
            return
        if residual == 0:
            continue

        cycle, scale, previous = _Cycle(layout, basis, at.move, residual), monitor.scale, residual
        for estimate in cycle.steps(
            lambda v: -linear.evaluate(v, step).move, tolerance.noise, scale
        ):
            relative = estimate / scale
            # Below the tolerance, a residual that stands still is rounding error. Steps that chase
            # it would only invent a small σ.
            invented = residual <= SLACK * tolerance.floor * scale
            invented &= cycle.sigma <= tolerance.parallel
            if relative > tolerance.small or (estimate <= cycle.least / 2 and not invented):
                cycle.commit(estimate)
                monitor.observe(cycle.sigma)
            done = tolerance.met(relative, monitor.sigma) and estimate <= residual / 100
            if done or relative <= tolerance.floor / 4 or cycle.size == length:
                break
            error = tolerance.error(relative, monitor.sigma)
            yield Progress(method, cycle.least, partial(current, z, cycle), None, error, step)
        cut_short = cycle.size < length
        z = z + cycle.correction()


class _Cycle:
    """An Arnoldi basis, and the QR factor of its Hessenberg matrix."""

    def __init__(self, layout: Layout, basis: Array, residual: Array, length: float) -> None:
        self._layout, self._basis = layout, basis
        np.multiply(residual, 1 / length, out=basis[0])
        self._packed = np.zeros(len(basis) * (len(basis) + 1) // 2)  # R, by columns
        self._right, self._probe = np.zeros((2, len(basis)))
        self._right[0] = length
        self.size, self.sigma, self._used, self.least = 0, 1.0, 0, length

    def _solve(self, k: int, right: Array, transposed: bool = False) -> Array:
        return dtpsv(k, self._packed, right[:k].copy(), trans=int(transposed))

    def commit(self, residual: float) -> None:
        """Let the correction use all steps so far."""
        self._used, self.least = self.size, residual

    def correction(self) -> Array:
        if not self._used:
            return np.zeros_like(self._basis[0])
        return combine(self._solve(self._used, self._right), self._basis[: self._used])

    def steps(self, apply: Map, noise: float, scale: float) -> Iterator[float]:
        """Extend the basis and yield the least residual, until rounding errors would take over."""
        layout, basis, right = self._layout, self._basis, self._right
        rotations: list[tuple[float, float]] = []
        for k in range(len(basis) - 1):
            w = apply(basis[k])
            *entries, height = orthogonalise(layout, basis[: k + 1], w).tolist()
            for i, (c, s) in enumerate(rotations):
                entries[i : i + 2] = (
                    c * entries[i] + s * entries[i + 1],
                    c * entries[i + 1] - s * entries[i],
                )
            pivot = math.hypot(entries[k], height)
            if pivot <= 4 * noise:
                return
            c, s, entries[k] = entries[k] / pivot, height / pivot, pivot
            self._packed[k * (k + 1) // 2 :][: k + 1] = entries
            trial = right.copy()
            trial[k : k + 2] = c * right[k], -s * right[k]

            # On an infeasible problem σ tends to 0, and the error noise·‖r‖/σ² would run away.
            sigma, estimate = self._least_singular_value(k + 1), abs(float(trial[k + 1]))
            step = float(np.linalg.norm(self._solve(k + 1, trial)))
            if sigma <= 4 * noise or noise * estimate > _DRIFT * sigma**2 * (scale + step):
                return
            rotations.append((c, s))
            right[:], self.size, self.sigma = trial, k + 1, min(self.sigma, sigma)
            yield estimate
            if height <= 4 * noise:
                return
            np.multiply(w, 1 / height, out=basis[k + 1])

    def _least_singular_value(self, k: int) -> float:
        """Estimate it by inverse iteration from the last estimate's vector."""
        probe = self._probe
        probe[k - 1] = 1.0
        for _ in range(2):
            probe[:k] /= np.linalg.norm(probe[:k])
            probe[:k] = self._solve(k, self._solve(k, probe, transposed=True))
        growth = float(np.linalg.norm(probe[:k]))
        probe[:k] /= growth
        return 1 / math.sqrt(growth)
