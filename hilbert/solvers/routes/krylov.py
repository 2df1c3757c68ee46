"""Krylov methods on the fixed-point equation of a scheme on affine sets.

There Tz = Lz + b. Every correction of GMRES lies in ran(Id − L), and every one of LSQR in
ran(Id − L*). Both are orthogonal to Fix L = Fix L*, so the limit is that of the plain iteration.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...arguments import Array, Map
from ...krylov import gmres, lsqr
from ...linear.constraints import Constraints
from ...numerics.vectors import add_scaled
from ...progress import SLACK, Progress, Run
from ...schemes.adjoint import adjoint_of
from ...schemes.base import SchemeIteration
from ..loop.estimate import Monitor

# LSQR resolves small angles last, so it goes this many times further than the tolerance asks.
_CAUTION = 100


def by_krylov_method(T: SchemeIteration, z: Array, step: float, monitor: Monitor) -> Run:
    """Run GMRES if its whole basis fits in memory, and otherwise LSQR if that can serve.

    LSQR needs an adjoint, and would square the small angles of a sweep once more.
    """
    adjoint = None
    if not (gmres.holds_whole_basis(T.governing.size) or T.is_sweep):
        adjoint = adjoint_of(T.linear_part(), step, monitor.tolerance.noise)
    method = Gmres(T, step, monitor) if adjoint is None else Lsqr(T, step, monitor, adjoint)
    return method.run(z)


class Restarted:
    """Runs cycles of a Krylov method. Each ends on the true residual, which alone is judged."""

    name: str

    def __init__(self, T: SchemeIteration, step: float, monitor: Monitor) -> None:
        self.T = T
        self.step = step
        self.monitor = monitor
        self.progress = 0.5  # the share of the residual that a cycle may leave without being stuck

    def cycle(self, z: Array, move: Array, residual: float) -> Iterator[tuple[float, float]]:
        """Improve z, and yield the residual and the estimated error after each step."""
        raise NotImplementedError

    def current(self) -> Array:
        """Return the best governing vector of the cycle so far."""
        raise NotImplementedError

    def run(self, z: Array) -> Run:
        """Yield one iterate for each step."""
        monitor = self.monitor
        step = self.step
        method = f"{self.T.name}+{self.name}"
        previous = math.inf
        while True:
            at = self.T.evaluate(z, step)
            status = monitor.judge(at, stuck=at.residual >= self.progress * previous)
            yield Progress(method, at.residual, at.vectors, status, monitor.error, step, at.move)
            if status is not None:
                return
            if at.residual == 0:
                continue
            previous = at.residual
            steps = self.cycle(z, at.move, at.residual)
            del at
            for residual, error in steps:
                yield Progress(method, residual, self._vectors, None, error, step)
            z = self.current()

    def _vectors(self) -> tuple[Array, Array]:
        return self.T.evaluate(self.current(), self.step).vectors()


class Gmres(Restarted):
    """One product with L in each step."""

    name = "gmres"

    def __init__(self, T: SchemeIteration, step: float, monitor: Monitor) -> None:
        super().__init__(T, step, monitor)
        self._linear = T.linear_part()
        layout = T.governing
        self._length = gmres.cycle_length(layout.size)
        self._basis = np.empty((self._length + 1, *layout.shape), layout.dtype)

    def _apply(self, v: Array) -> Array:
        return -self._linear.evaluate(v, self.step).move

    def cycle(self, z: Array, move: Array, residual: float) -> Iterator[tuple[float, float]]:
        monitor = self.monitor
        tolerance = monitor.tolerance
        scale = monitor.scale
        self._start = z
        self._cycle = cycle = gmres.Cycle(self.T.governing, self._basis, move, residual)
        for estimate in cycle.steps(self._apply, tolerance.noise, scale):
            relative = estimate / scale
            # Below the tolerance, a residual that stands still is rounding error. Steps that chase
            # it would only show a spurious small σ.
            is_spurious = residual <= SLACK * tolerance.floor * scale
            is_spurious &= cycle.sigma <= tolerance.parallel
            if relative > tolerance.small or (estimate <= cycle.least / 2 and not is_spurious):
                cycle.commit(estimate)
                monitor.observe(cycle.sigma)
            done = tolerance.met(relative, monitor.sigma) and estimate <= residual / 100
            if done or relative <= tolerance.floor / 4 or cycle.size == self._length:
                break
            yield cycle.least, tolerance.error(relative, monitor.sigma)
        # A cycle that ran out of vectors may gain little and still not be stuck.
        self.progress = 0.5 if cycle.size < self._length else 1 - 1e-9

    def current(self) -> Array:
        return self._start + self._cycle.correction()


class Lsqr(Restarted):
    """One product with L and one with L* in each step, and a fixed few vectors."""

    name = "lsqr"

    def __init__(self, T: SchemeIteration, step: float, monitor: Monitor, adjoint: Map) -> None:
        super().__init__(T, step, monitor)
        self._system = _Displacement(T.linear_part(), adjoint, step)
        self._spectrum = lsqr.Spectrum()

    def cycle(self, z: Array, move: Array, residual: float) -> Iterator[tuple[float, float]]:
        tolerance = self.monitor.tolerance
        scale = self.monitor.scale
        spectrum = self._spectrum
        self._z = z = z.copy()
        u = [-move]
        del move
        for estimate, angle in lsqr.steps(self._system, z, u, u, residual, spectrum):
            relative = estimate / scale
            met = partial(tolerance.met, _CAUTION * relative)
            if met(spectrum.sigma) and met(spectrum.update()):
                break
            if relative <= tolerance.floor / 4 or angle <= tolerance.parallel:
                break
            yield estimate, tolerance.error(relative, spectrum.update_seldom())
        self.monitor.observe(spectrum.update())

    def current(self) -> Array:
        return self._z


class _Displacement(Constraints):
    """The system with K = L − Id."""

    def __init__(self, linear: SchemeIteration, adjoint: Map, step: float) -> None:
        super().__init__(linear.governing, [])
        self._linear_part = linear
        self._adjoint = adjoint
        self._step = step

    def forward(self, v: Array, factor: float, old: list[Array]) -> list[Array]:
        return [add_scaled(self._linear_part.evaluate(v, self._step).move, factor, old.pop())]

    def adjoint(self, blocks: list[Array], factor: float, old: Array) -> Array:
        return add_scaled(self._adjoint(blocks[0]), factor, old)
